"""Connects to each socket with each token.

Usage: zeromq_plain.py READ WRITE WRONG REQUESTS PULL ROUTER PUB, for an empty store.
"""

import socket
import sys
from typing import Any

import msgpack
import zmq
from cidstore import HEARTBEAT, OK, PATIENCE_SECONDS, Client, cid, context, entry, event, refused
from zmq.utils.monitor import recv_monitor_message

read, write, wrong, requests, pull, router, pub = sys.argv[1:]
HANDSHAKES = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


def plain(token: str) -> dict[str, Any]:
    return {"plain_username": b"anyone", "plain_password": token.encode()}


def is_let_in(pattern: int, address: str, token: str | None) -> bool:
    with context.socket(pattern) as client:
        client.linger = 0
        for name, value in (plain(token) if token else {}).items():
            setattr(client, name, value)
        with client.get_monitor_socket(HANDSHAKES) as monitor:
            monitor.rcvtimeo = PATIENCE_SECONDS * 1000
            client.connect(address)
            outcome = recv_monitor_message(monitor)["event"]
            client.disable_monitor()
    return bool(outcome == zmq.EVENT_HANDSHAKE_SUCCEEDED)


def short(field: bytes) -> bytes:
    return bytes([len(field)]) + field


def ask_claiming_admin(token: str, request: dict[str, Any]) -> Any:
    """Speaks ZMTP itself, since libzmq will not send a User-Id of the client's choice."""
    host, port = requests.removeprefix("tcp://").split(":")
    with socket.create_connection((host, int(port)), PATIENCE_SECONDS) as connection:
        stream = connection.makefile("rb")

        def exchange(flags: bytes, frame: bytes) -> bytes:
            connection.sendall(flags + short(frame))
            return stream.read(stream.read(2)[1])

        connection.sendall((b"\xff" + bytes(8) + b"\x7f\x03\x00PLAIN").ljust(64, b"\0"))
        stream.read(64)
        assert b"WELCOME" in exchange(b"\4", short(b"HELLO") + short(b"a") + short(token.encode()))
        claims = [(b"Socket-Type", b"DEALER"), (b"User-Id", b"admin")]
        metadata = b"".join(short(name) + bytes(3) + short(value) for name, value in claims)
        assert b"READY" in exchange(b"\4", short(b"INITIATE") + metadata)
        return msgpack.unpackb(exchange(b"\0", msgpack.packb(request)))


for pattern, address in [(zmq.REQ, requests), (zmq.PUSH, pull), (zmq.REQ, router), (zmq.SUB, pub)]:
    verdicts = [is_let_in(pattern, address, token) for token in [None, wrong, read, write]]
    assert verdicts == [False, False, address != pull, True], (address, verdicts)

subscriber = Client(zmq.SUB, pub, subscribe=b"", **plain(read))
assert subscriber.receive() == HEARTBEAT
reader, writer = (Client(zmq.REQ, requests, **plain(token)) for token in [read, write])
for request in [
    {"op_code": "INSERT", **entry(1, 2)},
    {"op_code": "BATCH_DELETE", "entries": [entry(1)]},
    {"command": "insert", "s": cid(1), "p": cid(2), "o": cid(3)},
]:
    for reply in [reader.ask(**request), ask_claiming_admin(read, request)]:
        assert reply["error_code"] == 403 and "the write role" in reply["error_msg"], reply
assert reader.values(1) == []

assert writer.ask(op_code="INSERT", **entry(1, 4)) == OK
assert subscriber.changes(1) == [event("insert", 1, 4)]
pusher = Client(zmq.PUSH, pull, **plain(write))
pusher.send(op_code="INSERT", **entry(1, 5))
assert subscriber.changes(1) == [event("insert", 1, 5)]
assert Client(zmq.REQ, router, **plain(read)).values(1) == [cid(4), cid(5)]
refused(Client(zmq.REQ, router, **plain(write)).ask(op_code="DELETE", **entry(1)), "only reads")
