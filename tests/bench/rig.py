"""What the benchmarks share: the binary, servers that end with the script, and meters of CPU and memory."""

import argparse
import ctypes
import json
import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DOMAIN = "ims.test"
START_SECONDS = 300
STOP_SECONDS = 30
CLONE_NEWNET = 0x40000000
FIRST_IMSI = 1010000000001
K = "000102030405060708090a0b0c0d0e0f"
OPC = "f0e0d0c0b0a090807060504030201000"


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError("expected a whole number above 0")
    return int(text)


def build() -> Path:
    command = ["cargo", "build", "--release", "--bin", "ims", "--message-format", "json-render-diagnostics"]
    messages = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    return next(Path(path) for line in messages.splitlines() if (path := json.loads(line).get("executable")))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


@contextmanager
def running(command: list[str], log: Path, ready: str) -> Iterator[int]:
    """Starts a server, waits until its output matches `ready`, and gives its process id."""
    with log.open("w") as output:
        process = subprocess.Popen(command, cwd=log.parent, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + START_SECONDS
        while not re.search(ready, log.read_text(), re.MULTILINE):
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{command[0]} did not become ready:\n{log.read_text()[-4000:]}")
            time.sleep(0.1)
        yield process.pid
    finally:
        process.terminate()
        try:
            process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def enter_own_namespace() -> None:
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET) != 0:
        sys.exit(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}; run as root")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def resident_bytes(pid: int) -> int:
    return 1024 * int(re.findall(r"^Rss:\s+(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.MULTILINE)[0])


def cpu_nanoseconds(pid: int) -> int:
    """The scheduler's own count, user and kernel together, which has no tick to round to."""
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat"))


def process_seconds(pid: int) -> float:
    """The same to the nearest tick, but with the threads that have ended."""
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def tree_seconds(pid: int) -> float:
    """Of a process and its descendants."""
    children = " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")).split()
    return process_seconds(pid) + sum(tree_seconds(int(child)) for child in children)


def machine_seconds() -> float:
    user, nice, system, _idle, _waiting, hard, soft = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + hard + soft) / os.sysconf("SC_CLK_TCK")


class Redis:
    def __init__(self, stack: ExitStack, log: Path) -> None:
        self.port = str(free_port())
        command = ["redis-server", "--bind", "127.0.0.1", "--port", self.port, "--save", ""]
        self.pid = stack.enter_context(running(command, log, "Ready to accept connections"))
        self.url = f"redis://127.0.0.1:{self.port}"

    def ask(self, *words: str, lines: str = "") -> str:
        command = ["redis-cli", "-p", self.port, *words]
        return subprocess.run(command, check=True, input=lines, stdout=subprocess.PIPE, text=True).stdout

    def used_bytes(self) -> int:
        return int(re.findall(r"^used_memory:(\d+)", self.ask("info", "memory"), re.MULTILINE)[0])
