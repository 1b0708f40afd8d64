"""Use an endpoint as an rdflib graph. Leaves one triple: alice's age."""

import sys

from rdflib import XSD, Graph, Literal, Namespace
from rdflib.plugins.stores.sparqlstore import SPARQLUpdateStore

X = Namespace("urn:x:")
url = sys.argv[1]


def connect(**options):
    # Otherwise rdflib names a graph in its requests.
    return Graph(SPARQLUpdateStore(url, url, context_aware=False, **options))


graph = connect()
motto = Literal('say "hé"\n<b> & \\', lang="fr")
facts = {(X.alice, X.knows, X.bob), (X.alice, X.age, Literal(42)), (X.bob, X.motto, motto)}
for fact in facts:
    graph.add(fact)

assert len(graph) == 3
assert (X.alice, X.knows, X.bob) in graph
assert (X.bob, X.knows, X.alice) not in graph
for options in {}, {"method": "POST"}, {"method": "POST_FORM"}, {"returnFormat": "json"}:
    assert set(connect(**options)) == facts, options

chain = "SELECT ?motto { ?who x:knows/x:motto ?motto }"
rows = graph.query(chain, initNs={"x": X}, initBindings={"who": X.alice})
assert [row.motto for row in rows] == [motto]
assert graph.query("ASK { ?s ?p 42 }").askAnswer

graph.update(
    "DELETE { ?s x:age ?old } INSERT { ?s x:age ?new } "
    "WHERE { ?s x:age ?old BIND(?old + 1 AS ?new) }",
    initNs={"x": X},
)
assert graph.value(X.alice, X.age) == Literal("43", datatype=XSD.integer)

batch = connect(autocommit=False)
batch.remove((X.bob, None, None))
batch.remove((X.alice, X.knows, X.bob))
assert len(graph) == 3
batch.commit()
assert len(graph) == 1
