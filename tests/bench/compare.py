#!/usr/bin/env python3
"""Run Kamailio's IMS and kube-ims in turn under the same registrations, and print a table of ratios.

It installs Debian's Kamailio, builds Jaeger, and needs root for a network namespace of its own.
docs/reference/performance.md has the method.
The exit status is 0 only if every load was clean and every ratio that was measured is as required.
"""

import argparse
import json
import statistics
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import jaeger
import peer
from rig import build, enter_own_namespace, positive
from trials import BARE, CORES, DEFAULT, KAMAILIO, LATENCY_RATE, Trials

PARTS = ("cost", "highest", "memory", "replicas", "others", "population")
ROLES = {"pcscf", "icscf", "scscf", "hss"}
MOST_SPREAD = 10
MOST_GENERATOR_CPU = 30

Figures = dict[str, dict[str, list[float]]]


@dataclass
class Row:
    title: str
    figure: str
    # The ratio to Kamailio, or to our own figure `over`, that is required.
    required: float | None = None
    is_least: bool = False
    over: str | None = None

    def ratios(self, figures: Figures, core: str) -> list[float]:
        """Of the runs that were made one after the other."""
        base = figures[self.over].get(core, []) if self.over else figures[self.figure].get(KAMAILIO, [])
        return [ours / theirs for ours, theirs in zip(figures[self.figure].get(core, []), base)]

    def is_missed(self, ratios: list[float]) -> bool:
        if self.required is None or not ratios:
            return False
        ratio = statistics.median(ratios)
        return ratio < self.required if self.is_least else ratio > self.required


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=PARTS, help="run only this part; may be repeated")
    parser.add_argument("--rate", type=positive, default=2000, help="at which CPU is compared (default: %(default)s)")
    parser.add_argument("--seconds", type=positive, default=8, help="of each load (default: %(default)s)")
    parser.add_argument("--runs", type=positive, default=3, help="of each measurement (default: %(default)s)")
    parser.add_argument("--few", type=positive, default=100_000, help="registered users (default: %(default)s)")
    parser.add_argument("--many", type=positive, default=1_000_000, help="registered users (default: %(default)s)")
    parser.add_argument("--ims", type=Path, help="the binary to measure (default: run deploy/build-guided)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the value of every run here, for plot.py")
    return parser.parse_args()


def rows(options: argparse.Namespace) -> list[Row]:
    at, slow = f"at {options.rate:,}/s", f"at {LATENCY_RATE:,}/s"
    return [
        Row(f"µs of CPU for AKA {at}", "aka", 0.75),
        Row(f"µs of CPU for Digest {at}", "digest", 0.75),
        Row(f"µs of CPU for AKA {slow}", "slow"),
        Row("Highest clean rate", "highest", 1.5, is_least=True),
        Row(f"ms of p99 latency {slow}", "p99", 1),
        Row(f"ms of p99 latency {at}", "aka p99"),
        Row("Bytes for a registered user, in one run", "memory", 0.6),
        Row(f"µs with {options.many:,} registered, over {options.few:,}", "many", 1.2, over="few"),
        Row("µs with 4 S-CSCFs, over 1", "four", 1.3, over="one"),
    ]


def summary(values: list[float], digits: int | None = None) -> str:
    """The median, and the range if there are several."""
    if not values:
        return ""
    digits = int(statistics.median(values) < 100) if digits is None else digits
    median, least, most = (f"{it(values):,.{digits}f}" for it in (statistics.median, min, max))
    return median if len(values) == 1 else f"{median} ({least}–{most})"


def print_tables(table: list[Row], figures: Figures) -> list[str]:
    """Returns the figures that were missed."""
    missed = []
    print(f"| | {KAMAILIO} | {BARE} | Ratio | {DEFAULT} | Ratio | Required |\n{'|---' * 7}|")
    for row in (row for row in table if row.figure in figures):
        cells = [row.title, summary(figures[row.figure].get(KAMAILIO, []))]
        for core in (BARE, DEFAULT):
            ratios = row.ratios(figures, core)
            cells += [summary(figures[row.figure].get(core, [])), summary(ratios, 2)]
            missed += [f"{core}: {row.title}"] if row.is_missed(ratios) else []
        required = "" if row.required is None else f"{'≥' if row.is_least else '≤'} {row.required}"
        print("|", " | ".join([*cells, required]), "|")
    print(f"\n| | {' | '.join(CORES)} |\n{'|---' * 4}|")
    for figure in sorted(figures.keys() - {row.figure for row in table}):
        print("|", " | ".join([figure, *(summary(figures[figure].get(core, [])) for core in CORES)]), "|")
    limits = {
        "the S-CSCFs' shares within 10%": ("spread", MOST_SPREAD),
        "a generator under 30 µs": ("generator", MOST_GENERATOR_CPU),
    }
    found = {title: (figures.get(figure, {}).get(BARE, [0]), limit) for title, (figure, limit) in limits.items()}
    return missed + [title for title, (values, limit) in found.items() if statistics.median(values) > limit]


def measure(options: argparse.Namespace, trials: Trials) -> None:
    def population() -> None:
        clean = trials.figures.get("highest", {}).get(BARE)
        trials.population(options.few, options.many, int(0.85 * min(clean)) if clean else options.rate)

    parts: tuple[Callable[[], None], ...] = (
        trials.cost,
        trials.highest,
        lambda: trials.memory(options.few),
        trials.replicas,
        trials.others,
        population,
    )
    for name, part in zip(PARTS, parts):
        if name in (options.only or PARTS):
            part()
            if options.json:
                options.json.write_text(json.dumps({"rate": options.rate, "figures": trials.figures}))


def main() -> int:
    options = parse_arguments()
    try:
        version, ims = peer.install(), options.ims.resolve() if options.ims else build()
        program = jaeger.build()
        enter_own_namespace()
        with ExitStack() as stack:
            collector = jaeger.Jaeger(stack, program)
            trials = Trials(ims, options.rate, options.seconds, options.runs, collector.otlp)
            measure(options, trials)
            trials.faults += [f"Jaeger has no trace of the {role}" for role in sorted(ROLES - collector.services())]
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(str(error))
    print(f"Kamailio {version}. Medians of {options.runs} runs, and their range.\n")
    missed = print_tables(rows(options), dict(trials.figures))
    for line in [*(f"Not clean: {fault}" for fault in trials.faults), *(f"Missed: {title}" for title in missed)]:
        print(line)
    return 1 if missed or trials.faults else 0


if __name__ == "__main__":
    sys.exit(main())
