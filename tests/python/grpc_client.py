"""Use an empty store through nothing but grpcio and the code generated from tercet.proto."""

import hashlib
import sys

import grpc
from tercet.v1 import tercet_pb2 as pb
from tercet.v1.tercet_pb2_grpc import TercetStub

TIMEOUT = 30


def term(text):
    return pb.Term(text=text)


def triples(*rows):
    return pb.Triples(
        plain=[pb.Triple(subject=term(s), predicate=term(p), object=term(o)) for s, p, o in rows]
    )


def query(store, read=None, **positions):
    request = pb.QueryRequest(pattern=pb.Pattern(**positions), read=read)
    return sorted(
        (triple.subject.text, triple.predicate.text, triple.object.text)
        for response in store.Query(request, timeout=TIMEOUT)
        for triple in response.triples.plain
    )


def failure(call):
    try:
        call()
    except grpc.RpcError as error:
        return error
    raise AssertionError("the call succeeded")


def main(address):
    store = TercetStub(grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]))
    bob, carol = ("alice", "knows", "bob"), ("alice", "knows", "carol")

    first = store.Transact(pb.TransactRequest(asserts=triples(bob)), timeout=TIMEOUT)
    swap = pb.TransactRequest(asserts=triples(carol), retracts=triples(bob), note="a swap")
    assert (first.tx, store.Transact(swap, timeout=TIMEOUT).tx) == (1, 2)
    assert query(store, subject=term("alice")) == [carol]
    assert query(store, pb.ReadOptions(as_of_time=first.time), subject=term("alice")) == [bob]
    assert query(store, object=pb.Term(cid=hashlib.sha256(b"carol").digest())) == [carol]

    packed = pb.PackedTriples(text="daveknowsalice", lengths=[4, 5, 5], indexes=[0, 1, 2])
    batches = [pb.Triples(packed=packed), triples(("alice", "age", "42"))]
    requests = (pb.LoadRequest(triples=batch) for batch in batches)
    assert [done.tx for done in store.Load(requests, timeout=TIMEOUT)] == [3, 4]
    assert query(store, predicate=term("knows")) == [carol, ("dave", "knows", "alice")]

    log = store.Log(pb.LogRequest(first_tx=2), timeout=TIMEOUT)
    notes = [changes.note for response in log for changes in response.transactions]
    assert notes == ["a swap", "", ""]

    assert failure(lambda: query(store)).code() == grpc.StatusCode.INVALID_ARGUMENT
    guard = pb.Guard(read_tx=1, patterns=[pb.Pattern(subject=term("alice"))])
    outdated = pb.TransactRequest(asserts=triples(bob), guard=guard)
    refusal = failure(lambda: store.Transact(outdated, timeout=TIMEOUT))
    assert refusal.code() == grpc.StatusCode.ABORTED
    assert ("tercet-outcome", "not-committed") in refusal.trailing_metadata()


main(sys.argv[1])
