"""Drives headless Chromium through the DevTools protocol, over a pipe."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

PATIENCE = 30
KEYS = {"Tab": 9, "Enter": 13, "Escape": 27, "ArrowLeft": 37, "ArrowRight": 39, "ArrowDown": 40}
FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-first-run",
    # Nothing may leave this machine.
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
# It has no business with the desktop's services either.
NO_BUS = {"DBUS_SESSION_BUS_ADDRESS": "disabled:", "DBUS_SYSTEM_BUS_ADDRESS": "disabled:"}


class NavigatedError(Exception):
    """The page went on to another while it was being asked."""


class Browser:
    """One tab. It records the page's requests, and whatever went wrong in its scripts."""

    def __init__(self, profile: Path):
        program = shutil.which("chromium-headless-shell") or shutil.which("chromium")
        assert program, "Chromium is missing: run ops/setup browser"
        # Chromium cannot set up its sandbox for root, and refuses to start with it.
        flags = FLAGS + ["--no-sandbox"] * (os.geteuid() == 0)
        # It reads commands from descriptor 3, and answers on 4.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >&2', "sh"]
        self.process = subprocess.Popen(
            [*shell, program, *flags, f"--user-data-dir={profile}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | NO_BUS,
        )
        self.unread, self.calls, self.session = b"", 0, {}
        self.requests, self.faults = [], []
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ["Runtime", "Log", "Network", "Page"]:
            self.call(f"{domain}.enable")
        self.call("Emulation.setFocusEmulationEnabled", enabled=True)
        self.resize(1360, 860)

    def close(self):
        """Chromium ends when its pipe does."""
        self.process.stdin.close()
        self.process.wait()

    def call(self, method, **params):
        self.calls += 1
        command = {"id": self.calls, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(command).encode() + b"\0")
        self.process.stdin.flush()
        while (message := self.receive()).get("id") != self.calls:
            self.note(message["method"], message["params"])
        if "navigated" in message.get("error", {}).get("message", ""):
            raise NavigatedError(method)
        assert "error" not in message, (method, message)
        return message["result"]

    def receive(self):
        while b"\0" not in self.unread:
            chunk = self.process.stdout.read1()
            assert chunk, "Chromium has ended"
            self.unread += chunk
        message, _, self.unread = self.unread.partition(b"\0")
        return json.loads(message)

    def note(self, event, params):
        if event == "Network.requestWillBeSent":
            self.requests.append(params["request"])
        elif event == "Page.javascriptDialogOpening":
            raise AssertionError(f"the page opened a dialog: {params}")
        elif event == "Runtime.exceptionThrown" or (
            event == "Log.entryAdded" and params["entry"]["source"] == "security"
        ):
            self.faults.append(params)

    def evaluate(self, expression):
        try:
            answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        except NavigatedError:
            return self.evaluate(expression)
        assert "exceptionDetails" not in answer, (expression, answer)
        return answer["result"].get("value")

    def each(self, selector, expression="e.textContent"):
        """The value of an expression for each element `e` that a selector finds."""
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.evaluate(f"{found}.map(e => {expression})")

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            if time.monotonic() > deadline:
                shown = self.evaluate("document.body.innerText")
                raise AssertionError(f"waited in vain; {self.faults}; the page has:\n{shown:.3000}")
            time.sleep(0.02)

    def sees(self, selector, text):
        """Waits until an element that the selector finds has this text in it."""
        self.until(lambda: any(text in found for found in self.each(selector)))

    def open(self, url):
        """Loads a page afresh, even if only its fragment differs."""
        for address in ["about:blank", url]:
            self.call("Page.navigate", url=address)
            self.until(lambda: self.evaluate("document.readyState") == "complete")

    def click(self, selector, text=""):
        """Clicks with the mouse, so that an element which is covered or has no size is missed."""
        self.sees(selector, text)
        centre = f"""e.textContent.includes({json.dumps(text)}) && (() => {{
            e.scrollIntoView({{block: "nearest"}});
            const box = e.getBoundingClientRect();
            return {{x: box.x + box.width / 2, y: box.y + box.height / 2}};
        }})()"""
        # Each match scrolls, so only the last one's position is still true.
        point = [point for point in self.each(selector, centre) if point][-1]
        for kind in ["mousePressed", "mouseReleased"]:
            self.call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **point)

    def fill(self, selector, text):
        self.each(selector, "{ e.focus(); e.select(); }")
        self.call("Input.insertText", text=text)

    def press(self, key, control=False):
        event = {"key": key, "windowsVirtualKeyCode": KEYS[key], "modifiers": 2 * control}
        self.call("Input.dispatchKeyEvent", type="keyDown", text="\r" * (key == "Enter"), **event)
        self.call("Input.dispatchKeyEvent", type="keyUp", **event)

    def resize(self, width, height, scale=1):
        size = {"width": width, "height": height, "deviceScaleFactor": scale}
        self.call("Emulation.setDeviceMetricsOverride", mobile=False, **size)

    def prefer(self, scheme):
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.call("Emulation.setEmulatedMedia", features=features)
