"""R0 and the growth rate when forcing or pulses repeat with a period.

The renewal equations are solved for periodic functions, by Galerkin's method in time.

    averaged     the model as a time-invariant network, whose environment the seasons scale
    grid         one period as a list of nodes
    cohorts      the matrices from the entries to a state, node by node, to its integrals
    shared       the same for states that share a clock
    operators    those of many states, and linear systems made of them
    support, hosts, equations, orbit
                 the disease-free periodic solution
    invasion, monodromy
                 a rare infection on it
"""
