"""Kaplan and Sun's plug-in bandwidth for the smoothed estimating equations."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.special import gammaln

from .density import quantiles, spread

_ORDER = 4  # Of the kernel G'.
_SQUARE_GAP = 35 / 429  # 1 - the integral of G² over [-1, 1].
_MOMENT = -1 / 33  # The integral of v⁴ G'(v).

LogDensity = Callable[[np.ndarray, float], np.ndarray]


def _normal(x: np.ndarray, shape: float) -> np.ndarray:
    return -(x**2 + np.log(2 * np.pi)) / 2


def _student(x: np.ndarray, shape: float) -> np.ndarray:
    df = 1 / np.clip(abs(shape), 0.01, 1)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df * np.pi) / 2
    return constant - (df + 1) / 2 * np.log1p(x**2 / df)


def _gamma(x: np.ndarray, shape: float) -> np.ndarray:
    k = 1 / np.clip(abs(shape), 0.01, 1) ** 2
    lifted = k + x * np.sqrt(k)
    return (k - 1) * np.log(lifted) - lifted - gammaln(k) + np.log(k) / 2


def _extreme_value(x: np.ndarray, shape: float) -> np.ndarray:
    log_tail = -np.log1p(shape * x) / shape
    return (shape + 1) * log_tail - np.exp(log_tail)


def silverman_bandwidth(resids: np.ndarray, weights: np.ndarray) -> float:
    """1.06 min(sd, IQR / 1.34) n^(-1/5)."""
    return 1.06 * spread(resids[None], weights).item() * len(resids) ** -0.2


def plug_in_bandwidth(resids: np.ndarray, weights: np.ndarray, tau: float, nparams: int) -> float:
    """The smallest MSE-optimal bandwidth over four families fitted to the residuals."""
    scale = spread(resids[None], weights).item()
    # Evenly spaced quantiles stand in for the sample, so the cost does not grow with it.
    sample = quantiles(resids[None], weights, np.r_[tau, (np.arange(400) + 0.5) / 400])[0]
    sample = (sample - np.median(sample[1:])) / scale
    # Two of the families lean right, so a sample that leans left is turned round.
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


def _density_ratio(family: LogDensity, sample: np.ndarray, at: float) -> float:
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
