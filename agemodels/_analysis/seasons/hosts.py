"""The population without infection: which of its states follow the seasons, and what they set.

States that no season reaches are at an equilibrium, which the averaged model has exactly. For the
others, the *varying* states, it gives a first guess and no more: they may live where it lets them
die out, or the reverse.
"""

from __future__ import annotations

from agemodels._analysis import equilibria
from agemodels._analysis.balance import NoDiseaseFreeState
from agemodels._analysis.seasons.averaged import AveragedModel
from agemodels._analysis.seasons.support import HostGraph, Support
from agemodels._analysis.steady import Steady
from agemodels._language.forms import Array


class Hosts:
    """The population without infection. `people` (state,) are those of a closed one.

    Attributes
    ----------
    steady : Steady or None
        The equilibrium of the averaged model, if it has just one.
    varying : (state,)
        The states that are solved for.
    """

    def __init__(self, model: AveragedModel, people: Array | None) -> None:
        self.model, self.network = model, model.network
        self.steady: Steady | None = None
        fault = None
        try:
            self.steady = equilibria.disease_free(model.network, people)
        except NoDiseaseFreeState as error:
            fault = error
        # The search has shown what the feedbacks read, so the graph comes after it.
        self.graph = graph = HostGraph(model, people)
        self.varying = graph.relevant & graph.seasonal
        if fault:
            if not self.varying.any() or graph.relevant[list(self.network.clock_of)].any():
                raise fault
            self.varying = graph.relevant
        elif self.steady:
            equilibria.require_bounded(self.steady, graph.read & ~self.varying)

    def dials(self, amounts: Array) -> Array:
        """(node, dial): those that the `amounts` (node, channel) set, before the seasons act."""
        network, environment = self.network, self.network.environment
        amounts = amounts.clip(0)
        factors = environment.trial_factors(amounts[:, network.first[:-1]])
        return environment.dials(amounts, self.readings(amounts), factors)

    def readings(self, amounts: Array) -> Array:
        """(node, reading). Those that saturate are of states that do not vary."""
        environment = self.network.environment
        readings = amounts[:, environment.read_channel]
        if self.steady:
            readings[:, environment.saturated] = self.steady.readings[environment.saturated]
        return readings

    def support(self, dials: Array, amounts: Array) -> Support:
        """That of the graph, and the sets in which an `Inflow` just replaces those who leave."""
        support = self.graph.support(self.varying, dials, amounts)
        for part, total in self.steady.balance.replaced if self.steady else ():
            if (states := support.states[part[support.states]]).size:
                support.closed.append((states, total))
        return support


def no_solution(reason: str) -> NoDiseaseFreeState:
    """The error for hosts who have no periodic solution."""
    return NoDiseaseFreeState(
        f"no disease-free periodic solution was found: {reason}. Name the population with at=, or "
        "simulate the model."
    )
