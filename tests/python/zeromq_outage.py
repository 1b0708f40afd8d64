"""Write through a router whose only node dies and comes back. Arguments: the sockets' addresses.

It prints `kill` and `restart` when the caller is to do that, and waits for a line in answer.
"""

import sys
import time

import zmq
from cidstore import OK, Client, cid, entry, event, subscribe, triple

REQUESTS, PULL, _, PUB = sys.argv[1:]
KEY = 2**255

store, subscriber = Client(zmq.REQ, REQUESTS), subscribe(PUB)
assert store.ask(command="insert", **triple(1, 2, 3)) == OK
assert subscriber.changes(1) == [event("insert", 1, 2, 3)]
input("kill\n")

# It changes nothing, so that its outcome does not matter below.
store.send(op_code="DELETE", **entry(1))

pusher, changes, values = Client(zmq.PUSH, PULL, sndhwm=1), [], []
while pusher.socket.poll(1000 if changes else None, zmq.POLLOUT):
    assert len(changes) < 2000, "PULL never pushed back"
    if len(changes) % 10 == 9:
        name, value = "delete", values.pop()
    else:
        name, value = "insert", KEY + len(changes) + 1
        values.append(value)
    pusher.send(op_code=f"BATCH_{name.upper()}", entries=[entry(KEY, value)] * 1000)
    changes.append(event(name, KEY, value))

# A client that leaves with heartbeats among its waiting messages would abort a bare libzmq.
impatient = Client(zmq.PUSH, PULL, heartbeat_ivl=2, heartbeat_timeout=60_000)
for _ in range(100):
    impatient.send(command="batch_insert", triples=[])
    time.sleep(0.003)
impatient.socket.close()

failure = store.receive()
meanings = {"not-committed": "nothing was written", "unknown": "may or may not have happened"}
assert failure["error_code"] == 500 and meanings[failure["outcome"]] in failure["error_msg"]
assert "request id" not in failure["error_msg"], failure
assert store.metrics_when(lambda metrics: metrics["pull_retries"] > 0)["pull_applied"] == 0
input("restart\n")

assert subscriber.changes(len(changes)) == changes
assert store.values(KEY) == [cid(value) for value in values]
assert store.metrics_when(lambda metrics: metrics["pull_pending"] == 0)["pull_rejected"] == 0
assert store.ask(command="insert", **triple(4, 5, 6)) == OK
assert subscriber.changes(1) == [event("insert", 4, 5, 6)]
