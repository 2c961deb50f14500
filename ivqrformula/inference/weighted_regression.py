"""The regression behind the first stage: D on W, under density weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import EstimationError
from ..estimation.density import kernel_density, quantiles, spread
from ..estimation.influence import FirstStep, Influence
from ..estimation.problem import Problem
from ..sampling.scheme import Sampling
from ..solver.conditioning import supported_columns
from ..solver.matrices import inverse_gram, inverse_root
from .window import rank_score

Weigh = Callable[[np.ndarray, float], np.ndarray]  # From residuals, weights centred on a rank.
_EXACT = 1e-9  # A first-stage residual below this share of D's spread is rounding.


class WeightedRegression(NamedTuple):
    """mu = (W'FW)⁻¹ W'F d for each endogenous column, on the user's columns."""

    params: np.ndarray  # A column per endogenous regressor.
    influences: list[Influence]
    supported: np.ndarray  # The columns that the rows with weight can tell apart.
    gram: np.ndarray  # W'FW, on the conditioned columns.
    coefs: np.ndarray
    resids: np.ndarray
    exact: np.ndarray  # The endogenous columns that are fitted without error, as a constant is.


def require_enough_weight(problem: Problem, density: np.ndarray) -> None:
    needed = problem.design.ncols + np.count_nonzero(problem.effects.totals(density))
    if (count := np.count_nonzero(density)) <= needed:
        raise EstimationError(
            f"Only {count} rows get a positive first-stage weight, too few for {needed} "
            "columns. Try density='window' with a larger bandwidth, or a tau that is nearer the "
            "median and away from any mass point."
        )


def weighted_regression(
    problem: Problem, density: np.ndarray, start: np.ndarray | None = None
) -> WeightedRegression:
    """Weighted least squares of D on W, with the influence that gives the HC0 sandwich.

    A coefficient that these weights cannot identify stays at `start`, by default zero.
    """
    variation = problem.weights @ problem.endog_variation**2
    density = density / (density.mean() or 1.0)
    problem = problem.within(density)
    design, weights = problem.design, problem.weights * density
    gram = design.gram(weights)
    supported, inverse = supported_columns(gram), inverse_gram(gram)
    coefs = np.zeros((design.ncols, problem.nendog)) if start is None else start.copy()
    resids = problem.net_endog - design.matrix @ coefs
    for _ in range(
        2 if start is None else 1
    ):  # A second pass recovers digits lost to a large mean.
        coefs += inverse @ (design.transposed @ (resids * weights[:, None]))
        resids = problem.net_endog - design.matrix @ coefs
    bread = problem.transform @ inverse
    influences = [Influence(design, bread, density * resid, density) for resid in resids.T]
    exact = weights @ resids**2 <= _EXACT**2 * variation
    return WeightedRegression(
        problem.transform @ coefs, influences, supported, gram, coefs, resids, exact
    )


def recentred_kernel(resids: np.ndarray, weights: np.ndarray, tau: float, width: float) -> Weigh:
    """The Gaussian kernel of `resids`, as a function that follows other residuals' quantile and
    scale."""

    def place(values: np.ndarray, level: float) -> float:
        return quantiles(values[None], weights, np.array([level])).item()

    def weigh(values: np.ndarray, level: float) -> np.ndarray:
        stretch = spread(values[None], weights).item() / scale
        return kernel_density(values - (place(values, level) - start * stretch), width * stretch)

    start, scale = place(resids, tau), spread(resids[None], weights).item()
    return weigh


def quantile_slopes(
    problem: Problem,
    fit: WeightedRegression,
    weigh: Weigh,
    resids: np.ndarray,
    tau: float,
    sampling: Sampling,
) -> np.ndarray:
    """The derivative of mu in the rank that the weights are centred on.

    The residuals' own tau quantile stands a little off the population's, which moves the weights.
    This is a central difference over one standard error of that rank.
    """
    error = np.sqrt(sampling.variance(_rank_influence(problem, resids, tau))).item()
    step = min(error or 1.0, tau / 2, (1 - tau) / 2)
    up, down = (
        weighted_regression(problem, weigh(resids, level), fit.coefs).params
        for level in (tau + step, tau - step)
    )
    return (up - down) / (2 * step)


def adjusted_influences(
    problem: Problem,
    fit: WeightedRegression,
    slopes: np.ndarray,
    resids: np.ndarray,
    tau: float,
    sampling: Sampling,
) -> list[Influence]:
    """With leave-out scores (HC2 or CR3), and with the error of the residuals' own quantile."""
    ranks, influences = _rank_influence(problem, resids, tau), []
    for influence, slope in zip(fit.influences, slopes.T, strict=True):
        scores = sampling.leave_out_scores(problem.design, influence.scores, influence.density)
        first_step = FirstStep(slope[:, None], ranks)
        influences.append(influence._replace(scores=scores, first_step=first_step, adjusted=True))
    return influences


def _rank_influence(problem: Problem, resids: np.ndarray, tau: float) -> np.ndarray:
    """What each observation adds to the true rank of the residuals' sample quantile."""
    return (problem.weights * rank_score(resids, problem.weights, tau) / problem.nobs)[:, None]


def weakest_combination(problem: Problem, density: np.ndarray) -> np.ndarray:
    """The combination of the endogenous regressors with the smallest weighted partial R²."""
    fit, k = weighted_regression(problem, density), problem.nexog
    partialled = (
        fit.gram[k:, k:] - fit.gram[k:, :k] @ inverse_gram(fit.gram[:k, :k]) @ fit.gram[:k, k:]
    )
    explained = fit.coefs[k:].T @ partialled @ fit.coefs[k:]
    weights = problem.weights * density / density.mean()
    whitener = inverse_root(explained + fit.resids.T @ (fit.resids * weights[:, None]))
    return whitener @ np.linalg.eigh(whitener.T @ explained @ whitener)[1][:, 0]


def r_squareds(problem: Problem, density: np.ndarray, fit: WeightedRegression) -> np.ndarray:
    """The weighted R², partial R² and Shea's R² of each endogenous column, as three rows."""
    problem = problem.within(density)
    matrix, endog = problem.design.matrix, problem.net_endog
    weights = problem.weights * density / density.mean()

    def cross(columns: np.ndarray) -> np.ndarray:
        return columns.T @ (columns * weights[:, None])

    controls = np.flatnonzero(fit.supported[: problem.nexog])
    coefs = fit.coefs[:, : problem.nendog]
    short = np.zeros_like(coefs)
    short[controls] = np.linalg.solve(
        fit.gram[np.ix_(controls, controls)], fit.gram[controls] @ coefs
    )
    left = cross(endog - matrix @ coefs)
    partial_total = cross(endog - matrix @ short)
    centre = weights @ endog / weights.sum() if problem.has_constant else 0
    with np.errstate(divide="ignore", invalid="ignore"):  # D can be constant on the weighted rows.
        unit = np.outer(endog.std(axis=0), endog.std(axis=0)) + 1e-300
        explained = np.linalg.pinv((partial_total - left) / unit)
        return np.array(
            [
                1 - np.diag(left) / np.diag(cross(endog - centre)),
                1 - np.diag(left) / np.diag(partial_total),
                np.diag(np.linalg.pinv(partial_total / unit)) / np.diag(explained),
            ]
        )


def effective_sample_size(weights: np.ndarray) -> float:
    """(sum f)² / sum f²."""
    return float(weights.sum() ** 2 / (weights**2).sum())
