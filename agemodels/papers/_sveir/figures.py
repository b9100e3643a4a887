"""Figures for the parameters in use. The paper has none of its own."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from agemodels._display.style import BLACK, BLUE, COLOUR_MAP, GREY, VERMILION, new_axes, new_figure
from agemodels.papers import _toolkit as tk
from agemodels.papers._sveir import estimates, global_stability
from agemodels.papers._sveir.study import NAMES, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TIME = "time (years)"


def _title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", fontsize="medium", pad=26)


def rates(study: Study) -> Figure:
    figure, (vaccine, disease, infectivity, kernel) = new_figure(2, 2)
    p, values = study.case.formulas, study.case.values
    ages = np.linspace(0, 3 * p.stays["V"].mean, 200)
    vaccine.plot(ages, p.alpha(ages), label="waning α")
    vaccine.plot(ages, p.mu(ages), "--", label="death μ")
    vaccine.set(xlabel="vaccination age (years)", ylabel="rate (per year)")
    ages = np.linspace(0, 1.5 * study.case.episode, 200)
    disease.plot(ages, p.epsilon(ages), label="onset ε")
    disease.plot(ages, p.gamma(ages), "--", label="recovery γ")
    disease.set(xlabel="age in E or in I (years)", ylabel="rate (per year)")
    ages = np.linspace(0, 4 * max(values["K0_age"], values["K_age"]), 200)
    infectivity.plot(ages, p.K0(ages), "--", label="$K_0$")
    infectivity.plot(ages, p.inter(ages), ":", label="∫ K(u, a) du")
    infectivity.plot(ages, p.beta(ages), color=BLACK, label="their sum β")
    infectivity.set(xlabel="infection age a (years)", ylabel="infectivity (per million per year)")
    for ax in (vaccine, disease, infectivity):
        tk.legend_above(ax)
    ages = np.linspace(0, 4 * values["K_age"], 120)
    mesh = kernel.pcolormesh(ages, ages, p.K(ages[:, None], ages), cmap=COLOUR_MAP, vmin=0)
    figure.colorbar(mesh, ax=kernel, label="K (per million per year²)")
    kernel.set(xlabel="age a′ of the case (years)", ylabel="age a (years)")
    kernel.grid(False)
    return figure


def density(study: Study) -> Figure:
    figure, panels = new_figure(1, 2, size=(11, 3.9))
    case = study.case
    run = case.model.simulate(case.starts[0], np.linspace(0, 25 * case.episode, 201))
    for ax, name, age in zip(panels, "VI", ("vaccination age", "infection age"), strict=True):
        ages = np.linspace(0, 3 * case.formulas.stays[name].mean, 121)
        label = f"{name.lower()} (millions per year of age)"
        values = run.density(name, ages)
        tk.age_time_density(run.t, ages, values, label=label, unit="year", age=age, ax=ax)
    return figure


def bounds(study: Study) -> Figure:
    figure, (norm, inherited) = new_figure(1, 2)
    case = study.case
    for k, run in enumerate(case.early_runs):
        total, first = tk.population(run, NAMES), k == 0
        envelope = tk.norm_envelope(run.t, total[0], case.formulas.Lambda, case.least_mu)
        norm.plot(run.t, total, "-", color=BLUE, label="population" if first else None)
        norm.plot(run.t, envelope, "--", color=VERMILION, label="bound (24)" if first else None)
    for k, share in enumerate(case.inherited):
        inherited.semilogy(run.t, share, "-", color=BLUE, label=None if k else "one run in Γ")
    norm.axhline(case.radius, color=GREY, linestyle=":", label=r"$\Lambda/\tilde\mu$")
    norm.set(xlabel=_TIME, ylabel="N (millions)")
    decay = np.exp(-case.least_mu * run.t)
    inherited.plot(run.t, decay, "--", color=VERMILION, label=r"$\exp(-\tilde\mu t)$")
    inherited.set(xlabel=_TIME, ylabel="share of V, E and I left from t = 0", ylim=(1e-6, 2))
    for ax in (norm, inherited):
        tk.legend_above(ax)
    return figure


def threshold(study: Study) -> Axes:
    case, p = study.controllable, study.controllable.formulas
    nu = np.linspace(0, max(1.5 * p.critical_nu, 1.1 * p.nu), 200)
    r0 = p.r0 * (p.mu0 + p.nu * (1 - p.P)) / (p.mu0 + nu * (1 - p.P))
    level = p.Lambda * np.maximum(1 - 1 / r0, 0) * p.L * p.stays["I"].mean
    ax = tk.threshold_diagram(
        nu,
        r0,
        level,
        xlabel="vaccination rate ν (per year)",
        ylabel="infectious at equilibrium (millions)",
        here=p.nu,
    )
    marks = p.critical_nu * np.array([0.05, 0.3, 0.55, 0.8])
    found = [case.but("", nu=value).endemic["I"] for value in marks]
    ax.plot(marks, found, "x", color=BLACK, label="engine")
    tk.legend_above(ax)
    ax.set_title(case.name, loc="left", fontsize="medium", pad=40)
    return ax


def persistence(study: Study) -> Axes:
    ax, case = new_axes(), study.above
    for k, run in enumerate(case.invasions):
        ax.semilogy(run.t, run.flow("S", "E"), "-", color=BLUE, label=None if k else "one run")
    ax.axhline(case.formulas.incidence, color=BLACK, linestyle=":", label="e*(0)")
    ax.axhline(estimates.floor(case), color=VERMILION, linestyle="--", label="floor ε*")
    ax.set(xlabel=_TIME, ylabel="new infections ρ (millions per year)")
    tk.legend_above(ax)
    _title(ax, case.name)
    return ax


def spectrum(study: Study) -> Axes:
    below, above = study.below, study.above
    roots = {
        f"$E^0$, {below.name}": below.free_roots,
        f"$E^0$, {above.name}": above.free_roots,
        f"$E^*$, {above.name}": above.endemic_roots,
    }
    return tk.spectrum(roots, unit="year")


def convergence(study: Study) -> Figure:
    figure, panels = new_figure(1, 3, sharey=True)
    cases = (study.below, study.critical, study.above)
    for ax, case, target in zip(panels, cases, ("$E^0$", "$E^0$", "$E^*$"), strict=True):
        tk.convergence(case.paths, target=target, unit="year", ax=ax)
        _title(ax, f"$R_0$ = {tk.number(case.r0, 5)}")
    panels[0].set_ylim(1e-6, 2 * max(d.max() for case in cases for d in case.paths.distances))
    return figure


def lyapunov(study: Study) -> Figure:
    figure, panels = new_figure(2, 2, size=(10, 7.5))
    for (near, far), case, nudge, name, start in (
        (panels[:2], study.below, global_stability.new_cases, "$L^0$", "$E^0$ plus a few cases"),
        (panels[2:], study.above, global_stability.doubled_cases, "$L^*$", "$E^*$ with i doubled"),
    ):
        curves, label = nudge(case), f"{name} / its initial value"
        pair = {form: [curves[form]] for form in ("repaired", "as printed")}
        tk.lyapunov_decay(pair, unit="year", ylabel=label, decades=None, ax=near)
        _title(near, f"$R_0$ = {tk.number(case.r0, 5)}, from {start}")
        distant = {"repaired": case.lyapunov_curves}
        tk.lyapunov_decay(distant, unit="year", ylabel=label, ax=far)
        _title(far, f"$R_0$ = {tk.number(case.r0, 5)}, from five distant states")
    return figure
