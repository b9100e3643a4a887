"""Time against error, as the tolerance tightens."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from agemodels._display.style import new_figure
from benchmarks import baselines, problems
from benchmarks.measure import error, seconds


def draw(path: Path) -> None:
    figure, panels = new_figure(1, 2)
    for ax, name in zip(panels, ("outbreak", "century"), strict=True):
        ours, chain = getattr(problems, name), getattr(baselines, name)
        reference = chain(3e-14, "DOP853")
        curves = {}
        for label, solve, exponents in (
            ("agemodels", lambda rtol, ours=ours: problems.sizes(ours(rtol)), range(3, 10)),
            ("chain, solve_ivp's LSODA", chain, range(5, 13)),
            ("chain, odeint's LSODA", partial(chain, method="odeint"), range(5, 13)),
        ):
            curves[label] = [partial(solve, 10.0**-exponent) for exponent in exponents]
        # All curves take turns, so that a slow spell of the machine cannot shift just one.
        times = iter(seconds(*(call for calls in curves.values() for call in calls), budget=5))
        for label, calls in curves.items():
            errors = [error(call(), reference) for call in calls]
            ax.loglog(errors, [1e3 * next(times) for _ in calls], "o-", label=label)
        ax.set(title=name, xlabel="error, relative to each peak", ylabel="time (ms)")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=110)
