"""Use an endpoint through SPARQLWrapper. Leaves one triple: bob's name."""

import sys
import warnings

import SPARQLWrapper as sw
from rdflib import Graph, Literal
from SPARQLWrapper.SPARQLExceptions import QueryBadFormed

# It only warns of an answer in another format than the one it asked for.
warnings.simplefilter("error", RuntimeWarning)

SELECT = "SELECT ?name { ?s <urn:x:name> ?name }"
CONSTRUCT = "CONSTRUCT { ?s <http://example.org/name> ?o } WHERE { ?s <urn:x:name> ?o }"
NAME = Literal("Bøb", lang="no")


def send(text, answer_format=sw.JSON, method=sw.GET, encoding=sw.URLENCODED):
    client = sw.SPARQLWrapper(sys.argv[1], returnFormat=answer_format)
    client.setMethod(method)
    client.setRequestMethod(encoding)
    client.setQuery(text)
    return client.query()


send("INSERT DATA { <urn:x:bob> <urn:x:name> 'Bøb'@no, 'Rob' }", method=sw.POST)
send("DELETE DATA { <urn:x:bob> <urn:x:name> 'Rob' }", method=sw.POST, encoding=sw.POSTDIRECTLY)

for way in (sw.GET, sw.URLENCODED), (sw.POST, sw.URLENCODED), (sw.POST, sw.POSTDIRECTLY):
    rows = send(SELECT, sw.JSON, *way).convert()["results"]["bindings"]
    assert rows == [{"name": {"type": "literal", "value": "Bøb", "xml:lang": "no"}}], rows

(literal,) = send(SELECT, sw.XML).convert().getElementsByTagName("literal")
assert literal.firstChild.data == "Bøb"
assert send(SELECT, sw.CSV).convert().decode() == "name\r\nBøb\r\n"
assert send(SELECT, sw.TSV).convert().decode() == '?name\n"Bøb"@no\n'
assert send("ASK { ?s ?p 'Rob' }").convert()["boolean"] is False

turtle = Graph().parse(data=send(CONSTRUCT, sw.TURTLE).convert(), format="turtle")
for graph in turtle, send(CONSTRUCT, sw.XML).convert(), send(CONSTRUCT, sw.JSONLD).convert():
    assert list(graph.objects()) == [NAME]

try:
    send("SELECT nothing")
except QueryBadFormed:
    pass
else:
    sys.exit("bad syntax was not reported")
