"""A core under test, the load that any core gets, and kube-ims as users deploy it."""

import json
import resource
import subprocess
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from rig import (
    DOMAIN,
    FIRST_IMSI,
    OPC,
    PASSWORD,
    K,
    Scheme,
    Split,
    fetch,
    machine_seconds,
    resident_bytes,
    tree_seconds,
    work_folder,
)

FIRST_ADDRESS = IPv4Address("127.64.0.1")
# About what a SIM takes. Kamailio stores a vector only after it has sent the 401, and an instant answer can miss it.
THINK = "50ms"
# A core that uses more of a CPU than this is still at work on the last load.
BUSY = 0.25
MOST_BACKLOG_SECONDS = 300


@dataclass
class Load:
    """What one load cost. The CPU is in µs for each registration."""

    report: dict[str, Any]
    cpu: dict[str, float]
    generator_cpu: float
    # Of the whole machine's CPU, what went to other programs than the core and the generator.
    other_cpu: float
    backlog_seconds: int

    @property
    def total(self) -> float:
        return sum(self.cpu.values())

    @property
    def p99_ms(self) -> float:
        return float(self.report["latency_ms"]["p99"] or "inf")

    @property
    def is_clean(self) -> bool:
        """Nothing failed, was sent twice, began late or was left for afterwards."""
        report = self.report
        return not (report["failed"] or report["retransmissions"] or self.backlog_seconds or report["lag_ms"] > 500)

    def __str__(self) -> str:
        report = self.report
        text = f"{report['ok']} at {report['offered_rate']}/s, {self.total:.0f} µs each, p99 {self.p99_ms} ms"
        faults = f"{report['failed']} failed, {report['retransmissions']} sent again, {self.backlog_seconds} s behind"
        return text if self.is_clean else f"{text}; {faults}"


class Core(ABC):
    """Every load has users and addresses of its own, so each registration is a first one."""

    # For how long after a load its CPU counts, at the least.
    drain_seconds = 0

    def __init__(self, stack: ExitStack, name: str, ims: Path, scheme: Scheme) -> None:
        self.name, self.ims, self.scheme, self.used, self.sip = name, str(ims), scheme, 0, ""
        self.work = work_folder(stack)
        self.pids: dict[str, int] = {}

    @abstractmethod
    def memory(self) -> dict[str, int]: ...

    @abstractmethod
    def registered(self) -> int: ...

    def provision(self, users: int) -> None:
        """Makes sure of this many unused subscribers, if the core needs to be told of them."""

    def seconds(self) -> dict[str, float]:
        return {name: tree_seconds(pid) for name, pid in self.pids.items()}

    def generator(self, rate: int, users: int) -> list[str]:
        """The command that registers the next users."""
        self.provision(users)
        secret = [f"--k={K}", f"--opc={OPC}"] if self.scheme == "aka" else [f"--password={PASSWORD}"]
        command = [self.ims, "ue", "load", "--json", f"--pcscf={self.sip}", f"--domain={DOMAIN}", f"--rate={rate}"]
        command += [f"--imsi={FIRST_IMSI + self.used:015}", f"--count={users}", *secret, f"--think={THINK}"]
        command += [f"--source={FIRST_ADDRESS + self.used}", f"--sources={users}", "--expires=3600", "--timeout=8"]
        self.used += users
        return command

    def load(self, rate: int, users: int) -> Load:
        command = self.generator(rate, users)
        return self.measure(lambda: subprocess.run(command, check=False, capture_output=True, text=True).stdout)

    def load_and_refresh(self, rate: int, users: int, flags: Sequence[str]) -> tuple[Load, Load]:
        command, pipe = [*self.generator(rate, users), *flags, "--then=register", "--step"], subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as generator:
            try:
                assert generator.stdout
                return self.measure(generator.stdout.readline), self.measure(lambda: generator.communicate("\n")[0])
            finally:
                generator.kill()

    def measure(self, run_generator: Callable[[], str]) -> Load:
        before, machine, children = self.seconds(), machine_seconds(), children_seconds()
        report = json.loads(run_generator() or sys.exit("the load generator gave no report"))
        generator, ended = children_seconds() - children, time.monotonic()
        backlog = self.wait_until_quiet()
        time.sleep(max(0, ended + self.drain_seconds - time.monotonic()))
        used = {name: seconds - before[name] for name, seconds in self.seconds().items()}
        other, each = machine_seconds() - machine - generator - sum(used.values()), 1e6 / max(report["ok"], 1)
        load = Load(report, {name: it * each for name, it in used.items()}, generator * each, other * each, backlog)
        print(f"{self.name}, {self.scheme}: {load}", file=sys.stderr)
        return load

    def wait_until_quiet(self) -> int:
        """Returns for how many seconds after the first the core was still busy."""
        time.sleep(1)
        for seconds in range(MOST_BACKLOG_SECONDS):
            before = sum(self.seconds().values())
            time.sleep(1)
            if sum(self.seconds().values()) - before < BUSY:
                return seconds
        sys.exit("the core is still busy long after its load")


def children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


class Ours(Core):
    def __init__(self, stack: ExitStack, name: str, ims: Path, scheme: Scheme, flags: Sequence[str] = ()) -> None:
        super().__init__(stack, name, ims, scheme)
        self.split = Split(stack, ims, self.work, flags)
        self.sip, self.pids = self.split.sip, self.split.pids | {"redis": self.split.redis.pid}

    def provision(self, users: int) -> None:
        self.split.provision(self.used + users, self.scheme)

    def memory(self) -> dict[str, int]:
        return {name: resident_bytes(pid) for name, pid in self.pids.items()}

    def registered(self) -> int:
        return int(json.loads(fetch(f"{self.split.admin}/v1/status"))["registered"])
