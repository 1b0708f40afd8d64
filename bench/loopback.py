"""Free ports, and HTTP requests to the servers on them."""

import http.client
import socket
from contextlib import ExitStack, closing


def free_addresses(count: int) -> list[str]:
    with ExitStack() as held:
        sockets = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{bound.getsockname()[1]}" for bound in sockets]


def fetch(address: str, path: str, accept: str = "*/*", seconds: float = 5) -> bytes | None:
    """The body of the reply, unless there is none or it is a refusal."""
    try:
        with closing(http.client.HTTPConnection(address, timeout=seconds)) as connection:
            connection.request("GET", path, headers={"Accept": accept})
            response = connection.getresponse()
            return response.read() if response.status == http.client.OK else None
    except (OSError, http.client.HTTPException):
        return None
