"""Signs in to the console, and then visits a page of another origin in the same browser.

Usage: console_sign_in.py HOST:PORT READ_TOKEN WRITE_TOKEN, for an empty store.
"""

import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import quote

from browser import Browser

address, read_token, write_token = sys.argv[1:]
url = f"http://{address}/"
page = Browser(Path("profile").absolute())

FOREIGN_PAGE = f"""<!doctype html>
<a href="{url}#query=ASK%7B%3Fs%20%3Fp%20%3Fo%7D">console</a>
<form method="post" action="{url}sparql">
  <input name="update" value="INSERT DATA {{ <a:s> <a:p> <a:foreign> }}"><button>post</button>
</form>
<p></p>
<script>
  const tell = (word) => () => (document.querySelector("p").textContent = word);
  fetch("{url}status", {{ credentials: "include" }}).then(tell("read"), tell("refused"));
</script>"""


class Foreign(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(FOREIGN_PAGE.encode())


def sign_in(token: str) -> None:
    """The browser answers the challenge with this, as it would with what is typed in its prompt."""
    page.open(f"http://anyone:{quote(token, safe='')}@{address}/")
    page.sees("#totals", "triple")


def run(text: str) -> None:
    page.fill("#editor", text)
    page.press("Enter", control=True)


sign_in(read_token)
run("SELECT ?n { BIND(6 * 7 AS ?n) }")
page.sees("#answer td", "42")
run("INSERT DATA { <a:s> <a:p> <a:reader> }")
page.sees("#answer [role=alert]", "the write role")
assert "may or may not" not in page.each("#answer")[0]
assert page.faults == [], page.faults
page.close()

page = Browser(Path("second-profile").absolute())
sign_in(write_token)
page.open(url)
page.sees("#totals", "triple")
run("INSERT DATA { <a:s> <a:p> <a:own> }")
page.sees("#answer", "Update done")

server = ThreadingHTTPServer(("127.0.0.1", 0), Foreign)
threading.Thread(target=server.serve_forever, daemon=True).start()
foreign = f"http://127.0.0.1:{server.server_port}/"
page.open(foreign)
page.sees("p", "refused")
page.click("button")
page.sees("body", "another origin")
page.open(foreign)
page.click("a")
page.sees("#summary", " ms")
page.close()
