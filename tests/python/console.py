"""Uses the console as a person would. The steps build on each other, and end by killing members.

Usage: console.py URL SAMPLE NODE_PID ROUTER_PID, for an empty cluster. The node is node 1.
"""

import json
import os
import signal
import sys
from pathlib import Path
from urllib.parse import urlencode

from browser import Browser

url, sample, node_pid, router_pid = sys.argv[1:]
page = Browser(Path("profile").absolute())

EX = "PREFIX : <http://example.org/> "
DIGITS = " ".join(f"VALUES ?{name} {{ 0 1 2 3 4 5 6 7 8 9 }}" for name in "abc")
PRODUCT = " ".join(f"?s{n} ?p{n} ?o{n} ." for n in range(6))
ENDLESS = f"SELECT (SUM(STRLEN(CONCAT(STR(?o0), STR(?o5)))) AS ?n) {{ {PRODUCT} }}"
HOSTILE = [
    "<img src=x onerror=alert(1)><script>alert(2)</script>",
    '" } } ; DROP ALL #',
    '\\u0022 } UNION { ?s ?p ?o } \\U00000022 \\"\\',
    "two\nlines\tand a tab, 100% & #=+ é 🙂",
]


def run(text, summary=" ms"):
    page.fill("#editor", text)
    page.press("Enter", control=True)
    page.sees("#summary", summary)


def enter(field, text):
    page.fill(field, text)
    page.press("Enter")


def rows(panel="#answer"):
    return page.each(f"{panel} tbody tr", "[...e.cells].map(cell => cell.textContent)")


def shows(expected, panel="#answer"):
    page.until(lambda: rows(panel) == expected)


def follow(**fields):
    page.open(f"{url}#{urlencode(fields)}")


def an_empty_store_offers_an_update():
    page.open(url)
    page.sees("#health", "Healthy")
    page.click("#answer button", "example update")
    page.click("#run", "Run update")
    page.sees("#answer", "as of transaction 1")
    lines = Path(sample).read_text().splitlines()
    prefixes = [f"PREFIX {line[8:-2]}" for line in lines if line.startswith("@prefix")]
    triples = [line for line in lines if not line.startswith("@prefix")]
    run("\n".join([*prefixes, "INSERT DATA {", *triples, "}"]), "transaction 2")


def each_form_of_query_has_its_answer():
    run(
        EX
        + "SELECT ?who ?in ?born { ?who :born ?born OPTIONAL { ?who :bornIn ?in } } ORDER BY ?born"
    )
    assert page.each("#answer th") == ["who", "in", "born"]
    poets = [[":dante", ":florence", "1265"], [":petrarch", ":arezzo", "1304"]]
    assert rows() == [*poets, [":shelley", "", "1792"]]
    for pattern, answer in [(":dante a :Poet", "Yes"), (":dante a :Poem", "No")]:
        run(EX + f"ASK {{ {pattern} }}")
        assert page.each("#answer strong") == [answer]
    run(EX + "CONSTRUCT WHERE { ?form :rhymeScheme ?scheme }", "1 triple")
    assert rows() == [[":terzaRima", ":rhymeScheme", "aba bcb cdc"]]
    run("SELECT nonsense", "Failed")
    page.sees("#answer [role=alert]", "not valid")


def rows_are_bounded_and_a_query_can_be_cancelled():
    run(f"SELECT ?a {{ {DIGITS} }}")
    assert page.each("#summary")[0].startswith("1,000 rows")
    run(f"SELECT ?a {{ {DIGITS} ?s ?p ?o }}", "First 1,000 rows only")
    assert len(rows()) == 1000
    run(ENDLESS, "Running")
    page.click("#cancel")
    page.sees("#answer", "Cancelled")


def terms_lead_to_their_neighbours_and_back():
    run(EX + "SELECT ?poem ?form { ?poem :form ?form } ORDER BY ?poem")
    page.each("#answer a[tabindex='0']", "e.focus()")
    for key in ["ArrowDown", "ArrowRight", "Enter"]:
        page.press(key)
    page.sees("#around h3", "terza rima")
    page.click("#graph .blank")
    page.sees("#around h3", "blank node")
    stanza = [[":lines", "3"], ["rdfs:label", "tercet@en"], [":terzaRima", ":stanza"]]
    shows(stanza, "#around")
    link = page.evaluate("location.href")
    page.click("#graph .number")
    page.until(lambda: [row[1] for row in rows("#around")] == [":lines"])
    page.click("#graph .label")
    page.sees("#around h4", "As predicate")
    page.evaluate("history.go(-3)")
    page.sees("#around h3", "terza rima")
    page.evaluate("history.forward()")
    shows(stanza, "#around")
    page.open(link)
    shows(stanza, "#around")
    page.sees("#summary", "3 rows")


