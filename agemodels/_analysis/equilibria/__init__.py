"""Equilibria, as the environments that reproduce themselves.

1. `supports` lists the sets of states that can be occupied together.
2. `balance` writes the equations for one such set: a trial environment gives a steady state by one
   linear solve, and that state sets an environment. `closed` places people who never leave.
3. `search` finds all solutions of those equations, and `steady` holds one.
4. `listing` puts them together, and says which is the disease-free one.
"""
