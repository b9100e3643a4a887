"""`Total` and `Memory`, written as states that hold no people, so that a feedback reads a size.

An *algebraic state* has no inertia: its size is its inflow over its exit rate, at every moment.
A *reading* is a flux that takes nothing from its source, as a production does.

    Total     readings at the rates q(a) feed an algebraic state with exit rate 1.
    Memory    a reading X/T feeds a *delay line*, a state whose stay has the distribution k and
              the mean T. What leaves it, ∫ k(s) X(t − s) ds / T, feeds an algebraic state with
              exit rate 1/T.

The factor 1/T gives the line the magnitude of X in any unit of time. Without a delay, the line is
a second algebraic state.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

from agemodels._language.errors import unknown_name
from agemodels._language.flows import Flow, Memory, Total
from agemodels._language.forms import is_number
from agemodels._system.fluxes import UNIT, Flux
from agemodels._system.rates import FixedRate, Rate, WaitingTime, as_rate


def declared_quantities(
    compartments: Sequence[str], flows: Sequence[Flow]
) -> dict[str, Memory | Total]:
    """The quantities by name, each after the one that it remembers."""
    found: dict[str, Memory | Total] = {}
    for flow in flows:
        if not isinstance(flow, Memory | Total):
            continue
        title = f"{type(flow).__name__}({flow.name!r})"
        if not isinstance(flow.name, str) or not flow.name.strip():
            raise TypeError(f"the name of {title} must be text.")
        if flow.name in compartments or flow.name in found:
            owner = "another Memory or Total" if flow.name in found else "a compartment"
            raise ValueError(f"{title} has the name of {owner}. Give it a name of its own.")
        found[flow.name] = flow
    known = [*compartments, *found]
    sources = {name: flow.of for name, flow in found.items() if isinstance(flow, Memory)}
    for name, source in sources.items():
        if not isinstance(source, str) or source not in known:
            raise ValueError(f"Memory({name!r}): {unknown_name('compartment', source, known)}")
    needs = {name: [sources[name]] if name in sources else [] for name in found}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as fault:
        first, *others = fault.args[1][:-1]
        through = f", through {', '.join(map(repr, others))}" if others else ""
        raise ValueError(
            f"Memory({first!r}) remembers itself{through}. Give it a compartment or a Total."
        ) from None
    return {name: found[name] for name in order if name in found}


def total_fluxes(index: int, output: int, weights: dict[int, Rate]) -> list[Flux]:
    """Those of a `Total` in one group, given the weight of each state."""
    into = ((output, 1.0),)
    readings = [Flux("reading", index, state, into, rate) for state, rate in weights.items()]
    return [*readings, Flux("transition", index, output, (), UNIT)]


def memory_fluxes(index: int, source: int, line: int, output: int, delay: Rate) -> list[Flux]:
    """Those of a `Memory` in one group."""
    mean = float(delay.distribution.mean()) if isinstance(delay, WaitingTime) else delay.end
    if not mean < math.inf:
        raise ValueError(f"{delay.label} has no finite mean. Truncate it.")
    pace = Rate(1 / mean, delay.label) if mean else UNIT
    return [
        Flux("reading", index, source, ((line, 1.0),), pace),
        Flux("transition", index, line, ((output, 1.0),), delay if mean else UNIT),
        Flux("transition", index, output, (), pace),
    ]


def as_delay(value: Any, label: str) -> Rate:
    """Check the delay of a `Memory`. Elsewhere a number is a rate, so only 0 is clear."""
    if is_number(value) and value == 0:
        return FixedRate(0.0, label)
    delay = None if is_number(value) else as_rate(value, label, waiting_time=True)
    if not isinstance(delay, FixedRate | WaitingTime):
        raise TypeError(
            f"{label} is {value!r}. Give a finite am.Fixed(7) for the size 7 units of time ago, "
            "or a distribution such as stats.expon(scale=7) for a memory that fades."
        )
    return delay
