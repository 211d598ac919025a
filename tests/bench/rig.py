"""What the benchmarks share: the binary, servers that end with the script, and meters of CPU and memory."""

import argparse
import ctypes
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Literal

ROOT = Path(__file__).resolve().parents[2]
DOMAIN = "ims.test"
START_SECONDS = 300
STOP_SECONDS = 30
CLONE_NEWNET = 0x40000000
FIRST_IMSI = 1010000000001
K = "000102030405060708090a0b0c0d0e0f"
OPC = "f0e0d0c0b0a090807060504030201000"
PASSWORD = "bench"
IMPORT_ROWS = 250_000

Scheme = Literal["aka", "digest"]


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError("expected a whole number above 0")
    return int(text)


def build() -> Path:
    """As the image has it."""
    command = [ROOT / "deploy/build-guided"]
    return Path(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip())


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


def work_folder(stack: ExitStack) -> Path:
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ims-bench-")))


def fetch(url: str) -> str:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
        return str(answer.read().decode())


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


class Split:
    """`ims dev --split` and a Redis that does not persist. It has one S-CSCF, and `flags` go before all defaults."""

    def __init__(self, stack: ExitStack, ims: Path, work: Path, flags: Sequence[str] = ()) -> None:
        self.ims, self.redis, self.provisioned = str(ims), Redis(stack, work / "redis.log"), 0
        usual = ["--sip=127.0.0.1:0", "--admin=127.0.0.1:0", "--scscf-replicas=1", f"--redis={self.redis.url}"]
        by_name = {flag.split("=")[0]: flag for flag in [f"--domain={DOMAIN}", *usual, *flags]}
        ready = r"^ready sip=(\S+) admin=(\S+)"
        stack.enter_context(running([self.ims, "dev", "--split", *by_name.values()], work / "ims.log", ready))
        announced = (work / "ims.log").read_text()
        self.sip, self.admin = re.findall(ready, announced, re.MULTILINE)[0]
        roles = re.findall(r"^(\S+) pid=(\d+).* http=(\S+)", announced, re.MULTILINE)
        self.pids: dict[str, int] = {name: int(pid) for name, pid, _ in roles}
        self.http: dict[str, str] = {name: http for name, _, http in roles}

    def provision(self, users: int, scheme: Scheme = "aka") -> None:
        """Makes sure of this many subscribers, whose IMSIs follow each other."""
        header, secret = ("k,opc", f"{K},{OPC}") if scheme == "aka" else ("password,digest", f"{PASSWORD},md5")
        while (count := min(IMPORT_ROWS, users - self.provisioned)) > 0:
            rows = "".join(f"{FIRST_IMSI + self.provisioned + n:015},{secret}\n" for n in range(count))
            command = [self.ims, "subscriber", "import", "-", f"--admin={self.admin}"]
            subprocess.run(command, check=True, input=f"imsi,{header}\n{rows}", text=True, capture_output=True)
            self.provisioned += count

    def metric(self, process: str, series: str) -> float:
        """The sum of the series that match a pattern."""
        text = fetch(f"http://{self.http[process]}/metrics")
        return sum(float(value) for value in re.findall(rf"^{series}\S* (\S+)$", text, re.MULTILINE))
