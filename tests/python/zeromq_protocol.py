"""Use all four sockets of an empty store. Arguments: `tercet`, and the sockets' addresses."""

import hashlib
import subprocess
import sys

import msgpack
import zmq
from cidstore import OK, Client, cid, entry, event, refused, subscribe, triple

TERCET, REQUESTS, PULL, ROUTER, PUB = sys.argv[1:]
store = Client(zmq.REQ, REQUESTS)


def tercet(*words):
    return subprocess.run([TERCET, *words], check=True, stdout=subprocess.PIPE, text=True).stdout


def named(name):
    return int.from_bytes(hashlib.sha256(name.encode()).digest())


def every_spelling_of_a_cid_is_the_same_cid():
    top = 2**64 - 1
    words = {"high": 0, "high_mid": 0, "low_mid": top, "low": 1}
    keys = [f"E(0,0,{top},1)", f"E({top}, 1)", [top, 1], [0, 0, top, 1], words]
    for value, key in enumerate(keys):
        assert store.ask(op_code="INSERT", key=key, value=[top, 2, 3, value]) == OK
    for key in keys:
        assert store.results(command="query", key=key) == [f"E({top},2,3,{n})" for n in range(5)]
    wrong = ["E(1)", "E(1,2,3)", "E(1,2,3,4,5)", f"E({top + 1},0)", "E(-1,0)", "E(1,2", "E(,)", ""]
    for key in [*wrong, 7, [1], [1, -2], [1, 2.0], ["1", "2"], {"high": 1, "low": 2}, b"E(1,2)"]:
        refused(store.ask(op_code="LOOKUP", key=key), '"key" must be a CID')


def commands_write_and_match_triples_and_raw_pairs():
    first, second, third = triple(10, 11, 12), triple(10, 11, 13), triple(14, 11, 12)
    batch = [first, second, triple(10, 15, 0)]
    assert store.ask(command="batch_insert", triples=batch) == OK | {"inserted": 3}
    assert store.ask(command="batch_insert", triples=[]) == OK | {"inserted": 0}
    assert store.ask(command="insert", version="1.0", triples=None, **third) == OK
    assert store.ask(command="insert", **triple(10, 16, 0)) == OK
    assert store.results(command="query", s=cid(10)) == [cid(15), cid(16)] == store.values(10)
    for positions in ["p", "o", "sp", "so", "po", "spo"]:
        pattern = {name: first[name] for name in positions}
        found = store.results(command="query", **pattern)
        expected = [one for one in (first, second, third) if pattern.items() <= one.items()]
        assert sorted(found, key=str) == expected, (positions, found)
    assert store.results(command="query", p=cid(15)) == []

    tercet("add", "alice", "knows", "bob")
    alice, knows, bob = map(named, ["alice", "knows", "bob"])
    assert store.results(command="query", o=cid(bob)) == [triple(alice, knows, bob)]
    assert store.ask(command="insert", **triple(alice, knows, alice)) == OK
    assert tercet("query", "-s", "alice", "--count") == "2\n"


def op_codes_change_the_raw_key_space():
    entries = [entry(key, value) for key in (20, 21, 22) for value in (1, 2, 3)]
    assert store.ask(op_code="BATCH_INSERT", entries=entries) == OK | {"inserted": 9}
    assert store.ask(op_code="DELETE", **entry(20, 2)) == OK
    assert store.ask(op_code="BATCH_DELETE", entries=[entry(21), entry(22, 1)])["deleted"] == 2
    assert [*map(store.values, (20, 21, 22))] == [[cid(1), cid(3)], [], [cid(2), cid(3)]]
    assert store.ask(op_code="DELETE", **entry(20)) == OK
    assert store.values(20) == []


