"""The smoothed estimating equations, and how their root is found."""

from __future__ import annotations

import numpy as np

from ..errors import EstimationError
from ..solver.regression import Regression
from .density import kernel_bandwidth, spread
from .plug_in import plug_in_bandwidth, silverman_bandwidth
from .problem import Problem, solve_identified

_BRACKET = 3  # A root is within a bandwidth of the quantile, give or take G's overshoot.
_MOST_STEPS, _LEAST_SLOPE = 60, 0.1


def smooth_step(v: np.ndarray) -> np.ndarray:
    """G(v), which rises from 0 at v = -1 to 1 at v = 1."""
    v = np.clip(v, -1, 1)
    square = v * v
    return 0.5 + 105 / 64 * v * (1 + square * (-5 / 3 + square * (7 / 5 - 3 / 7 * square)))


def smooth_step_slope(v: np.ndarray) -> np.ndarray:
    """G'(v)."""
    square = np.minimum(v * v, 1)
    return 105 / 64 * (1 + square * (-5 + square * (7 - 3 * square)))


def smoothed_effects(
    design: Regression, resids: np.ndarray, tau: float, bandwidth: float
) -> np.ndarray:
    """The absorbed effects that solve their own smoothed equations."""

    def equation(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return smooth_step(gaps / bandwidth) - tau, smooth_step_slope(gaps / bandwidth) / bandwidth

    return design.effects.roots(equation, resids, design.weights, tau, _BRACKET * bandwidth)


class Equations:
    """sum(w_i * rhat_i * (G(-u_i / b) - tau)) = 0, with rhat the fit of [X D] on W.

    The unknown `theta` holds the coefficients of X's conditioned columns, then those of what X
    leaves of D, in units of its spread.
    """

    def __init__(self, problem: Problem, tau: float) -> None:
        self.problem, self.tau = problem, tau
        self.design = problem.projected.design if problem.nendog else problem.design
        self.units = problem.endog_variation.std(axis=0)
        self.variation = problem.endog_variation / self.units

    def residuals(self, theta: np.ndarray) -> np.ndarray:
        """With any absorbed effects still in them."""
        k = self.problem.nexog
        fitted = self.design.matrix @ np.r_[theta[:k], np.zeros(len(self.units))]
        return self.problem.net_outcome - fitted - self.variation @ theta[k:]

    def net_residuals(self, theta: np.ndarray, bandwidth: float) -> np.ndarray:
        resids = self.residuals(theta)
        effects = smoothed_effects(self.design, resids, self.tau, bandwidth)
        return resids - self.design.effects.by_row(effects)

    def jacobian(self, weights: np.ndarray) -> np.ndarray:
        """sum(weights_i * rhat_i * r_i')."""
        design = self.design.within(weights)
        jacobian = design.gram(weights)
        jacobian[:, self.problem.nexog :] = design.transposed @ (self.variation.T * weights).T
        return jacobian

    def to_params(self) -> np.ndarray:
        """The matrix that turns `theta` into (beta, alpha) on the user's columns."""
        problem, k = self.problem, self.problem.nexog
        recode = np.diag(np.r_[np.ones(k), 1 / self.units])
        recode[:k, k:] = -problem.design.least_squares(problem.net_endog, k)[:k] / self.units
        recode[:k] = problem.transform[:k, :k] @ recode[:k]
        return recode

    def least_squares(self) -> np.ndarray:
        """Two-stage least squares, lifted to the quantile of its residuals."""
        design, outcome = self.design, self.problem.net_outcome
        jacobian = self.jacobian(design.weights)
        theta = solve_identified(jacobian, design.transposed @ (design.weights * outcome))
        lift = np.quantile(self.residuals(theta), self.tau)
        return theta + solve_identified(jacobian, design.means * design.nobs * lift)

    def newton(self, theta: np.ndarray, bandwidth: float) -> np.ndarray | None:
        """The root reached from `theta` by Newton's steps, or None.

        G overshoots, so a small group's equation has false minima. Where a step does not help, it
        is taken again with every row's slope made positive, which walks through them.
        """
        nobs = self.design.nobs
        value, scaled = self._moments(theta, bandwidth)
        for _ in range(_MOST_STEPS):
            size = np.linalg.norm(value)
            if size < 1e-12 * nobs:
                return theta
            slopes = smooth_step_slope(scaled)
            step = self._step(value, slopes / bandwidth)
            moved = self._moments(theta - step, bandwidth)
            if not np.linalg.norm(moved[0]) < size:
                if size < 1e-7 * nobs:  # Rounding is all that is left.
                    return theta
                slopes = np.abs(slopes) + _LEAST_SLOPE / (1 + scaled**2)
                step = self._step(value, slopes / bandwidth)
                moved = self._moments(theta - step, bandwidth)
            theta, (value, scaled) = theta - step, moved
        return None

    def _step(self, value: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        try:
            return solve_identified(self.jacobian(self.design.weights * slopes), value)
        except EstimationError:
            return np.zeros(len(value))

    def _moments(self, theta: np.ndarray, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
        """The equations' left side, and each row's argument of G."""
        scaled = -self.net_residuals(theta, bandwidth) / bandwidth
        summands = self.design.weights * (smooth_step(scaled) - self.tau)
        return self.design.transposed @ summands, scaled

    def solve(self, bandwidth: float) -> tuple[np.ndarray, float]:
        """Follow the root down from a wide bandwidth, to `bandwidth` or as near as it exists."""
        start = self.least_squares()
        resids = self.residuals(start)
        current = max(bandwidth, 4 * spread(resids[None], self.design.weights).item())
        while (theta := self.newton(start, current)) is None:
            current *= 4
            if current > 1e3 * max(bandwidth, np.abs(resids).max()):
                raise EstimationError(
                    "The smoothed equations have no solution at any bandwidth, as happens with "
                    "very weak instruments or without an intercept. Use method='inverse'."
                )
        factor = 0.5
        while current > bandwidth and factor < 0.98:
            trial = max(bandwidth, current * factor)
            if (root := self.newton(theta, trial)) is None:
                factor = np.sqrt(factor)
            else:
                theta, current = root, trial
        return theta, current

    def plug_in(self, capped: bool) -> float:
        """The plug-in bandwidth, from the residuals of a fit at a rule-of-thumb one.

        It trusts a smooth family of densities, and on a skewed outcome can be ten times too wide.
        So, as in Kaplan's sivqr, it is `capped` at Silverman's.
        """
        weights, resids = self.design.weights, self.residuals(self.least_squares())
        theta, pilot = self.solve(3 * kernel_bandwidth(resids[None], weights, self.tau).item())
        resids = self.net_residuals(theta, pilot)
        plug_in = plug_in_bandwidth(resids, weights, self.tau, self.design.rank)
        return min(plug_in, silverman_bandwidth(resids, weights)) if capped else plug_in
