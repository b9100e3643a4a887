"""What takes a `build` function: thresholds, elasticities, sweeps and bifurcations."""
