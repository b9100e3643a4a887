"""The paper's two figures, and the standard ones for the parameters in use."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from agemodels._display.style import BLACK, BLUE, COLOURS, GREY, VERMILION, new_axes, new_figure
from agemodels.papers import _toolkit as tk
from agemodels.papers._svir_incidence import checks, estimates
from agemodels.papers._svir_incidence.formulas import Formulas
from agemodels.papers._svir_incidence.study import Case, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The paper names no unit of time. Its μ = 0.02 suits a year.
UNIT, TIME = "year", "time (years)"
_DASHES = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)))


def _title(ax: Axes, text: str, legend_rows: int = 1) -> None:
    ax.set_title(text, loc="left", fontsize="medium", pad=10 + 16 * legend_rows)


def rates(study: Study) -> Figure:
    figure, (waning, protected) = new_figure(1, 2)
    stage, ages = study.case.formulas.vaccinated, np.linspace(0, 40, 401)
    waning.plot(ages, tk.values_at(stage.leaving, ages))
    waning.set(xlabel="vaccination age b (years)", ylabel="waning rate α (per year)")
    protected.plot(ages, stage.survival(ages) * np.exp(stage.mu * ages), label="$F_1$: protected")
    protected.plot(ages, stage.survival(ages), linestyle="--", label="protected and alive")
    protected.set(xlabel="vaccination age b (years)", ylabel="share of a cohort", ylim=(0, 1.05))
    tk.legend_above(protected)
    return figure


def _density(p: Formulas, run: Any, name: str, ax: Axes, decades: float | None = None) -> None:
    stage, age = (p.vaccinated, "vaccination") if name == "V" else (p.infected, "infection")
    ages = np.linspace(0, 3 * stage.duration, 121)
    label = f"{name.lower()} (people per year of age)"
    values = run.density(name, ages)
    tk.age_time_density(
        run.t, ages, values, label=label, unit=UNIT, age=f"{age} age", decades=decades, ax=ax
    )


def density(study: Study) -> Figure:
    figure, panels = new_figure(1, 2)
    case, p = study.case, study.case.formulas
    for name, stage, ax in zip("VI", (p.vaccinated, p.infected), panels, strict=True):
        run = case.model.simulate(case.starts[2], np.linspace(0, 5 * stage.duration, 201))
        _density(p, run, name, ax, decades=3)
    return figure


def _example(case: Case) -> Figure:
    figure, (course, cases, vaccinated, infected) = new_figure(2, 2)
    run, state = case.outbreak, case.endemic if case.is_above else case.disease_free
    for ax, names in ((course, "SV"), (cases, "I")):
        for name in names:
            ax.plot(run.t, run[name], "-", color=COLOURS["SVI".index(name)], label=name)
            label = "equilibrium" if name == names[-1] else None
            ax.axhline(state[name], color=BLACK, linestyle=":", label=label)
        ax.set(xlabel=TIME, ylabel="people")
        tk.legend_above(ax)
    for name, ax in (("V", vaccinated), ("I", infected)):
        _density(case.formulas, run, name, ax)
        ax.set_xlim(0, 120)
    figure.suptitle(f"{case.name}, with β = {tk.number(case.formulas.infected.highest)} chosen")
    return figure


def figure_1(study: Study) -> Figure:
    return _example(study.figure_1)


def figure_2(study: Study) -> Figure:
    return _example(study.figure_2)


def bounds(study: Study) -> Figure:
    figure, (total, susceptible) = new_figure(1, 2)
    p = study.case.formulas
    for k, s in enumerate(study.case.solutions):
        total.plot(s.t[1:], estimates.norm(s)[1:], "-", color=BLUE, label=None if k else "one run")
        susceptible.plot(s.t[1:], s.S[1:], "-", color=BLUE, label=None if k else "one run")
    total.axhline(p.population, color=VERMILION, linestyle="--", label="A/μ")
    susceptible.axhline(p.least_susceptible, color=VERMILION, linestyle="--", label="Λ")
    total.set(xscale="log", xlabel=TIME, ylabel="S + V + I (people)")
    susceptible.set(xscale="log", yscale="log", xlabel=TIME, ylabel="S (people)")
    for ax in (total, susceptible):
        tk.legend_above(ax)
    return figure


def threshold(study: Study) -> Axes:
    """Against the level of β, which has a threshold for every incidence; ψ need not."""
    p = study.case.formulas
    targets = np.linspace(0, 1, 25)[1:] ** 2 * max(3.0, 1.3 * p.r0)
    targets = np.union1d(targets, [0.999, 1.001, 1.05, 1.15])
    levels = [study.with_r0(r0).formulas.endemic.sizes["I"] if r0 > 1 else 0 for r0 in targets]
    peak = p.infected.highest
    return tk.threshold_diagram(
        peak * targets / p.r0,
        targets,
        levels,
        xlabel="peak transmission rate β (per year)",
        ylabel="infected at equilibrium (people)",
        here=peak,
    )


def spectrum(study: Study) -> Axes:
    below, above = study.below, study.above
    roots = {
        f"disease-free, R0 = {tk.number(below.r0)}": below.free_roots,
        f"disease-free, R0 = {tk.number(above.r0)}": above.free_roots,
        f"endemic, R0 = {tk.number(above.r0)}": above.endemic_roots,
    }
    return tk.spectrum(roots, unit=UNIT)


def extinction(study: Study) -> Figure:
    figure, panels = new_figure(1, 2)
    for ax, case in zip(panels, (study.below, study.critical), strict=True):
        tk.convergence(case.paths, target="extinction", unit=UNIT, ax=ax)
        _title(ax, case.name)
    return figure


def persistence(study: Study) -> Figure:
    figure, (floor, seeds) = new_figure(1, 2)
    case = study.above
    for k, s in enumerate(case.solutions):
        floor.plot(s.t[1:], s.J[1:], "-", color=BLUE, label=None if k else "one run")
    floor.axhline(case.formulas.persistence_level, color=VERMILION, linestyle="--", label="floor ε")
    floor.set(xscale="log", yscale="log", xlabel=TIME, ylabel="pressure J (unit of β × people)")
    late, latent = study.late_and_latent
    seeds.plot(latent.t, latent.run["I"], label="100 latent cases")
    seeds.plot(late.t, late.run["I"], linestyle="--", label="100 cases past infecting")
    seeds.set(xlabel=TIME, ylabel="I (people)")
    for ax, title in ((floor, case.name), (seeds, study.gallery["crowley_martin"].name)):
        tk.legend_above(ax)
        _title(ax, title)
    return figure


def incidences(study: Study) -> Figure:
    figure, (shape, course) = new_figure(1, 2)
    x = np.linspace(0, 4, 81)
    for case, dashes in zip(study.gallery.values(), _DASHES, strict=True):
        p, star = case.formulas, case.formulas.endemic
        shape.plot(x, p.f(star.S, x * star.J) / star.incidence, linestyle=dashes, label=case.label)
        course.plot(case.outbreak.t, case.outbreak["I"], linestyle=dashes)
    shape.fill_between(x, 1, x, color=GREY, alpha=0.12, linewidth=0, label="allowed by (5.5)")
    shape.set(xlabel="J / J* (no unit)", ylabel="f(S*, J) / f(S*, J*) (no unit)")
    course.set(xlabel=TIME, ylabel="I (people)", xlim=(0, 150))
    figure.legend(loc="outside upper center", ncols=6, frameon=False, fontsize="small")
    return figure


def lyapunov(study: Study) -> Figure:
    figure, panels = new_figure(1, 2)
    for ax, theorem, case, others in (
        (panels[0], "Theorem 4.1", study.below, study.gallery_below),
        (panels[1], "Theorem 6.3", study.above, list(study.gallery.values())),
    ):
        curves = {
            label: [(s.t, checks.functional(c, s)) for c in cases for s in c.solutions]
            for label, cases in ((case.name, [case]), ("five incidences", others))
        }
        tk.lyapunov_decay(curves, unit=UNIT, log_time=True, decades=6, ax=ax)
        _title(ax, theorem)
    return figure


def vaccination(study: Study) -> Axes:
    ax, psi = new_axes(), np.geomspace(1e-3, 30, 120)
    for case, dashes in zip(study.gallery.values(), _DASHES, strict=True):
        ax.plot(psi, case.formulas.r0_at(psi), linestyle=dashes, label=case.label)
    rates = [rate for c in study.gallery.values() if (rate := c.formulas.critical_vaccination)]
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle="-")
    ax.plot(rates, np.ones(len(rates)), "o", color=BLACK, label="critical rate ψ*")
    ax.set(xscale="log", xlabel="vaccination rate ψ (per year)", ylabel="$R_0$ (no unit)")
    tk.legend_above(ax)
    return ax
