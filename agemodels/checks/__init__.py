"""Checks of a paper's claims."""