def bad_requests_write_nothing_and_the_socket_lives_on():
    before, good = store.ask(op_code="METRICS"), triple(30, 31, 32)
    requests = [
        ({}, "op_code"),
        ({"command": "drop"}, "batch_insert"),
        ({"command": "insert", "op_code": "DELETE", "key": cid(22), **good}, "either"),
        ({"command": "query"}, "a query needs"),
        ({"command": "batch_insert"}, '"triples" is missing'),
        ({"command": "batch_insert", "triples": good}, "must be a list"),
        ({"command": "batch_insert", "triples": [good, {"s": cid(1)}]}, 'triples[1]: "p"'),
        ({"op_code": "BATCH_INSERT", "entries": [entry(30, 1), entry(30)]}, '"value" is missing'),
        ({"op_code": "INSERT", **entry(30, 30)}, "equals its key"),
        ({"op_code": "DELETE", "key": cid(22), "value": ""}, '"value" must be a CID'),
        ({"op_code": "LOOKUP", "key": [[]] * 5000}, "limit of 4096 bytes"),
        ([good], "map"),
    ]
    insert = msgpack.packb({"command": "insert", **good})
    messages = [([msgpack.packb(request)], phrase) for request, phrase in requests] + [
        ([b""], "map"),
        ([b'{"command": "query"}'], "map"),
        ([insert[:-1]], "ends within"),
        ([insert + insert], "nothing after"),
        ([insert, insert], "one frame"),
        ([b"x"] * 100, "one frame"),
        ([b"\x81\xa3key" + b"\x91" * 100_000], "nested"),
        ([b"\x81\xa7triples\xdd\xff\xff\xff\xff"], "limit is 100000"),
        ([bytes((32 << 20) + 1)], f"limit is {32 << 20}"),
    ]
    for frames, phrase in messages:
        store.socket.send_multipart(frames)
        refused(store.receive(), phrase)
    after = store.ask(op_code="METRICS")
    assert (after["tx"], after["errors"]) == (before["tx"], before["errors"] + len(messages))


def a_reply_is_whole_or_an_error():
    entries = [{"key": [0, 40], "value": [1, n]} for n in range(100_000)]
    assert store.ask(op_code="BATCH_INSERT", entries=entries)["inserted"] == 100_000
    assert store.values(40) == [f"E(0,0,1,{n})" for n in range(100_000)]
    assert store.ask(op_code="INSERT", **entry(40, 1)) == OK
    refused(store.ask(op_code="LOOKUP", key=cid(40)), "limit of 100000")
    triples = [triple(n, 41, 42) for n in range(1500)]
    assert store.ask(command="batch_insert", triples=triples)["inserted"] == 1500
    assert sorted(store.results(command="query", p=cid(41)), key=str) == sorted(triples, key=str)


def many_clients_are_served_at_once():
    clients = [Client(zmq.REQ, REQUESTS, req_correlate=n % 2) for n in range(50)]
    for n, client in enumerate(clients):
        client.send(op_code="INSERT", **entry(1000 + n, n))
    for n, client in reversed(list(enumerate(clients))):
        assert client.receive() == OK
        client.send(op_code="LOOKUP", key=cid(1000 + n))
    assert [client.receive()["results"] for client in clients] == [[cid(n)] for n in range(50)]


def a_dealers_requests_take_effect_in_order_and_share_commits():
    tercet("predicate", "set", "hits", "counter")
    tercet("predicate", "set", "latest", "single")
    dealer, before = Client(zmq.DEALER, REQUESTS), store.ask(op_code="METRICS")["tx"]
    for n in range(1, 1001):
        dealer.send(command="insert", **triple(50, named("hits" if n == 600 else "latest"), n))
    for n in range(1, 1001):
        reply = dealer.receive()
        assert reply.get("error_code") == 400 if n == 600 else reply == OK, (n, reply)
    latest = store.results(command="query", s=cid(50), p=cid(named("latest")))
    assert latest == [triple(50, named("latest"), 1000)]
    assert store.ask(op_code="METRICS")["tx"] - before < 999

    for n in range(20):
        for op_code in ["INSERT", "LOOKUP", "NONSENSE", "DELETE"]:
            request = msgpack.packb({"op_code": op_code, **entry(51, n)})
            dealer.socket.send_multipart([f"{op_code} {n}".encode(), b"", request])
    for n in range(20):
        for op_code, field, expected in [
            ("INSERT", "status", "ok"),
            ("LOOKUP", "results", [cid(n)]),
            ("NONSENSE", "error_code", 400),
            ("DELETE", "status", "ok"),
        ]:
            *envelope, reply = dealer.socket.recv_multipart()
            assert envelope == [f"{op_code} {n}".encode(), b""]
            assert msgpack.unpackb(reply)[field] == expected


