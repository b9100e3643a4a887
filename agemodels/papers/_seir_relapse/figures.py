"""The paper's three figures, and the standard ones for the parameters in use."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from agemodels._display.style import BLACK, BLUE, GREY, SKY, VERMILION, YELLOW, new_axes, new_figure
from agemodels.papers import _toolkit as tk
from agemodels.papers._seir_relapse import checks, examples
from agemodels.papers._seir_relapse.study import NAMES, Case, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The paper's A of 0.006 a day leaves the unit of population open.
PEOPLE = "population units"
PER_DAY = "units per day of age"


def _example(case: Case, stated: dict[str, float], label: str, computed: bool) -> Figure:
    """The six panels of Figures 1 and 2. `stated` is the equilibrium that the paper draws."""
    figure, (S, E, surface, profile, R, V) = new_figure(3, 2, size=(10, 8.5))
    run, ages = case.paper_run, np.linspace(0, 10, 101)
    for ax, name, letter in ((S, "S", "a"), (E, "E", "b"), (R, "R", "e"), (V, "V", "f")):
        ax.plot(run.t, run[name], color=BLUE, label="solution")
        ax.axhline(stated[name], color=VERMILION, linestyle="--", label=label)
        if computed:
            ax.axhline(case.endemic[name], color=BLACK, linestyle=":", label="computed $E_2$")
        if not stated[name]:  # logarithmic, but linear below the curve so that 0 can be drawn
            linear = 10 ** np.floor(np.log10(run[name].min()))
            ax.set_yscale("symlog", linthresh=linear)
            ax.set_ylim(-0.3 * linear, 2 * run[name].max())
        elif name != "V":
            ax.set_yscale("log")
        ax.set(xlabel="time (days)", ylabel=f"{name} ({PEOPLE})")
        ax.set_title(f"({letter})", loc="left")
    density = run.density("I", ages)
    tk.age_time_density(
        run.t,
        ages,
        density,
        label=f"i ({PER_DAY})",
        unit="day",
        age="infection age",
        decades=6,
        ax=surface,
    )
    surface.set_title("(c)", loc="left")
    profile.plot(ages, density[-1], color=BLUE)
    drawn = stated.get("i(0)", 0.0) * np.exp(-stated.get("decay of i", 0.0) * ages)
    profile.plot(ages, drawn, color=VERMILION, linestyle="--")
    if computed:
        profile.plot(ages, case.endemic.density("I", ages), color=BLACK, linestyle=":")
    profile.set(xlabel="infection age (days)", ylabel=f"i ({PER_DAY})")
    profile.set_title("(d) on day 3000", loc="left")
    figure.legend(
        *S.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


def figure_1(study: Study) -> Figure:
    printed = {name: value for name, (value, _) in examples.PRINTED.items()}
    return _example(study.example_1, printed, "printed $E_2$", computed=True)


def figure_2(study: Study) -> Figure:
    case = study.example_2
    return _example(case, case.formulas.disease_free, "$E_1$", computed=False)


def figure_3(study: Study) -> Axes:
    ax, (A, phi, r0) = new_axes(), study.r0_map
    ax.contourf(A, phi, r0.T, levels=[0, 1, r0.max()], colors=[SKY, YELLOW])
    ax.contour(A, phi, r0.T, levels=[1], colors=BLACK, linewidths=1)
    for colour, label in ((SKY, "$R_0 < 1$"), (YELLOW, "$R_0 > 1$")):
        ax.fill([], [], color=colour, label=label)
    limit = examples.recruitment_limits(study)[1]
    ax.axvline(limit, color=BLACK, linestyle="--", label="limit as φ → ∞")
    for case, marker in ((study.example_1, "o"), (study.example_2, "s")):
        ax.plot(case.formulas.A, case.formulas.phi, marker, color=BLACK, label=case.label)
    ax.set(xlabel=f"recruitment A ({PEOPLE} per day)", ylabel="vaccination rate φ (per day)")
    tk.legend_above(ax, 5)
    return ax


def bounds(study: Study) -> Axes:
    ax, case = new_axes(), study.case
    for k, run in enumerate(case.paths.runs):
        total = tk.population(run, NAMES)
        envelope = tk.norm_envelope(run.t, total[0], case.formulas.A, case.formulas.mu)
        ax.plot(run.t, total, "-", color=BLUE, label=None if k else "population")
        ax.plot(run.t, envelope, "--", color=VERMILION, label=None if k else "its bound")
    ax.axhline(case.population, color=GREY, linestyle=":", label="A/μ")
    end = min(6 / case.formulas.mu, max(run.t[-1] for run in case.paths.runs))
    ax.set(xlim=(0, end), xlabel="time (days)", ylabel=f"N ({PEOPLE})")
    tk.legend_above(ax)
    return ax


def threshold(study: Study) -> Axes:
    """Against a factor on β, since that always has a threshold; A need not when f saturates."""
    p = study.case.formulas
    targets = np.linspace(0, 1, 40) ** 2 * max(3.0, 1.3 * p.infections_per_case)
    targets = np.union1d(targets[1:], [0.999, 1.001])
    states = [study.case.with_infections_per_case(target).formulas.endemic for target in targets]
    return tk.threshold_diagram(
        targets / p.infections_per_case,
        targets,
        [state["I"] if state else 0.0 for state in states],
        xlabel="factor on the transmission rate β (no unit)",
        ylabel=f"infectious at equilibrium ({PEOPLE})",
        here=1.0,
        stable=p.f is None,
    )


def spectrum(study: Study) -> Axes:
    below, above = study.below, study.above
    roots = {
        f"$E_1$ below the threshold, {below.r0_text}": below.free_roots,
        f"$E_1$ above it, {above.r0_text}": above.free_roots,
        f"$E_2$, {above.r0_text}": above.endemic_roots,
    }
    return tk.spectrum(roots, unit="day", linear_within=10 ** np.floor(np.log10(above.formulas.mu)))


def oscillation(study: Study) -> Figure:
    figure, (gain, course) = new_figure(1, 2)
    for case, label, style in (
        (study.oscillating, "f′(S*) < σ", "-"),
        (study.variants[1], "f′(S*) ≥ σ", "--"),
    ):
        gain.semilogx(*checks.largest_G(case), linestyle=style, label=label)
    gain.axhline(1, color=GREY, linestyle=":", label="inequality (46)")
    gain.set(xlabel="frequency y (per day)", ylabel="|G(iy)| / its bound")
    course.plot(study.oscillation.t, study.oscillation["I"], label="solution with f′(S*) < σ")
    course.axhline(study.oscillating.endemic["I"], color=BLACK, linestyle=":", label="$E_2$")
    course.set(xlabel="time (days)", ylabel=f"I ({PEOPLE})")
    for ax in (gain, course):
        tk.legend_above(ax)
    return figure


def convergence(study: Study) -> Figure:
    figure, panels = new_figure(1, 2)
    for ax, case, target in zip(
        panels, (study.below, study.above), ("$E_1$", "$E_2$"), strict=True
    ):
        tk.convergence(case.paths, target=target, unit="day", ax=ax)
        ax.set_title(case.name, loc="left", fontsize="medium", pad=26)
    return figure


def lyapunov(study: Study) -> Axes:
    curves = {f"functional (62), {study.above.name}": study.above.lyapunov_curves}
    return tk.lyapunov_decay(curves, unit="day", log_time=True)


def density(study: Study) -> Axes:
    case = study.case
    t, ages = np.linspace(0, 25 * case.episode, 201), np.linspace(0, 12 * case.episode, 121)
    run = case.model.simulate(case.starts[2], t)
    return tk.age_time_density(
        t,
        ages,
        run.density("I", ages),
        label=f"i ({PER_DAY})",
        unit="day",
        age="infection age",
        decades=6,
    )


def cholera(study: Study) -> Figure:
    figure, (cases, people) = new_figure(1, 2)
    for (label, run), style in zip(study.cholera_runs.items(), ("--", "-"), strict=True):
        cases.plot(run.t, run["I"], linestyle=style, label=label)
        people.plot(run.t, tk.population(run, "SVIR"), linestyle=style, label=label)
    cases.set(xlabel="time (days)", ylabel="I (people)")
    people.set(xlabel="time (days)", ylabel="S + V + I + R (people)")
    for ax in (cases, people):
        tk.legend_above(ax)
    return figure
