"""As much of W3C WebDriver as the console's test needs, for headless Chromium."""

import base64
import json
import os
import shutil
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any

PATIENCE = 40
BACKSPACE, TAB, ENTER, ESCAPE = "\ue003", "\ue004", "\ue007", "\ue00c"
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def eventually(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        if time.monotonic() > deadline:
            raise AssertionError(f"not within {PATIENCE} s: {what}")
        time.sleep(0.1)


class Browser:
    def __init__(self, driver_port: int) -> None:
        self.url = f"http://127.0.0.1:{driver_port}/session"
        flags = ["--headless=new", "--disable-gpu", "--disable-dev-shm-usage", "--window-size=1240,1400"]
        # Chromium looks up no name, so it cannot call its maker either.
        flags += ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        if os.geteuid() == 0:
            flags.append("--no-sandbox")
        wishes = {
            "goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags},
            "goog:loggingPrefs": {"browser": "ALL"},
        }
        self.url += "/" + self.ask("", {"capabilities": {"alwaysMatch": wishes}})["sessionId"]

    def ask(self, path: str, body: object = None, method: str | None = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, {"content-type": "application/json"}, method=method)
        try:
            with DIRECT.open(request, timeout=3 * PATIENCE) as response:
                return json.load(response)["value"]
        except urllib.error.HTTPError as error:
            raise AssertionError(f"WebDriver {path}: {json.load(error)['value']['message']}") from None

    def close(self) -> None:
        self.ask("", method="DELETE")

    def open(self, url: str) -> None:
        self.ask("/url", {"url": url})

    def run(self, script: str, *arguments: object) -> Any:
        return self.ask("/execute/sync", {"script": script, "args": arguments})

    def text(self, selector: str = "main") -> str:
        return str(self.run("return document.querySelector(arguments[0])?.innerText ?? ''", selector))

    def count(self, selector: str) -> int:
        return int(self.run("return document.querySelectorAll(arguments[0]).length", selector))

    def sees(self, text: str, selector: str = "main") -> None:
        try:
            eventually(f"{selector} says {text!r}", lambda: text in self.text(selector))
        except AssertionError as error:
            raise AssertionError(f"{error}. The page says:\n{self.text('body')}") from None

    def press(self, keys: str) -> None:
        """Types into whatever has the focus."""
        strokes = [{"type": kind, "value": key} for key in keys for kind in ("keyDown", "keyUp")]
        self.ask("/actions", {"actions": [{"type": "key", "id": "keyboard", "actions": strokes}]})

    def tab_to(self, label: str) -> None:
        """Presses Tab until the control with this text or name has the focus."""
        for _ in range(60):
            if self.run("const it = document.activeElement; return it.name || it.innerText") == label:
                return
            self.press(TAB)
        raise AssertionError(f"Tab does not reach {label!r}")

    def choose(self, file: Path) -> None:
        (element,) = self.ask("/element", {"using": "css selector", "value": "input[type=file]"}).values()
        self.ask(f"/element/{element}/value", {"text": str(file)})

    def prefer(self, scheme: str) -> None:
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.ask("/goog/cdp/execute", {"cmd": "Emulation.setEmulatedMedia", "params": {"features": features}})

    def narrow(self, width: int) -> None:
        """With 0, the page is as wide as the window again."""
        metrics = {"width": width, "height": 0, "deviceScaleFactor": 0, "mobile": False}
        self.ask("/goog/cdp/execute", {"cmd": "Emulation.setDeviceMetricsOverride", "params": metrics})

    def screenshot(self, file: Path) -> None:
        file.write_bytes(base64.b64decode(self.ask("/screenshot")))

    def complaints(self) -> list[str]:
        """Script errors and breaches of the policy since the last call. A 4xx from the API is neither."""
        entries = self.ask("/se/log", {"type": "browser"})
        return [it["message"] for it in entries if it["level"] == "SEVERE" and it["source"] != "network"]
