"""Inverse quantile regression (Chernozhukov and Hansen 2006)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..solver.quantile import quantile_fit
from .estimator import ErrorDensity, Estimate, Estimator
from .influence import Influence
from .problem import Problem, solve_identified
from .profile import Points
from .projection import Projection
from .search import search
from .search_line import best_point
from .search_range import SearchRange, plain_fit
from .wald_profile import WaldProfile, Weighting


class Trace(NamedTuple):
    """The profile that a search saw."""

    points: Points
    best: int
    at_edge: bool


@dataclass(frozen=True, eq=False)
class InverseEstimator(Estimator):
    """alpha minimises gamma(alpha)' A gamma(alpha), over a grid or by a global search."""

    weighting: Weighting = "robust"
    grid: np.ndarray | None = None

    def fit(self, problem: Problem, tau: float) -> Estimate:
        if not problem.nendog:
            no_alpha = np.empty(0)
            found = _completed(problem, tau, no_alpha, plain_fit(problem, tau)[0])
            return InverseEstimate(self, tau, *found, np.empty((0, 0)))
        problem = self.projection.applied(problem)
        if self.grid is not None:
            return self._on_grid(problem, tau, self.grid)
        return self._searched(*search(problem, tau, self.weighting))

    def _searched(self, profile: WaldProfile, search_range: SearchRange) -> Estimate:
        points = profile.points
        best = best_point(points, search_range.centre)
        at_edge = search_range.is_at_edge(points.alphas)[best]
        return self._estimate(profile, points, best, bool(at_edge))

    def _on_grid(self, problem: Problem, tau: float, grid: np.ndarray) -> Estimate:
        profile = WaldProfile(problem, tau, self.weighting)
        order = np.lexsort(grid.T[::-1])
        points = profile.evaluate(grid[order]).take(np.argsort(order))
        best = best_point(points)
        low, high = grid.min(axis=0), grid.max(axis=0)
        at_edge = ((grid[best] == low) | (grid[best] == high)) & (low < high)
        return self._estimate(profile, points, best, bool(at_edge.any()))

    def _estimate(self, profile: WaldProfile, points: Points, best: int, at_edge: bool) -> Estimate:
        tau, corner = profile.tau, points.coefs[best].copy()
        found = _completed(profile.problem, tau, points.alphas[best], corner)
        trace = Trace(points, best, at_edge)
        return SearchedEstimate(self, tau, *found, points.matrices[best].copy(), trace)


@dataclass(frozen=True, eq=False)
class InverseEstimate(Estimate):
    """With nothing endogenous, it is plain quantile regression."""

    estimator: InverseEstimator
    weighting: np.ndarray  # A, on the conditioned columns.

    def influence(self, problem: Problem, density: ErrorDensity, scores: np.ndarray) -> Influence:
        local = self.instrumented(problem).within(density.values)
        bread = inverse_bread(local, density.values, self.weighting)
        return Influence(local.design, bread, scores, density.values, self.tau)

    def refit(self, problem: Problem) -> np.ndarray:
        return self.estimator.fit(problem, self.tau).params

    def exogenous_estimator(self) -> Estimator:
        return InverseEstimator(Projection())


@dataclass(frozen=True, eq=False)
class SearchedEstimate(InverseEstimate):
    """The lowest point of a profile."""

    trace: Trace


def ended_at_edge(estimate: Estimate) -> bool:
    return isinstance(estimate, SearchedEstimate) and estimate.trace.at_edge


def inverse_bread(problem: Problem, density: np.ndarray, weighting: np.ndarray) -> np.ndarray:
    """M in (beta, alpha) - truth ≈ M sum(w_i (tau - 1{u_i < 0}))."""
    design = problem.design
    k = problem.nexog
    weights = problem.weights * density
    inverse_jacobian = np.linalg.inv(design.gram(weights))
    first_stage = inverse_jacobian @ (design.transposed @ (problem.net_endog * weights[:, None]))
    delta = first_stage[k:]
    alpha_rows = solve_identified(
        delta.T @ weighting @ delta, delta.T @ weighting @ inverse_jacobian[k:]
    )
    beta_rows = problem.transform[:k] @ (inverse_jacobian - first_stage @ alpha_rows)
    return np.vstack([beta_rows, alpha_rows])


def _completed(
    problem: Problem, tau: float, alpha: np.ndarray, coefs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An estimate's params, coefs and effects, from a solution at alpha.

    Where each of many dummies may tie, it is the midpoint of two corners, as for absorbed effects.
    """
    if problem.has_many_effects and not problem.effects.count:
        outcome, highest = problem.shifted_outcomes(alpha), not problem.is_right_skewed
        coefs = (coefs + quantile_fit(problem.design, outcome, tau, coefs, highest)[0]) / 2
    params = np.r_[problem.transform[: problem.nexog] @ coefs, alpha]
    effects = problem.effects.quantiles(problem.residuals(alpha, coefs), problem.weights, tau)
    return params, coefs, effects
