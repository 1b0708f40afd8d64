"""Twelve SPARQL queries, beside Oxigraph's server."""

import http.client
import time
from collections import Counter
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from statistics import geometric_mean, median

from bench.graph import make_graph
from bench.loaded import OXIGRAPH, SERVE, loaded_folder
from bench.peers.oxigraph import Oxigraph
from bench.report import against_target, alternate, print_table
from bench.settings import BenchmarkError, Settings
from bench.stores import serve_tercet
from bench.summary import Results, Row

MEAN_AT_MOST, EACH_AT_MOST = 1, 3
PATIENCE_SECONDS = 300
HEADERS = {"Content-Type": "application/sparql-query", "Accept": "text/tab-separated-values"}

PREFIXES = """
    PREFIX : <http://example.org/>
    PREFIX attribute: <http://example.org/attribute/>
    PREFIX class: <http://example.org/class/>
    PREFIX entity: <http://example.org/entity/>"""

# Each has one right answer, and a query with ORDER BY has one right order.
QUERIES = {
    "Star: one class and age": """
        SELECT ?person ?name ?friend {
          ?person a class:20; :age 42; :name ?name; :knows ?friend }""",
    "Star: a class, with OPTIONAL": """
        SELECT ?person ?name ?age ?tag {
          ?person a class:40; :name ?name; :age ?age
          OPTIONAL { ?person attribute:4 ?tag } }""",
    "Chain: three links from one entity": """
        SELECT ?third ?name {
          entity:1000 :knows ?first . ?first :knows ?second . ?second :knows ?third .
          ?third :name ?name }""",
    "Chain: from one class to another": """
        SELECT ?person ?friend ?other {
          ?person a class:30; :knows ?friend . ?friend :knows ?other . ?other a class:1 }""",
    "Filter: a range of ages, sorted": """
        SELECT ?person ?name ?age {
          ?person a class:5; :age ?age; :name ?name FILTER(?age >= 30 && ?age < 40) }
        ORDER BY DESC(?age) ?person LIMIT 100""",
    "Filter: text in every name": """
        SELECT ?person ?name { ?person :name ?name FILTER(CONTAINS(?name, "kalo")) }""",
    "Negation: members whom nobody knows": """
        SELECT ?person {
          ?person a class:25 . :hub :member ?person
          FILTER NOT EXISTS { ?someone :knows ?person } }""",
    "Aggregate: the size of every class": """
        SELECT ?class (COUNT(*) AS ?size) { ?person a ?class }
        GROUP BY ?class ORDER BY DESC(?size) ?class""",
    "Aggregate: ages by class, over a join": """
        SELECT ?class (COUNT(*) AS ?fans) (AVG(?age) AS ?mean) (MAX(?age) AS ?oldest) {
          ?person :knows entity:0; a ?class; :age ?age }
        GROUP BY ?class HAVING (COUNT(*) > 10)""",
    "Aggregate: the ten best known": """
        SELECT ?friend (COUNT(?person) AS ?fans) { ?person a class:5; :knows ?friend }
        GROUP BY ?friend ORDER BY DESC(?fans) ?friend LIMIT 10""",
    "Path: an inverse, then alternatives": """
        SELECT DISTINCT ?reached {
          entity:100 ^:knows/(attribute:0|attribute:3|attribute:6)+ ?reached }""",
    "Path: all that one entity reaches": """
        SELECT (COUNT(?reached) AS ?count) { entity:1000 :knows+ ?reached }""",
}

NOTE = """\
One client posts each query to `tercet serve` and to Oxigraph's server in turn, and reads the whole
answer as TSV. A run repeats a query for {seconds:g} s, or once, and gives its median, after one
call to each that is not timed. Oxigraph's store is optimized and served read-only. Every answer
was equal in both, in order where the query has one."""


