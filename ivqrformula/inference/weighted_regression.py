"""The regression behind the first stage: D on W, under density weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import EstimationError
from ..estimation.density import kernel_density, quantiles
from ..estimation.influence import FirstStep, Influence
from ..estimation.problem import Problem
from ..sampling.scheme import Sampling
from ..solver.conditioning import supported_columns
from ..solver.matrices import inverse_gram, inverse_root
from .window import rank_score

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


def weighted_regression(problem: Problem, density: np.ndarray) -> WeightedRegression:
    """Weighted least squares of D on W, with the influence that gives the HC0 sandwich."""
    design, spread = problem.design, problem.weights @ problem.endog_variation**2
    needed = design.ncols + np.count_nonzero(problem.effects.totals(density))
    if (count := np.count_nonzero(density)) <= needed:
        raise EstimationError(
            f"Only {count} rows get a positive first-stage weight, too few for {needed} "
            "columns. Try density='window' with a larger bandwidth, or a tau that is nearer the "
            "median and away from any mass point."
        )
    density = density / density.mean()
    problem = problem.within(density)
    design, weights = problem.design, problem.weights * density
    gram = design.gram(weights)
    supported, inverse = supported_columns(gram), inverse_gram(gram)
    coefs, resids = np.zeros((design.ncols, problem.nendog)), problem.net_endog
    for _ in range(2):  # The second pass recovers digits lost to a large mean.
        coefs += inverse @ (design.transposed @ (resids * weights[:, None]))
        resids = problem.net_endog - design.matrix @ coefs
    bread = problem.transform @ inverse
    influences = [Influence(design, bread, density * resid, density) for resid in resids.T]
    exact = weights @ resids**2 <= _EXACT**2 * spread
    return WeightedRegression(
        problem.transform @ coefs, influences, supported, gram, coefs, resids, exact
    )


def recentred_kernel(
    resids: np.ndarray, weights: np.ndarray, tau: float, width: float
) -> Callable[[np.ndarray, float], np.ndarray]:
    """The Gaussian kernel of `resids`, as a function that follows a quantile of other residuals."""

    def place(values: np.ndarray, level: float) -> float:
        return quantiles(values[None], weights, np.array([level])).item()

    start = place(resids, tau)
    return lambda values, level: kernel_density(values - (place(values, level) - start), width)


def allowing_for_second_stage(
    problem: Problem,
    fit: WeightedRegression,
    weigh: Callable[[np.ndarray, float], np.ndarray],
    resids: np.ndarray,
    second_stage: Influence,
    tau: float,
    sampling: Sampling,
) -> WeightedRegression:
    """Add G times the influence of the two estimates that place the weights.

    One is alpha, with beta taking up what X explains of D. The other is the residuals' own tau
    quantile, which stands a little off the population's. G is the central difference of mu over
    one standard error of each. `weigh(resids, level)` gives weights centred on that quantile.
    """
    alpha = second_stage.of(np.eye(len(second_stage.bread))[problem.nexog :])
    cov = alpha.cov(sampling)
    whitener = inverse_root(cov)
    alpha_rows = alpha.contributions() @ whitener

    def change(up: np.ndarray, down: np.ndarray) -> np.ndarray:
        return _move(problem, fit, up) - _move(problem, fit, down)

    shifts = (problem.endog_variation @ step for step in (cov @ whitener).T)
    moves = [change(weigh(resids - shift, tau), weigh(resids + shift, tau)) for shift in shifts]

    rank_rows = problem.weights * rank_score(resids, problem.weights, tau) / problem.nobs
    error = np.sqrt(sampling.variance(rank_rows[:, None])).item()
    step = min(error or 1.0, tau / 2, (1 - tau) / 2)
    moves.append(change(weigh(resids, tau + step), weigh(resids, tau - step)))

    slopes = problem.transform @ np.array(moves) / 2
    rows = np.column_stack([alpha_rows, rank_rows / step])
    del alpha_rows, rank_rows  # With millions of rows, the next lines set the peak of memory.
    influences = []
    for at, influence in enumerate(fit.influences):
        scores = sampling.leave_out_scores(problem.design, influence.scores, influence.density)
        first_step = FirstStep(slopes[:, :, at].T, rows)
        influences.append(influence._replace(scores=scores, first_step=first_step, adjusted=True))
    return fit._replace(influences=influences)


def _move(problem: Problem, fit: WeightedRegression, density: np.ndarray) -> np.ndarray:
    """How the coefficients change under other weights. What those cannot identify stays put."""
    problem = problem.within(density)
    design, weights = problem.design, problem.weights * density / (density.mean() or 1.0)
    resids = problem.net_endog - design.matrix @ fit.coefs
    gram = design.gram(weights) + 1e-9 * design.cross
    return np.linalg.solve(gram, design.transposed @ (resids * weights[:, None]))


def r_squareds(problem: Problem, density: np.ndarray, fit: WeightedRegression) -> np.ndarray:
    """The weighted R², partial R² and Shea's R² of each endogenous column, as three rows."""
    problem = problem.within(density)
    matrix, endog = problem.design.matrix, problem.net_endog
    weights = problem.weights * density / density.mean()

    def cross(columns: np.ndarray) -> np.ndarray:
        return columns.T @ (columns * weights[:, None])

    controls = np.flatnonzero(fit.supported[: problem.nexog])
    short = np.zeros_like(fit.coefs)
    short[controls] = np.linalg.solve(
        fit.gram[np.ix_(controls, controls)], fit.gram[controls] @ fit.coefs
    )
    left = cross(endog - matrix @ fit.coefs)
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
