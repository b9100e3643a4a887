"""The user's incidences and feedbacks, which the compiled loop calls on after each sweep."""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.tolerances import ENDLESS, ROUND_OFF
from agemodels._solver.workspace import Workspace
from agemodels._system.functions import Feedback, UserFunction


class UserFunctions:
    """Turns the pressures that a sweep has summed into the environment. False if it has no work."""

    def __init__(self, work: Workspace) -> None:
        self.work = work
        self.incidences: dict[UserFunction, list[int]] = {}
        feedbacks: dict[Feedback, list[tuple[int, int]]] = {}
        for f, flux in enumerate(work.problem.fluxes):
            if flux.incidence:
                self.incidences.setdefault(flux.incidence, []).append(f)
            if flux.feedback:
                feedbacks.setdefault(flux.feedback.function, []).append((f, flux.feedback.group))
        self.feedbacks = {function: np.array(pairs).T for function, pairs in feedbacks.items()}
        self._negative: list[tuple[Feedback, Array, Array]] = []
        self._step_began = 0.0

    def __bool__(self) -> bool:
        return bool(self.incidences or self.feedbacks)

    def apply(self) -> None:
        """Turn each pressure J into the force of infection f(S, J)/S, and apply the feedbacks."""
        network, stages = self.work.network, len(self.work.rule.integrate)
        fluxes, integrals = network.fluxes, network.integrals["values"][:, 1 : 1 + stages]
        environment = fluxes["environment"][:, :stages]
        for incidence, own in self.incidences.items():
            susceptible = integrals[fluxes["integral"][own]] * fluxes["constant"][own, None]
            susceptible = np.maximum(susceptible, 1 / ENDLESS)
            pressure = np.maximum(environment[own], 0.0)
            if math.isfinite(susceptible.sum() + pressure.sum()):
                environment[own] = incidence(susceptible, pressure) / susceptible
        self._negative.clear()
        sizes = integrals[network.states["integral"]].T
        if self.feedbacks and math.isfinite(sizes.sum()):
            for feedback, (fed, groups) in self.feedbacks.items():
                factors = feedback.raw(sizes)
                if not math.isfinite(factors.sum()):
                    feedback(sizes)  # This raises, and says what is wrong.
                if factors.min() < 0:
                    self._negative.append((feedback, sizes, factors))
                environment[fed] *= factors.T[groups]

    def check_up_to(self, sizes: Array) -> None:
        """`check_accepted`, for a last step that was cut short, and has `sizes` (stage, state)."""
        self._negative = [(feedback, sizes, feedback.raw(sizes)) for feedback in self.feedbacks]
        self.check_accepted()

    def check_accepted(self) -> None:
        """If a step has been accepted since the last check, refuse a negative feedback in it.

        Trial populations may be anything. And a feedback such as 1 − N/K may fall below 0 by as
        much as the error in the sizes explains.
        """
        if self.work.now > self._step_began:
            self._step_began = self.work.now
            for feedback, sizes, factors in self._negative:
                nearby = feedback.raw(sizes * (1 + self.work.step["tolerance"]))
                if (factors + np.abs(nearby - factors) < -2.5 * ROUND_OFF).any():
                    feedback(sizes)
