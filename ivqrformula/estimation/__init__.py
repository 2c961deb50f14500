"""Point estimates and their influence functions, on arrays. This package is private.

`problem.py` holds a model's arrays, and `estimator.py` says what every estimator returns. Inverse
quantile regression is `inverse.py`, which minimises the objective in `profile.py` by the search in
`search.py`. The other estimator is `smoothed.py`. `censoring.py` and `split_panel.py` wrap either.
"""
