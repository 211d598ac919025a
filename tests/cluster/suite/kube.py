"""Running kubectl and other commands, and waiting for the cluster."""

import json
import re
import shlex
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

ROOT = Path(__file__).resolve().parents[3]
PATIENCE = 240

Json = dict[str, Any]
T = TypeVar("T")


def attempt(*command: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, input=stdin, capture_output=True, text=True, errors="replace", timeout=PATIENCE + 60, check=False
    )


def run(*command: str, stdin: str = "") -> str:
    done = attempt(*command, stdin=stdin)
    assert done.returncode == 0, f"{shlex.join(command)} ended with {done.returncode}:\n{done.stdout}{done.stderr}"
    return done.stdout


def refusal(*command: str, stdin: str = "") -> str:
    """The error message of a command that must fail."""
    done = attempt(*command, stdin=stdin)
    assert done.returncode != 0, f"{shlex.join(command)} was not refused:\n{done.stdout}"
    return done.stderr


def until(what: str, look: Callable[[], T | None], seconds: float = PATIENCE) -> T:
    """The first true value that `look` gives."""
    deadline = time.monotonic() + seconds
    while not (seen := look()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.5)
    return seen


def total(metrics: str, series: str, **labels: str) -> float:
    """The sum of the samples whose labels match these patterns, in Prometheus text."""
    samples = re.findall(rf"(?m)^{series}(\{{.*\}})? (\S+)$", metrics)
    wanted = [re.compile(rf'[{{,]{name}="(?:{pattern})"') for name, pattern in labels.items()]
    return sum(float(value) for found, value in samples if all(label.search(found) for label in wanted))


def name_of(item: Json) -> str:
    return str(item["metadata"]["name"])


def condition(item: Json, kind: str) -> Json:
    return next((found for found in item.get("status", {}).get("conditions", []) if found["type"] == kind), {})


@dataclass(frozen=True)
class Namespace:
    name: str

    def create(self, level: str = "restricted") -> None:
        """Its admission refuses every pod that does not meet this Pod Security level."""
        self.apply("Namespace", {"name": self.name, "labels": {"pod-security.kubernetes.io/enforce": level}})

    def command(self, *arguments: str) -> tuple[str, ...]:
        return ("kubectl", "--namespace", self.name, *arguments)

    def kubectl(self, *arguments: str, stdin: str = "") -> str:
        return run(*self.command(*arguments), stdin=stdin)

    def apply(self, kind: str, metadata: Json, api: str = "v1", **body: Any) -> None:
        manifest = {"apiVersion": api, "kind": kind, "metadata": metadata, **body}
        self.kubectl("apply", "--server-side", "--filename", "-", stdin=json.dumps(manifest))

    def find(self, kind: str, name: str) -> Json:
        """Empty if there is no such object."""
        return dict(json.loads(self.kubectl("get", kind, name, "--ignore-not-found", "--output", "json") or "{}"))

    def get(self, kind: str, name: str) -> Json:
        found = self.find(kind, name)
        assert found, f"there is no {kind} {name}"
        return found

    def items(self, kinds: str, selector: str = "") -> list[Json]:
        return list(json.loads(self.kubectl("get", kinds, "--selector", selector, "--output", "json"))["items"])

    def fetch(self, kind: str, name: str, port: int, path: str) -> str:
        """An HTTP GET through the API server's proxy."""
        return self.kubectl("get", "--raw", f"/api/v1/namespaces/{self.name}/{kind}/{name}:{port}/proxy{path}")

    def metrics(self, pod: Json) -> str:
        ports = pod["spec"]["containers"][0]["ports"]
        port = next(port["containerPort"] for port in ports if port["name"] == "http")
        return self.fetch("pods", name_of(pod), port, "/metrics")


@contextmanager
def background(*command: str) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()
