#!/usr/bin/env python3
"""Measure a P-CSCF that holds many protected phones: its memory for each, and its CPU for a protected packet.

Two cores run side by side in a network namespace of the script's own, one with few phones and one with many. They
take the same load at the same time, so whatever else the machine does weighs on both. It needs root.
The exit status is 0 only if nothing failed, a phone takes less than 4 KiB, and a packet costs no more with many.
"""

import argparse
import json
import re
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rig import (
    DOMAIN,
    FIRST_IMSI,
    OPC,
    K,
    Redis,
    Split,
    build,
    cpu_nanoseconds,
    enter_own_namespace,
    positive,
    resident_bytes,
    work_folder,
)

LIMIT_BYTES = 4096
# Timer J, and time for the allocator to give pages back.
AGEING_SECONDS = 32 + 13
PCSCF_RECORDS = ("esp", "association")
SAMPLED_KEYS = 500
# What a phone sends in each measurement, and how much of --rate that takes.
PACKETS = {"ping": 2.5, "register": 0.5}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--many", type=positive, default=100000, help="phones on one core (default: %(default)s)")
    parser.add_argument("--few", type=positive, default=1000, help="phones on the other (default: %(default)s)")
    parser.add_argument("--rate", type=positive, default=400, help="registrations a second (default: %(default)s)")
    parser.add_argument("--rounds", type=positive, default=6, help="of each measurement (default: %(default)s)")
    parser.add_argument("--seconds", type=positive, default=10, help="in a round (default: %(default)s)")
    parser.add_argument("--ims", type=Path, help="the binary to measure (default: run deploy/build-guided)")
    parser.add_argument("--json", action="store_true", help="print JSON")
    options = parser.parse_args()
    if options.rounds < 2:
        parser.error("--rounds must be at least 2, to show the scatter")
    return options


def bytes_of(redis: Redis, kinds: tuple[str, ...]) -> int:
    """Of the records of these kinds and their timers, from a sample of each shape of key."""
    shapes: dict[tuple[str, ...], list[str]] = {}
    for key in redis.ask("--scan").splitlines():
        shape = re.search(r"}:([^:@/]+)[^:/]*(:|/.*)", key)
        if shape and shape[1] in kinds:
            shapes.setdefault(shape.groups(), []).append(key)
    total = 0.0
    for keys in shapes.values():
        sizes = redis.ask(lines="".join(f"memory usage {json.dumps(key)}\n" for key in keys[:SAMPLED_KEYS]))
        total += len(keys) * statistics.mean(int(size) for size in sizes.split())
    return round(total)


class Core:
    """`ims dev --split` with IPsec, its two stores, and the load generator that plays its phones."""

    def __init__(self, stack: ExitStack, options: argparse.Namespace, phones: int, number: int) -> None:
        self.stack, self.options, self.phones, self.number = stack, options, phones, number
        work = work_folder(stack)
        rows = (f"{FIRST_IMSI + n:015},{15550000000 + n},{K},{OPC}\n" for n in range(phones))
        (work / "subscribers.csv").write_text("imsi,msisdn,k,opc\n" + "".join(rows))
        flags = ["--ipsec", f"--sip=127.0.{number}.1:5060", "--subscribers=subscribers.csv"]
        flags += [f"--subscriber-redis={Redis(stack, work / 'subscribers.log').url}"]
        self.split = Split(stack, options.ims, work, flags)
        self.state, self.pid = self.split.redis, self.split.pids["pcscf-0"]
        self.idle_bytes, self.idle_redis_bytes = resident_bytes(self.pid), self.state.used_bytes()
        self.retransmissions = 0

    def fill(self, phases: list[str]) -> None:
        """Registers every phone, each from an address of its own."""
        command = [str(self.options.ims), "ue", "load", "--ipsec", "--json", "--step", f"--then={','.join(phases)}"]
        command += [f"--pcscf=127.0.{self.number}.1:5060", f"--domain={DOMAIN}", f"--rate={self.options.rate}"]
        command += [f"--imsi={FIRST_IMSI:015}", f"--count={self.phones}", f"--k={K}", f"--opc={OPC}"]
        command += [f"--source=127.{64 * self.number}.0.1", f"--sources={self.phones}"]
        pipe = subprocess.PIPE
        self.load = self.stack.enter_context(subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, bufsize=1))
        self.stack.callback(self.load.kill)
        self.finish_phase()

    def begin_phase(self) -> None:
        assert self.load.stdin
        self.load.stdin.write("\n")

    def finish_phase(self) -> int:
        """The number of requests that it sent."""
        assert self.load.stdout
        report = json.loads(self.load.stdout.readline() or sys.exit("the load generator ended early"))
        if report["failed"]:
            sys.exit(f"with {self.phones} phones, {report['action']} failed: {report['failures']}")
        self.retransmissions += report["retransmissions"]
        return int(report["requests"])

    def memory(self) -> dict[str, int]:
        sets = int(self.split.metric("pcscf-0", "ims_esp_sets"))
        if sets != self.phones:
            sys.exit(f"the P-CSCF holds {sets} sets for {self.phones} phones")
        resident = resident_bytes(self.pid)
        return {
            "pcscf_resident": resident,
            "pcscf_idle": self.idle_bytes,
            "pcscf_per_phone": resident // self.phones,
            "redis_pcscf_per_phone": bytes_of(self.state, PCSCF_RECORDS) // self.phones,
            "redis_all_per_phone": (self.state.used_bytes() - self.idle_redis_bytes) // self.phones,
        }


