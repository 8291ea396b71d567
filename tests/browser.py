"""Chromium, driven by its DevTools protocol over a pair of pipes."""

import base64
import json
import os
import subprocess
from select import select

from helpers import until

_FLAGS = (
    *("--headless", "--remote-debugging-pipe", "--no-proxy-server", "--no-first-run", "--disable-gpu"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    *["--no-sandbox"] * (os.geteuid() == 0),
)


class Browser:
    """`errors` gathers the page's exceptions, and `addresses` all that it has asked for."""

    def __init__(self, program, folder):
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null', "sh", program, *_FLAGS, f"--user-data-dir={folder}"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self._process = subprocess.Popen(command, bufsize=0, **pipes)
        self.errors = []
        self.addresses = set()
        self._unread = b""
        self._count = 0
        self._session = {}
        self.call("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(folder))
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        self.call("Runtime.enable")
        self.call("Network.enable")

    def close(self):
        self._process.terminate()
        self._process.wait(30)
        self._process.stdin.close()
        self._process.stdout.close()

    def call(self, method, **params):
        self._count += 1
        request = {"id": self._count, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        while (message := self._next()).get("id") != self._count:
            if message.get("method") == "Runtime.exceptionThrown":
                self.errors.append(message["params"]["exceptionDetails"])
            elif message.get("method") == "Network.requestWillBeSent":
                self.addresses.add(message["params"]["request"]["url"])
        assert "result" in message, message
        return message["result"]

    def _next(self):
        while b"\0" not in self._unread:
            assert select([self._process.stdout], [], [], 60)[0], "Chromium does not answer"
            data = self._process.stdout.read(1 << 20)
            assert data, "Chromium has ended"
            self._unread += data
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def open(self, address, width=390, height=844):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)
        self.call("Page.navigate", url=address)
        until(lambda: self.run("document.readyState === 'complete' && location.href !== 'about:blank'"))

    def run(self, script):
        answer = self.call("Runtime.evaluate", expression=script, returnByValue=True, userGesture=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def texts(self, selector):
        """Of those that are on show."""
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.run(f"{found}.filter((node) => node.checkVisibility()).map((node) => node.innerText)")

    def text(self, selector):
        return " ".join(self.texts(selector))

    def click(self, selector):
        self.run(f"document.querySelector({json.dumps(selector)}).click()")

    def fill(self, selector, value):
        node = f"Object.assign(document.querySelector({json.dumps(selector)}), {{value: {json.dumps(value)}}})"
        for kind in ("input", "change"):
            self.run(f"{node}.dispatchEvent(new Event('{kind}', {{bubbles: true}}))")

    def fits_its_width(self):
        return self.run("document.documentElement.scrollWidth <= innerWidth")

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot", captureBeyondViewport=True)["data"]))
