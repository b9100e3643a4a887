"""`Model`, and the results that it returns."""
