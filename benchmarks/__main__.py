"""``python -m benchmarks [NAME ...]`` prints the table and draws results/work_precision.png."""

from __future__ import annotations

import sys
from pathlib import Path

from benchmarks import (
    analysis,
    chance,
    cohorts,
    cycles,
    fitting,
    outbreaks,
    seasons,
    throughput,
    waiting,
    work_precision,
)

MEASUREMENTS = {
    measure.__name__: measure
    for measure in (
        throughput.relapse,
        throughput.outbreak,
        throughput.short_runs,
        throughput.century,
        throughput.groups,
        throughput.pulses,
        throughput.feedback,
        throughput.delay,
        cohorts.cohorts,
        chance.chance,
        throughput.r0_grid,
        seasons.seasonal_r0,
        analysis.equilibria,
        cycles.cycles,
        outbreaks.rt,
        fitting.fit,
        throughput.two_processes,
        waiting.start_up,
        waiting.slider,
        waiting.memory,
    )
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(MEASUREMENTS):
        sys.exit(f"unknown benchmark {min(unknown)!r}. Choose from: {', '.join(MEASUREMENTS)}.")
    print("| problem | agemodels | baseline | ratio |\n|---|---|---|---|")
    rows = []
    for name in names or MEASUREMENTS:
        for row in MEASUREMENTS[name]():
            rows.append(row)
            print(row.markdown(), flush=True)
    for row in rows:
        if row.met is not None and not row.met:
            print(f"\nMissed: {row.problem}. The target is: {row.target}.")
    if not names:
        Path("results").mkdir(exist_ok=True)
        work_precision.draw(Path("results/work_precision.png"))


if __name__ == "__main__":
    main(sys.argv[1:])
