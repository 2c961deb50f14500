"""Smoothed estimating equations (Kaplan and Sun 2017)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..errors import EstimationError
from ..solver.regression import Regression
from .estimator import ErrorDensity, Estimate, Estimator, FittedQuantile
from .influence import Influence
from .problem import Problem, solve_identified
from .projection import Projection
from .smoothed_equations import Equations, smooth_step, smooth_step_slope, smoothed_effects

_SLOPE_REACH = 3  # A fourth-order kernel must be this much wider to be as steady as a plain one.


@dataclass(frozen=True, eq=False)
class SmoothedEstimator(Estimator):
    """`bandwidth` is a number, "plug-in", or None for the plug-in capped at Silverman's."""

    bandwidth: float | str | None = None

    def fit(self, problem: Problem, tau: float) -> Estimate:
        problem = self.projection.applied(problem)
        equations, k = Equations(problem, tau), problem.nexog
        theta, bandwidth = self._solve(equations)
        params = equations.to_params() @ theta
        coefs = -problem.design.least_squares(problem.net_endog @ params[k:], k)
        coefs[:k] += theta[:k]
        resids = problem.residuals(params[k:], coefs)
        fitted = FittedQuantile(coefs, smoothed_effects(problem.design, resids, tau, bandwidth))
        return SmoothedEstimate(self, tau, params, fitted, fitted, bandwidth)

    @property
    def is_default(self) -> bool:
        return self.bandwidth is None

    def _solve(self, equations: Equations) -> tuple[np.ndarray, float]:
        if not isinstance(self.bandwidth, float):
            return equations.solve(equations.plug_in(capped=self.is_default))
        theta, reached = equations.solve(self.bandwidth)
        if reached > self.bandwidth:
            raise EstimationError(
                f"The smoothed equations cannot be solved at tau = {equations.tau:g} with "
                f"bandwidth {self.bandwidth:g}. The smallest that worked is {reached:.4g}: pass a "
                "larger one, or leave bandwidth out."
            )
        return theta, reached


@dataclass(frozen=True, eq=False)
class SmoothedEstimate(Estimate):
    estimator: SmoothedEstimator
    bandwidth: float

    @property
    def title(self) -> str:
        return "Smoothed {}"

    @property
    def tuning(self) -> dict[str, float]:
        return {"Bandwidth": self.bandwidth}

    def moment_design(self, problem: Problem) -> Regression:
        return Equations(self.instrumented(problem), self.tau).design

    def influence(self, problem: Problem, density: ErrorDensity, scores: np.ndarray) -> Influence:
        """A narrow bandwidth hardly changes the variance of the scores, and leaves too few rows
        to take the Jacobian from the equations' own slope. Then it is that of exact ones."""
        equations = Equations(self.instrumented(problem), self.tau)
        wide = max(self.bandwidth, _SLOPE_REACH * density.reach)
        values, is_exact = density.values, wide > self.bandwidth and not density.is_kernel
        if not is_exact:
            values = (smooth_step_slope(density.resids / wide) + 1e-12) / wide
            scores = self.tau - smooth_step(-density.resids / self.bandwidth)
        weights = problem.weights * values
        bread = solve_identified(equations.jacobian(weights).T, equations.to_params().T).T
        design = equations.design.within(weights)
        return Influence(design, bread, scores, values, self.tau if is_exact else None)

    def refit(self, problem: Problem) -> np.ndarray:
        return replace(self.estimator, bandwidth=self.bandwidth).fit(problem, self.tau).params

    def exogenous_estimator(self) -> Estimator:
        return SmoothedEstimator(Projection(), self.bandwidth)
