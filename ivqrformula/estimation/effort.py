"""How hard a search looks."""

from __future__ import annotations

from typing import NamedTuple


class Effort(NamedTuple):
    thinning: int  # One regressor: the scan takes every so-manieth point,
    tolerance: float  # and this share of a minimum that is clearly above zero is not worth seeking.
    side: int  # Several: the scan's points along each of two axes,
    starts: int  # how many of its best points start a descent,
    radii: tuple[float, ...]  # the stencil's size in each round, in standard errors,
    diagonals: bool  # whether a stencil of two regressors has its corners,
    trial_rounds: int  # and how many rounds a descent gets before it may be given up.


# For an estimate, where the place of the minimum matters. The scan costs as much as the descents.
THOROUGH = Effort(
    1, 0, 15, 4, (2, 2, 1, 1, 0.5, 0.5, 0.25, 0.25, 0.1, 0.05, 0.02, 5e-3, 1e-3, 1e-4), True, 3
)
# For a test statistic, where only its height matters.
BRIEF = Effort(2, 0.1, 7, 2, (2, 1, 1, 0.5, 0.5, 0.25), False, 1)
