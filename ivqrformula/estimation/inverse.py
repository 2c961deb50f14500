"""Inverse quantile regression (Chernozhukov and Hansen 2006).

At the true alpha, the instruments have no effect on the tau-th quantile of y - D alpha given X. So
the estimate is the alpha that brings their coefficients gamma(alpha) closest to zero.
`InverseEstimator` finds alpha and then beta, and `inverse_bread` gives their influence function.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..solver.quantile import quantile_fit
from ..solver.regression import Regression
from .estimator import ErrorDensity, Estimate, Estimator, FittedQuantile, Influence, with_effects
from .problem import Problem, Projection, solve_identified
from .profile import Points, WaldProfile, Weighting
from .search import best_point, plain_fit, search


@dataclass(frozen=True, eq=False)
class InverseEstimator(Estimator):
    """alpha minimises gamma(alpha)' A gamma(alpha), over a grid or by a global search."""

    weighting: Weighting = "robust"
    grid: np.ndarray | None = None
    refit_controls: bool = True  # Whether beta is from a last regression without the instruments.

    def fit(self, problem: Problem, tau: float) -> Estimate:
        if not problem.nendog:
            no_alpha = np.empty(0)
            coefs = _untied(problem, problem.design, tau, no_alpha, plain_fit(problem, tau)[0])
            fitted = with_effects(problem, tau, no_alpha, coefs)
            params = problem.transform @ coefs
            return InverseEstimate(self, tau, params, fitted, fitted, np.empty((0, 0)))
        problem = self.projection.applied(problem)
        if self.grid is not None:
            return self._on_grid(problem, tau, self.grid)
        profile, search_range = search(problem, tau, self.weighting)
        best = best_point(profile.points, search_range.centre)
        at_edge = search_range.is_at_edge(profile.points.alphas)[best]
        return self._estimate(profile, profile.points, best, bool(at_edge))

    def _on_grid(self, problem: Problem, tau: float, grid: np.ndarray) -> Estimate:
        profile = WaldProfile(problem, tau, self.weighting)
        order = np.lexsort(grid.T[::-1])
        points = profile.evaluate(grid[order]).take(np.argsort(order))
        best = best_point(points)
        low, high = grid.min(axis=0), grid.max(axis=0)
        at_edge = ((grid[best] == low) | (grid[best] == high)) & (low < high)
        return self._estimate(profile, points, best, bool(at_edge.any()))

    def _estimate(self, profile: WaldProfile, points: Points, best: int, at_edge: bool) -> Estimate:
        problem, tau, alpha = profile.problem, profile.tau, points.alphas[best]
        coefs = _untied(problem, problem.design, tau, alpha, points.coefs[best].copy())
        inner = with_effects(problem, tau, alpha, coefs)
        if self.refit_controls:
            structural = _on_controls(problem, tau, alpha, coefs)
            coefs = structural.coefs
        else:
            structural = inner._replace(coefs=problem.without_instruments(coefs))
        params = np.r_[problem.transform[: problem.nexog] @ coefs, alpha]
        weighting, trace = points.matrices[best].copy(), Trace(points, best, at_edge)
        return SearchedEstimate(self, tau, params, structural, inner, weighting, trace)


def _on_controls(
    problem: Problem, tau: float, alpha: np.ndarray, inner_coefs: np.ndarray
) -> FittedQuantile:
    """The quantile regression of y - D alpha on X alone.

    In an overidentified model gamma is not zero. The beta of the regression on [X Z] then takes up
    whatever X explains of Z gamma, and depends on how the instruments are written.
    """
    coefs = np.zeros(problem.design.ncols)
    if problem.nexog:
        outcome, highest = problem.shifted_outcomes(alpha), problem.is_right_skewed
        # Among ties the start picks the solution, so it too must not depend on how Z is written.
        guess = problem.controls.least_squares(problem.design.matrix @ inner_coefs)
        vertex = quantile_fit(problem.controls, outcome, tau, guess, highest)[0]
        coefs[: problem.nexog] = _untied(problem, problem.controls, tau, alpha, vertex)
    return with_effects(problem, tau, alpha, coefs)


def _untied(
    problem: Problem, design: Regression, tau: float, alpha: np.ndarray, vertex: np.ndarray
) -> np.ndarray:
    """With many dummies, the midpoint of the lowest and the highest of the tied solutions.

    Absorbed effects are treated in the same way. In any other model, `vertex` is returned as it is.
    """
    if problem.effects.count or not problem.has_many_effects:
        return vertex
    outcome, highest = problem.shifted_outcomes(alpha), not problem.is_right_skewed
    return (vertex + quantile_fit(design, outcome, tau, vertex, highest)[0]) / 2


@dataclass(frozen=True, eq=False)
class InverseEstimate(Estimate):
    """An inverse estimate. With no endogenous regressor, it is plain quantile regression."""

    estimator: InverseEstimator
    weighting: np.ndarray  # A, on the conditioned columns.

    def influence(self, problem: Problem, density: ErrorDensity, scores: np.ndarray) -> Influence:
        local = self.instrumented(problem).within(density.values)
        bread = inverse_bread(local, density.values, self.weighting, self.estimator.refit_controls)
        return Influence(local.design, bread, scores, density.values, self.tau)

    def refit(self, problem: Problem) -> np.ndarray:
        return self.estimator.fit(problem, self.tau).params

    def exogenous_estimator(self) -> Estimator:
        return InverseEstimator(Projection())


@dataclass(frozen=True, eq=False)
class SearchedEstimate(InverseEstimate):
    """An estimate that is the lowest point of an objective."""

    trace: Trace


class Trace(NamedTuple):
    """The points that a search evaluated, and which of them is the estimate."""

    points: Points
    best: int
    at_edge: bool


def ended_at_edge(estimate: Estimate) -> bool:
    """Whether the estimate lies at the edge of the grid or of the search's range."""
    return isinstance(estimate, SearchedEstimate) and estimate.trace.at_edge


def inverse_bread(
    problem: Problem, density: np.ndarray, weighting: np.ndarray, refit_controls: bool
) -> np.ndarray:
    """M in (beta, alpha) - truth ≈ M sum(w_i (tau - 1{u_i < 0})).

    With J = W'FW and delta the instruments' rows of J⁻¹ W'FD, alpha's rows are
    K = (delta' A delta)⁻¹ delta' A J⁻¹[gamma] (Chernozhukov and Hansen 2006). Those of beta are
    (R'FR)⁻¹ (R' - R'FD K), where the last regression is on R = X, or on R = W without a refit.
    """
    design, k = problem.design, problem.nexog
    weights = problem.weights * density
    jacobian = design.gram(weights)
    inverse_jacobian = np.linalg.inv(jacobian)
    endog_moments = design.transposed @ (problem.net_endog * weights[:, None])
    first_stage = inverse_jacobian @ endog_moments
    delta = first_stage[k:]
    alpha_rows = solve_identified(
        delta.T @ weighting @ delta, delta.T @ weighting @ inverse_jacobian[k:]
    )
    used = slice(k if refit_controls else None)
    moments = np.eye(design.ncols) - endog_moments @ alpha_rows
    beta_rows = problem.transform[:k, used] @ np.linalg.solve(jacobian[used, used], moments[used])
    return np.vstack([beta_rows, alpha_rows])
