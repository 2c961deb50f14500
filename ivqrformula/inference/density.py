"""Three estimates of the error density at the quantile.

- The window, which is the default for standard errors and for the first stage.
- Powell's (1991) Gaussian kernel, as in the textbook sandwich.
- The sparsity weights of Alejo, Galvao and Montes-Rojas, for the first stage only.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..estimation.density import (
    degrees_of_freedom_factor,
    hall_sheather,
    inside_unit_interval,
    kernel_bandwidth,
    kernel_density,
    quantiles,
    residual_scale,
    rounding,
)
from ..estimation.estimator import ErrorDensity, Estimate, Influence
from ..estimation.inverse import ended_at_edge
from ..estimation.problem import Problem
from ..parallel import in_threads
from ..sampling.schemes import Sampling
from ..solver.compiling import writable
from ..solver.ranks import fill_mid_ranks
from ..solver.regression import Regression

# --------------------------------------------------------------------------------------------------
# The window: Powell's kernel estimate of the error density, taken in the residuals' ranks.
#
# Ranks are uniform, so the slope of the density adds no bias, and the outcome's units and tails do
# not matter.

_WIDTH = 3  # The half-width, in Hall-Sheather bandwidths.
_FEWEST_OF_A_CATEGORY = 5  # Observations that a rare category's window is widened to hold.
_SUBSAMPLE = 5000  # The fewest observations from which to guess where the window lies.


def half_width(tau: float, nobs: float) -> float:
    """H = min(3h, tau, 1 - tau) in quantile units, where h is Hall and Sheather's (1988)."""
    return min(_WIDTH * hall_sheather(tau, nobs), tau, 1 - tau)


