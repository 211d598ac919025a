#!/usr/bin/env python3
"""Draw the figures of `compare.py --json` as an SVG: plot.py FIGURES.json >docs/reference/performance.svg."""

import json
import statistics
import sys
from pathlib import Path

from trials import BARE, CORES, DEFAULT, KAMAILIO, LATENCY_RATE

WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 720, 380, 60, 20, 50, 50
COLOURS = {KAMAILIO: "#d55e00", BARE: "#0072b2", DEFAULT: "#009e73"}
RATE_STEP, CPU_STEP = 1000, 250


def text(x: float, y: float, words: str, anchor: str = "middle", colour: str = "#333") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{colour}">{words}</text>'


def draw(runs: dict[str, list[tuple[float, list[float]]]]) -> list[str]:
    """A line through each core's medians, and a bar for the range of its runs."""
    points = [point for points in runs.values() for point in points]
    most_rate = (int(max(rate for rate, _ in points)) // RATE_STEP + 1) * RATE_STEP
    most_cpu = (int(max(max(costs) for _, costs in points)) // CPU_STEP + 1) * CPU_STEP

    def x(rate: float) -> float:
        return round(LEFT + rate / most_rate * (WIDTH - LEFT - RIGHT))

    def y(cpu: float) -> float:
        return round(HEIGHT - BOTTOM - cpu / most_cpu * (HEIGHT - TOP - BOTTOM))

    parts = [text(LEFT, 20, "µs of CPU for one AKA registration, up to each core's highest clean rate", "start")]
    parts += [text(WIDTH / 2, HEIGHT - 10, "Registrations a second")]
    parts += [text(x(rate), y(0) + 18, f"{rate:,}") for rate in range(0, most_rate + 1, RATE_STEP)]
    for cpu in range(0, most_cpu + 1, CPU_STEP):
        parts += [
            f'<path d="M{x(0)} {y(cpu)}H{x(most_rate)}" stroke="#ddd"/>',
            text(LEFT - 8, y(cpu) + 4, f"{cpu:,}", "end"),
        ]
    for place, (core, points) in enumerate(runs.items()):
        colour, medians = COLOURS[core], [(x(rate), y(statistics.median(costs))) for rate, costs in points]
        line = " ".join(f"{across},{down}" for across, down in medians)
        parts += [f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>']
        parts += [f'<circle cx="{across}" cy="{down}" r="4" fill="{colour}"/>' for across, down in medians]
        parts += [f'<path d="M{x(rate)} {y(min(it))}V{y(max(it))}" stroke="{colour}"/>' for rate, it in points]
        parts += [text(LEFT + 200 * place, 40, f"● {core}", "start", colour)]
    return parts


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    result = json.loads(Path(sys.argv[1]).read_text())
    figures, runs = result["figures"], {}
    for core in CORES:
        rates = {"slow": LATENCY_RATE, "aka": result["rate"], "fast": statistics.median(figures["highest"][core])}
        runs[core] = sorted((rate, figures[figure][core]) for figure, rate in rates.items())
    print(
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="13">'
    )
    print('<rect width="100%" height="100%" fill="white"/>', *draw(runs), "</svg>", sep="\n")


if __name__ == "__main__":
    main()
