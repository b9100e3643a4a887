"""The flows of a model as rates for whole people: exact runs, and the chance of an outbreak.

`sampling` makes the runs. `assembly` turns a system into arrays, and the compiled loop in `events`
works on them with the help of `people`, `sums` and `series`. `branching` computes the chance of an
outbreak, and needs no compiled code. Both tabulate the rates through `ages`.
"""
