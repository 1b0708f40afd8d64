"""Virtuoso, filled by two bulk loaders and then a checkpoint."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlencode

from bench.answers import Answer, Pattern, check_same, in_sparql
from bench.graph import Graph
from bench.loopback import fetch, free_addresses
from bench.process import Process, run_command
from bench.settings import BenchmarkError
from bench.usage import Memory

GRAPH = "http://example.org/graph"
QUERY_SECONDS = 600
# A buffer holds 8 KiB. This is over twice the size of the database, which so stays in memory.
TRIPLES_PER_BUFFER = 20
LEAST_BUFFERS = 20_000

CONFIGURATION = """\
[Database]
DatabaseFile = {folder}/virtuoso.db
TransactionFile = {folder}/virtuoso.trx
ErrorLogFile = {folder}/virtuoso.log
LockFile = {folder}/virtuoso.lck
xa_persistent_file = {folder}/virtuoso.pxa
MaxCheckpointRemap = {buffers}
TempStorage = TempDatabase

[TempDatabase]
DatabaseFile = {folder}/temporary.db
TransactionFile = {folder}/temporary.trx

[Parameters]
ServerPort = {sql}
DisableUnixSocket = 1
DirsAllowed = {inputs}
NumberOfBuffers = {buffers}
MaxDirtyBuffers = {dirty_buffers}
MaxQueryMem = 2G
; No checkpoint interrupts the load, and the one that ends it is fsynced.
CheckpointInterval = 0
CheckpointSyncMode = 2

[HTTPServer]
ServerPort = {web}
ServerThreads = 2

[SPARQL]
ResultSetMaxRows = 100000000
MaxConstructTriples = 100000000
"""


class Virtuoso:
    def __init__(self, binaries: Path, server: Process, sql: str, web: str) -> None:
        self.binaries = binaries
        self.server = server
        self.sql = sql
        self.web = web
        self.pids = {"server": server.child.pid}

    def command(self, statement: str) -> list[str]:
        """It exits with 0 even if the statement fails, which only the answers then show."""
        # These are the account and password that every new database has.
        return ["isql-vt", self.sql, "dba", "dba", f"exec={statement};"]

    def load(self, graph: Graph, _memory: Memory) -> None:
        folder = str(graph.halves()).replace("'", "''")
        run_command(*self.command(f"ld_dir('{folder}', '*.nt', '{GRAPH}')"))
        with ExitStack() as running:
            command = self.command("rdf_loader_run()")
            for loader in [running.enter_context(Process(*command)) for _ in range(2)]:
                loader.output()
        run_command(*self.command("checkpoint"))

    def ask(self, query: str, accept: str) -> bytes:
        path = "/sparql?" + urlencode({"default-graph-uri": GRAPH, "query": query})
        if (body := fetch(self.web, path, accept, QUERY_SECONDS)) is None:
            raise BenchmarkError(f"Virtuoso did not answer {query}")
        return body

    def answer(self, pattern: Pattern) -> Answer:
        terms = in_sparql(pattern)
        with tempfile.TemporaryFile() as lines:
            lines.write(self.ask(f"CONSTRUCT {{ {terms} }} WHERE {{ {terms} }}", "text/plain"))
            lines.seek(0)
            return Answer.of_file(self.binaries, lines)

    def check_whole(self, graph: Graph) -> None:
        table = self.ask("SELECT (COUNT(*) AS ?n) WHERE { ?s ?p ?o }", "text/csv").decode()
        check_same("Virtuoso", "a count", table.split(), ['"n"', str(graph.triples)])

    def settle(self) -> None:
        """It has nothing left to do after a checkpoint."""

    def stop(self) -> None:
        self.server.kill()


@contextmanager
def start_virtuoso(binaries: Path, folder: Path, graph: Graph) -> Iterator[Virtuoso]:
    """A server that is sized for the graph, and may read its files."""
    sql, web = free_addresses(2)
    buffers = max(graph.triples // TRIPLES_PER_BUFFER, LEAST_BUFFERS)
    sizes = {"buffers": buffers, "dirty_buffers": buffers * 3 // 4}
    folder.mkdir(parents=True, exist_ok=True)
    file = folder / "virtuoso.ini"
    file.write_text(
        CONFIGURATION.format(folder=folder, inputs=graph.halves(), sql=sql, web=web, **sizes)
    )
    with Process("virtuoso-t", "+foreground", "+configfile", file) as server:
        server.wait_until(lambda: f"Server online at {sql}" in server.log())
        virtuoso = Virtuoso(binaries, server, sql, web)
        # A new database indexes the words of every literal, which the other systems do not.
        rule = "DB.DBA.RDF_OBJ_FT_RULE_DEL('', '', 'ALL')"
        left = "SELECT COUNT(*) FROM DB.DBA.RDF_OBJ_FT_RULES"
        if "\n0\n" not in (said := run_command(*virtuoso.command(f"{rule}; {left}"))):
            raise BenchmarkError(f"Virtuoso's text index is still on:\n{said}")
        yield virtuoso
