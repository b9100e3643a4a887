"""Warnings about models that are valid, but probably not what their author meant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from agemodels._language.errors import warn_of_input
from agemodels._language.flows import Death, Flow, Infection
from agemodels._language.forms import Table
from agemodels._system.clocks import clocks

if TYPE_CHECKING:
    from agemodels._system.fluxes import Flux
    from agemodels._system.rates import Rate
    from agemodels._system.system import System


def warn_of_doubts(system: System, flows: Sequence[Flow]) -> None:
    """Give at most one warning of each kind."""
    deaths = [
        flux
        for flux in system.fluxes
        if flux.rate.constant is None and isinstance(flows[flux.flow], Death)
    ]
    for doubt in (
        _immortals(system, flows, deaths),
        _restarted_life_table(system, deaths),
        _restarted_bands(system, flows),
        _endless_distribution(system),
    ):
        if doubt:
            warn_of_input(doubt)


def _form(rate: Rate) -> Any:
    """What the user gave for a rate."""
    return getattr(rate, "function", None)


def _immortals(system: System, flows: Sequence[Flow], deaths: list[Flux]) -> str | None:
    """A life table that ends, where nothing else takes the survivors."""
    for death in deaths:
        is_life_table = (
            isinstance(_form(death.rate), Table) or vars(flows[death.flow])["of"] is None
        )
        if not is_life_table or death.rate.tail is None or not death.rate.tail[0]:
            continue
        exits = (system.fluxes[f] for f in system.leaving[death.source])
        tails = [f.rate.tail for f in exits if f.kind == "transition" and not f.keep_age]
        if all(tail is not None and tail[1] == 0 for tail in tails):
            age = f"{death.rate.tail[0]:g}"
            return (
                f"{death.rate.label} is 0 from age {age} on, so nobody in "
                f"{system.describe(death.source)} dies after that. Leave its last band open, as in "
                f"85+, or add am.Death(am.Fixed({age}))."
            )
    return None


def _restarted_life_table(system: System, deaths: list[Flux]) -> str | None:
    """One file's death rates on both sides of a move that sets the age back to 0."""
    files: dict[int, set[str]] = {}
    for death in deaths:
        if file := getattr(_form(death.rate), "_source", None):
            files.setdefault(death.source, set()).add(file)
    for flux in system.fluxes + system.pulses if files else ():
        if flux.kind == "production" or flux.keep_age:
            continue
        for target, _ in flux.targets:
            if shared := files.get(flux.source, set()) & files.get(target, set()):
                return (
                    f"{system.names[flux.flow]} sets people's age back to 0, so they meet the "
                    f"death rates of {min(shared)} from the start again. If those go by the age "
                    "of the host, pass keep_age=True to each move. If they go by the time in a "
                    "compartment, say so with a copy: am.Table(t.ages, t.values, steps=t.steps)."
                )
    return None


def _restarted_bands(system: System, flows: Sequence[Flow]) -> str | None:
    """Bands of age that are read on two clocks, one of which is entered from the other."""
    for name, flow in zip(system.names, flows, strict=True):
        if not isinstance(flow, Infection) or flow.bands is None:
            continue
        among = [flow.among] if isinstance(flow.among, str) else flow.among
        read = [flow.source, *flow.by, *(() if among is None else among)]
        banded = {state for compartment in read for state in system.states(compartment)}
        clock_of = {state: clock[0] for clock in clocks(system) for state in clock}
        for flux in system.fluxes + system.pulses:
            moves = flux.kind != "production" and flux.source in banded
            for target in (target for target, _ in flux.targets if moves and target in banded):
                if clock_of.get(target, target) != clock_of.get(flux.source, flux.source):
                    return (
                        f"{system.names[flux.flow]} sets people's age back to 0, so the bands of "
                        f"{name} count them in {system.describe(target)} as newborn. If the bands "
                        "go by the age of the host, pass keep_age=True to each move."
                    )
    return None


def _endless_distribution(system: System) -> str | None:
    """Daily chances as an infectivity. `Table.read` has its own warning, and its own remedy."""
    for reading in system.readings:
        table = _form(reading.weight)
        if not isinstance(table, Table) or table._source or len(table.values) < 3:
            continue
        daily = table.ages[-1] - table.ages[0] == len(table.ages) - 1
        if daily and table.values[-1] and abs(sum(table.values) - 1) < 0.005:
            return (
                f"the values of {reading.weight.label} sum to 1, as a distribution's do, but the "
                f"last continues after age {table.ages[-1]:g}. Begin and end the Table with a 0."
            )
    return None
