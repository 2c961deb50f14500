"""The influence function of the estimates, from which every covariance follows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..estimation.clusters import cluster_sums, clustered_square, over_clusters
from ..estimation.density import kernel_bandwidth, kernel_density
from ..estimation.estimate import Estimate, fitted_problem
from ..estimation.problem import Problem, solve_identified
from ..estimation.scores import (
    degrees_of_freedom_factor,
    has_known_variance,
    rank_scores,
    score_variance,
    without_own_cluster,
)
from ..estimation.smoothed import Equations, smooth_step, smooth_step_slope
from ..solver.quantile import quantile_fit
from ..solver.regression import Regression
from .window import Window, row_counts

_SLOPE_REACH = 3  # A fourth-order kernel must be this much wider to be as steady as a plain one.


class FirstStep(NamedTuple):
    """The error that an earlier estimate passes on: `slopes @ sum(rows)`."""

    slopes: np.ndarray
    rows: np.ndarray  # What each row adds to the earlier estimate's error.


class Influence(NamedTuple):
    """estimate - truth ≈ loadings @ sum(w_i * row_i * score_i), over the rows of `design`."""

    design: Regression
    loadings: np.ndarray
    scores: np.ndarray
    indicator_tau: float | None = None  # Set where scores are tau - 1{u < 0}.
    first_step: FirstStep | None = None
    adjusted: bool = False  # For small samples. If not, it is the sandwich of linearmodels.

    def cov(self, clusters: np.ndarray | None = None) -> np.ndarray:
        """The covariance of the estimates."""
        cov = over_clusters(self._one_way, clusters, self.adjusted)
        np.fill_diagonal(cov, np.maximum(np.diag(cov), 0))
        return cov

    def contributions(self, positions: np.ndarray | slice) -> np.ndarray:
        """What each row adds to the error of the estimates at `positions`."""
        rows = self.design.matrix @ self.loadings[positions].T
        rows *= (self.design.weights * self.scores)[:, None]
        if self.first_step is not None:
            rows += self.first_step.rows @ self.first_step.slopes[positions].T
        return rows

    def _one_way(self, codes: np.ndarray | None) -> np.ndarray:
        design = self.design
        if has_known_variance(design, codes) and self.indicator_tau is not None:
            meat = self.indicator_tau * (1 - self.indicator_tau) * design.cross
        else:
            meat = score_variance(design, self.scores, codes)
        cov = self.loadings @ meat @ self.loadings.T
        if self.first_step is not None:
            slopes, sums = self.first_step.slopes, cluster_sums(self.first_step.rows, codes)
            beside = sums if codes is None else sums[codes]
            between = design.transposed @ (beside * (design.weights * self.scores)[:, None])
            cov += (2 * self.loadings @ between + slopes @ (sums.T @ sums)) @ slopes.T
        return (cov + cov.T) / 2


def joint_cov(influences: Sequence[Influence], clusters: np.ndarray | None) -> np.ndarray:
    """The covariance of several fits' estimates, stacked. Each diagonal block is that fit's own."""
    taus = np.array([each.indicator_tau or np.nan for each in influences])
    design, sizes = influences[0].design, [len(each.loadings) for each in influences]
    if np.isnan(taus).any() or not has_known_variance(design, clusters):
        return clustered_square(
            np.hstack([each.contributions(slice(None)) for each in influences]), clusters
        )
    taus = np.repeat(taus, sizes)
    bridge = np.minimum.outer(taus, taus) - np.outer(taus, taus)
    if all(each.design is design for each in influences):
        loadings = np.vstack([each.loadings for each in influences])
        return bridge * (loadings @ design.cross @ loadings.T)
    rows = np.hstack([each.design.matrix @ each.loadings.T for each in influences])
    return bridge * (rows.T @ rows)


def centred_residuals(problem: Problem, fit: Estimate) -> tuple[np.ndarray, bool]:
    """u = y - D alpha - X beta for use in a density, and whether it had to be recentred.

    beta absorbs whatever X explains of Z gamma. With an instrument far from zero, such as a year,
    that can move u out from under the kernel, and so it is given back.
    """
    resids = fit.residuals(problem)
    offset = problem.explained_by_exog(resids - fit.inner_residuals(problem))
    bandwidth = kernel_bandwidth((resids - offset)[None], problem.weights, fit.tau).item()
    off_centre = bool(problem.weights @ offset**2 / problem.nobs > (bandwidth / 2) ** 2)
    return (resids - offset if off_centre else resids), off_centre


def exact_residuals(problem: Problem, fit: Estimate) -> tuple[Regression, np.ndarray]:
    """The estimator's design, and the residuals of the quantile regression of y - D alpha on it.

    That plane passes through as many rows as it has coefficients, however the estimate was found.
    """
    fitted = fitted_problem(problem, fit.settings)
    if fit.bandwidth is not None and problem.nendog:
        fitted = fitted.projected
    design, resids = fitted.design, fit.inner_residuals(problem)
    start = np.zeros(design.ncols)
    return design, quantile_fit(design, resids, fit.tau, start, problem.is_right_skewed)[1]


def thinned_window(
    design: Regression, resids: np.ndarray, tau: float, width: float | None = None
) -> Window:
    """The window behind the errors, in which the rows that the plane goes through count as one."""
    return Window(design, tau, width, row_counts(resids, design.rank))


def influence_of(
    problem: Problem,
    fit: Estimate,
    resids: np.ndarray,
    density: str,
    width: float | None,
    clusters: np.ndarray | None,
) -> Influence:
    """The influence of (beta, alpha), given the estimate's centred residuals."""
    fitted, tau = fitted_problem(problem, fit.settings), fit.tau
    whole, exact = exact_residuals(problem, fit)
    if density == "window":
        window = thinned_window(whole, exact, tau, width)
        height = window.mean_density(exact)
        values, reach = height * window.relative_density(exact), window.width / height
    else:
        reach = width or kernel_bandwidth(resids[None], problem.weights, tau).item()
        # The floor keeps J invertible when every row of a small category is far from the plane.
        values = kernel_density(resids, reach) + 1e-12 / reach
    scores = rank_scores(whole, exact[None], tau)[0]
    indicator_tau: float | None = tau
    if fit.bandwidth is None:
        local = fitted.within(values)
        design, loadings = local.design, inverse_loadings(local, values, fit.matrix)
    else:
        # A narrow bandwidth leaves too few rows to take the Jacobian from the equations' own slope,
        # and hardly changes the variance of their scores.
        equations, wide = Equations(fitted, tau), max(fit.bandwidth, _SLOPE_REACH * reach)
        if density == "kernel" or wide == fit.bandwidth:
            values = (smooth_step_slope(resids / wide) + 1e-12) / wide
            scores, indicator_tau = tau - smooth_step(-resids / fit.bandwidth), None
        design = whole.within(problem.weights * values)
        loadings = smoothed_loadings(equations, values)
    if density == "window" and indicator_tau and has_known_variance(whole, clusters):
        loadings = loadings * np.sqrt(degrees_of_freedom_factor(whole, values))
    elif density == "window":
        scores = without_own_cluster(whole, scores, values, clusters)
    return Influence(design, loadings, scores, indicator_tau, adjusted=density == "window")


def inverse_loadings(problem: Problem, density: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The loadings of (beta, alpha) for inverse quantile regression with weighting `matrix`."""
    design, k, weights = problem.design, problem.nexog, problem.weights * density
    inverse_jacobian = np.linalg.inv(design.gram(weights))
    first_stage = inverse_jacobian @ (design.transposed @ (problem.net_endog * weights[:, None]))
    delta = first_stage[k:]
    alpha_rows = solve_identified(delta.T @ matrix @ delta, delta.T @ matrix @ inverse_jacobian[k:])
    beta_rows = problem.transform[:k] @ (inverse_jacobian - first_stage @ alpha_rows)
    return np.vstack([beta_rows, alpha_rows])


def smoothed_loadings(equations: Equations, density: np.ndarray) -> np.ndarray:
    """The inverse Jacobian of the smoothed equations, on the user's columns."""
    jacobian = equations.jacobian(equations.design.weights * density)
    return solve_identified(jacobian.T, equations.to_params().T).T
