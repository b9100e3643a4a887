"""Periodic orbits, as fixed points of the simulator over one period. See docs/seasons.md."""
