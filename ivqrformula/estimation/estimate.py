"""One IVQR estimate at one quantile, by either method."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..errors import EstimationError
from ..solver.quantile import quantile_fit
from .problem import Problem
from .search import search
from .search_line import best_point, search_near
from .search_range import SearchRange, plain_fit
from .smoothed import Equations, smoothed_effects
from .wald_profile import WaldProfile, Weighting

_MANY_GROUPS = 20


class Settings(NamedTuple):
    """Everything but the data and the quantile that decides a point estimate."""

    method: str = "inverse"
    grid: np.ndarray | None = None
    weighting: Weighting = "robust"
    projection: str | None = None  # "least squares" or "jackknife".
    automatic: bool = False  # Whether the projection was our choice, and not the user's.
    bandwidth: float | str | None = None

    def as_asked(self) -> Settings:
        """The settings without a projection that the user did not ask for."""
        return self._replace(projection=None, automatic=False) if self.automatic else self


class Trace(NamedTuple):
    """The profile that a search saw."""

    alphas: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    best: int
    at_edge: bool
    search_range: SearchRange | None  # None for a grid.


@dataclass(frozen=True, eq=False)
class Estimate:
    """A point estimate. It holds nothing as long as the data, so it travels cheaply."""

    tau: float
    settings: Settings
    params: np.ndarray  # (beta, alpha), on the user's columns.
    coefs: np.ndarray  # (beta, gamma), on the conditioned columns of `fitted_problem`.
    matrix: np.ndarray  # A, on the same columns.
    trace: Trace | None = None
    bandwidth: float | None = None
    effects: np.ndarray = field(default_factory=lambda: np.empty(0))  # Absorbed.

    def alpha(self, problem: Problem) -> np.ndarray:
        return self.params[problem.nexog :]

    def inner_residuals(self, problem: Problem) -> np.ndarray:
        """y - D alpha - X beta - Z gamma."""
        return self._residuals(fitted_problem(problem, self.settings), self.coefs)

    def residuals(self, problem: Problem) -> np.ndarray:
        """u = y - D alpha - X beta."""
        fitted = fitted_problem(problem, self.settings)
        return self._residuals(fitted, fitted.without_instruments(self.coefs))

    def _residuals(self, problem: Problem, coefs: np.ndarray) -> np.ndarray:
        resids = problem.residuals(self.alpha(problem), coefs)
        return resids - problem.effects.by_row(self.effects)


def fitted_problem(problem: Problem, settings: Settings) -> Problem:
    """The problem with the instruments that the estimator uses."""
    if settings.projection is None or not problem.nendog:
        return problem
    return problem.jackknifed if settings.projection == "jackknife" else problem.projected


def estimate(
    problem: Problem, tau: float, settings: Settings, near: Trace | None = None
) -> Estimate:
    """Estimate the model at `tau`. A bootstrap draw may look first `near` the sample's minimum."""
    if settings.method == "smoothed":
        fit = _smoothed(fitted_problem(problem, settings), tau, settings)
    else:
        fit = _inverse(problem, tau, settings, near)
    resids = fitted_problem(problem, settings).residuals(fit.alpha(problem), fit.coefs)
    if fit.bandwidth is None:
        return replace(fit, effects=problem.effects.quantiles(resids, problem.weights, tau))
    return replace(fit, effects=smoothed_effects(problem.design, resids, tau, fit.bandwidth))


def _inverse(problem: Problem, tau: float, settings: Settings, near: Trace | None) -> Estimate:
    if not problem.nendog:
        coefs = _central(problem, problem.net_outcome, tau, plain_fit(problem, tau)[0])
        return Estimate(tau, settings, problem.transform @ coefs, coefs, np.empty((0, 0)))

    fitted = fitted_problem(problem, settings)
    if settings.grid is None:
        profile, search_range = (
            WaldProfile(fitted, tau, settings.weighting),
            near.search_range if near else None,
        )
        if not (
            near
            and search_range
            and problem.nendog == 1
            and search_near(profile, search_range, near.alphas, near.values / near.noise)
        ):
            profile, search_range = search(fitted, tau, settings.weighting)
        points = profile.points
        best = best_point(points, search_range.centre)
        at_edge = search_range.distances(points.alphas)[best] > 0.99 * search_range.limit
    else:
        order = np.lexsort(settings.grid.T[::-1])
        profile, search_range = WaldProfile(fitted, tau, settings.weighting), None
        points = profile.evaluate(settings.grid[order]).take(np.argsort(order))
        best = best_point(points)
        low, high = settings.grid.min(axis=0), settings.grid.max(axis=0)
        at_edge = (
            ((points.alphas[best] == low) | (points.alphas[best] == high)) & (low < high)
        ).any()
    coefs = _central(
        fitted, fitted.shifted_outcomes(points.alphas[best]), tau, points.coefs[best].copy()
    )
    params = np.r_[fitted.transform[: problem.nexog] @ coefs, points.alphas[best]]
    trace = Trace(points.alphas, points.values, points.noise, best, bool(at_edge), search_range)
    return Estimate(tau, settings, params, coefs, points.matrices[best].copy(), trace)


def _central(problem: Problem, outcome: np.ndarray, tau: float, corner: np.ndarray) -> np.ndarray:
    """Where each of many dummies may tie, the midpoint of two corners, as if they were absorbed."""
    if problem.effects.count or problem.nobs < _MANY_GROUPS * problem.group_size:
        return corner
    opposite = quantile_fit(problem.design, outcome, tau, corner, not problem.is_right_skewed)[0]
    return (corner + opposite) / 2


def _smoothed(problem: Problem, tau: float, settings: Settings) -> Estimate:
    equations, k = Equations(problem, tau), problem.nexog
    given = None if isinstance(settings.bandwidth, str) else settings.bandwidth
    theta, bandwidth = equations.solve(
        given or equations.plug_in(capped=settings.bandwidth is None)
    )
    if given and bandwidth > given:
        raise EstimationError(
            f"The smoothed equations cannot be solved at tau = {tau:g} with bandwidth "
            f"{given:g}. The smallest that worked is {bandwidth:.4g}: pass a larger "
            "one, or leave bandwidth out."
        )
    params = equations.to_params() @ theta
    coefs = -problem.design.least_squares(problem.net_endog @ params[k:], k)
    coefs[:k] += theta[:k]
    return Estimate(tau, settings, params, coefs, np.empty((0, 0)), bandwidth=bandwidth)