def the_past_can_be_read_and_not_written():
    run(EX + "DELETE DATA { :dante :born 1265 } ; INSERT DATA { :dante :born 1266 }")
    run(EX + "SELECT ?year { :dante :born ?year }", "as of transaction 3")
    enter("#wanted", ":dante")
    page.sees("#graph", "1266")
    page.until(lambda: page.each("#slider", "e.value") == ["3"])
    page.each("#slider", "e.focus()")
    page.press("ArrowLeft")
    shows([["1265"]])
    page.sees("#graph", "1265")
    enter("#moment", "0")
    page.sees("#answer", "No matches")
    enter("#moment", "yesterday")
    assert "with its zone" in page.each("#moment", "e.validationMessage")[0]
    enter("#moment", "2001-01-01T00:00:00+02:00")
    page.until(lambda: "2001" in page.evaluate("location.hash"))
    page.sees("#summary", "as of transaction 0")
    run("CLEAR ALL", "")
    page.sees("#answer", "The past cannot be changed")
    page.click("#latest")
    shows([["1266"]])


def a_link_never_writes():
    page.requests.clear()
    follow(query="# SELECT\nPREFIX select: <a:b#> CLEAR ALL")
    page.sees("#answer", "has not been run")
    for term in ["<a:b> ?p ?o } } ; CLEAR ALL #>", '"a"@en } #', '"a"^^<a:\\u003E>']:
        follow(term=term)
        page.sees("#around", "not a term")
    assert [request for request in page.requests if request["method"] != "GET"] == []


def stored_text_stays_text():
    name = "<urn:tercet:name:a%3Cb%3E%20%22c>"
    texts = [json.dumps(text, ensure_ascii=False) for text in [*HOSTILE, "x" * 50_000, "a\u202eb"]]
    facts = [f"<a:s{index}> <a:says> {text} ." for index, text in enumerate(texts)]
    label = f"{name} <a:/label> {texts[0]} ; <a:sees> <javascript:alert(1)>"
    run(f"INSERT DATA {{ {' '.join(facts)} {label} }}", "transaction 4")
    run("SELECT ?text { ?s <a:says> ?text } ORDER BY ?s")
    assert rows() == [[text] for text in [*HOSTILE, "x" * 300 + "…", "a\\u202eb"]]
    for index in range(len(texts)):
        page.click(f"#answer tr:nth-child({index + 1}) a")
        page.until(lambda n=index: rows("#around")[:1] == [[f"a:s{n}", "a:says"]])
        assert len(rows("#around")) == (2 if index == 0 else 1)
    enter("#wanted", 'a<b> "c')
    page.sees("#around h3", HOSTILE[0])
    assert page.each("main :is(img, script, b)") == []
    assert all(target.startswith("#") for target in page.each("a", "e.getAttribute('href')"))
    page.click("#graph .iri", "javascript:alert(1)")
    shows([['a<b> "c', "a:sees"]], "#around")


def it_fits_a_narrow_window_and_follows_the_colour_scheme():
    page.resize(360, 700)
    page.until(lambda: page.evaluate("document.documentElement.scrollWidth <= innerWidth"))
    backgrounds = set()
    for scheme in ["dark", "light"]:
        page.prefer(scheme)
        backgrounds.update(page.each("body", "getComputedStyle(e).backgroundColor"))
    assert len(backgrounds) == 2
    page.resize(1360, 860)


def the_map_shows_a_node_going_down():
    def replicas(state):
        return page.each("#map tbody tr", f"e.querySelectorAll('.{state}').length")

    page.until(lambda: sum(replicas("leader")) == 3 and sum(replicas("current")) == 6)
    os.kill(int(node_pid), signal.SIGKILL)
    page.sees("#health", "Node 1 is down")
    assert replicas("down") == [3, 0, 0]
    assert replicas("leader")[0] == 0 and sum(replicas("leader")) == 3


def an_answer_that_breaks_off_is_an_error():
    many = "{ <a:s4> <a:says> ?text VALUES ?a { 0 1 2 3 4 5 6 7 8 9 } }"
    doubling = " ".join(f"BIND(CONCAT(?t{n}, ?t{n}) AS ?t{n + 1})" for n in range(20))
    run(f"SELECT ?text ?t20 {{ {many} UNION {{ <a:s4> <a:says> ?t0 {doubling} }} }}", "Failed")
    page.sees("#answer [role=alert]", "broke off")
    page.sees("#answer [role=alert]", "memory")
    run(f"SELECT ?text ?n {{ {many} UNION {{ {ENDLESS} }} }}", "so far")
    os.kill(int(router_pid), signal.SIGKILL)
    page.sees("#answer [role=alert]", "broke off")
    assert rows() == []
    page.sees("#health", "does not answer")


for step in [
    an_empty_store_offers_an_update,
    each_form_of_query_has_its_answer,
    rows_are_bounded_and_a_query_can_be_cancelled,
    terms_lead_to_their_neighbours_and_back,
    the_past_can_be_read_and_not_written,
    a_link_never_writes,
    stored_text_stays_text,
    it_fits_a_narrow_window_and_follows_the_colour_scheme,
    the_map_shows_a_node_going_down,
    an_answer_that_breaks_off_is_an_error,
]:
    step()
    assert page.faults == [], page.faults
    assert all(request["url"].startswith(url) for request in page.requests), page.requests
page.close()
