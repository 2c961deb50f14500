"""Exact quantile regression on arrays. This package is private.

`quantile.py` is the entry point. It drives the compiled loops in `simplex.py`, or those in
`interior.py` if fixed effects are absorbed. `regression.py` holds the design that they work on.
"""
