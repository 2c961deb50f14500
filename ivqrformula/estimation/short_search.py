"""The search of a bootstrap draw: one pass over the values that the sample leaves a chance.

The draw keeps the sample's weighting matrices, whose noise is of second order. A draw that would go
further stops at the last value, which moves no quartile.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..solver.quantile import quantile_solver
from .problem import Problem
from .profile import Points, batch_size
from .search_line import best_point, predicted_minima
from .search_range import SearchRange

_REACH = 2.5  # In standard errors, as a rise in the root of the objective.
_SPACING, _FEWEST, _MOST = 0.75, 9, 20  # Between trial values, in standard errors; their number.
_PARTS = 32  # Of each interval that the sample's search left.


class ShortSearch(NamedTuple):
    """Trial values for one endogenous regressor, with the sample's solutions there."""

    trials: Points
    centre: np.ndarray
    highest: bool  # Which of tied planes the sample took.

    def params(self, problem: Problem, tau: float) -> np.ndarray:
        """(beta, alpha) of a draw. Between two trial values everything is taken as straight."""
        coefs = self._solutions(problem, tau)
        points = _with_values(self.trials._replace(coefs=coefs, moments=coefs[:, problem.nexog :]))
        shares, lowest, _ = predicted_minima(points)
        places = np.arange(len(shares)) + shares
        minima = _interpolated(points, places)._replace(values=lowest**2)
        best = best_point(minima, self.centre)
        return np.append(
            problem.transform[: problem.nexog] @ minima.coefs[best], minima.alphas[best]
        )

    def _solutions(self, problem: Problem, tau: float) -> np.ndarray:
        solver, size = quantile_solver(problem.design, tau, self.highest), batch_size(problem)
        coefs, miss = np.empty_like(self.trials.coefs), 0.0
        for first in range(0, len(coefs), size):
            trials = self.trials.take(slice(first, first + size))
            found = solver.solve(problem.shifted_outcomes(trials.alphas), trials.coefs + miss)[0]
            coefs[first : first + size], miss = found, found[-1] - trials.coefs[-1]
        return coefs


def short_search(seen: Points, search_range: SearchRange, highest: bool) -> ShortSearch:
    """The trial values are spread evenly along the path of the moments, where that runs low."""
    places = np.linspace(0, len(seen.values) - 1, _PARTS * (len(seen.values) - 1) + 1)
    path = _with_values(_interpolated(seen, places))
    heights = np.sqrt(path.values / path.noise)
    is_low = heights <= heights.min() + _REACH
    steps = predicted_minima(path)[2] / np.sqrt(path.noise[1:])
    travelled = np.append(0, np.cumsum(steps * (is_low[:-1] | is_low[1:])))
    count = int(np.clip(travelled[-1] / _SPACING, _FEWEST, _MOST))
    first, *_, last = np.flatnonzero(np.convolve(is_low, [1, 1, 1], "same"))
    low = slice(first, last + 1)
    chosen = np.interp(np.linspace(0, travelled[-1], count), travelled[low], places[low])
    return ShortSearch(_interpolated(seen, chosen), search_range.centre, highest)


def _interpolated(points: Points, places: np.ndarray) -> Points:
    """The points at fractional positions."""
    below = np.minimum(places.astype(int), len(points.values) - 2)
    shares = places - below
    return Points(
        *((each[below].T * (1 - shares) + each[below + 1].T * shares).T for each in points)
    )


def _with_values(points: Points) -> Points:
    values = np.einsum("ap,apq,aq->a", points.moments, points.matrices, points.moments)
    return points._replace(values=np.maximum(values, 0))
