"""Densities, covariances, the first stage, tests and sets, on arrays. Private."""
