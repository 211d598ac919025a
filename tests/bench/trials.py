"""The measurements of compare.py. Whatever is compared takes turns, so that a machine that drifts weighs on both."""

import sys
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from cores import Core, Load, Ours
from peer import Kamailio
from rig import Scheme

KAMAILIO, BARE, DEFAULT = "Kamailio", "kube-ims, no reg event", "kube-ims, defaults"
CORES = (KAMAILIO, BARE, DEFAULT)
FLAGS = {BARE: ["--watch-registrations=false"], DEFAULT: []}
SCHEMES: tuple[Scheme, ...] = ("aka", "digest")
# The default of the roles and of the chart. That of `ims dev` is 1.
SAMPLING = 0.01
LATENCY_RATE = 1250
WARM_RATE, WARM_USERS = 1000, 1500
# The search for the highest rate ends when a clean rate and an unclean one are this close.
PRECISION, STRIDE, MOST_STEPS = 1.08, 1.25, 12
# A transaction lasts for 64 × T1, an idle endpoint sweeps as often, and then the allocator gives the pages back.
AGEING_SECONDS = 32 + 32 + 8


@dataclass
class Trials:
    ims: Path
    rate: int
    seconds: int
    runs: int
    collector: str
    # The value of each run, by figure and then by core.
    figures: dict[str, dict[str, list[float]]] = field(default_factory=lambda: defaultdict(lambda: defaultdict(list)))
    # Loads that should have been clean.
    faults: list[str] = field(default_factory=list)

    def start(self, stack: ExitStack, name: str, scheme: Scheme = "aka", flags: Sequence[str] = ()) -> Core:
        if name == KAMAILIO:
            return Kamailio(stack, name, self.ims, scheme)
        tracing = [f"--otlp={self.collector}", f"--trace-sampling={SAMPLING}"]
        return Ours(stack, name, self.ims, scheme, [*FLAGS[name], *tracing, *flags])

    def warm(self, stack: ExitStack, name: str, scheme: Scheme = "aka", flags: Sequence[str] = ()) -> Core:
        core = self.start(stack, name, scheme, flags)
        core.load(WARM_RATE, WARM_USERS)
        return core

    def checked(self, core: Core, load: Load) -> Load:
        if not load.is_clean:
            self.faults.append(f"{core.name}, {core.scheme}: {load}")
        return load

    def steady(self, core: Core, rate: int) -> Load:
        return self.checked(core, core.load(rate, rate * self.seconds))

    def note_cpu(self, figure: str, core: Core, load: Load) -> None:
        self.figures[figure][core.name].append(load.total)
        for process, micros in load.cpu.items():
            self.figures[f"{figure}/{process.removesuffix('-0')}"][core.name].append(micros)

    def cost(self) -> None:
        for _ in range(self.runs):
            for scheme in SCHEMES:
                for name in CORES:
                    with ExitStack() as stack:
                        core = self.warm(stack, name, scheme)
                        if scheme == "aka":
                            load = self.steady(core, LATENCY_RATE)
                            self.figures["p50"][name].append(load.report["latency_ms"]["p50"])
                            self.figures["p99"][name].append(load.p99_ms)
                            self.figures["slow"][name].append(load.total)
                        load = self.steady(core, self.rate)
                        self.note_cpu(scheme, core, load)
                        self.figures[f"{scheme} p99"][name].append(load.p99_ms)
                        if core.registered() < core.used * 0.999:
                            self.faults.append(f"{name} holds {core.registered()} of {core.used} registrations")

    def highest(self) -> None:
        for _ in range(self.runs):
            for name in CORES:
                found = self.figures["highest"][name]
                rate, load = self.highest_clean_rate(name, int(found[-1]) if found else self.rate)
                found.append(rate)
                self.figures["fast"][name].append(load.total)
                self.figures["generator"][name].append(load.generator_cpu)

    def highest_clean_rate(self, name: str, rate: int) -> tuple[int, Load]:
        clean: tuple[int, Load] | None = None
        unclean = None
        for _ in range(MOST_STEPS):
            with ExitStack() as stack:
                core = self.start(stack, name)
                core.drain_seconds = 0
                load = core.load(rate, rate * self.seconds)
            clean, unclean = ((rate, load), unclean) if load.is_clean else (clean, rate)
            if clean and unclean and unclean <= clean[0] * PRECISION:
                return clean
            rate = (clean[0] + unclean) // 2 if clean and unclean else int(rate * (STRIDE if clean else 1 / STRIDE))
        sys.exit(f"found no highest clean rate of {name}")

    def memory(self, users: int) -> None:
        """One run. `afterwards` is the CPU that no load counts: forgetting transactions, and idling."""
        with ExitStack() as stack:
            cores = [self.start(stack, name) for name in reversed(CORES)]
            for core in cores:
                core.provision(users)
            # What an import has used is given back first.
            time.sleep(8)
            before, counts, spent, ends = [], [], [], []
            for core in cores:
                before.append(core.memory())
                counts.append(self.checked(core, core.load(self.rate, users)).report["ok"])
                spent.append(sum(core.seconds().values()))
                ends.append(time.monotonic() + (0 if core.name == KAMAILIO else AGEING_SECONDS))
            time.sleep(max(0, max(ends) - time.monotonic()))
            for core, empty, count, seconds in zip(cores, before, counts, spent):
                late = sum(core.seconds().values()) - seconds
                self.figures["afterwards"][core.name].append(1e6 * late / count)
                grown = {process: (size - empty[process]) / count for process, size in core.memory().items()}
                self.figures["memory"][core.name].append(sum(grown.values()))
                self.figures["memory/redis"][core.name].append(grown.get("redis", 0))

    def population(self, few: int, many: int, fill_rate: int) -> None:
        """Each core has its number of users half way through its runs."""
        with ExitStack() as stack:
            cores = {"few": self.start(stack, BARE), "many": self.start(stack, BARE)}
            for core, users in zip(cores.values(), (few, many)):
                wanted = max(1, users - self.runs * self.rate * self.seconds // 2)
                for _ in range(MOST_STEPS):
                    if (lacking := wanted - core.registered()) > 0:
                        core.load(fill_rate, lacking)
                if core.registered() < wanted:
                    sys.exit(f"could not register {wanted} users at {fill_rate} a second")
            self.in_turn(cores)

    def replicas(self) -> None:
        with ExitStack() as stack:
            one, four = self.warm(stack, BARE), self.warm(stack, BARE, flags=["--scscf-replicas=4"])
            self.in_turn({"one": one, "four": four})
            assert isinstance(four, Ours)
            series = 'ims_sip_requests_total[^ ]*"received"[^ ]*"REGISTER"'
            taken = [four.split.metric(f"scscf-{number}", series) for number in range(4)]
            self.figures["spread"][BARE].append(100 * (max(taken) - min(taken)) / (sum(taken) / 4))

    def in_turn(self, cores: dict[str, Core]) -> None:
        for _ in range(self.runs):
            for figure, core in cores.items():
                self.figures[figure][core.name].append(self.steady(core, self.rate).total)

    def others(self) -> None:
        for _ in range(self.runs):
            for way, flags in {"plain": [], "ipsec": ["--ipsec"]}.items():
                with ExitStack() as stack:
                    core = self.start(stack, DEFAULT, flags=flags)
                    loads = core.load_and_refresh(LATENCY_RATE, LATENCY_RATE * self.seconds, flags)
                    for phase, load in zip(("first", "refresh"), loads):
                        self.note_cpu(f"{way} {phase}", core, self.checked(core, load))
