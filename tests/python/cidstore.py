"""A CIDStore client on pyzmq, for the ZeroMQ tests."""

import time

import msgpack
import zmq

PATIENCE_SECONDS = 50
OK = {"version": "1.0", "status": "ok"}
HEARTBEAT = {"type": "heartbeat"}

context = zmq.Context()


def cid(number):
    words = (number >> shift & (2**64 - 1) for shift in (192, 128, 64, 0))
    return f"E({','.join(map(str, words))})"


def triple(s, p, o):
    return {"s": cid(s), "p": cid(p), "o": cid(o)}


def entry(key, value=None):
    return {"key": cid(key)} | ({} if value is None else {"value": cid(value)})


def event(name, *numbers):
    return {"type": name, "args": [cid(number) for number in numbers]}


def refused(reply, phrase):
    assert reply.keys() == {"version", "error_code", "error_msg"}, reply
    assert (reply["version"], reply["error_code"]) == ("1.0", 400), reply
    assert phrase in reply["error_msg"], reply


class Client:
    def __init__(self, pattern, address, **options):
        self.socket = context.socket(pattern)
        patience = PATIENCE_SECONDS * 1000
        for name, value in ({"rcvtimeo": patience, "sndtimeo": patience} | options).items():
            setattr(self.socket, name, value)
        self.socket.linger = 0
        self.socket.connect(address)

    def send(self, **request):
        self.socket.send(msgpack.packb(request))

    def receive(self):
        return msgpack.unpackb(self.socket.recv())

    def ask(self, **request):
        self.send(**request)
        return self.receive()

    def results(self, **request):
        reply = self.ask(**request)
        assert reply.keys() == {"version", "results"} and reply["version"] == "1.0", reply
        return reply["results"]

    def values(self, key):
        return self.results(op_code="LOOKUP", key=cid(key))

    def metrics_when(self, condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition(metrics := self.ask(op_code="METRICS")):
            assert time.monotonic() < deadline, metrics
            time.sleep(0.02)
        return metrics

    def changes(self, count):
        """The next events that are not heartbeats."""
        deadline, changes = time.monotonic() + PATIENCE_SECONDS, []
        while len(changes) < count:
            assert time.monotonic() < deadline, changes[-5:]
            if (change := self.receive()) != HEARTBEAT:
                changes.append(change)
        return changes


def subscribe(address):
    subscriber = Client(zmq.SUB, address, subscribe=b"")
    assert subscriber.receive() == HEARTBEAT
    return subscriber
