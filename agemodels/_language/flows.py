"""The kinds of flow from which a model is written. They hold what the user gave, as is."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

Destination = str | Mapping[Any, Any] | None


def _snapshot(value: Any) -> Any:
    """Copy containers, so that a later change to the caller's list cannot change a model."""
    if isinstance(value, float | str) or value is None:
        return value
    if isinstance(value, list | tuple):
        return tuple(_snapshot(item) for item in value)
    if isinstance(value, Mapping):
        return {key: _snapshot(item) for key, item in value.items()}
    return value.copy() if hasattr(value, "ndim") and hasattr(value, "copy") else value


@dataclass(frozen=True, eq=False)
class Flow:
    """What all flows share.

    Parameters
    ----------
    forcing : function of time, optional
        Multiplies the flow.
    feedback : function of the sizes, optional
        Multiplies the flow. It receives a mapping `n`, in which ``n["I"]`` is the current size of
        I. With groups that is an array, and the result is one number or one a group.
    label : str, optional
        The flow's symbol in the diagram, in LaTeX. One Greek letter serves in the equations too.
    """

    forcing: Any = field(default=None, kw_only=True)
    feedback: Any = field(default=None, kw_only=True)
    label: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        vars(self).update({name: _snapshot(value) for name, value in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Inflow(Flow):
    """Recruitment from outside.

    Parameters
    ----------
    to : str or {name: share}
    rate : float
        People per unit of time.
    forcing, feedback, label : optional
        As for every flow.
    """

    to: Destination
    rate: Any


@dataclass(frozen=True, eq=False)
class Death(Flow):
    """Loss from the model.

    Parameters
    ----------
    rate : rate or waiting time
        Per person, by the age in each compartment.
    of : str or sequence of str, optional
        The compartments that suffer it. The default is all.
    forcing, feedback, label : optional
        As for every flow.
    """

    rate: Any
    of: str | Sequence[str] | None = None


@dataclass(frozen=True, eq=False)
class Transition(Flow):
    """A move out of `source`, which competes with the other exits as a hazard.

    Parameters
    ----------
    source : str
    to : str, None or {name: share}
        None leaves the model. Shares sum to 1.
    rate : rate or waiting time
    new_generation : bool
        Count each arrival as a new case in R0.
    keep_age : bool
        People arrive with the age that they had, and not at age 0. A waiting time is then read
        as a hazard at that age.
    forcing, feedback, label : optional
        As for every flow. The first two multiply the hazard.
    """

    source: str
    to: Destination
    rate: Any
    new_generation: bool = False
    keep_age: bool = field(default=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class Production(Flow):
    """Births or shedding: adds to `to` and takes nothing from `source`.

    Parameters
    ----------
    source : str
    to : str or {name: share}
    rate : rate
        Per member of `source`, by that member's age.
    new_generation : bool
        Count each arrival as a new case in R0.
    forcing, feedback, label : optional
        As for every flow.
    """

    source: str
    to: Destination
    rate: Any
    new_generation: bool = False


@dataclass(frozen=True, eq=False)
class Infection(Flow):
    """Transmission: the flow ``incidence(S, J)`` from `source` to `to`.

    The pressure is J = Σ_c ∫ by[c](a) g(u_c(t, a)) da, and S = ∫ susceptibility(a) u(t, a) da.

    Parameters
    ----------
    source : str
    to : str, None or {name: share}
        None leaves the model, as a virus does that is absorbed.
    by : {name: rate}
        Infectivity by the age in each infectious compartment. With groups, a sequence gives one
        rate for each infecting group, and a matrix gives β_kj(a), from group j to group k.
    incidence : function (S, J), optional
        The default is S·J.
    saturation : function, optional
        g, applied to the density. The default is the identity.
    susceptibility : rate
        By the age in `source`.
    contact : matrix, optional
        ``contact[k][j]`` is the rate at which one person in group k meets people of group j.
        Without it, and without a matrix in `by`, groups do not mix.
    among : sequence of str, optional
        Divide each group's pressure by its current size in these compartments.
    bands : sequence of float, optional
        Makes `contact` a matrix between bands of age, as surveys give it. These are the ages at
        which the bands start, or all their edges. `among` and `incidence` then act band by band,
        and groups mix only through a matrix in `by`.
    keep_age : bool
        People arrive with the age that they had, and not at age 0.
    forcing, feedback, label : optional
        As for every flow.
    """

    source: str
    to: Destination
    by: Mapping[str, Any]
    incidence: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None
    saturation: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None
    susceptibility: Any = 1
    contact: Any = None
    among: str | Sequence[str] | None = None
    bands: Any = field(default=None, kw_only=True)
    keep_age: bool = field(default=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class Move(Flow):
    """Travel between groups. People keep their compartment and their age.

    Parameters
    ----------
    rates : matrix
        ``rates[k][j]`` is the rate at which one person in group j moves to group k: a number or a
        function of age. The diagonal must be 0.
    of : str or sequence of str, optional
        The compartments that travel. The default is all.
    forcing, feedback, label : optional
        As for every flow. An entry for a group applies to those who leave it.
    """

    rates: Any
    of: str | Sequence[str] | None = None


@dataclass(frozen=True, eq=False)
class Pulse(Flow):
    """A share of `source` moves in an instant, at set times on the clock that forcing sees.

    An output at the time of a pulse gives the state just before it. Pulses at the same time act in
    the order in which they are listed.

    Parameters
    ----------
    source : str or None
        From None, people are imported, and arrive at age 0.
    to : str, None or {name: share}
    share : float
        From 0 to 1, the same at every age. From None, it is the number of people.
    every : float, optional
        The pulses come at `every`, twice that, and so on.
    at : float or sequence of float, optional
        The times of the pulses, in place of `every`.
    keep_age : bool
        People arrive with the age that they had, and not at age 0.
    forcing, feedback, label : optional
        As for every flow. The first two multiply the share.
    """

    source: str | None
    to: Destination
    share: Any
    every: float | None = field(default=None, kw_only=True)
    at: Any = field(default=None, kw_only=True)
    keep_age: bool = field(default=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class Total(Flow):
    """Names the sum over compartments of ∫ weight(a) u(t, a) da, for a feedback to read.

    It holds no people. With groups, it has one entry for each.

    Parameters
    ----------
    name : str
    weights : {name: rate}
        By the age in each compartment.
    """

    name: str
    weights: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Memory(Flow):
    """Names the past of a size X, ∫ k(s) X(t − s) ds, for a feedback to read.

    It holds no people. With groups, it has one entry for each. Before time 0, X is constant at
    its initial value, unless the run carries on from another.

    Parameters
    ----------
    name : str
    of : str
        X: a compartment, a `Total` or another `Memory`.
    delay : Fixed or distribution
        k. ``Fixed(7)`` gives X(t − 7), and ``Fixed(0)`` X itself.
    """

    name: str
    of: str
    delay: Any
