"""Bandwidths, kernels and quantile scores."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..solver.regression import Regression

_KERNEL_CUTOFF = 7  # In bandwidths. Beyond it the kernel, 2e-11 of its peak, is set to zero.
_RIDGE = 1e-12  # Of one row. On a flat optimum the plane can meet too few rows.


def kernel_density(resids: np.ndarray, bandwidth: np.ndarray | float) -> np.ndarray:
    """f = phi(resid / c) / c, set to zero where it is too small to matter."""
    widths = np.reshape(bandwidth, (*resids.shape[:-1], 1))
    distances = np.fmin(np.abs(resids) / widths, _KERNEL_CUTOFF)
    density = np.exp(-0.5 * distances**2)
    density *= distances < _KERNEL_CUTOFF
    density /= np.sqrt(2 * np.pi) * widths
    return density


def kernel_bandwidth(resids: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
    """Powell's bandwidth c for each row of `resids`, in the outcome's units."""
    h = inside_unit_interval(tau, hall_sheather(tau, resids.shape[1]))
    return (ndtri(tau + h) - ndtri(tau - h)) * spread(resids, weights)


def hall_sheather(tau: float, nobs: float) -> float:
    """The Hall-Sheather bandwidth h(tau), in quantile units."""
    z = ndtri(tau)
    squared_density = np.exp(-z * z) / (2 * np.pi)
    h = (ndtri(0.975) ** 2 * 1.5 * squared_density / (2 * z * z + 1) / nobs) ** (1 / 3)
    return float(h)


def inside_unit_interval(tau: float, bandwidth: float) -> float:
    """Halve a bandwidth until tau ± bandwidth lies inside (0, 1)."""
    while tau - bandwidth <= 0 or tau + bandwidth >= 1:
        bandwidth /= 2
    return bandwidth


def spread(resids: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """min(sd, IQR / 1.34) of each row of `resids`; the sd alone if a mass point fills the IQR."""
    nobs = len(weights)
    # einsum, unlike BLAS, rounds the same way whatever threads a worker has.
    deviations = resids - np.einsum("an,n->a", resids, weights)[:, None] / nobs
    sd = np.sqrt(np.einsum("an,an,n->a", deviations, deviations, weights) / (nobs - 1))
    low, high = quantiles(resids, weights, np.array([0.25, 0.75])).T
    robust = np.where(high - low > 1e-12 * sd, (high - low) / 1.34, sd)
    return np.maximum(np.minimum(sd, robust), 1e-100)


def quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Weighted quantiles of each row of `values`; equal weights give NumPy's default."""
    if (weights == weights[0]).all():
        ordered, place = np.sort(values, axis=1), levels * (values.shape[1] - 1)
        below = place.astype(int)
        above = np.minimum(below + 1, values.shape[1] - 1)
        return ordered[:, below] + (place - below) * (ordered[:, above] - ordered[:, below])
    out = np.empty((len(values), len(levels)))
    for at, row in enumerate(values):
        order = np.argsort(row)
        middles = np.cumsum(weights[order]) - weights[order] / 2
        out[at] = np.interp(middles[0] + levels * (middles[-1] - middles[0]), middles, row[order])
    return out


def quantile_score(resids: np.ndarray, tau: float) -> np.ndarray:
    """tau - 1{resid < 0}, where a row on the fitted plane counts as half below it."""
    tiny = rounding(resids)
    return tau - 0.5 * (resids < -tiny) - 0.5 * (resids <= tiny)


def rank_scores(design: Regression, resids: np.ndarray, tau: float) -> np.ndarray:
    """tau - 1{resid < 0} off the plane, and on it the values that make X'a = 0.

    Where ties put more rows on the plane than it has coefficients, they share the work evenly.
    """
    scores, on_plane = tau - (resids < 0), np.abs(resids) <= rounding(resids)
    rows = np.flatnonzero(on_plane.any(axis=0))
    if not len(rows):
        return scores
    scores[on_plane] = tau - 0.5
    on_plane, met = on_plane[:, rows], design.take(rows)
    weights = on_plane * met.weights
    scores[0, rows] -= design.effects.imbalance(scores[0], design.weights, rows)  # A stack of one.
    if design.ncols:
        gaps = (design.transposed @ (scores * design.weights).T).T
        met = met.within(met.weights)
        grams = met.gram(weights) + _RIDGE / design.nobs * design.cross
        steps = np.linalg.solve(grams, gaps[..., None])[..., 0]
        scores[:, rows] -= on_plane * (met.matrix @ steps.T).T
    scores[:, rows] = scores[:, rows].clip(tau - 1, tau)
    return scores


def rounding(resids: np.ndarray) -> np.ndarray:
    """The size below which a residual, or a gap between two, is rounding."""
    sizes = np.abs(resids[..., :: 1 + resids.shape[-1] // 200])
    median = np.sort(sizes)[..., [sizes.shape[-1] // 2]]
    return 1e-9 * (median + 1e-4 * sizes.mean(axis=-1, keepdims=True))


def degrees_of_freedom_factor(design: Regression, density: np.ndarray) -> np.ndarray:
    """n / (n - 2k + k kappa), which makes a mean square of density-weighted residuals unbiased.

    Fitting k coefficients takes 2k from the sum of squares. Their noise gives back k times kappa,
    the design effect of the weights. Equal weights give the familiar n / (n - k).
    """
    design_effect = (density**2).mean(axis=-1) / density.mean(axis=-1) ** 2
    return 1 / (1 + (design_effect - 2) * design.rank / design.nobs)
