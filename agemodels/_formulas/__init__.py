"""A model's R0, equilibria and characteristic equations, in symbols. This layer imports SymPy.

`declaration` restates the flows in symbols, `balance` derives the equations of a steady state and
of a disturbance, and `algebra` solves those. `values` turns a formula back into a number, and
`typeset` shows the results, which `formulas` holds.
"""
