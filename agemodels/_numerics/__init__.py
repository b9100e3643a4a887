"""Mathematics that knows nothing of epidemics: polynomials, graphs, matrices, compilation."""
