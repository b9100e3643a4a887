"""R0, equilibria and their stability, without simulation.

Given its *environment*, the forces of infection and the feedback factors, a model is linear: people
move independently (Diekmann, Gyllenberg and Metz, Theor. Popul. Biol. 63, 2003). Every analysis
rests on that.

- `survival` and `age_structure`: what one entrant adds up to over a stay, in a fixed environment.
- `network`: the flows between stays. `environment`: how a population sets the environment.
- `equilibria`: the environments that reproduce themselves.
- `linearisation`: small changes about one state. From it come R0 and the growth rate
  (`generations`), the characteristic roots (`spectrum`), `lyapunov`, and their periodic forms
  (`seasons`). `forcing` takes it at one time of a run, and `generation_interval` writes it as a
  system for the solver.
"""
