"""Turn a formula and a data frame, or arrays, into a checked model. Nothing here is public.

A formula passes through `parse`, `expression`, `evaluate` and `encode`, in that order, and arrays
pass through `arrays`. Both end in `specification`, which is the place to start reading.
"""
