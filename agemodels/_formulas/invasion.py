"""The disease-free state, and the next-generation matrix there.

Without infection the steady equations are linear. So are those of the first cases, with new
generations F and other moves V at λ = 0, and the matrix is F V⁻¹ among the states in which a
generation starts (Diekmann, Heesterbeek and Roberts, J. R. Soc. Interface 7, 2010).
"""

from __future__ import annotations

import sympy
from sympy import Expr, Matrix, Symbol

from agemodels._formulas import algebra
from agemodels._formulas.balance import Integrals, SymbolicBalance, coefficients
from agemodels._formulas.declaration import Declaration, not_covered
from agemodels._numerics.graphs import descendants


class DiseaseFree:
    """The state without infection.

    Attributes
    ----------
    balance : Balance
    given : list of Symbol
        The unknowns that no equation settles, because those people neither die nor are born.
    solution : {Symbol: expression}
        Every other symbol of the state, in the rates and those `given`.
    """

    def __init__(self, declaration: Declaration, integrals: Integrals) -> None:
        self._declaration, system = declaration, declaration.system
        self._rates = [rate.symbol for rate in declaration.rates.values()]
        self._plain = [term for term in declaration.terms.values() if not term.transmission]
        self._edges = {(t.flux.source, target) for t in self._plain for target in t.shares}
        anchors = self._closed_populations()
        occupied = descendants([-1, *anchors], self._edges) - {-1}
        self._refuse_unless_healthy(occupied)
        self._empty = set(range(system.size)) - occupied
        self.balance = balance = SymbolicBalance(declaration, integrals, "0", self._empty)
        self.given = [balance.unknowns[state] for state in anchors]

        states = sorted(occupied - set(anchors))
        unknowns = [balance.unknowns[state] for state in states]
        arrivals = list(map(balance.arrivals, states))
        inflows = Matrix(len(states), 1, arrivals).xreplace(dict.fromkeys(unknowns, sympy.S.Zero))
        gains = coefficients([a - b for a, b in zip(arrivals, inflows, strict=True)], unknowns)
        losses = coefficients(list(map(balance.departures, states)), unknowns)
        found = self._solve(losses, gains, inflows, "without infection, the population")
        self.solution: dict[Symbol, Expr] = dict(zip(unknowns, found, strict=True))
        for symbol, definition in balance.environment().items():
            self.solution[symbol] = definition.xreplace(self.solution)

    def _closed_populations(self) -> list[int]:
        """One state of each set that nobody enters from outside or leaves, unless infected."""
        declaration, edges = self._declaration, self._edges
        fed, infected = descendants([-1], edges), set(declaration.roles.infected)
        hosts = {flux.source for flux in declaration.system.infections}
        anchors: list[int] = []
        for state in sorted(set(range(declaration.system.size)) - fed - infected):
            reached = descendants([state], edges)
            fluxes = [term.flux for term in self._plain if term.flux.source in reached]
            for births in (flux for flux in fluxes if flux.is_production and state in hosts):
                if state in descendants([target for target, _ in births.targets], edges):
                    name = declaration.system.names[births.flow]
                    raise not_covered(f"hosts who last by {name}, without an Inflow")
            is_closed = all(state in descendants([other], edges) for other in reached)
            is_closed &= not any(flux.share_into(None) or flux.is_production for flux in fluxes)
            # In a population with births, such a set only counts those who have left it.
            matters = fed == {-1} or reached & hosts
            if is_closed and matters and reached.isdisjoint(anchors):
                if state in declaration.aged and not fluxes:
                    name = declaration.system.describe(state)
                    raise not_covered(f"{name}, which has rates by age and no way out")
                anchors.append(min(reached, key=lambda k: (k in declaration.aged, k)))
        return anchors

    def _refuse_unless_healthy(self, occupied: set[int]) -> None:
        system, infected = self._declaration.system, self._declaration.roles.infected
        if not occupied and any(flux.source not in infected for flux in system.infections):
            raise ValueError(
                "this model has no disease-free state: it has no Inflow, and its healthy people "
                "die out or fall ill without infection."
            )
        if cases := occupied.intersection(infected):
            names = system.compartments_of(sorted(cases))
            raise ValueError(
                f"this model has no disease-free state: people reach {names} without infection."
            )
        for term in self._declaration.terms.values():
            if (transmission := term.transmission) is None:
                continue
            name = system.names[term.flux.flow]
            if term.flux.source in occupied and any(s in occupied for s, _ in transmission.by):
                raise not_covered(f"{name}, which goes on among the healthy")
            if transmission.among and occupied.isdisjoint(transmission.among):
                raise not_covered(f"among= of {name}, which holds nobody without infection")

    def next_generation(self) -> tuple[list[int], Matrix]:
        """The states in which a generation starts and the matrix, in the symbols of the state."""
        balance, roles = self.balance, self._declaration.roles
        roles.require_generations()
        states = sorted(self._empty)
        changes = [balance.changes[state] for state in states]
        losses, onward, new = (
            coefficients(rows, changes).xreplace({self._declaration.lam: sympy.S.Zero})
            for rows in (
                list(map(balance.loss, states)),
                [balance.gain(state, is_new=False) for state in states],
                [balance.gain(state, is_new=True) for state in states],
            )
        )
        # An infection by the healthy can close a loop that the flow diagram does not show.
        followed = [
            k
            for block in algebra.blocks(onward + new)
            if not new[block, block].is_zero_matrix
            or any(states[k] in roles.infected for k in block)
            for k in block
        ]
        followed.sort()
        types = [i for i, k in enumerate(followed) if states[k] in roles.births]
        losses, onward, new = (matrix[followed, followed] for matrix in (losses, onward, new))
        entrants = sympy.eye(len(followed))[:, types]
        lifetimes = self._solve(losses, onward, entrants, "a case never ends, so its course")
        return [states[followed[i]] for i in types], new[types, :] * lifetimes

    def _solve(self, losses: Matrix, gains: Matrix, inflows: Matrix, subject: str) -> Matrix:
        found = algebra.solve(losses, gains, inflows, self._rates)
        if found.has(sympy.zoo, sympy.nan):
            raise ValueError(f"{subject} has no steady state: some compartment has no way out.")
        return found