def a_dealer_that_reads_late_loses_nothing_and_holds_up_nobody():
    entries = [entry(52, 2**256 - 1 - n) for n in range(900)]
    assert store.ask(op_code="BATCH_INSERT", entries=entries)["inserted"] == 900
    dealer = Client(zmq.DEALER, REQUESTS, rcvhwm=1, rcvbuf=1 << 16)
    for _ in range(300):
        dealer.send(op_code="LOOKUP", key=cid(52))
    assert all(len(store.values(52)) == 900 for _ in range(300))
    assert all(len(dealer.receive()["results"]) == 900 for _ in range(300))


def router_only_reads():
    reader = Client(zmq.REQ, ROUTER)
    refused(reader.ask(op_code="DELETE", **entry(22)), "only reads")
    assert reader.values(22) == [cid(2), cid(3)]
    assert reader.results(command="query", **triple(10, 11, 12)) == [triple(10, 11, 12)]
    assert reader.ask(op_code="METRICS")["key_values"] > 100_000


def pull_applies_in_order_and_counts_rejects():
    pusher = Client(zmq.PUSH, PULL)
    pusher.socket.send(b"\xc1")
    for n in range(1, 21):
        pusher.send(op_code="DELETE", **entry(60))
        pusher.send(command="insert", **triple(60, named("hits"), n))
        pusher.send(op_code="INSERT", **entry(60, n))
    pusher.send(op_code="LOOKUP", key=cid(60))
    metrics = store.metrics_when(lambda now: now["pull_applied"] + now["pull_rejected"] == 62)
    assert (metrics["pull_rejected"], metrics["pull_pending"]) == (22, 0), metrics
    assert store.values(60) == [cid(20)]

    pusher.socket.send_multipart([bytes(1 << 20)] * 65)
    metrics = store.metrics_when(lambda now: now["pull_rejected"] == 23)
    assert metrics["connections_cut"] == 1 and "larger than" in metrics["pull_last_rejection"]


def pub_sends_each_real_change_whoever_makes_it():
    subscriber = subscribe(PUB)
    for request in [
        {"op_code": "INSERT", **entry(71, 2)},
        {"op_code": "INSERT", **entry(71, 2)},
        {"op_code": "DELETE", **entry(71, 2)},
        {"op_code": "BATCH_INSERT", "entries": [entry(70, 1), entry(70, 2)]},
        {"op_code": "DELETE", **entry(72)},
        {"op_code": "DELETE", **entry(70)},
    ]:
        assert store.ask(**request)["status"] == "ok"
    tercet("kv", "insert", f"{73:032x}", f"{3:032x}")
    assert subscriber.changes(7) == [
        *(event(name, 71, 2) for name in ("insert", "delete")),
        *(event(name, 70, value) for name in ("insert", "delete") for value in (1, 2)),
        event("insert", 73, 3),
    ]
    assert store.ask(command="insert", **triple(74, 75, 76)) == OK
    tercet("remove", "alice", "knows", "bob")
    removed = event("delete", *map(named, ["alice", "knows", "bob"]))
    assert subscriber.changes(2) == [event("insert", 74, 75, 76), removed]


def push_and_leave():
    """The caller stops the store at once, and then looks for these."""
    with zmq.Context() as own, own.socket(zmq.PUSH) as pusher:
        pusher.connect(PULL)
        for n in range(1, 301):
            pusher.send(msgpack.packb({"command": "insert", **triple(n, named("pushed"), n)}))


every_spelling_of_a_cid_is_the_same_cid()
commands_write_and_match_triples_and_raw_pairs()
op_codes_change_the_raw_key_space()
bad_requests_write_nothing_and_the_socket_lives_on()
a_reply_is_whole_or_an_error()
many_clients_are_served_at_once()
a_dealers_requests_take_effect_in_order_and_share_commits()
a_dealer_that_reads_late_loses_nothing_and_holds_up_nobody()
router_only_reads()
pull_applies_in_order_and_counts_rejects()
pub_sends_each_real_change_whoever_makes_it()
push_and_leave()
