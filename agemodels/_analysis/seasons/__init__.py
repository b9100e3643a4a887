"""R0 and the growth rate when forcing or pulses repeat with a period.

The renewal equations are solved for periodic functions, by Galerkin's method in time.

    averaged     the model as a time-invariant network, whose environment the seasons scale
    grid         one period as a list of nodes
    cohorts      the matrices from the entries to a state, node by node, to its integrals
    operators    those of many states, and of states that share a clock
    hosts, equations, orbit
                 the disease-free periodic solution
    invasion, monodromy
                 a rare infection on it
"""