def sorted_rows(
    resids: np.ndarray, weights: np.ndarray, low: float, high: float
) -> tuple[np.ndarray, float]:
    """The observations with ranks from `low` to `high`, or more, and the weight below those.

    In a large sample a subsample says where those ranks lie, which spares sorting the rest. The
    guess is checked, and if it fails everything is sorted.
    """
    size = max(_SUBSAMPLE, len(resids) // 50)
    if (stride := len(resids) // size) > 5:
        margin = 1.5 / np.sqrt(size)  # At least three standard errors of a rank.
        levels = np.array([low - margin, high + margin])
        room = 10 * rounding(resids).item()
        first, last = quantiles(resids[None, ::stride], weights[::stride], levels.clip(0, 1))[0]
        first = first - room if levels[0] > 0 else -np.inf
        last = last + room if levels[1] < 1 else np.inf
        is_below, total = resids < first, weights.sum()
        rows = np.flatnonzero(~is_below & (resids <= last))
        start = np.einsum("n,n", weights, is_below)  # BLAS would wake threads of its own.
        reached = start + weights[rows].sum()
        if start <= max(low, 0) * total and (reached >= high * total or last == np.inf):
            return rows[np.argsort(resids[rows])], float(start)
    return np.argsort(resids), 0.0


def mid_ranks(
    resids: np.ndarray, weights: np.ndarray, low: float = 0, high: float = 1
) -> np.ndarray:
    """Every residual's mid-rank on (0, 1), in one regression or a stack. Ties share a rank.

    Residuals far outside the ranks `low` to `high` may get an infinite one.
    """
    layers, weights, total = writable(np.atleast_2d(resids)), writable(weights), weights.sum()
    ranks = np.empty_like(layers)
    for layer, tolerance, out in zip(layers, rounding(layers)[:, 0], ranks, strict=True):
        rows, start = sorted_rows(layer, weights, low, high)
        if len(rows) < len(layer):
            np.copysign(np.inf, layer - layer[rows[0]], out=out)
        fill_mid_ranks(layer, rows, weights, start, total, tolerance, out)
    return ranks.reshape(resids.shape)


def rank_score(resids: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
    """1{rank >= tau}, less its mean."""
    above = mid_ranks(resids, weights, tau, tau) >= tau
    return above - np.einsum("n,n", weights, above) / len(resids)


def epanechnikov(ranks: np.ndarray, tau: float, width: np.ndarray | float) -> np.ndarray:
    """k = max(0, 1 - ((r - tau) / H)²)."""
    kernel = ranks - tau  # The rest is in place, to spare arrays as long as the data.
    kernel /= width
    np.square(kernel, out=kernel)
    return np.maximum(np.subtract(1, kernel, out=kernel), 0, out=kernel)


def area(tau: float, width: np.ndarray | float) -> np.ndarray:
    """The integral of k over (0, 1): 4H / 3 for a window that fits inside."""
    below, above = np.minimum(1, tau / width), np.minimum(1, (1 - tau) / width)
    return width * (below - below**3 / 3 + above - above**3 / 3)


def row_counts(inner_resids: np.ndarray, ncols: int, copies: float = 1.0) -> np.ndarray:
    """How much each observation counts in the density, once the exact fits are thinned out.

    A quantile regression passes through `ncols` observations, and all their `copies`, where chance
    would put one. They would crowd the window, so together they count as one, as in Koenker's `rq`.
    They share the loss evenly, so that their order does not matter.
    """
    sizes = np.abs(inner_resids)
    nearest = sizes <= np.partition(sizes, ncols - 1)[ncols - 1] + rounding(inner_resids)
    return 1 - nearest * (ncols - 1) * copies / nearest.sum()


class Window:
    """Gives weight to the observations whose residuals rank near tau.

        k_i = max(0, 1 - ((rank_i - tau) / H)²)

    Near the quantile, an observation's chance of falling in the window is proportional to its error
    density. So k / area(k) estimates the density relative to its mean, and `mean_density` that
    mean.
    """

    def __init__(
        self,
        design: Regression,
        tau: float,
        width: float | None = None,
        row_counts: np.ndarray | float = 1.0,
    ) -> None:
        self.design = design
        self.tau = tau
        self._counted = design.weights * row_counts
        self.width = self._reach = width or half_width(tau, design.effective_nobs)
        widths: np.ndarray | float = self.width
        # A category of m observations has leverage 1 / m, and 2Hm of them fall in the window.
        if width is None and _FEWEST_OF_A_CATEGORY / 2 * design.leverage.max() > self.width:
            widths = np.maximum(self.width, _FEWEST_OF_A_CATEGORY / 2 * design.leverage)
            self._reach = np.max(widths)
        heights = area(tau, self.width) / area(tau, widths) * row_counts / np.mean(row_counts)
        self._widths, self._heights = widths, heights

    def weights(self, resids: np.ndarray, centre: float | None = None) -> np.ndarray:
        """k for each observation, which is 1 at the rank `centre`, by default tau."""
        centre = centre or self.tau
        ranks = mid_ranks(resids, self._counted, centre - self._reach, centre + self._reach)
        kernel = epanechnikov(ranks, centre, self._widths)
        if (is_empty := kernel.max(axis=-1, keepdims=True) == 0).any():
            # A mass point covers the whole window, so it is the window.
            distances = np.abs(ranks - centre)
            kernel += is_empty * (distances == distances.min(axis=-1, keepdims=True))
        kernel *= self._heights
        return kernel

    @property
    def spacing(self) -> float:
        """h: Hall and Sheather's bandwidth, scaled as the window's own width is."""
        tau, nobs = self.tau, self.design.effective_nobs
        return inside_unit_interval(
            tau, hall_sheather(tau, nobs) * self.width / half_width(tau, nobs)
        )

    def mean_density(self, resids: np.ndarray) -> float:
        """Siddiqui's (1960) quotient: 2h over the gap between the quantiles at tau ± h."""
        h, least = self.spacing, rounding(resids).item()
        while True:  # It widens only to get off a mass point.
            gap = np.ptp(self._quantiles(resids, np.clip([self.tau - h, self.tau + h], 0, 1)))
            if gap > least or h > 1:
                return float(2 * h / max(gap, 1e-100))
            h *= 2

    def _quantiles(self, resids: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """A value stands at the middle of its weight, and levels run from the first to the last."""
        weights = self._counted
        order, start = sorted_rows(resids, weights, levels[0], levels[1])
        middles = start + weights[order].cumsum() - weights[order] / 2
        first = weights[resids.argmin()] / 2
        last = weights.sum() - weights[resids.argmax()] / 2
        return np.interp(first + levels * (last - first), middles, resids[order])

    def relative_density(self, resids: np.ndarray) -> np.ndarray:
        """Each observation's density relative to the mean density.

        It is shrunk towards one by the observation's leverage, so that a category with nothing in
        the window still counts as one average observation.
        """
        density, least = self.weights(resids), np.minimum(self.design.leverage, 1)
        density *= (1 - least) / area(self.tau, self.width)
        density += least
        return density


# --------------------------------------------------------------------------------------------------
# The two estimates of the error density that a sandwich can rest on.


class ExactFit(NamedTuple):
    """A quantile regression, which fits as many observations exactly as it has coefficients."""

    design: Regression
    resids: np.ndarray
    tau: float
    copies: float  # How often each of those is repeated within its cluster, on average.


def copies_fitted_exactly(design: Regression, resids: np.ndarray, sampling: Sampling) -> float:
    """How often each exactly fitted observation is repeated within its cluster, on average.

    Repeats arise where a variable of a family or a school is merged onto its members.
    """
    rows = np.flatnonzero(np.abs(resids) <= rounding(resids))
    if not sampling.groupings or len(rows) <= design.rank:
        return 1.0
    fingerprints = design.matrix[rows] @ np.random.default_rng(0).normal(size=design.ncols)
    groups = np.broadcast_to(
        design.effects.by_observation(np.arange(design.effects.count)), design.nobs
    )
    keys = np.column_stack(
        [*(way.codes[rows] for way in sampling.groupings), groups[rows], fingerprints]
    )
    return len(rows) / max(len(np.unique(keys, axis=0)), design.rank)


@dataclass(frozen=True)
class WindowDensity:
    """The default density, f_i = mean density * relative density, from the `Window`."""

    width: float | None = None
    is_constant: bool = False  # Whether the errors are taken to be independent of X and Z.

    def estimate(self, exact: ExactFit, resids: np.ndarray) -> ErrorDensity:
        window = self._window(exact)
        mean = window.mean_density(exact.resids)
        values = mean * window.relative_density(exact.resids)
        return ErrorDensity(values, resids, window.width / mean, is_kernel=False)

    def mean(self, exact: ExactFit) -> float:
        return self._window(exact).mean_density(exact.resids)

    def adjusted(self, influence: Influence, design: Regression, sampling: Sampling) -> Influence:
        """The influence function with its small-sample correction.

        Where the scores' variance is known, that is a degrees-of-freedom factor. Otherwise the
        scores are those of a fit without the observation (HC2) or without its cluster (CR3).
        """
        if influence.indicator_tau is not None and sampling.knows_variance(design):
            factor = degrees_of_freedom_factor(design, influence.density)
            return influence._replace(bread=influence.bread * np.sqrt(factor), adjusted=True)
        scores = sampling.leave_out_scores(design, influence.scores, influence.density)
        return influence._replace(scores=scores, adjusted=True)

    def _window(self, exact: ExactFit) -> Window:
        counts = row_counts(exact.resids, exact.design.rank, exact.copies)
        return Window(exact.design, exact.tau, self.width, counts)


@dataclass(frozen=True)
class KernelDensity:
    """Powell's (1991) f_i = phi(u_i / c) / c, with the textbook sandwich."""

    width: float | None = None
    is_constant: bool = False  # Whether the errors are taken to be independent of X and Z.

    def estimate(self, exact: ExactFit, resids: np.ndarray) -> ErrorDensity:
        width = self.width or kernel_bandwidth(resids[None], exact.design.weights, exact.tau).item()
        # The floor keeps J invertible when a small category has no residual near zero.
        values = kernel_density(resids, width) + 1e-12 / width
        return ErrorDensity(values, resids, width, is_kernel=True)

    def adjusted(self, influence: Influence, design: Regression, sampling: Sampling) -> Influence:
        return influence


DensityRule = WindowDensity | KernelDensity


def with_constant_density(influence: Influence) -> Influence:
    """With errors independent of W, f W'W takes the place of W'FW (Koenker and Bassett 1978).

    The first stage in the bread keeps its weights, because an endogenous regressor is never
    independent of the errors.
    """
    design, weights = influence.design, influence.design.weights * influence.density
    ratio = np.linalg.solve(weights.mean() * design.cross, design.gram(weights))
    return influence._replace(bread=influence.bread @ ratio.T)


# --------------------------------------------------------------------------------------------------
# The paper's estimate of the density: a difference quotient of two more fits.

DEFAULT_CAP = 5.0  # Times the median weight. A gap near zero would give one weight without limit.


class Sparsity(NamedTuple):
    """The weights before any cap, and how they came about."""

    values: np.ndarray
    bandwidth: float
    at_edge: bool  # Whether a neighbouring fit ended at the edge of its search.


def sparsity_weights(problem: Problem, fit: Estimate, bandwidth: float | None = None) -> Sparsity:
    """The difference quotient of two full IVQR fits at tau ± H (the paper's equation for f)."""
    fit = fit.uncorrected
    tau, estimator = fit.tau, fit.estimator.as_asked()
    wide = inside_unit_interval(tau, bandwidth or 2 * hall_sheather(tau, problem.nobs))
    low, high = in_threads(lambda level: estimator.fit(problem, level), [tau - wide, tau + wide])
    gaps = low.inner_residuals(problem) - high.inner_residuals(problem)
    scale = residual_scale(fit.inner_residuals(problem)[None], problem.weights).item()
    at_edge = ended_at_edge(low) or ended_at_edge(high)
    return Sparsity(sparsity_density(gaps, wide, scale), wide, at_edge)


def sparsity_density(gaps: np.ndarray, bandwidth: float, scale: float) -> np.ndarray:
    """f = 2H / gap between the fitted quantiles at tau ± H; zero where they touch or cross.

    `scale` is the scale of the residuals, against which a gap counts as zero.
    """
    apart = gaps > 1e-7 * scale * bandwidth
    return np.divide(2 * bandwidth, gaps, out=np.zeros_like(gaps), where=apart)


def capped(density: np.ndarray, weights: np.ndarray, cap: float | None) -> np.ndarray:
    """Limit the density to `cap` times its median positive value."""
    positive = density > 0
    if cap is None or not positive.any():
        return density
    median = quantiles(density[None, positive], weights[positive], np.array([0.5]))
    return np.minimum(density, cap * median.item())
