"""Smoothed estimating equations (Kaplan and Sun 2017), and their limit, two-stage least squares.

The indicator in the IVQR moment condition is replaced by a smooth step G with bandwidth b:

    sum(weight_i * rhat_i * (G((r_i' theta - y_i) / b) - tau)) = 0

Here r = [X D], and rhat is its least-squares fit on W. The estimator comes first in this file, then
the equations and their solution by Newton's method, and last the plug-in bandwidth.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize
from scipy.special import gammaln

from ..errors import EstimationError
from ..solver.regression import Regression
from .density import kernel_bandwidth, quantiles, residual_scale
from .estimator import ErrorDensity, Estimate, Estimator, FittedQuantile, Influence
from .problem import Problem, Projection, solve_identified

# The plug-in bandwidth takes these three from Kaplan and Sun's smooth step G.
_ORDER = 4  # The order of the kernel G'.
_SQUARE_GAP = 35 / 429  # 1 - the integral of G² over [-1, 1].
_MOMENT = -1 / 33  # The integral of v⁴ G'(v).

# In bandwidths. A fixed effect is within one of its group's quantile, but for G's overshoot.
_BRACKET = 3
_MOST_STEPS = 60  # Newton steps. After so many, the equations count as unsolved at that bandwidth.
_LEAST_SLOPE = 0.1  # In the units of G', whose peak is 1.64. It keeps a retried step's slopes > 0.
# A ratio of bandwidths. A fourth-order kernel must be this much wider to be as precise as a
# second-order one.
_WIDENING = 3

_LogDensity = Callable[[np.ndarray, float], np.ndarray]


@dataclass(frozen=True, eq=False)
class SmoothedEstimator(Estimator):
    """`bandwidth` is a number, "plug-in", or None for the plug-in capped at Silverman's."""

    bandwidth: float | str | None = None

    def fit(self, problem: Problem, tau: float) -> Estimate:
        problem = self.projection.applied(problem)
        equations, k = _Equations(problem, tau), problem.nexog
        theta, bandwidth = self._solve(equations)
        params = equations.to_params() @ theta
        coefs = -problem.design.least_squares(problem.net_endog @ params[k:], k)
        coefs[:k] += theta[:k]
        resids = problem.residuals(params[k:], coefs)
        fitted = FittedQuantile(coefs, _smoothed_effects(problem.design, resids, tau, bandwidth))
        return SmoothedEstimate(self, tau, params, fitted, fitted, bandwidth)

    @property
    def is_default(self) -> bool:
        return self.bandwidth is None

    def _solve(self, equations: _Equations) -> tuple[np.ndarray, float]:
        if not isinstance(self.bandwidth, float):
            return equations.solve(equations.plug_in(capped=self.is_default))
        theta, reached = equations.solve(self.bandwidth)
        if reached > self.bandwidth:
            raise EstimationError(
                f"The smoothed equations cannot be solved at tau = {equations.tau:g} with "
                f"bandwidth {self.bandwidth:g}. The smallest bandwidth with a solution is "
                f"{reached:.4g}. Pass a larger bandwidth, or leave the option out."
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
        return _Equations(self.instrumented(problem), self.tau).design

    def influence(self, problem: Problem, density: ErrorDensity, scores: np.ndarray) -> Influence:
        """The influence function J⁻¹ sum(rhat_i * score_i), with J = sum(f_i * rhat_i * r_i').

        With a wide bandwidth, f and the scores come from G. A narrow bandwidth hardly changes the
        scores' variance, and leaves too few observations to estimate J from G'. The influence
        function is then that of the unsmoothed equations. This switch is our own.
        """
        equations = _Equations(self.instrumented(problem), self.tau)
        wide = max(self.bandwidth, _WIDENING * density.bandwidth)
        values, is_exact = density.values, wide > self.bandwidth and not density.is_kernel
        if not is_exact:
            values = (_smooth_step_slope(density.resids / wide) + 1e-12) / wide
            scores = self.tau - _smooth_step(-density.resids / self.bandwidth)
        weights = problem.weights * values
        bread = solve_identified(equations.jacobian(weights).T, equations.to_params().T).T
        design = equations.design.within(weights)
        return Influence(design, bread, scores, values, self.tau if is_exact else None)

    def refit(self, problem: Problem) -> np.ndarray:
        return replace(self.estimator, bandwidth=self.bandwidth).fit(problem, self.tau).params

    def exogenous_estimator(self) -> Estimator:
        return SmoothedEstimator(Projection(), self.bandwidth)


def two_stage_least_squares(problem: Problem) -> tuple[np.ndarray, Influence]:
    """The 2SLS estimate (Rhat'R)⁻¹ Rhat'y of (beta, alpha), and its influence function.

    linearmodels gives the same numbers, but refuses columns on very different scales.
    """
    equations = _Equations(problem, 0.5)
    design, recode = equations.design, equations.to_params()
    bread = solve_identified(equations.jacobian(design.weights), np.eye(design.ncols))
    theta = np.zeros(design.ncols)
    for _ in range(2):  # The second pass recovers digits lost to a large mean.
        theta += bread @ (design.transposed @ (design.weights * equations.residuals(theta)))
    resids = equations.residuals(theta)
    return recode @ theta, Influence(design, recode @ bread, resids, np.ones(problem.nobs))


class _Equations:
    """The smoothed estimating equations of one model at one quantile.

    The unknown `theta` holds the coefficients of X's conditioned columns, and then those of the
    residuals of D on X, each divided by its standard deviation.
    """

    def __init__(self, problem: Problem, tau: float) -> None:
        self.problem, self.tau = problem, tau
        self.design = problem.projected.design if problem.nendog else problem.design
        self.units = problem.endog_variation.std(axis=0)
        self.variation = problem.endog_variation / self.units

    def residuals(self, theta: np.ndarray) -> np.ndarray:
        """y - X beta - D alpha, with any absorbed effects still in it."""
        k = self.problem.nexog
        fitted = self.design.matrix @ np.r_[theta[:k], np.zeros(len(self.units))]
        return self.problem.net_outcome - fitted - self.variation @ theta[k:]

    def net_residuals(self, theta: np.ndarray, bandwidth: float) -> np.ndarray:
        """The residuals less the absorbed effects."""
        resids = self.residuals(theta)
        effects = _smoothed_effects(self.design, resids, self.tau, bandwidth)
        return resids - self.design.effects.by_observation(effects)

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
        """Two-stage least squares, shifted to the tau-th quantile of its residuals."""
        design, outcome = self.design, self.problem.net_outcome
        jacobian = self.jacobian(design.weights)
        theta = solve_identified(jacobian, design.transposed @ (design.weights * outcome))
        shift = np.quantile(self.residuals(theta), self.tau)
        return theta + solve_identified(jacobian, design.means * design.nobs * shift)

    def newton(self, theta: np.ndarray, bandwidth: float) -> np.ndarray | None:
        """The root that Newton's method reaches from `theta`, or None.

        G overshoots 0 and 1, so a small group's equation has spurious local minima. A step that
        does not help is taken again with every observation's slope made positive, which passes
        through them.
        """
        nobs = self.design.nobs
        value, scaled = self._moments(theta, bandwidth)
        for _ in range(_MOST_STEPS):
            size = np.linalg.norm(value)
            if size < 1e-12 * nobs:
                return theta
            slopes = _smooth_step_slope(scaled)
            step = self._step(value, slopes / bandwidth)
            moved = self._moments(theta - step, bandwidth)
            if not np.linalg.norm(moved[0]) < size:
                if size < 1e-7 * nobs:  # Only rounding error is left.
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
        """The equations' left side, and each observation's argument of G."""
        scaled = -self.net_residuals(theta, bandwidth) / bandwidth
        summands = self.design.weights * (_smooth_step(scaled) - self.tau)
        return self.design.transposed @ summands, scaled

    def solve(self, bandwidth: float) -> tuple[np.ndarray, float]:
        """Follow the root down from a wide bandwidth, where it is close to 2SLS, to `bandwidth`.

        Returns the root and the bandwidth reached, which is wider if no root was found at
        `bandwidth`.
        """
        start = self.least_squares()
        resids = self.residuals(start)
        current = max(bandwidth, 4 * residual_scale(resids[None], self.design.weights).item())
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
        """The plug-in bandwidth, from the residuals of a first fit at a rule-of-thumb bandwidth.

        The plug-in rule assumes a smooth density, and on a skewed outcome it can be ten times too
        wide. So, as in Kaplan's sivqr, it may be `capped` at Silverman's (1986) 1.06 min(sd, IQR /
        1.34) n^(-1/5).
        """
        weights, resids = self.design.weights, self.residuals(self.least_squares())
        theta, pilot = self.solve(3 * kernel_bandwidth(resids[None], weights, self.tau).item())
        resids = self.net_residuals(theta, pilot)
        plug_in = _plug_in_bandwidth(resids, weights, self.tau, self.design.rank)
        silverman = 1.06 * residual_scale(resids[None], weights).item() * len(resids) ** -0.2
        return min(plug_in, silverman) if capped else plug_in


def _smooth_step(v: np.ndarray) -> np.ndarray:
    """Kaplan and Sun's G(v) = 1/2 + (105/64) (v - 5v³/3 + 7v⁵/5 - 3v⁷/7), for v in [-1, 1]."""
    v = np.clip(v, -1, 1)
    square = v * v
    return 0.5 + 105 / 64 * v * (1 + square * (-5 / 3 + square * (7 / 5 - 3 / 7 * square)))


def _smooth_step_slope(v: np.ndarray) -> np.ndarray:
    """G'(v)."""
    square = np.minimum(v * v, 1)
    return 105 / 64 * (1 + square * (-5 + square * (7 - 3 * square)))


def _smoothed_effects(
    design: Regression, resids: np.ndarray, tau: float, bandwidth: float
) -> np.ndarray:
    """The absorbed effects that solve their own smoothed equations."""

    def equation(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _smooth_step(gaps / bandwidth) - tau, _smooth_step_slope(
            gaps / bandwidth
        ) / bandwidth

    return design.effects.roots(equation, resids, design.weights, tau, _BRACKET * bandwidth)


def _plug_in_bandwidth(resids: np.ndarray, weights: np.ndarray, tau: float, nparams: int) -> float:
    """Kaplan and Sun's (2017) bandwidth, which minimises the equations' mean squared error.

        b = [(r!)² (1 - ∫G²) / (2r (∫v^r G')²) * f / f3² * k / n]^(1 / (2r - 1))

    Here r = 4, k is the number of coefficients, f is the errors' density at the quantile, and f3 is
    its third derivative. The normal, t, gamma and extreme-value families are fitted to the
    residuals, and the smallest b is taken.
    """
    scale = residual_scale(resids[None], weights).item()
    # Evenly spaced quantiles stand in for the sample, so the cost does not grow with it.
    sample = quantiles(resids[None], weights, np.r_[tau, (np.arange(400) + 0.5) / 400])[0]
    sample = (sample - np.median(sample[1:])) / scale
    # Two of the families are skewed to the right, so a left-skewed sample is reflected.
    if np.mean((sample[1:] - sample[1:].mean()) ** 3) < 0:
        sample = -sample
    with np.errstate(all="ignore"):  # Trial parameters can put points outside a family's support.
        ratios = [
            _density_ratio(family, sample[1:], sample[0])
            for family in (_normal, _student, _gamma, _extreme_value)
        ]
    constant = 24**2 * _SQUARE_GAP / (2 * _ORDER * _MOMENT**2)
    ratio = min((ratio for ratio in ratios if ratio > 0), default=1.0)
    return scale * (constant * min(ratio, 1e4) * nparams / len(resids)) ** (1 / (2 * _ORDER - 1))


def _density_ratio(family: _LogDensity, sample: np.ndarray, at: float) -> float:
    """f / f'''² at a point, for the family's maximum-likelihood fit to the sample."""

    def log_density(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return family((x - theta[0]) / np.exp(theta[1]), theta[2]) - theta[1]

    def loss(theta: np.ndarray) -> float:
        value = -log_density(sample, theta).mean()
        return value if np.isfinite(value) else 1e10

    start = np.array([0, 0, 0.05])
    options = {"initial_simplex": np.vstack([start, start + 0.2 * np.eye(3)]), "xatol": 1e-3}
    fit = optimize.minimize(loss, start, method="Nelder-Mead", options=options)
    step = 0.01
    f = np.exp(log_density(at + step * np.arange(-2, 3), fit.x))
    third_derivative = (f[4] - 2 * f[3] + 2 * f[1] - f[0]) / (2 * step**3)
    return float(f[2] / third_derivative**2) if fit.fun < 1e10 else np.nan


def _normal(x: np.ndarray, shape: float) -> np.ndarray:
    return -(x**2 + np.log(2 * np.pi)) / 2


def _student(x: np.ndarray, shape: float) -> np.ndarray:
    df = 1 / np.clip(abs(shape), 0.01, 1)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df * np.pi) / 2
    return constant - (df + 1) / 2 * np.log1p(x**2 / df)


def _gamma(x: np.ndarray, shape: float) -> np.ndarray:
    k = 1 / np.clip(abs(shape), 0.01, 1) ** 2
    variate = k + x * np.sqrt(k)
    return (k - 1) * np.log(variate) - variate - gammaln(k) + np.log(k) / 2


def _extreme_value(x: np.ndarray, shape: float) -> np.ndarray:
    log_tail = -np.log1p(shape * x) / shape
    return (shape + 1) * log_tail - np.exp(log_tail)
