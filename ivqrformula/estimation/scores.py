"""Quantile scores."""

from __future__ import annotations

import numpy as np

from ..solver.regression import Regression

_RIDGE = 1e-12  # Of one row. On a flat optimum the plane can meet too few rows.


def rounding(resids: np.ndarray) -> np.ndarray:
    """The size below which a residual, or a gap between two, is rounding."""
    sizes = np.abs(resids[..., :: 1 + resids.shape[-1] // 200])
    median = np.sort(sizes)[..., [sizes.shape[-1] // 2]]
    return 1e-9 * (median + 1e-4 * sizes.mean(axis=-1, keepdims=True))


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


def degrees_of_freedom_factor(design: Regression, density: np.ndarray) -> np.ndarray:
    """n / (n - 2k + k kappa), which makes a mean square of density-weighted residuals unbiased.

    Fitting k coefficients takes 2k from the sum of squares. Their noise gives back k times kappa,
    the design effect of the weights. Equal weights give the familiar n / (n - k).
    """
    design_effect = (density**2).mean(axis=-1) / density.mean(axis=-1) ** 2
    return 1 / (1 + (design_effect - 2) * design.rank / design.nobs)
