"""The checked model, which the solver, the analyses and the display all read.

`flatten` turns the user's flows into `fluxes`, `validation` checks them together, and `system`
holds the result, sorted by the part that each flux plays (`structure`). `infected` says which
states carry the disease. `rates` and `functions` wrap what the user wrote, `tables` and `kernels`
tabulate it, and `state` is a population at one moment, which `starting` makes from what the user
gave. `quantities` writes a `Memory` or a `Total` as fluxes, and `zero_stays` removes a `Fixed(0)`.
"""
