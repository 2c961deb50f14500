"""The window: Powell's kernel estimate of the error density, taken in the residuals' ranks.

Ranks are uniform, so the slope of the density adds no bias, and the outcome's units and tails do
not matter.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ..estimation.density import hall_sheather, inside_unit_interval, quantiles
from ..estimation.scores import rounding
from ..solver.regression import Regression

_SUBSAMPLE, _MARGIN = 10_000, 0.02  # Its quantiles are good to four standard errors.
_WIDTH = 3  # The half-width, in Hall-Sheather bandwidths.
_ROWS_OF_A_CATEGORY = 5  # A rare category's window widens until it should hold this many.


def half_width(tau: float, nobs: int) -> float:
    """H = min(3h, tau, 1 - tau), in quantile units."""
    return min(_WIDTH * hall_sheather(tau, nobs), tau, 1 - tau)


def mid_ranks(
    resids: np.ndarray, weights: np.ndarray, low: float = 0, high: float = 1
) -> np.ndarray:
    """Each row's weighted mid-rank on (0, 1). Residuals that tie, up to rounding, share one.

    Only ranks from `low` to `high` are wanted. Rows far outside may get minus or plus infinity.
    """
    tie = rounding(resids).item()
    order, is_below = _sorted_stretch(resids, weights, low, high, tie)
    start, masses = weights @ is_below, weights[order]
    upto, rises = start + np.cumsum(masses), np.diff(resids[order]) > tie
    middles = upto - masses / 2
    if not rises.all():
        ends = np.r_[start, upto[:-1][rises], upto[-1]]
        middles = ((ends[:-1] + ends[1:]) / 2)[np.r_[0, np.cumsum(rises)]]
    ranks = np.where(is_below, -np.inf, np.inf)
    ranks[order] = middles / weights.sum()
    return ranks


def _sorted_stretch(
    resids: np.ndarray, weights: np.ndarray, low: float, high: float, tie: float
) -> tuple[np.ndarray, np.ndarray]:
    """Rows that cover the ranks from `low` to `high`, in order, and a mask of the rows below them.

    In a large sample a subsample says where they lie, which spares sorting the rest.
    """
    if (stride := len(resids) // _SUBSAMPLE) > 2:
        levels = np.clip([low - _MARGIN, high + _MARGIN], 0, 1)
        first, last = quantiles(resids[None, ::stride], weights[::stride], levels)[0]
        first, last = (
            (first if levels[0] > 0 else -np.inf) - 10 * tie,
            (last if levels[1] < 1 else np.inf) + 10 * tie,
        )
        is_below = resids < first
        rows, total = np.flatnonzero(~is_below & (resids <= last)), weights.sum()
        start = weights @ is_below
        if start <= max(low, 0) * total and (
            start + weights[rows].sum() >= high * total or last == np.inf
        ):
            return rows[np.argsort(resids[rows])], is_below
    return np.argsort(resids), np.zeros(len(resids), dtype=bool)


def rank_score(resids: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
    """1{rank >= tau}, less its mean."""
    above = mid_ranks(resids, weights, tau, tau) >= tau
    return above - weights @ above / len(resids)


def epanechnikov(ranks: np.ndarray, tau: float, width: np.ndarray | float) -> np.ndarray:
    """k = max(0, 1 - ((r - tau) / H)²)."""
    kernel = ranks - tau
    kernel *= kernel
    kernel /= -np.square(width)
    kernel += 1
    return np.maximum(kernel, 0, out=kernel)


def area(tau: float, width: np.ndarray | float) -> np.ndarray:
    """The integral of k over (0, 1): 4H / 3 for a window that fits inside."""
    below, above = np.minimum(1, tau / width), np.minimum(1, (1 - tau) / width)
    return width * (below - below**3 / 3 + above - above**3 / 3)


def presence(inner_resids: np.ndarray, ncols: int) -> np.ndarray:
    """How much each row counts, once those that the plane was fitted through are thinned out.

    A plane passes through `ncols` rows where chance would put one, and they would crowd the window.
    The nearest rows share the loss evenly, so their order does not matter.
    """
    sizes = np.abs(inner_resids)
    nearest = sizes <= np.partition(sizes, ncols - 1)[ncols - 1] + rounding(inner_resids)
    return 1 - nearest * (ncols - 1) / nearest.sum()


class Window:
    """Gives weight to the rows of `design` whose residuals rank near tau."""

    def __init__(
        self,
        design: Regression,
        tau: float,
        width: float | None = None,
        presence: np.ndarray | float = 1.0,
    ) -> None:
        self.design, self.tau, self.presence = design, tau, presence
        self._counted = design.weights * presence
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
        centre, reach = centre or self.tau, np.max(self._widths)
        ranks = mid_ranks(resids, self._counted, centre - reach, centre + reach)
        kernel = epanechnikov(ranks, centre, self._widths)
        if not kernel.any():  # A mass point covers the whole window, so it is the window.
            distances = np.abs(ranks - centre)
            kernel = 1.0 * (distances == distances.min())
        return kernel * (self._heights * self.presence / np.mean(self.presence))

    @property
    def spacing(self) -> float:
        """h: Hall and Sheather's bandwidth, scaled as the window's own width is."""
        tau, nobs = self.tau, self.design.nobs
        return inside_unit_interval(
            tau, hall_sheather(tau, nobs) * self.width / half_width(tau, nobs)
        )

    def mean_density(self, resids: np.ndarray) -> float:
        """About 2h over the gap between the residuals' quantiles at tau ± h.

        The 2h is measured in normal scores, which takes out the bias of a wide h in the tails.
        """
        tau, h, least = self.tau, self.spacing, rounding(resids).item()
        mass = (
            np.ptp(ndtri([tau - h, tau + h])) * np.exp(-(ndtri(tau) ** 2) / 2) / np.sqrt(2 * np.pi)
        )
        while True:  # It widens only to get off a mass point.
            levels = np.clip([tau - h, tau + h], 0, 1)
            gap = np.ptp(self._quantiles(resids, levels, least))
            if gap > least or h > 1:
                return float(mass / max(gap, 1e-100))
            h, mass = 2 * h, 2 * mass

    def _quantiles(self, resids: np.ndarray, levels: np.ndarray, tie: float) -> np.ndarray:
        """A value stands at the middle of its weight, and levels run from the first to the last."""
        weights = self._counted
        order, is_below = _sorted_stretch(resids, weights, levels[0], levels[1], tie)
        middles = weights @ is_below + np.cumsum(weights[order]) - weights[order] / 2
        first, last = weights[resids.argmin()] / 2, weights.sum() - weights[resids.argmax()] / 2
        return np.interp(first + levels * (last - first), middles, resids[order])

    def shape(self, resids: np.ndarray) -> np.ndarray:
        """Each row's density relative to the mean density.

        It is shrunk towards one by the row's leverage, so that a category with no row in the
        window still counts as one average row.
        """
        shrink, scale = self._shrinking
        return scale * self.weights(resids) + shrink

    @cached_property
    def _shrinking(self) -> tuple[np.ndarray, np.ndarray]:
        shrink = np.minimum(self.design.leverage, 1)
        return shrink, (1 - shrink) / area(self.tau, self.width)
