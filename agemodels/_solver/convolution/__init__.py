"""States whose age integrals are convolutions of past entries: y(t) = ∫ K(a) b(t − a) da.

In Python, `blocks` gathers the states that share their kernels K, and `tables` lays those out. In
compiled code, `history` evaluates the convolutions in a step, `lookup` reads the kernels for it,
and `cells` stores the past entries b.
"""
