"""Sections 2 and 3: the assumptions, and the estimates behind boundedness and compactness."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers._hepatitis_b.declaration import INFECTED, INFECTIVITIES, REDUCED
from agemodels.papers._hepatitis_b.study import Case, Study

# The flows that make up e(t, 0), i(t, 0) and j(t, 0).
_SOURCES = {"E": ("S", "V"), "I1": ("E",), "I2": ("E", "I1")}


def assumptions(study: Study) -> tk.TextTable:
    """Assumption 2, and the note under Table 1, for the parameters in use."""
    case = study.here
    hazards = [stage.hazard([0.0, *stage.breaks]) for stage in case.formulas.stages.values()]
    highest, lowest = [h.max() for h in hazards], [h.min() for h in hazards]
    slopes = [_lipschitz(case, name) for name in (*INFECTIVITIES, "xi")]
    zero = [name for name, value in case.parameters.items() if value == 0]
    return tk.assumptions(
        [
            (
                "2 (i)",
                np.all(np.isfinite([*highest, *case.heights.values()])),
                f"Bounded rates. The hazards θ1, θ2, θ3 reach {tk.numbers(highest)} a year.",
            ),
            (
                "2 (ii)",
                np.all(np.isfinite(slopes)),
                f"β1 to β4 and ξ are Lipschitz. Their steepest slopes are {tk.numbers(slopes)}.",
            ),
            (
                "2 (iii)",
                min(lowest) >= case.mu > 0,
                f"The hazards stay above some μ0 in (0, μ]. Their least values are "
                f"{tk.numbers(lowest)}, so we take μ0 = μ = {tk.number(case.mu)}.",
            ),
            (
                "Table 1",
                not zero,
                "Every parameter is positive."
                + (f" Zero here: {', '.join(zero)}. The checks take the limit." if zero else ""),
            ),
        ]
    )


def proposition_2_1(study: Study) -> tk.Claim:
    """Υ is invariant and attracts: the estimate (2.9)."""
    case, runs = study.here, study.here.paths.runs
    norms = [tk.population(run, REDUCED) for run in runs]
    inside = [norm for norm in norms if norm[0] <= case.capacity * (1 + 1e-9)]
    return tk.claim(
        "Proposition 2.1",
        tk.norm_bound(runs, REDUCED, case.formulas.Lambda, case.mu),
        tk.below(
            f"Along the {len(inside)} that start in Υ, N(t) ≤ Λ/μ",
            np.concatenate(inside),
            case.capacity,
        ),
    )


def proposition_2_2(study: Study) -> tk.Claim:
    """Each class is at most M, and each boundary value is bounded in terms of M."""
    case, runs = study.here, study.here.paths.runs
    M = np.concatenate([np.full(len(run.t), _bound(case, run)) for run in runs])
    sizes = [np.concatenate([run[name] for run in runs]) for name in REDUCED]
    limits = _entry_bounds(case, M)
    statements = {
        "E": "e(t, 0) ≤ (β1 + β2 + β3 + β4)·M²",
        "I1": "i(t, 0) ≤ γ1·M",
        "I2": "j(t, 0) ≤ (γ2 + ξ)·M",
    }
    return tk.claim(
        "Proposition 2.2",
        tk.below(f"Along {len(runs)} runs, with M = max(N(0), Λ/μ), each class is ≤ M", sizes, M),
        *(
            tk.below(text, np.concatenate([_entries(run, name) for run in runs]), limits[name])
            for name, text in statements.items()
        ),
        note="Each rate stands for its largest value.",
    )


def proposition_2_3(study: Study) -> tk.Claim:
    """One bound serves a whole bounded set of initial states, for all time."""
    case, runs = study.here, [*study.here.paths.runs, *study.late_runs]
    M = max(_bound(case, run) for run in runs)
    t = np.concatenate([run.t for run in runs])
    norms = np.concatenate([tk.population(run, REDUCED) for run in runs])
    entry = min(np.log(M / case.capacity) / case.mu, t.max())
    return tk.claim(
        "Proposition 2.3",
        tk.below(f"For {len(runs)} states of norm ≤ M = {tk.number(M)}, N(t) ≤ M", norms, M),
        tk.below(
            f"From t = {tk.number(entry, 3)} on, all have N(t) ≤ 2Λ/μ",
            norms[t >= entry],
            2 * case.capacity,
        ),
    )


def proposition_3_1(study: Study) -> tk.Claim:
    """What is left of the initial data decays like exp(−μ₀t)."""
    edges = _spike_edges(study)
    initial = tk.AgeGrid(max(edges), edges, width=study.here.quickest)
    runs, mu = study.late_runs, study.here.mu
    checks = [tk.inherited_part_decays(runs, name, initial, mu) for name in INFECTED]
    return tk.claim("Proposition 3.1", *checks)


def proposition_3_2(study: Study) -> tk.Claim:
    """Those who entered after t = 0 have densities that are equicontinuous in L1: (3.6)."""
    case, runs = study.here, study.early_runs
    shifts = case.quickest * np.array([1e-5, 1e-4, 1e-3])
    constants = _modulus_constants(case, max(_bound(case, run) for run in runs))
    checks = []
    for name, stage in case.formulas.stages.items():
        moduli = [
            tk.l1_modulus(run, name, shifts, stage.breaks, width=case.quickest) for run in runs
        ]
        checks.append(tk.equicontinuous(f"the new part of {name}", shifts, moduli, constants[name]))
    return tk.claim("Proposition 3.2", *checks)


def equation_3_5(study: Study) -> tk.Claim:
    """The bound M_V on the slope of V, which enters (3.5), leaves out ρ."""
    here, M = study.here, study.here.capacity
    infection = (here.heights["beta2"] + here.heights["beta4"]) * M
    rho = max(here.formulas.rho, float(tk.number(2 * (here.mu + here.formulas.p + infection), 1)))
    case = Case(here.parameters | {"rho": rho}, "a companion set")
    run = case.model.simulate({"V": M}, np.linspace(0, 0.01 / rho, 3))
    slopes = np.abs(np.diff(run["V"]) / np.diff(run.t))
    printed = (case.mu + case.formulas.p + infection) * M
    return tk.erratum(
        "Equation 3.5",
        tk.below("the slope of V is at most M_V = (μ + p)·M + (β2 + β4)·M²", slopes, printed),
        tk.below("it is at most M_V + ρ·M", slopes, printed + rho * M),
        note=f"The run starts with M = Λ/μ vaccinees and nobody else, and has ρ = {tk.number(rho)}"
        ": the bound is claimed for every ρ, and fails once ρ outweighs the other rates.",
    )


def roughness(study: Study) -> tuple[float, Array, Array]:
    """A shift h, some times, and how far that shift moves each run from the spikes: (run, time).

    The distance is in L1, summed over e, i and j, as a share of the initial number infected.
    """
    case, edges = study.here, np.array(_spike_edges(study))
    h = edges[1] - edges[0]
    t = study.late_runs[0].t
    shares = np.zeros((len(study.late_runs), len(t)))
    for name, stage in case.formulas.stages.items():
        cuts = np.concatenate([stage.breaks, t, np.add.outer(t, edges).ravel()])
        grid = tk.AgeGrid(cuts.max(), [*cuts, *(cuts - h)], width=case.quickest, growth=0.2)
        for share, run in zip(shares, study.late_runs, strict=True):
            infected = tk.population(run, INFECTED)[0]
            share += _shifted_distance(partial(run.density, name), grid, h) / infected
    return h, t, shares


def theorem_3(study: Study) -> tk.Claim:
    """The flow irons out a set that is not compact."""
    h, t, shares = roughness(study)
    before, after = shares[:, 0].max(), shares[:, -1].max()
    smoothed = tk.Check(
        after <= 0.01 * before,
        f"Over {len(shares)} ever narrower spikes, a shift of {tk.number(h, 2)} years in age moves "
        f"the densities in L1 by up to {tk.number(before, 2)} times the number first infected at "
        f"t = 0, and by up to {tk.number(after, 1, zero=1e-7)} times at t = {tk.number(t[-1])}; a "
        "hundredfold fall is asked.",
    )
    return tk.claim("Theorem 3", smoothed, note="This is a consequence of smoothness, no proof.")


def proposition_3_3(study: Study) -> tk.Claim:
    """Bounded sets are drawn towards a set that holds the equilibria."""
    case = study.here
    return tk.claim(
        "Proposition 3.3",
        tk.converges("E*" if case.is_endemic else "E0", case.paths),
        tk.below(
            "With nobody infected at first, the final distance from E0 is ≤ 0.0001",
            study.uninfected_path.distances[0][-1],
            1e-4,
            atol=1e-7,
        ),
        note="The attractor must hold these limits. Its existence is beyond any computation.",
    )


def _shifted_distance(density: Callable[[Array], Array], grid: tk.AgeGrid, h: float) -> Array:
    return grid.integrate(np.abs(density(grid.ages + h) - density(grid.ages)))


def _spike_edges(study: Study) -> list[float]:
    return tk.breakpoints(*(start["E"] for start in study.spikes))


def _bound(case: Case, run: Any) -> float:
    """The least M that Proposition 2.2 allows for a run."""
    return max(float(tk.population(run, REDUCED)[0]), case.capacity)


def _entries(run: Any, name: str) -> Array:
    return np.sum([run.flow(source, name) for source in _SOURCES[name]], axis=0)


def _entry_bounds(case: Case, M: Any) -> dict[str, Any]:
    top = case.heights
    return {
        "E": sum(top[name] for name in INFECTIVITIES) * M**2,
        "I1": top["gamma1"] * M,
        "I2": (top["gamma2"] + top["xi"]) * M,
    }


def _lipschitz(case: Case, name: str) -> float:
    table = case.symbols[name]
    return float(np.max(np.abs(np.diff(table.values) / np.diff(table.ages))))


def _modulus_constants(case: Case, M: float) -> dict[str, float]:
    """The constant of (3.6) for each class: twice its largest inflow, plus its slope over μ."""
    top, f, entries = case.heights, case.formulas, _entry_bounds(case, M)
    # The slope in time of ∫ k u da is at most k̄·u(t, 0) + (M_k + k̄·θ̄)·M.
    slope = {
        rate: top[rate] * entries[name] + (_lipschitz(case, rate) + top[rate] * stage.fastest) * M
        for name, stage in f.stages.items()
        for rate in stage.rates
    }
    M_S = f.Lambda + (f.mu + f.p) * M + (top["beta1"] + top["beta3"]) * M**2
    M_V = (f.mu + f.p + f.rho) * M + (top["beta2"] + top["beta4"]) * M**2
    targets = {"beta1": M_S, "beta2": M_V, "beta3": M_S, "beta4": M_V}
    inflow_slopes = {
        "E": M * sum(slope[rate] + top[rate] * target for rate, target in targets.items()),
        "I1": slope["gamma1"],
        "I2": slope["gamma2"] + slope["xi"],
    }
    return {name: 2 * entries[name] + inflow_slopes[name] / f.mu for name in INFECTED}
