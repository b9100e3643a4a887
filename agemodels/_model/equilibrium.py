"""`Equilibrium`: a steady state, with its age profiles, roots and stability."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from agemodels._analysis import lyapunov, steady
from agemodels._analysis.balance import Balance, unbounded
from agemodels._analysis.laplace import Complex
from agemodels._analysis.linearised import characteristic_matrix
from agemodels._analysis.network import Network
from agemodels._analysis.roots import Spectrum
from agemodels._analysis.stay import ENDLESS
from agemodels._language.errors import AccuracyWarning
from agemodels._language.forms import Array
from agemodels._system.state import Profile, State, as_state

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from agemodels._model.run import Run


class Equilibrium(State):
    """A steady state of a model. It can start a simulation.

    ``eq["S"]`` is a size, and ``eq.density("I", ages)`` an age profile.
    """

    def __init__(self, balance: Balance, forces: Array) -> None:
        network = balance.network
        entries, channels = balance.settle(forces[None])
        self._balance, self._network, self._forces = balance, network, forces
        self._entries, self._channels = entries[0], channels[0]
        super().__init__(network.system, self._entries * self._channels[network.first[:-1]])
        if not (bounded := self._sizes < ENDLESS).all():
            raise unbounded(network, np.flatnonzero(~bounded))

    def eigenvalues(self, n: int = 6) -> Complex:
        """The `n` rightmost characteristic roots, rightmost first: disturbances grow like e^(zt).

        A root appears as often as its multiplicity, and a complex pair as two. Fewer than `n` are
        returned if there are no more on the right of `abscissa`. The argument principle checks
        their number, and an `AccuracyWarning` tells of any that it counts but cannot locate.
        """
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or not 0 < n <= 1000:
            raise ValueError(
                f"n, the number of roots, must be a whole number from 1 to 1000: {n!r}."
            )
        roots = self._spectrum.rightmost(int(n))
        if not roots.size and self.abscissa > -np.inf:
            message = f"no characteristic root was found right of the abscissa, {self.abscissa:.4g}"
            warnings.warn(f"{message}: the longest stays set the pace.", AccuracyWarning, 2)
        return roots

    @property
    def abscissa(self) -> float:
        """The real part left of which no root is sought; -inf if all rates are constant.

        Beyond it the Laplace transform of some kernel diverges, or is lost in round-off.
        """
        return self._spectrum.abscissa

    @cached_property
    def stable(self) -> bool:
        """Whether every root has a negative real part. At R0 = 1 exactly, this is False.

        A closed population has a root at 0, for a change in its size. That one is not counted.
        """
        if np.any(self._deciding(1, near_axis=True).real > -self._resolution):
            return False
        if not self._spectrum.none_hidden:
            raise ValueError("stability is undecided: not all roots could be found. Simulate it.")
        return True

    def plot_spectrum(self, n: int = 12, ax: Axes | None = None) -> Axes:
        """Draw the `n` rightmost roots in the complex plane, with both roots of the last pair."""
        from agemodels._display import stability

        roots = self.eigenvalues(n)
        reach = self.abscissa if len(roots) < n else -np.inf
        if roots.size and roots[-1].imag > 0:
            roots = np.append(roots, roots[-1].conjugate())
        return stability.spectrum(roots, roots[roots.real > self._resolution], reach, ax)

    def lyapunov(self, run: Run) -> Array:
        """A Volterra functional, weighted by reproductive values, at each time of `run`.

        It is 0 at this equilibrium and positive elsewhere. It must fall only for the class of
        models given in docs/analysis.md, which leaves out any return from infection to
        susceptibility. It is infinite while ages that matter are empty in the run but not here.
        """
        theirs, ours = getattr(run, "_system", None), self._system
        if theirs is None or not hasattr(run, "t"):
            raise TypeError(f"run must be the result of model.simulate, not {type(run).__name__}.")
        if (theirs.compartments, theirs.groups.labels) != (ours.compartments, ours.groups.labels):
            raise ValueError("run comes from a model with other compartments or groups.")
        values = lyapunov.along(self, run)
        if np.isinf(values[run.t > 0]).any():
            warnings.warn(
                f"the functional is infinite up to t = {run.t[np.isinf(values)][-1]:g}, because "
                "the run has nobody at ages where this equilibrium has people. Start it from "
                "positive densities, such as a multiple of eq.density.",
                AccuracyWarning,
                stacklevel=2,
            )
        return values

    @cached_property
    def _spectrum(self) -> Spectrum:
        matrix = characteristic_matrix(self._network, self._forces, self._entries, self._channels)
        return Spectrum(matrix, *self._network.rates)

    @property
    def _resolution(self) -> float:
        """A real part smaller than this cannot be told from 0."""
        slow, fast = self._network.rates
        return min(1e-11 * slow + 1e-14 * fast, 1e-4 * slow)

    def _deciding(self, n: int, near_axis: bool = False) -> Complex:
        """The rightmost roots, without those at 0 that come from a conservation law."""
        conserved, slow = self._balance.conserved, self._network.rates[0]
        roots = self._spectrum.rightmost(n + conserved, -0.0137 * slow if near_axis else -np.inf)
        nearest = np.argsort(np.abs(roots))[:conserved]
        return np.delete(roots, nearest[np.abs(roots[nearest]) < 1e3 * self._resolution])[:n]

    @property
    def _infected(self) -> float:
        return float(self._sizes[self._network.infected].sum())

    def _profile(self, state: int) -> Profile:
        forces = self._forces[self._network.risks[state]]
        return self._network.stay(state).profile(forces, self._entries[state])


def people_in(network: Network, at: Any) -> Array | None:
    """The size of each state in `at`."""
    return None if at is None else as_state(network.system, at, "at")._sizes


def disease_free(network: Network, at: Any) -> Equilibrium:
    """The equilibrium without infection."""
    if at is None and not network.infections and not network.inflow.any():
        at = {}  # a population that only renews itself: its trivial state is extinction
    return Equilibrium(*steady.settle_without_disease(network, people_in(network, at))[:2])


def endemic(network: Network, at: Any) -> list[Equilibrium]:
    """All equilibria with infection, by rising prevalence."""
    found = [
        Equilibrium(balance, balance.forces_at(logs[None])[0])
        for balance in steady.patterns(network, people_in(network, at))
        for logs in steady.solutions(balance)
    ]
    return sorted((eq for eq in found if eq._infected > 0), key=lambda eq: eq._infected)
