"""The population without infection: which of its states follow the seasons, and what they set.

States that no season reaches are at an equilibrium, which the averaged model has exactly. For the
others, the *varying* states, it gives a first guess and no more: they may live where it lets them
die out, or the reverse.
"""

from __future__ import annotations

from agemodels._analysis.equilibria import listing
from agemodels._analysis.equilibria.listing import NoDiseaseFreeState
from agemodels._analysis.equilibria.steady import SteadyState
from agemodels._analysis.seasons.averaged import AveragedModel
from agemodels._analysis.seasons.support import HostGraph, HostSupport
from agemodels._language.forms import Array
from agemodels._system.state import State


class Hosts:
    """The population without infection. `population` is the people of a closed one.

    Attributes
    ----------
    steady : SteadyState or None
        The equilibrium of the averaged model, if it has just one.
    varying : (state,)
        The states that are solved for.
    """

    def __init__(self, model: AveragedModel, population: State | None) -> None:
        self.model, self.network = model, model.network
        self.steady: SteadyState | None = None
        fault = None
        try:
            self.steady = listing.disease_free(model.network, population)
        except NoDiseaseFreeState as error:
            fault = error
        # The search has shown what the feedbacks read, so the graph comes after it.
        self.graph = graph = HostGraph(model, population)
        self.varying = graph.relevant & graph.seasonal
        if fault:
            if not self.varying.any() or graph.relevant[self.network.on_shared].any():
                raise fault
            self.varying = graph.relevant
        elif self.steady:
            self.varying &= graph.seasonal_for_good(self.steady.sizes > 0)
            # The seasons must not decide how many of the given people settle in the others.
            settled = self.steady.balance.placed.kept & graph.relevant & ~self.varying
            if (settled & graph.seasonal).any():
                graph.closed_classes(self.steady.environment, settled & graph.seasonal)
            listing.require_bounded(self.steady, graph.read & ~self.varying)

    def environment(self, integrals: Array) -> Array:
        """(node, component): what the `integrals` (node, kernel) set, before the seasons act."""
        network, coupling = self.network, self.network.coupling
        integrals = integrals.clip(0)
        factors = coupling.factors(integrals[:, network.size_kernel], lenient=True)
        return coupling.environment(integrals, self.infectiousness(integrals), factors)

    def infectiousness(self, integrals: Array) -> Array:
        """(node, infectivity). Those that saturate are of states that do not vary."""
        coupling = self.network.coupling
        infectiousness = integrals[:, coupling.infecting_kernel]
        if self.steady and (saturated := list(coupling.saturated)):
            infectiousness[:, saturated] = self.steady.infectiousness[saturated]
        return infectiousness

    def support(self, environment: Array, integrals: Array) -> HostSupport:
        """That of the graph, and the sets in which an `Inflow` just replaces those who leave."""
        support = self.graph.support(self.varying, environment, integrals)
        for part, total in self.steady.balance.replaced if self.steady else ():
            people = part & self.network.system.holds_people
            if (states := support.states[people[support.states]]).size:
                support.closed.append((states, total))
        return support


def no_solution(reason: str) -> NoDiseaseFreeState:
    """The error for hosts who have no periodic solution."""
    return NoDiseaseFreeState(
        f"no disease-free periodic solution was found: {reason}. Name the population with at=, or "
        "simulate the model."
    )