def one_round(cores: list[Core]) -> list[float]:
    """Each P-CSCF's microseconds of CPU for a request."""
    before = [cpu_nanoseconds(core.pid) for core in cores]
    for core in cores:
        core.begin_phase()
    requests = [core.finish_phase() for core in cores]
    return [(cpu_nanoseconds(core.pid) - was) / sent / 1000 for core, was, sent in zip(cores, before, requests)]


def compare(rounds: list[list[float]]) -> dict[str, Any]:
    """Many cost more only if the mean ratio is above 1 by more than twice its standard error."""
    ratios = [many / few for few, many in rounds]
    ratio, error = statistics.mean(ratios), statistics.stdev(ratios) / len(ratios) ** 0.5
    few, many = (round(statistics.mean(column), 1) for column in zip(*rounds))
    higher = ratio - 2 * error > 1
    return {"few_us": few, "many_us": many, "ratio": round(ratio, 3), "error": round(error, 3), "higher": higher}


def measure(options: argparse.Namespace) -> dict[str, Any]:
    rates = {action: max(1, round(options.rate * share)) for action, share in PACKETS.items()}
    phases = [
        f"{action}:{rate * options.seconds}@{rate}" for action, rate in rates.items() for _ in range(options.rounds)
    ]
    with ExitStack() as stack:
        few, many = Core(stack, options, options.few, 1), Core(stack, options, options.many, 2)
        many.fill(phases)
        few.fill(phases)
        time.sleep(AGEING_SECONDS)
        memory = many.memory()
        cpu = {action: compare([one_round([few, many]) for _ in range(options.rounds)]) for action in rates}
        retransmissions = few.retransmissions + many.retransmissions
        return {
            "few": few.phones,
            "many": many.phones,
            "memory": memory,
            "cpu": cpu,
            "retransmissions": retransmissions,
        }


def print_table(result: dict[str, Any]) -> None:
    memory = result["memory"]
    print("{many} protected phones; none failed, {retransmissions} retransmissions\n".format(**result))
    print(f"P-CSCF resident: {memory['pcscf_resident'] >> 20} MiB, {memory['pcscf_idle'] >> 20} MiB of it when idle")
    print(
        "bytes per phone: {pcscf_per_phone} in the P-CSCF, {redis_pcscf_per_phone} in its Redis records,".format(
            **memory
        )
    )
    print("                 {redis_all_per_phone} in the whole state store\n".format(**memory))
    print(f"P-CSCF CPU   {result['few']:>8} phones {result['many']:>8} phones   ratio")
    for action, row in result["cpu"].items():
        verdict = "higher" if row["higher"] else "no higher"
        print(
            f"{action:<12} {row['few_us']:>12} µs {row['many_us']:>12} µs   {row['ratio']} ± {row['error']}, {verdict}"
        )


def main() -> int:
    options = parse_arguments()
    try:
        options.ims = options.ims.resolve() if options.ims else build()
        enter_own_namespace()
        result = measure(options)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(str(error))
    if options.json:
        print(json.dumps(result))
    else:
        print_table(result)
    fits = result["memory"]["pcscf_per_phone"] < LIMIT_BYTES
    return 0 if fits and not any(row["higher"] for row in result["cpu"].values()) else 1


if __name__ == "__main__":
    sys.exit(main())
