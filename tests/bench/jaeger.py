"""The Jaeger of the cluster test, as the collector of a benchmark."""

import json
import subprocess
from contextlib import ExitStack
from pathlib import Path

from rig import ROOT, fetch, running, work_folder


def build() -> Path:
    command = [str(ROOT / "tests/cluster/programs"), "jaeger"]
    return Path(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()) / "jaeger"


class Jaeger:
    """Start it only in a network namespace of your own: its ports are fixed."""

    otlp = "http://127.0.0.1:4317"

    def __init__(self, stack: ExitStack, program: Path) -> None:
        command = ["env", "JAEGER_LISTEN_HOST=127.0.0.1", str(program)]
        stack.enter_context(running(command, work_folder(stack) / "jaeger.log", "Everything is ready"))

    def services(self) -> set[str]:
        return set(json.loads(fetch("http://127.0.0.1:16686/api/services"))["data"] or ())
