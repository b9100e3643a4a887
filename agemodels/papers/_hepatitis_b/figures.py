"""The notebook's figures. The paper has none of its own."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from agemodels._display.style import BLACK, BLUE, COLOURS, GREY, VERMILION, new_axes, new_figure
from agemodels.papers import _toolkit as tk
from agemodels.papers import hepatitis_b
from agemodels.papers._hepatitis_b import bounds, ode
from agemodels.papers._hepatitis_b.declaration import REDUCED
from agemodels.papers._hepatitis_b.formulas import Formulas
from agemodels.papers._hepatitis_b.study import Case, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES = ("-", "--", ":", "-.")


def _r0(case: Case) -> str:
    return f"$R_0$ = {tk.number(case.r0, 7 if abs(case.r0 - 1) < 1e-2 else 3)}"


def rates(study: Study) -> Figure:
    """The eleven rates against class age."""
    figure, panels = new_figure(2, 3, size=(11, 6))
    exits, infects = "rate (per year)", "infectivity (per person per year)"
    contents = [
        ("time exposed", 1.25, exits, {"gamma1": "$γ_1$ to acute", "gamma2": "$γ_2$ to chronic"}),
        (
            "time acute",
            1.25,
            exits,
            {"delta1": "$δ_1$ recovery", "epsilon1": "$ε_1$ death", "xi": "$ξ$ to chronic"},
        ),
        ("time chronic", 40, exits, {"delta2": "$δ_2$ recovery", "epsilon2": "$ε_2$ death"}),
        ("time acute", 1.25, infects, {"beta1": "$β_1$ to S", "beta2": "$β_2$ to V"}),
        ("time chronic", 40, infects, {"beta3": "$β_3$ to S", "beta4": "$β_4$ to V"}),
    ]
    for ax, (age, oldest, ylabel, labels) in zip(panels[:3] + panels[4:], contents, strict=True):
        ages = np.linspace(0, oldest, 201)
        for style, (name, label) in zip(_STYLES, labels.items(), strict=False):
            ax.plot(ages, study.here.symbols[name](ages), linestyle=style, label=label)
        ax.set(xlabel=f"{age} (years)", ylabel=ylabel)
        tk.legend_above(ax, 2)
    ages = np.geomspace(0.01, 100, 200)
    for k, stage in enumerate(study.here.formulas.stages.values()):
        panels[3].semilogx(ages, stage.survival(ages), linestyle=_STYLES[k], label=f"$B_{k + 1}$")
    panels[3].set(xlabel="class age (years)", ylabel="share still in the class")
    tk.legend_above(panels[3])
    return figure


def density(study: Study) -> Figure:
    """The acute and chronic densities after a wave of exposure."""
    case = study.here
    S0, V0 = case.formulas.uninfected(0.0)
    start = {"S": 0.9 * S0, "V": V0, "E": 0.1 * S0}
    figure, panels = new_figure(1, 2)
    views = (("I1", "acute", "i", 5.0, 1.5), ("I2", "chronic", "j", 80.0, 60.0))
    for ax, (name, stage, symbol, end, oldest) in zip(panels, views, strict=True):
        t, ages = np.linspace(0, end, 201), np.linspace(0, oldest, 151)
        values = case.model.simulate(start, t).density(name, ages)
        label = f"{symbol}(t, a) (people per year of age)"
        tk.age_time_density(
            t, ages, values, label=label, unit="year", age=f"time {stage}", decades=3, ax=ax
        )
    return figure


def estimates(study: Study) -> Figure:
    """The norm under its envelope, and the roughness of the spikes as time passes."""
    case = study.here
    figure, (left, right) = new_figure(1, 2)
    for k, run in enumerate(case.paths.runs):
        t, norm = run.t[1:], tk.population(run, REDUCED)
        envelope = tk.norm_envelope(t, norm[0], case.formulas.Lambda, case.mu)
        left.loglog(t, norm[1:], "-", color=BLUE, label=None if k else "norm of a run")
        left.loglog(t, envelope, ":", color=GREY, label=None if k else "its bound (2.9)")
    left.set(xlabel="time (years)", ylabel="S + V + infected (people)")
    _, t, shares = bounds.roughness(study)
    for share, start, marker in zip(shares, study.spikes, "os^", strict=True):
        width = tk.number(np.diff(tk.breakpoints(start["E"]))[0], 1)
        right.semilogy(t, share, marker=marker, fillstyle="none", label=f"{width} years wide")
    right.set_xscale("symlog", linthresh=t[1])
    right.set(
        xlabel="time (years)", ylabel="L1 change under a small shift\n/ number first infected"
    )
    right.set_xlim(left=-0.2 * t[1])
    for ax in (left, right):
        tk.legend_above(ax)
    return figure


def threshold(study: Study) -> Figure:
    """The equilibria against R0, and against the rate of vaccination."""
    case = study.scalable
    figure, (left, right) = new_figure(1, 2)
    ylabel = "acute and chronic cases (people)"
    r0 = np.append([0.05, 0.99], np.geomspace(1.01, max(3.0, 1.2 * case.r0), 30))
    sweep = [case.with_r0(value).formulas for value in r0]
    tk.threshold_diagram(
        r0,
        r0,
        [_cases(formulas) for formulas in sweep],
        xlabel="$R_0$, as the four infectivities are scaled",
        ylabel=ylabel,
        here=study.here.r0,
        ax=left,
    )
    printed = [_cases(formulas, printed=True) for formulas in sweep]
    left.plot(r0[r0 > 1], np.array(printed)[r0 > 1], ":", color=BLACK, label="(4.6) as printed")
    tk.legend_above(left, 2)
    here = study.here
    p = np.linspace(0, max(3 * here.formulas.p, 12 * here.mu), 60)
    sweep = [Formulas(here.symbols | {"p": value}) for value in p]
    tk.threshold_diagram(
        p,
        [formulas.r0 for formulas in sweep],
        [_cases(formulas) for formulas in sweep],
        xlabel="vaccination rate p (per year)",
        ylabel=ylabel,
        here=here.formulas.p,
        ax=right,
    )
    tk.legend_above(right, 2)
    return figure


def _cases(formulas: Formulas, *, printed: bool = False) -> float:
    sizes = formulas.sizes(formulas.incidence(printed=printed))
    return sizes["I1"] + sizes["I2"]


def spectrum(study: Study) -> Figure:
    """The rightmost roots on both sides of R0 = 1, and (5.3) along the real axis."""
    below, above = study.below, study.above
    figure, (left, right) = new_figure(1, 2)
    roots = {
        f"$E_0$, {_r0(below)}": below.disease_free_roots,
        f"$E_0$, {_r0(above)}": above.disease_free_roots,
        f"$E^*$, {_r0(above)}": above.roots,
    }
    tk.spectrum(roots, unit="year", ax=left)
    growth = above.disease_free_roots[0].real
    lam = max(2 * growth, above.mu) * np.linspace(0, 1, 60) ** 2
    for printed, style, label in ((False, "-", "repaired"), (True, "--", "as printed")):
        side = [1 + above.formulas.equation_5_3(x, printed=printed).real for x in lam]
        right.plot(lam, side, linestyle=style, label=label)
    right.axhline(1, color=GREY, linewidth=0.8)
    right.plot(growth, 1, "o", color=BLACK, label="the engine's root")
    right.set(xlabel="real λ (per year)", ylabel=f"left side of (5.3), {_r0(above)}")
    tk.legend_above(right)
    return figure


def convergence(study: Study) -> Figure:
    """The distance from the attracting equilibrium below, at and above R0 = 1."""
    figure, panels = new_figure(1, 3, sharey=True)
    for ax, case in zip(panels, (study.below, study.critical, study.above), strict=True):
        target = "$E^*$" if case.is_endemic else "$E_0$"
        tk.convergence(case.paths, target=target, unit="year", ax=ax)
        ax.set_title(_r0(case), pad=24)
    panels[0].set_ylim(top=2 * max(ax.dataLim.y1 for ax in panels))
    return figure


def lyapunov(study: Study) -> Figure:
    """V₁ and the repaired V₂ along their runs."""
    figure, (left, right) = new_figure(1, 2)
    for ax, symbol, cases in (
        (left, "$V_1$", (study.below, study.critical)),
        (right, "repaired $V_2$", (study.above,)),
    ):
        curves = {
            f"{symbol}, {_r0(case)}": [(f.t, f.values()) for f in case.functionals.values()]
            for case in cases
        }
        tk.lyapunov_decay(curves, unit="year", log_time=True, decades=5, ax=ax)
    return figure


def repairs(study: Study) -> Figure:
    """V₂ as printed, half repaired and repaired, along the two runs that tell them apart."""
    figure, panels = new_figure(1, 2)
    forms = {
        "as printed": (False, False, VERMILION),
        "weights $S^*$, $V^*$ only": (True, False, COLOURS[3]),
        "weight of $q_1$ only": (False, True, COLOURS[4]),
        "both repairs": (True, True, BLUE),
    }
    for ax, start in zip(panels, ("S raised by half", "e doubled"), strict=True):
        functional = study.above.functionals[start]
        for style, (label, (weighted, via, colour)) in zip(
            _STYLES[::-1], forms.items(), strict=True
        ):
            values = functional.values(weighted=weighted, via_chronic=via)
            ratios = values[1:] / values[0]
            width = 1.5 if weighted == via else 3.5  # a half repair may lie under another curve
            ax.loglog(functional.t[1:], ratios, style, color=colour, lw=width, label=label)
        ax.axhline(1, color=GREY, linewidth=0.8)
        ax.set_ylim(0.1, 1.3 * ax.dataLim.y1)
        ax.set(xlabel=f"time (years) from $E^*$ with {start}", ylabel="$V_2$ / its initial value")
        tk.legend_above(ax, 2)
    return figure


def earlier_model(study: Study) -> Axes:
    """One outbreak in (1.2), and in (1.1) with the same R0."""
    case, ax = study.above, new_axes()
    models = {"(1.2)": case.full_model, "(1.1)": hepatitis_b.ode_model(**ode.matched_rates(case))}
    for style, (label, model) in zip(_STYLES, models.items(), strict=False):
        run = ode.outbreak(case, model)
        for name, stage, colour in (("I1", "acute", VERMILION), ("I2", "chronic", BLUE)):
            ax.plot(run.t, run[name], style, color=colour, label=f"{stage}, {label}")
    ax.set(xlabel="time (years)", ylabel=f"people, at {_r0(case)}")
    tk.legend_above(ax, 4)
    return ax
