#!/usr/bin/env python3
"""Find the highest clean rate of registrations through `ims dev --split`, and then offer five times as many.

The core and Redis are pinned to one CPU and the phones to another, so offering more takes nothing from the core.
The exit status is 0 only if goodput in the storm is at least 80% of the clean rate, the memory of the core's processes
is flat, and the clean rate is clean again afterwards.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from rig import (
    DOMAIN,
    FIRST_IMSI,
    OPC,
    K,
    Split,
    build,
    positive,
    resident_bytes,
    work_folder,
)

FACTOR = 5
LEAST_GOODPUT = 0.8
MOST_GROWTH = 0.1
# A rate is clean if nothing fails and 99% of registrations take less than T1, so that no queue is building up.
CLEAN_MS = 500
PRECISION = 1.06
MOST_STEPS = 16
# Memory can be flat only once the first transactions of the storm are forgotten, after Timer J.
SETTLING_SECONDS = 32 + 8
PAUSE_SECONDS = 3
LATEST_START_MS = 1000
REFUSED = "503 Service Unavailable"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ims", type=Path, help="the binary to measure (default: run deploy/build-guided)")
    parser.add_argument("--short", action="store_true", help="steps of 5 s and a storm of 55 s, not 15 s and 100 s")
    parser.add_argument("--rate", type=positive, help="take this as the clean rate, and skip the search")
    parser.add_argument("--no-control", action="store_true", help="turn overload control off, to see the run fail")
    parser.add_argument("--json", action="store_true", help="print JSON")
    options = parser.parse_args()
    options.step, options.storm = (5, 55) if options.short else (15, 100)
    return options


class Core:
    """`ims dev --split` and its Redis. Every load has subscribers of its own, so each attempt is a first one."""

    def __init__(self, stack: ExitStack, options: argparse.Namespace, cpus: list[int]) -> None:
        os.sched_setaffinity(0, {cpus[0]})
        flags = ["--overload-control=false"] if options.no_control else []
        self.split, self.used = Split(stack, options.ims, work_folder(stack), flags), 0
        os.sched_setaffinity(0, {cpus[1]})

    def provision(self, count: int) -> None:
        """Makes sure of this many unused subscribers."""
        self.split.provision(self.used + count)

    @contextmanager
    def load(self, rate: int, seconds: int, phones: int) -> Iterator[dict[str, Any]]:
        """Offers `rate`, each phone from an address of its own. The report is filled in when the load has ended."""
        self.provision(phones)
        command = [self.split.ims, "ue", "load", "--json", f"--pcscf={self.split.sip}", f"--domain={DOMAIN}"]
        command += [f"--imsi={FIRST_IMSI + self.used:015}", f"--count={phones}", f"--attempts={rate * seconds}"]
        command += [f"--rate={rate}", f"--k={K}", f"--opc={OPC}", f"--source={IPv4Address('127.64.0.1') + self.used}"]
        self.used += phones
        report: dict[str, Any] = {}
        pipe = subprocess.PIPE
        with subprocess.Popen([*command, f"--sources={phones}"], stdout=pipe, stderr=pipe, text=True) as process:
            try:
                yield report
                output, errors = process.communicate()
            finally:
                process.kill()
        if not output:
            sys.exit(f"the load generator gave no report: {errors}")
        report.update(json.loads(output))
        p99, failures = report["latency_ms"]["p99"], report["failures"] or "none"
        print(f"{rate} a second: {report['ok']} registered, p99 {p99} ms; failed: {failures}", file=sys.stderr)

    def steady(self, rate: int, seconds: int) -> dict[str, Any]:
        with self.load(rate, seconds, rate * seconds) as report:
            pass
        time.sleep(PAUSE_SECONDS)
        return report

    def memory(self) -> dict[str, int]:
        return {name: resident_bytes(pid) for name, pid in self.split.pids.items()}


def is_clean(report: dict[str, Any]) -> bool:
    return bool(report["failed"] == 0 and report["latency_ms"]["p99"] < CLEAN_MS)


def highest_clean_rate(core: Core, seconds: int) -> int:
    clean, unclean, rate = 0, 0, 200
    for _ in range(MOST_STEPS):
        if is_clean(core.steady(rate, seconds)):
            clean = rate
        else:
            unclean = rate
        rate = (clean + unclean) // 2 if unclean else 2 * rate
        if rate == clean or 0 < unclean <= clean * PRECISION:
            break
    # A short step can be clean above capacity: it ends before the work that follows a registration by 32 s.
    for _ in range(MOST_STEPS if clean and unclean else 0):
        if is_clean(core.steady(clean, SETTLING_SECONDS)):
            return clean
        clean = max(1, int(clean / PRECISION))
    sys.exit("found no highest clean rate")


def measure(options: argparse.Namespace, cpus: list[int]) -> dict[str, Any]:
    with ExitStack() as stack:
        core = Core(stack, options, cpus)
        clean = options.rate or highest_clean_rate(core, options.step)
        # For twice the clean rate to get in, for those who wait at the start, and for the load after the storm.
        phones = 2 * clean * options.storm + 4 * FACTOR * clean
        phones = FACTOR * clean * options.storm if options.no_control else phones
        core.provision(phones + clean * options.step)
        with core.load(FACTOR * clean, options.storm, phones) as storm:
            time.sleep(SETTLING_SECONDS)
            settled = core.memory()
            time.sleep(options.storm - SETTLING_SECONDS)
            last = core.memory()
        time.sleep(PAUSE_SECONDS)
        after = core.steady(clean, options.step)
    return {
        "clean_rate": clean,
        "offered_rate": FACTOR * clean,
        "goodput": storm["achieved_rate"],
        "goodput_share": round(storm["achieved_rate"] / clean, 2),
        "memory_growth": round(sum(last.values()) / sum(settled.values()) - 1, 3),
        "recovery_failed": after["failed"],
        "memory_mib": {name: [round(it[name] / 2**20) for it in (settled, last)] for name in last},
        "storm": storm,
        "recovery": after,
    }


def faults(result: dict[str, Any]) -> list[str]:
    storm = result["storm"]
    checks = {
        "the generator fell behind, so less was offered": storm["lag_ms"] > LATEST_START_MS,
        "goodput is below 80% of the clean rate": result["goodput"] < LEAST_GOODPUT * result["clean_rate"],
        "attempts failed with something other than 503": set(storm["failures"]) - {REFUSED},
        "memory grew by more than 10%": result["memory_growth"] > MOST_GROWTH,
        "the clean rate was not clean afterwards": not is_clean(result["recovery"]),
    }
    return [fault for fault, is_found in checks.items() if is_found]


def print_table(result: dict[str, Any]) -> None:
    print(f"process   MiB after {SETTLING_SECONDS} s, and at the end")
    for name, (settled, last) in result["memory_mib"].items():
        print(f"{name:<9} {settled:>5} {last:>5}")
    for fault in result["faults"]:
        print(f"FAILED: {fault}")
    summary = "clean at {clean_rate}/s; of {offered_rate}/s offered, {goodput:.0f}/s registered ({goodput_share:.0%}); "
    print((summary + "memory {memory_growth:+.1%}; {recovery_failed} failed afterwards").format(**result))


def main() -> int:
    options, cpus = parse_arguments(), sorted(os.sched_getaffinity(0))
    if len(cpus) < 2:
        sys.exit("this needs two CPUs: one for the core and one for the phones")
    try:
        options.ims = options.ims.resolve() if options.ims else build()
        result = measure(options, cpus)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(str(error))
    result["faults"] = faults(result)
    if options.json:
        print(json.dumps(result))
    else:
        print_table(result)
    return 1 if result["faults"] else 0


if __name__ == "__main__":
    sys.exit(main())
