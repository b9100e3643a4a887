"""`Equilibrium`: a steady state, with its age profiles, roots and stability."""

from __future__ import annotations

import warnings
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from agemodels._analysis import lyapunov
from agemodels._analysis.equilibria.listing import require_bounded
from agemodels._analysis.equilibria.steady import SteadyState
from agemodels._language.errors import AccuracyWarning, warn_of_accuracy
from agemodels._language.forms import Array
from agemodels._numerics.filon import Complex
from agemodels._numerics.progress import showing_progress
from agemodels._system.state import Profile, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from agemodels._model.run import Run


class Equilibrium(State):
    """A steady state of a model. It can start a simulation.

    ``eq["S"]`` is a size, and ``eq.density("I", ages)`` an age profile.
    """

    def __init__(self, steady: SteadyState) -> None:
        require_bounded(steady)
        super().__init__(steady.network.system, steady.sizes)
        self._steady = steady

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
        with showing_progress("eigenvalues"):
            roots = self._steady.roots(int(n))
        if not roots.size and self.abscissa > -np.inf and self._steady.spectrum.all_found:
            message = f"no characteristic root was found right of the abscissa, {self.abscissa:.4g}"
            warnings.warn(f"{message}: the longest stays set the pace.", AccuracyWarning, 2)
        return roots

    @property
    def abscissa(self) -> float:
        """The real part left of which no root is sought; -inf if all rates are constant.

        Beyond it the Laplace transform of some kernel diverges, or is lost in round-off.
        """
        return self._steady.spectrum.abscissa

    @cached_property
    def stable(self) -> bool:
        """Whether every root has a negative real part. At R0 = 1 exactly, this is False.

        A closed population has a root at 0, for a change in its size. That one is not counted.
        """
        with showing_progress("stable"):
            roots = self._steady.deciding(1, near_axis=True)
        if np.any(roots.real > -self._steady.resolution):
            return False
        if not self._steady.spectrum.none_hidden:
            raise ValueError("stability is undecided: not all roots could be found. Simulate it.")
        return True

    def plot_spectrum(self, n: int = 12, ax: Axes | None = None) -> Axes:
        """Draw the `n` rightmost roots in the complex plane, with both roots of the last pair."""
        from agemodels._display import stability

        roots = self.eigenvalues(n)
        reach = self.abscissa if len(roots) < n else -np.inf
        if roots.size and roots[-1].imag > 0:
            roots = np.append(roots, roots[-1].conjugate())
        return stability.spectrum(roots, roots[roots.real > self._steady.resolution], reach, ax)

    def lyapunov(self, run: Run) -> Array:
        """A Volterra functional, weighted by reproductive values, at each time of `run`.

        It is 0 at this equilibrium and positive elsewhere. It must fall only for the class of
        models given in docs/analysis.md, which leaves out any return from infection to
        susceptibility. It is infinite while ages that matter are empty in the run but not here. A
        model with a feedback or a kept clock, or whose population renews itself, is refused.
        """
        theirs, ours = getattr(run, "_system", None), self._system
        if theirs is None or not hasattr(run, "t"):
            raise TypeError(f"run must be the result of model.simulate, not {type(run).__name__}.")
        if (theirs.compartments, theirs.groups.labels) != (ours.compartments, ours.groups.labels):
            raise ValueError("run comes from a model with other compartments or groups.")
        values = lyapunov.along(self._steady, _trajectory_of(run))
        if np.isinf(values[run.t > 0]).any():
            warn_of_accuracy(
                f"the functional is infinite up to t = {run.t[np.isinf(values)][-1]:g}, because "
                "the run has nobody at ages where this equilibrium has people. Start it from "
                "positive densities, such as a multiple of eq.density."
            )
        return values

    def _profile(self, state: int) -> Profile:
        return self._steady.profile(state)


def _trajectory_of(run: Run) -> lyapunov.Trajectory:
    from agemodels._solver.density import Characteristics

    @cache
    def characteristics(state: int) -> Characteristics:
        return Characteristics(run._solution, state)

    def density(state: int, k: int, ages: Array) -> Array:
        return characteristics(state).density(np.full(len(ages), run.t[k]), ages)

    def cohorts(state: int, k: int) -> Array:
        return (
            run._state_at(k)._profile(state) if characteristics(state).has_cohorts else Profile()
        ).cohorts

    steps = run._solution.edges
    return lyapunov.Trajectory(
        run.t, run._sizes, steps, density, cohorts, lambda s: characteristics(s).initial
    )
