"""What a quantile regression's residuals give: first kernel densities, then quantile scores.

Most functions take a stack of regressions, with the residuals of one regression in each row.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..solver.regression import Regression

_KERNEL_CUTOFF = 7  # In bandwidths. Beyond it the kernel, 2e-11 of its peak, is set to zero.
# A share of the exactly fitted observations. It keeps the rank scores defined where those are
# collinear.
_RIDGE = 1e-12


def kernel_density(resids: np.ndarray, bandwidth: np.ndarray | float) -> np.ndarray:
    """Powell's (1991) kernel weights, f = phi(resid / c) / c, for the bandwidth c."""
    widths = np.reshape(bandwidth, (*resids.shape[:-1], 1))
    density = resids / widths  # The rest is in place, to spare arrays of this size.
    np.fmin(np.abs(density, out=density), _KERNEL_CUTOFF, out=density)
    is_near = density < _KERNEL_CUTOFF
    np.square(density, out=density)
    density *= -0.5
    np.exp(density, out=density)
    density *= is_near
    density *= 1 / (np.sqrt(2 * np.pi) * widths)
    return density


def kernel_bandwidth(resids: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
    """The kernel's bandwidth for each regression, in the outcome's units (Koenker 2005).

        c = (Phi⁻¹(tau + h) - Phi⁻¹(tau - h)) min(sd, IQR / 1.34)

    Here h is Hall and Sheather's bandwidth.
    """
    h = inside_unit_interval(tau, hall_sheather(tau, resids.shape[1]))
    return (ndtri(tau + h) - ndtri(tau - h)) * residual_scale(resids, weights)


def hall_sheather(tau: float, nobs: float) -> float:
    """Hall and Sheather's (1988) bandwidth for a 95% interval, in quantile units.

    h = n^(-1/3) Phi⁻¹(0.975)^(2/3) [1.5 phi(z)² / (2 z² + 1)]^(1/3),    z = Phi⁻¹(tau)
    """
    z = ndtri(tau)
    squared_density = np.exp(-z * z) / (2 * np.pi)
    h = (ndtri(0.975) ** 2 * 1.5 * squared_density / (2 * z * z + 1) / nobs) ** (1 / 3)
    return float(h)


def inside_unit_interval(tau: float, bandwidth: float) -> float:
    """Halve a bandwidth until tau ± bandwidth lies inside (0, 1)."""
    while tau - bandwidth <= 0 or tau + bandwidth >= 1:
        bandwidth /= 2
    return bandwidth


def residual_scale(resids: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The scale min(sd, IQR / 1.34) of each regression's residuals (Silverman 1986).

    The weights must have mean one. If a mass point makes the IQR zero, the scale is the sd.
    """
    nobs = len(weights)
    # einsum, unlike BLAS, rounds the same way whatever threads a worker has.
    deviations = resids - np.einsum("an,n->a", resids, weights)[:, None] / nobs
    sd = np.sqrt(np.einsum("an,an,n->a", deviations, deviations, weights) / (nobs - 1))
    low, high = quantiles(resids, weights, np.array([0.25, 0.75])).T
    from_quartiles = np.where(high - low > 1e-12 * sd, (high - low) / 1.34, sd)
    return np.maximum(np.minimum(sd, from_quartiles), 1e-100)


def quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Weighted quantiles of each row of `values`. Equal weights give NumPy's default quantiles.

    Each value stands at the middle of its weight, and the levels run from the first to the last.
    """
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
    """The score tau - 1{resid < 0}, where a residual of zero counts as half negative."""
    tiny = rounding(resids)
    return tau - 0.5 * (resids < -tiny) - 0.5 * (resids <= tiny)


def rank_scores(design: Regression, resids: np.ndarray, tau: float) -> np.ndarray:
    """The regression rank scores a (Gutenbrunner and Jurečková 1992), centred at zero.

    Where a residual is not zero, a = tau - 1{resid < 0}. The observations with a zero residual get
    the values in [tau - 1, tau] that make X'a = 0. If ties give more zero residuals than there are
    coefficients, we take the solution nearest to tau - 1/2 by least squares, and clip it.
    """
    scores, is_zero = tau - (resids < 0), np.abs(resids) <= rounding(resids)
    rows = np.flatnonzero(is_zero.any(axis=0))
    if not len(rows):
        return scores
    scores[is_zero] = tau - 0.5
    is_zero, interpolated = is_zero[:, rows], design.take(rows)
    weights = is_zero * interpolated.weights
    # With absorbed effects, the stack holds one regression only.
    scores[0, rows] -= design.effects.imbalance(scores[0], design.weights, rows)
    if design.ncols:
        gaps = (design.transposed @ (scores * design.weights).T).T
        interpolated = interpolated.within(interpolated.weights)
        ridges = _RIDGE * np.maximum(weights.sum(axis=1), 1)[:, None, None]
        grams = interpolated.gram(weights) + ridges * design.cross / design.nobs
        steps = np.linalg.solve(grams, gaps[..., None])[..., 0]
        scores[:, rows] -= is_zero * (interpolated.matrix @ steps.T).T
    scores[:, rows] = scores[:, rows].clip(tau - 1, tau)
    return scores


def rounding(resids: np.ndarray) -> np.ndarray:
    """The size below which a residual, or a gap between two residuals, is rounding error.

    It is a billionth of the median absolute residual, among about 200 of them. A small share of the
    mean is added, in case the median is zero.
    """
    sizes = np.abs(resids[..., :: 1 + resids.shape[-1] // 200])
    median = np.sort(sizes)[..., [sizes.shape[-1] // 2]]
    return 1e-9 * (median + 1e-4 * sizes.mean(axis=-1, keepdims=True))


def degrees_of_freedom_factor(design: Regression, density: np.ndarray) -> np.ndarray:
    """The factor n / (n - 2k + k kappa), which corrects a density-weighted mean square.

    Fitting k coefficients takes 2k from the sum of squares. Their noise gives back k times kappa,
    where kappa = mean(f²) / mean(f)² is the design effect of the weights. Equal weights give the
    familiar n / (n - k). The correction is our own.
    """
    design_effect = (density**2).mean(axis=-1) / density.mean(axis=-1) ** 2
    return 1 / (1 + (design_effect - 2) * design.rank / design.nobs)
