"""Stays of `Fixed(0)`: whoever would enter such a state is sent straight to where it leads."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from agemodels._system.fluxes import Flux, Leg
from agemodels._system.rates import FixedRate

_ANY_AGE = 0.7319  # unround, so that it ties with no other deadline


class ZeroStays:
    """The `exits` at age 0, by state. `names` are those of the flows."""

    def __init__(self, fluxes: Sequence[Flux], names: Sequence[str]) -> None:
        self.exits: dict[int, Flux] = {}
        self._names = names
        for flux in (flux for flux in fluxes if flux.rate.end == 0):
            if flux.new_generation:
                raise ValueError(
                    f"{names[flux.flow]} lasts no time, so it cannot start a generation. Mark the "
                    "flow that leads to it with new_generation=True."
                )
            if (other := self.exits.setdefault(flux.source, flux)) is not flux:
                raise ValueError(
                    f"{names[other.flow]} and {names[flux.flow]} both take everyone at age 0. "
                    "Write one Transition with shares instead."
                )

    def follow(
        self, state: int, passed: tuple[int, ...] = ()
    ) -> tuple[dict[int, float], list[Leg]]:
        """Where one entrant to a state comes to rest, in shares, and the moves on the way."""
        flux = self.exits.get(state)
        # At one age, the events that keep it act together, and so only once.
        if flux is None or (flux.keep_age and passed and self.exits[passed[-1]].keep_age):
            return {state: 1.0}, []
        if state in passed:
            raise ValueError(
                f"{self._names[flux.flow]} lasts no time, and leads back to where it starts. Give "
                "one stay on that round a length."
            )
        return self._onward(flux, (*passed, state))

    def _onward(self, flux: Flux, passed: tuple[int, ...]) -> tuple[dict[int, float], list[Leg]]:
        ends: dict[int, float] = defaultdict(float)
        legs = [Leg(flux.source, None, flux.share_into(None))]
        for target, share in flux.targets:
            rests, moves = self.follow(target, passed)
            legs.append(Leg(flux.source, target, share))
            legs += [leg._replace(share=share * leg.share) for leg in moves]
            for end, part in rests.items():
                ends[end] += share * part
        return ends, legs

    def bypassed(self, fluxes: list[Flux], on_clocks: set[int]) -> list[Flux]:
        """The `fluxes`, led past these states. Those who arrive with an age are too old to pass."""
        found = []
        for flux in fluxes:
            if flux.rate.end == 0:
                # The state stays empty. Any deadline keeps it from adding a root, or a trap.
                if flux.source not in on_clocks:
                    deadline = FixedRate(_ANY_AGE, flux.rate.label)
                    found.append(flux._replace(rate=deadline, targets=()))
            elif flux.keep_age or not any(target in self.exits for target, _ in flux.targets):
                found.append(flux)
            else:
                ends, legs = self._onward(flux, ())
                found.append(flux._replace(targets=tuple(ends.items()), legs=tuple(legs)))
        return found
