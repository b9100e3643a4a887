"""Periodic orbits, as fixed points of the simulator over one period: single shooting.

`search` guesses a period from the `history` of a run, and which states an orbit keeps (`support`).
It then solves for a fixed point of the `period_map`, whose populations are vectors on an age
`mesh`. `floquet` gives the multipliers, and `tail_profile` the ages beyond the mesh. The Jacobian
is never formed, as in Sánchez, Net, García-Archilla and Simó, J. Comput. Phys. 201, 2004.
"""
