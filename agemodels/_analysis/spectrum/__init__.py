"""The stability of an equilibrium: its `characteristic` matrix, and the `roots` of that."""
