#!/usr/bin/env python3
"""Import a small and a large file of cards into an HSS with an empty Redis, and compare their time and memory.

The exit status is 0 only if every card was created, a card of the large file took at most 1.3 times the CPU of one of
the small file, and the HSS stayed within the memory that docs/reference/performance.md promises.
"""

import argparse
import json
import re
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path

from rig import (
    FIRST_IMSI,
    Split,
    build,
    positive,
    process_seconds,
    resident_bytes,
    work_folder,
)

MIB = 1 << 20
MOST_SLOWING = 1.3
# What an import may take besides its file: the table of identities while it doubles, and the batches in hand.
MOST_BYTES = 300 * MIB


@dataclass
class Import:
    cards: int
    file_bytes: int
    seconds: float
    hss_seconds: float
    redis_seconds: float
    hss_peak_bytes: int
    redis_bytes: int

    def cpu_per_card(self) -> float:
        return (self.hss_seconds + self.redis_seconds) / self.cards


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=positive, default=100_000, help="cards (default: %(default)s)")
    parser.add_argument("--large", type=positive, default=1_000_000, help="cards (default: %(default)s)")
    parser.add_argument("--ims", type=Path, help="the binary to measure (default: run deploy/build-guided)")
    parser.add_argument("--json", action="store_true", help="print JSON")
    return parser.parse_args()


def peak_bytes(pid: int) -> int:
    return 1024 * int(re.findall(r"^VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text(), re.MULTILINE)[0])


def measure(ims: Path, cards: int) -> Import:
    with ExitStack() as stack:
        work = work_folder(stack)
        file = work / "cards.csv"
        with file.open("w") as output:
            output.write("imsi,msisdn,k,opc\n")
            output.writelines(f"{FIRST_IMSI + n:015},1555{n:07},{n:032x},{n:032x}\n" for n in range(cards))
        core = Split(stack, ims, work)
        redis, hss = core.redis, core.pids["hss-0"]

        idle, empty, start = resident_bytes(hss), redis.used_bytes(), time.monotonic()
        hss_before, redis_before = process_seconds(hss), process_seconds(redis.pid)
        command = [str(ims), "subscriber", "import", str(file), f"--admin={core.admin}"]
        report = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        if f" {cards} created" not in report:
            sys.exit(f"of {cards} cards, the import reports {report}")
        return Import(
            cards=cards,
            file_bytes=file.stat().st_size,
            seconds=time.monotonic() - start,
            hss_seconds=process_seconds(hss) - hss_before,
            redis_seconds=process_seconds(redis.pid) - redis_before,
            hss_peak_bytes=peak_bytes(hss) - idle,
            redis_bytes=redis.used_bytes() - empty,
        )


def print_table(imports: list[Import]) -> None:
    print(
        "| Cards | File | Time | CPU of the HSS | Of Redis | Both, for a card | Peak of the HSS above idle | In Redis |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for it in imports:
        cells = [f"{it.cards:,}", f"{it.file_bytes / MIB:.0f} MiB"]
        cells += [f"{seconds:.1f} s" for seconds in (it.seconds, it.hss_seconds, it.redis_seconds)]
        cells += [f"{it.cpu_per_card() * 1e6:.0f} µs"]
        cells += [f"{size / MIB:.0f} MiB" for size in (it.hss_peak_bytes, it.redis_bytes)]
        print("|", " | ".join(cells), "|")


def main() -> int:
    options = parse_arguments()
    try:
        ims = options.ims.resolve() if options.ims else build()
        small, large = measure(ims, options.small), measure(ims, options.large)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(str(error))
    if options.json:
        print(json.dumps([asdict(small), asdict(large)]))
    else:
        print_table([small, large])
    checks = {
        "the time grew faster than the cards": large.cpu_per_card() > MOST_SLOWING * small.cpu_per_card(),
        "the HSS took too much memory": large.hss_peak_bytes > large.file_bytes + MOST_BYTES,
    }
    faults = [fault for fault, is_found in checks.items() if is_found]
    for fault in faults:
        print(f"FAILED: {fault}", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
