"""The paper's two Lyapunov functionals, and their derivatives as printed, along a run."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate, ndimage

from agemodels._language.forms import Array
from agemodels._solver.density import Characteristics
from agemodels.papers import _toolkit as tk
from agemodels.papers._svir_incidence.formulas import NODES, WEIGHTS, Formulas, Stage


class Cohorts:
    """One compartment of a run, with a quadrature rule in age for each output time.

    A fast start or a surge leaves a sharp feature that travels with the cohorts, so the panels do
    too: some end at the cohorts that came in at the times `entries`, or during a surge.

    Attributes
    ----------
    ages, density, entered : (times, nodes) arrays
        `entered` is the density over the survival: the rate at which each cohort came in.
    kernel, ahead : (times, nodes) arrays
        Output × survival, and its integral from each age on.
    """

    def __init__(self, run: Any, name: str, stage: Stage, entries: Array) -> None:
        # `run.density` would evaluate every time's ages at every time.
        lines = Characteristics(run._solution, run._system.states(name)[0])
        entries = np.append(entries, _surges(lines, 1e-4 * run.t[-1], run.t[-1]))
        width = min(stage.duration, stage.reach) / 12
        fixed = tk.AgeGrid(stage.reach, stage.breaks, width=width, growth=0.15).edges
        moving = np.clip(run.t[:, None] - entries, 0, stage.reach)
        edges = np.sort(np.hstack([np.tile(fixed, (run.t.size, 1)), moving]))
        widths = np.diff(edges)[..., None]
        self.ages = (edges[:, :-1, None] + widths * NODES).reshape(run.t.size, -1)
        self._weights = (widths * WEIGHTS).reshape(self.ages.shape)
        found = lines.density(np.repeat(run.t, self.ages.shape[1]), self.ages.ravel())
        self.density = np.maximum(found, 0.0).reshape(self.ages.shape)
        survival = stage.survival(self.ages)
        self.entered = self.density / survival
        self.kernel = tk.values_at(stage.output, self.ages) * survival
        self.ahead = stage.ahead(self.ages)

    def integrate(self, values: Array) -> Array:
        """The integral over age, at each time."""
        return np.sum(values * self._weights, axis=-1)

    def weighted(self, values: Array) -> Array:
        """The integral of `values` against `ahead`, the form of V₂ and V₃ in both theorems."""
        return self.integrate(values * self.ahead)


def _surges(lines: Characteristics, first: float, last: float) -> Array:
    """At most 40 times, which crowd where the inflow changes fastest."""
    t = np.geomspace(first, last, 2000)
    inflow = np.abs(lines.density(t, np.zeros(t.size)))
    steps = np.abs(np.diff(np.log(inflow + 1e-6 * inflow.max() + 1e-300)))
    change = np.cumsum(ndimage.maximum_filter1d(steps, 11))  # the corner after a surge counts too
    return t[np.searchsorted(change, np.arange(0, change[-1], max(1.0, change[-1] / 40)))]


class Solution:
    """A run, seen through the paper's quantities."""

    def __init__(self, formulas: Formulas, run: Any) -> None:
        self.formulas, self.run, self.t, self.S = formulas, run, run.t, run["S"]
        first = 1 / formulas.fastest(max(tk.population(run, "SVI")[0], formulas.population))
        self.entries = np.append(0.0, first * 1.6 ** np.arange(np.log(self.t[-1] / first) / 0.47))

    @cached_property
    def v(self) -> Cohorts:
        return Cohorts(self.run, "V", self.formulas.vaccinated, self.entries)

    @cached_property
    def i(self) -> Cohorts:
        return Cohorts(self.run, "I", self.formulas.infected, self.entries)

    @cached_property
    def J(self) -> Array:
        """The pressure ∫ β i."""
        return self.i.integrate(self.i.entered * self.i.kernel)

    @cached_property
    def U(self) -> Array:
        """The return to S, ∫ α v."""
        return self.v.integrate(self.v.entered * self.v.kernel)

    @cached_property
    def free_functional(self) -> Array:
        """V of Theorem 4.1."""
        N_bar, onset = self.formulas.N_bar, self.formulas.f.onset
        V2 = onset(N_bar) * self.i.weighted(self.i.entered)
        return self._susceptible_part(onset, N_bar) + V2

    @cached_property
    def endemic_functional(self) -> Array:
        """V of Theorem 6.3."""
        formulas, star = self.formulas, self.formulas.endemic
        # A cohort too small for the solver to tell from 0 would make the logarithm infinite.
        entered = np.maximum(self.i.entered, 1e-300)
        V2 = self.i.weighted(tk.volterra(entered, star.incidence)) / formulas.beta_bar
        return self._susceptible_part(lambda S: formulas.f(S, star.J), star.S) + V2

    @cached_property
    def free_rate(self) -> Array:
        """dV/dt as the proof of Theorem 4.1 gives it."""
        formulas = self.formulas
        N_bar, onset, incidence = formulas.N_bar, formulas.f.onset, formulas.f(self.S, self.J)
        infection = (formulas.r0 - 1 + onset(N_bar) / onset(self.S)) * incidence
        return self._susceptible_rate(onset, N_bar) + infection - self.J * onset(N_bar)

    @cached_property
    def endemic_rate(self) -> Array:
        """dV/dt as the proof of Theorem 6.3 gives it."""
        formulas, star = self.formulas, self.formulas.endemic
        at_J_star = formulas.f(self.S, star.J)
        cohorts = tk.volterra(np.maximum(self.i.entered, 1e-300), star.incidence)
        return (
            self._susceptible_rate(lambda S: formulas.f(S, star.J), star.S)
            - star.incidence * tk.volterra(star.incidence / at_J_star)
            + star.incidence * tk.volterra(formulas.f(self.S, self.J) / at_J_star)
            - self.i.integrate(cohorts * self.i.kernel) / formulas.beta_bar
        )

    def _susceptible_rate(self, response: Callable[[Any], Array], star: float) -> Array:
        """The two terms that both derivatives share: turnover of S, and the convexity of G."""
        psi, slope = self.formulas.psi, 1 - response(star) / response(self.S)
        turnover = self.formulas.turnover * (star - self.S) * slope
        if psi == 0:
            return turnover
        S = np.column_stack([self.S, self.v.entered / psi])
        G = potential(response, star, S)
        gaps = G[:, :1] - G[:, 1:] + slope[:, None] * (S[:, 1:] - S[:, :1])
        return turnover + psi * self.v.integrate(gaps * self.v.kernel)

    def _susceptible_part(self, response: Callable[[Any], Array], star: float) -> Array:
        """V₁ + V₃. In both theorems V₃ applies V₁ to the values of S that each cohort records."""
        psi = self.formulas.psi
        if psi == 0:
            return potential(response, star, self.S)
        values = potential(response, star, np.column_stack([self.S, self.v.entered / psi]))
        return values[:, 0] + psi * self.v.weighted(values[:, 1:])


def potential(response: Callable[[Any], Array], star: float, S: Array) -> Array:
    """∫ (1 − response(star)/response(η)) dη, from `star` to each S."""
    x = np.log(np.maximum(S / star, 1e-30))
    # One spline in ln η serves every value, where a quadrature for each would take seconds.
    nodes = 0.02 * np.arange(int(min(x.min(), 0) / 0.02) - 6, int(max(x.max(), 0) / 0.02) + 7)
    slope = 1 - response(star) / response(star * np.exp(nodes))
    slope[np.abs(slope) < 1e-10] = 0.0  # round-off, where the response does not depend on S
    integral = interpolate.CubicSpline(nodes, star * np.exp(nodes) * slope).antiderivative()
    return integral(x) - integral(0.0)
