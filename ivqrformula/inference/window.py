"""The window: Powell's kernel estimate of the error density, taken in the residuals' ranks.

Ranks are uniform, so the slope of the density adds no bias, and the outcome's units and tails do
not matter.
"""

from __future__ import annotations

import numpy as np

from ..estimation.density import hall_sheather
from ..estimation.scores import rounding
from ..solver.regression import Regression

_WIDTH = 3  # The half-width, in Hall-Sheather bandwidths.
_ROWS_OF_A_CATEGORY = 5  # A rare category's window widens until it should hold this many.


def half_width(tau: float, nobs: int) -> float:
    """H = min(3h, tau, 1 - tau), in quantile units."""
    return min(_WIDTH * hall_sheather(tau, nobs), tau, 1 - tau)


def mid_ranks(resids: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each row's weighted mid-rank on (0, 1). Residuals that tie, up to rounding, share one."""
    order = np.argsort(resids)
    upto = np.cumsum(weights[order])
    rises = np.diff(resids[order]) > rounding(resids)
    if rises.all():
        middles = upto - weights[order] / 2
    else:
        ends = np.r_[0, upto[:-1][rises], upto[-1]]
        middles = ((ends[:-1] + ends[1:]) / 2)[np.r_[0, np.cumsum(rises)]]
    ranks = np.empty(len(resids))
    ranks[order] = middles / upto[-1]
    return ranks


def rank_score(resids: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
    """1{rank >= tau}, less its mean."""
    above = mid_ranks(resids, weights) >= tau
    return above - weights @ above / len(resids)


def epanechnikov(ranks: np.ndarray, tau: float, width: np.ndarray | float) -> np.ndarray:
    """k = max(0, 1 - ((r - tau) / H)²)."""
    return np.maximum(0, 1 - ((ranks - tau) / width) ** 2)


def area(tau: float, width: np.ndarray | float) -> np.ndarray:
    """The integral of k over (0, 1): 4H / 3 for a window that fits inside."""
    below, above = np.minimum(1, tau / width), np.minimum(1, (1 - tau) / width)
    return width * (below - below**3 / 3 + above - above**3 / 3)


class Window:
    """Gives weight to the rows of `design` whose residuals rank near tau."""

    def __init__(self, design: Regression, tau: float, width: float | None = None) -> None:
        self.design, self.tau = design, tau
        self.width = width or half_width(tau, design.nobs)
        self._widths: np.ndarray | float = self.width
        self._heights: np.ndarray | float = 1.0
        # A category of m rows has leverage 1 / m, and 2Hm of them fall in the window.
        if (
            width is None
            and (wanted := _ROWS_OF_A_CATEGORY / 2 * design.leverage).max() > self.width
        ):
            self._widths = np.maximum(self.width, wanted)
            self._heights = area(tau, self.width) / area(tau, self._widths)

    def weights(self, resids: np.ndarray, centre: float | None = None) -> np.ndarray:
        """k for each row, which is 1 at the rank `centre`, by default tau."""
        ranks, centre = mid_ranks(resids, self.design.weights), centre or self.tau
        kernel = epanechnikov(ranks, centre, self._widths)
        if not kernel.any():  # A mass point covers the whole window, so it is the window.
            distances = np.abs(ranks - centre)
            kernel = 1.0 * (distances == distances.min())
        return kernel * self._heights

    def shape(self, resids: np.ndarray) -> np.ndarray:
        """Each row's density relative to the mean density.

        It is shrunk towards one by the row's leverage, so that a category with no row in the
        window still counts as one average row.
        """
        shrink = np.minimum(self.design.leverage, 1)
        return (1 - shrink) * self.weights(resids) / area(self.tau, self.width) + shrink
