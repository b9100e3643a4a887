"""The earlier model (1.1), against its six equations written out for SciPy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import integrate

from agemodels._language.forms import Array
from agemodels.papers import _toolkit as tk
from agemodels.papers import hepatitis_b
from agemodels.papers._hepatitis_b.declaration import CONSTANTS
from agemodels.papers._hepatitis_b.study import Case, Study


def matched_rates(case: Case) -> dict[str, float]:
    """Constant rates with the same mean stays, share of chronic cases and R0 as a case of (1.2).

    (1.1) has no passage from acute to chronic disease. Those who take it are counted as chronic
    from the start, and the acute cases that remain carry the infectivity of all.
    """
    totals, K = case.formulas.totals, case.formulas.K
    rates = {name: case.symbols[name] for name in CONSTANTS}
    for stage in totals.values():
        rates |= {rate: float(stage[rate] / stage["stay"]) for rate in stage if rate != "stay"}
    rates["gamma2"] += rates["gamma1"] * K[7]
    rates["gamma1"] *= 1 - K[7]
    rates["delta1"] += rates.pop("xi")
    rates["beta1"] /= 1 - K[7]
    rates["beta2"] /= 1 - K[7]
    return rates


def right_side(t: float, y: Array, r: Mapping[str, float]) -> list[float]:
    """System (1.1)."""
    S, V, E, I1, I2, R = y
    from_s = S * (r["beta1"] * I1 + r["beta3"] * I2)
    from_v = V * (r["beta2"] * I1 + r["beta4"] * I2)
    return [
        r["Lambda"] - (r["mu"] + r["p"]) * S - from_s,
        r["p"] * S - (r["mu"] + r["rho"]) * V - from_v,
        from_s + from_v - (r["mu"] + r["gamma1"] + r["gamma2"]) * E,
        r["gamma1"] * E - (r["mu"] + r["delta1"] + r["epsilon1"]) * I1,
        r["gamma2"] * E - (r["mu"] + r["delta2"] + r["epsilon2"]) * I2,
        r["rho"] * V + r["delta1"] * I1 + r["delta2"] * I2 - r["mu"] * R,
    ]


def outbreak(case: Case, model: Any) -> Any:
    """A run from the disease-free state in which one susceptible in a hundred has been exposed."""
    start = case.formulas.sizes(0.0)
    start["E"], start["S"] = 0.01 * start["S"], 0.99 * start["S"]
    return model.simulate(start, np.linspace(0, 2 / case.mu, 401), rtol=1e-8)


def against_scipy(rates: Mapping[str, float], run: Any) -> tk.Check:
    """Does a run of `ode_model` solve (1.1)?"""
    sizes = np.array([run[name] for name in ("S", "V", "E", "I1", "I2", "R")])
    floor = 1e-16 * sizes.max()
    reference = integrate.solve_ivp(
        right_side,
        run.t[[0, -1]],
        sizes[:, 0],
        "LSODA",
        run.t,
        args=(rates,),
        rtol=1e-11,
        atol=floor,
    ).y
    peaks = np.maximum(reference.max(axis=1, keepdims=True), 1e8 * floor)
    what = "An outbreak, relative to each class's peak,"
    return tk.agree(
        what, sizes / peaks, reference / peaks, 1e-6, floor=1.0, against="SciPy's LSODA"
    )


def equation_1_1(study: Study) -> tk.Claim:
    """The engine solves (1.1), and the threshold theorem that the paper quotes for it shows."""
    checks = []
    for case in (study.below, study.above):
        rates = matched_rates(case)
        model = hepatitis_b.ode_model(**rates)
        free = model.disease_free()
        target, name = (model.endemic()[-1], "E*") if case.is_endemic else (free, "E0")
        N = case.capacity
        paths = tk.approach(
            model,
            target,
            [{"S": N, "E": 1e-3 * N}, {"E": N}, dict.fromkeys(model.compartments, N)],
            longest=150 / case.mu,
            saddle=free if case.is_endemic else None,
            rtol=1e-7,
        )
        r0 = tk.agree("R0", hepatitis_b.r0(**rates, xi=0.0), model.r0())
        checks += [r0, tk.converges(name, paths), against_scipy(rates, outbreak(case, model))]
    return tk.claim("Equation 1.1", *checks)
