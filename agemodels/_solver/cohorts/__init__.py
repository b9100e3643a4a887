"""States whose age integrals are not convolutions, followed along their characteristics.

A *clock group* is the states of one clock, its *members*, or of several clocks with the same rates.
Along a characteristic, the line of one time of entry, their densities obey a linear ODE:

    du/dt = Σ_exits hazard(t) · shape(a) · (arrivals − departures) u,      a = t − (time of entry).

The people are stored in *cells*, each a polynomial in the time of entry. One step goes as follows.

1. `spans` divides the ages into stretches that one Radau step can cover.
2. `cells` cuts the cells into *subcells*, across which everything is smooth in this step, and adds
   one for those who enter during it.
3. `subcells` takes each through the spans and the events, on TERMS characteristics at once.
   `members` solves the ODE on one span, with the arithmetic of `grids`. On the way, the Legendre
   moments in time of every age integral are added up.
4. `sweep` turns those moments into the integrals at the stages. So a flux is exactly the number of
   people whom the characteristics lose. The time loop repeats 3 and 4 until the hazards agree.
5. Once the step is accepted, `cells` merges the subcells again.

In Python, `shapes` tabulates the functions of age, `clock_group` lays them out in the records of
`arrays`, `stepper` drives one pass in its `workspace`, and `tracer` rebuilds densities afterwards.
The method is akin to the escalator boxcar train (de Roos, Numer. Methods PDE 4, 1988), with TERMS
moments a cell in place of two.
"""
