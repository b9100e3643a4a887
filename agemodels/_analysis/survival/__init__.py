"""The linear equation u′ = A(a) u, by which a cohort ages in a fixed environment.

u has an entry for each *member* of a clock, and a state that shares no clock is a clock of one
member. `propagators` solves the equation on pieces, `cohort` adds up what an entrant does over its
whole stay, and `transfer` gives the Laplace transforms of the same. `saturation` has the integrals
that are not linear in the density.
"""
