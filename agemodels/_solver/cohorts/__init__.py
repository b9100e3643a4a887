"""States whose age integrals are not convolutions, followed along their characteristics.

A *family* is a set of states, its *members*, that share one clock. Along a characteristic, their
densities obey a linear ODE,

    du/dt = Σ_ways hazard(t) · shape(a) · (arrivals − departures) u,      a = t − (time of entry).

In a step, `lines` solves it for TERMS times of entry at once, and takes the Legendre moments in
time of every age integral on the way. So one set of characteristics gives all the stages, and a
flux is exactly the number of people whom the characteristics lose.

In Python, `mesh` tabulates the shapes, `family` and `initial` lay a family out, `follower` drives
it through one pass in its `room`, and `tracer` rebuilds its densities. The compiled parts are
`entries`, `cells`, `spans`, `lines`, `members` and `grids`, on the records of `arrays`.
"""
