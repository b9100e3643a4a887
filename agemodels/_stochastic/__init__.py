"""The flows of a model as rates for whole people: exact runs, and the chance of an outbreak.

`sampling` makes the runs. `assembly` turns a system into arrays, and the compiled loop in `events`
works on them with the help of `people`, `sums`, `series` and `bounds`. `branching` computes the
chance of an outbreak on a `mesh`, with no compiled code. Both tabulate the rates through `ages`.
"""