@dataclass(frozen=True)
class Endpoint:
    address: str
    path: str

    def ask(self, query: str, seconds: float) -> tuple[float, list[str]]:
        """The median milliseconds over `seconds` of calls, and each answer that was given."""
        body, timings, answers = (PREFIXES + query).encode(), list[float](), set()
        with closing(http.client.HTTPConnection(self.address, timeout=PATIENCE_SECONDS)) as link:
            link.connect()
            while not timings or sum(timings) < seconds:
                began = time.perf_counter()
                try:
                    link.request("POST", self.path, body, HEADERS)
                    response = link.getresponse()
                    answer = response.read()
                except http.client.HTTPException as error:
                    raise BenchmarkError(f"{self} broke off ({error!r}) in:{query}") from error
                timings.append(time.perf_counter() - began)
                if response.status != http.client.OK:
                    raise BenchmarkError(f"{self} answered {answer[:500]!r} to:{query}")
                answers.add(answer)
        return median(timings) * 1e3, [answer.decode() for answer in answers]


def check(name: str, system: str, answer: str, expected: str) -> None:
    found, wanted = Counter(answer.splitlines()), Counter(expected.splitlines())
    if found != wanted:
        extra, lacking = list(found - wanted)[:3], list(wanted - found)[:3]
        raise BenchmarkError(f'{system} answered "{name}" with {extra} and without {lacking}')
    if "ORDER BY" in QUERIES[name] and answer != expected:
        raise BenchmarkError(f'{system} answered "{name}" in another order')


def measure(
    name: str, endpoints: dict[str, Endpoint], runs: int, seconds: float
) -> tuple[int, dict[str, list[float]]]:
    """How many rows a query has, and the milliseconds of each system's runs."""
    _, (expected,) = endpoints[OXIGRAPH].ask(QUERIES[name], 0)

    def once(system: str, seconds: float) -> float:
        milliseconds, answers = endpoints[system].ask(QUERIES[name], seconds)
        for answer in answers:
            check(name, system, answer, expected)
        return milliseconds

    once(SERVE, 0)
    timings = alternate(name, runs, endpoints, partial(once, seconds=seconds))
    return expected.count("\n") - 1, timings


def run(settings: Settings) -> Results:
    graph, seconds = make_graph(settings, settings.triples), settings.seconds / 10
    ours, theirs = (loaded_folder(settings, system, graph) for system in (SERVE, OXIGRAPH))
    with (
        serve_tercet(settings.binaries, ours) as tercet,
        Oxigraph(settings.binaries, theirs).serve() as oxigraph,
    ):
        endpoints = {
            SERVE: Endpoint(tercet.web, "/sparql"),
            OXIGRAPH: Endpoint(oxigraph.address, "/query"),
        }
        results = {name: measure(name, endpoints, settings.runs, seconds) for name in QUERIES}

    medians = {
        name: (median(timings[SERVE]), median(timings[OXIGRAPH]))
        for name, (_, timings) in results.items()
    }
    table = [["Milliseconds: median", "Rows", "Tercet", "Oxigraph", "Ratio", "Target"]]
    rows = []

    def report(name: str, count: str, ours: float, theirs: float, at_most: float) -> None:
        cells, ratio = (f"{ours:,.2f}", f"{theirs:,.2f}"), ours / theirs
        table.append([name, count, *cells, f"{ratio:.2f}", against_target(ratio, at_most=at_most)])
        rows.append(Row(name, f"{cells[0]} ms", f"{cells[1]} ms", ratio, at_most=at_most))

    for name, (count, _) in results.items():
        report(name, f"{count:,}", *medians[name], EACH_AT_MOST)
    our_mean, their_mean = map(geometric_mean, zip(*medians.values(), strict=True))
    report("Geometric mean", "", our_mean, their_mean, MEAN_AT_MOST)
    title = f"SPARQL over {graph.triples:,} triples, {settings.runs} alternating runs"
    print_table(title, table, NOTE.format(seconds=seconds))
    return Results(rows, results)
