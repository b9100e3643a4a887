"""R0 and the growth rate when forcing or pulses repeat with a period.

`year` turns the model into a network whose dials the seasons scale, and `calendar` cuts one period
into nodes. `cohorts` gives the matrices that take the entries to a state, node by node, to its
amounts, and `shared` those of a shared clock. From these, `hosts` finds the disease-free periodic
solution, and `invasion` follows a rare infection on it with the sweeps of `monodromy`.
"""
