"""What the user writes: flows, forms of rate and groups, with the shared errors and warnings."""
