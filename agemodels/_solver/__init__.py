"""Simulation: the model as Volterra equations in time, solved by Radau collocation.

The unknowns of a step are the rates of entry to each state, and the environment. `plan` sorts the
states into three kinds. Where age does not matter, a size obeys an ODE. Where the hazards that
change with time ignore age, each age integral is a `convolution` of past entries. All other states
are followed in `cohorts`.

    problem, assembly, arrays   everything about a run that does not depend on its steps
    control                     solves it twice, and tightens until the two passes agree
    march, workspace            one pass, in Python
    steps                       its compiled loop; `user_functions`, `jumps` and `stopping` serve it
    solution, density           what a run reads afterwards
    cycles                      periodic orbits, from repeated runs

See Brunner, Collocation Methods for Volterra Integral and Related Functional Equations, 2004.
"""
