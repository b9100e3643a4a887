"""The checked, flattened model: its rates, curves and kernels, and a population's state."""
