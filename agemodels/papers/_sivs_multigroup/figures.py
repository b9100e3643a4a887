"""The paper's two figures, and the pictures that go with its theorems."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from agemodels._display.style import GREY, new_figure
from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers import sivs_multigroup as paper
from agemodels.papers._sivs_multigroup import examples, stability
from agemodels.papers._sivs_multigroup.functionals import Trace
from agemodels.papers._sivs_multigroup.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The paper names no unit of time.
UNIT = "time unit"
_TIME = f"time ({UNIT}s)"


def _title(ax: Axes, text: str, legend_rows: int = 1) -> None:
    ax.set_title(text, loc="left", fontsize="medium", pad=12 + 14 * legend_rows)


def _r0(value: float) -> str:
    return f"$R_0$ = {tk.number(value, 3)}"


def _sexes(ax: Axes, t: Array, sizes: Array, what: str, title: str) -> None:
    ax.plot(t, sizes[:, 0], "-", label="group 1 (male)")
    ax.plot(t, sizes[:, 1], "--", label="group 2 (female)")
    ax.set(xlabel=_TIME, ylabel=f"{what} (people)", xlim=(0, t[-1]))
    ax.set_ylim(bottom=0)
    tk.legend_above(ax)
    _title(ax, title)


def figure_1() -> Figure:
    figure, panels = new_figure(1, 3)
    run = examples.stated_run(9.0)
    names = {"S": "susceptible", "I": "infected", "V": "vaccinated"}
    for ax, (name, what) in zip(panels, names.items(), strict=True):
        _sexes(ax, run.t, run[name], what, f"B = 9, {_r0(paper.r0(B=9.0))}")
        ax.set_xlim(0, 150)
    return figure


def figure_2() -> Figure:
    figure, panels = new_figure(2, 2)
    for ax, (title, sizes) in zip(panels, examples.candidates().items(), strict=True):
        _sexes(ax, examples.TIMES, sizes, "infected", title)
    return figure


def earlier_models(study: Study) -> Figure:
    figure, (left, right) = new_figure(1, 2)
    t, B = np.linspace(0, 150, 601), study.one_group.keywords["B"]
    runs = (
        (left, "system (1)", paper.ode_model().simulate({"S": 2000, "I": 50}, t)),
        (right, f"system (2), B = {B:g}", paper.one_group_model(B=B).simulate(examples.INITIAL, t)),
    )
    for ax, title, run in runs:
        for name in "SIVR":
            ax.plot(t, run[name], label=name)
        ax.set(xlabel=_TIME, ylabel="people")
        _title(ax, title)
    reference = examples.ode_solution([2000, 50, 0, 0], t[::40]).T
    left.plot(np.repeat(t[::40], 4), reference.ravel(), ".", color=GREY, label="SciPy")
    tk.legend_above(left, 5)
    tk.legend_above(right, 4)
    return figure


def threshold(study: Study) -> Axes:
    case = study.connected
    r0 = np.linspace(0.0, 1.0, 41) ** 2 * max(3.0, 1.2 * case.r0)
    r0 = np.union1d(r0[np.abs(r0 - 1) > 1e-6], [0.99, 1.01])
    scaled = (case.scaled(value).formulas for value in r0)
    return tk.threshold_diagram(
        r0 / case.r0,
        r0,
        [f.sizes(f.force)["I"].sum() for f in scaled],
        xlabel=r"factor on every $\beta_{kj}$ (no unit)",
        ylabel="infected at equilibrium, all groups (people)",
        here=1.0 if case is study.case else None,
    )


def spectrum(study: Study) -> Axes:
    below, above = study.below, study.above
    roots = {
        f"disease-free, {_r0(below.r0)}": below.disease_free.eigenvalues(5),
        f"disease-free, {_r0(above.r0)}": above.disease_free.eigenvalues(5),
        f"endemic, {_r0(above.r0)}": above.attractor.eigenvalues(5),
    }
    return tk.spectrum(roots, unit=UNIT)


def density(study: Study) -> Figure:
    case = study.case
    figure, panels = new_figure(1, 2)
    t, ages = np.linspace(0, 3 * case.span, 301), case.span * (np.arange(200) + 0.5) / 200
    run = case.simulate(case.starts[2], t, 1e-6)
    for ax, name, kind in zip(panels, "IV", ("infection", "vaccination"), strict=True):
        label = f"{name.lower()}(t, a), all groups (people per {UNIT})"
        values = run.density(name, ages).sum(axis=-1)
        tk.age_time_density(
            t, ages, values, label=label, unit=UNIT, age=f"{kind} age", decades=2, ax=ax
        )
    return figure


def convergence(study: Study) -> Figure:
    figure, panels = new_figure(1, 2)
    sides = (study.below, "$E_0$"), (study.above, "$E^*$")
    for ax, (case, target) in zip(panels, sides, strict=True):
        tk.convergence(case.paths, target=target, unit=UNIT, ax=ax)
        _title(ax, _r0(case.r0))
    return figure


def _functionals(
    ax: Axes, traces: list[Trace], forms: dict[str, Callable[[Trace], Array]], decades: float | None
) -> None:
    curves = {label: [(trace.t, form(trace)) for trace in traces] for label, form in forms.items()}
    tk.lyapunov_decay(curves, unit=UNIT, log_time=True, decades=decades, ax=ax)


def lyapunov(study: Study) -> Figure:
    figure, (left, right) = new_figure(1, 2)
    _functionals(left, study.below.traces, {"Perron-weighted sum": stability.perron_weighted}, 6)
    forms = {"repaired": stability.graph_weighted, "as printed": stability.as_printed}
    _functionals(right, study.above.traces, forms, 6)  # type: ignore[arg-type]
    _title(left, f"Theorem 7.2, {_r0(study.below.r0)}")
    _title(right, f"Theorem 7.5, {_r0(study.above.r0)}")
    return figure


def three_groups(study: Study) -> Figure:
    """Each faulty functional, on the run of the three-group example along which it rises most."""
    below, above = study.three_below, study.three_above
    figure, panels = new_figure(2, 2)
    repaired = stability.graph_weighted
    contrasts: tuple[
        tuple[str, list[Trace], Callable[..., Array], str, Callable[..., Array]], ...
    ] = (
        (
            "7.2",
            below.nudged_traces,
            stability.perron_weighted,
            "$V_1$ alone",
            lambda trace: trace.disease_free()[:, 0],
        ),
        ("7.5", above.nudged_traces, repaired, "as printed", stability.as_printed),
        ("7.5", above.nudged_traces, repaired, "only $S_j^*$ restored", stability.half_repaired),
        ("7.5", above.nudged_traces, repaired, "equal weights", stability.equally_weighted),
    )
    for ax, (theorem, traces, good, label, faulty) in zip(panels, contrasts, strict=True):
        group = int(np.argmax([np.max(v / np.minimum.accumulate(v)) for v in map(faulty, traces)]))
        _functionals(ax, [traces[group]], {"repaired": good, label: faulty}, None)
        _title(ax, f"Theorem {theorem}, extra cases in group {group + 1}")
    return figure
