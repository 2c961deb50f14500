"""Simulation designs: the paper's, and others with a known truth."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from .. import options
from ..errors import OptionError


@dataclass(frozen=True)
class Design:
    """A way to draw data, and the first-stage hypothesis to test on them.

    Attributes
    ----------
    formula : str
        The model to fit. It may use the columns drawn and the built-in transforms.
    draw : callable
        ``draw(nobs, rng)`` returns a data frame, given a NumPy generator.
    instruments : str or sequence of str
        The instruments whose first-stage coefficients are zero under the null.
    known_weights : mapping
        For each name, ``weights(data, tau)`` returns a first-stage weight for each observation.
    endog : str, optional
        Whose first stage to test, when there are several.
    true_delta, true_alpha : callable, optional
        Of tau: the first-stage coefficient of the instrument under test, and the structural effect.
    """

    formula: str
    draw: Callable[[int, np.random.Generator], pd.DataFrame]
    instruments: str | Sequence[str]
    known_weights: Mapping[str, Callable[[pd.DataFrame, float], ArrayLike]] = field(
        default_factory=dict
    )
    endog: str | None = None
    true_delta: Callable[[float], float] | None = None
    true_alpha: Callable[[float], float] | None = None


def weighted_slope(d: np.ndarray, weights: np.ndarray, *columns: np.ndarray) -> float:
    """The first column's coefficient in a weighted regression of d on a constant and `columns`.

    This gives the true first stage, ``delta(tau) = E[f W W']^-1 E[f W d]``, where W holds the
    regressors and f is the conditional density of the outcome at its structural quantile (Alejo,
    Galvao and Montes-Rojas). Pass the support points of the population whose rank is tau, and
    weight each by its probability divided by the derivative of its structural quantile in tau.
    """
    matrix = np.column_stack([*(each.ravel() for each in columns), np.ones(d.size)])
    weighted = matrix.T * weights.ravel()
    return float(np.linalg.solve(weighted @ matrix, weighted @ d.ravel())[0])


# --------------------------------------------------------------------------------------------------
# The designs of Alejo, Galvao and Montes-Rojas.

# Nodes of each quadrature rule. More would reach the pole of 1 / (1 + d), which has no mass.
_NODES = 8


@options.known_keywords
def location_scale(a: float = 0, b: float = 0, phi: float = 1, rho: float = 0.5) -> Design:
    """The design of the paper's Tables 1 and 2. The instrument under test is ``z1``.

    Notes
    -----
    ``y = d + x + (1 + d) u`` and ``d = 10 + a z1 + phi z2 + (1 + b z1) v``, with x, z1 and z2
    uniform on (0, 1), and (u, v) standard normal with correlation `rho`.
    """
    _check_correlation(rho)

    def draw(nobs: int, rng: np.random.Generator) -> pd.DataFrame:
        (x, z1, z2), (u, v) = rng.random((3, nobs)), _errors(nobs, rho, rng)
        d = 10 + a * z1 + phi * z2 + (1 + b * z1) * v
        return pd.DataFrame({"y": d + x + (1 + d) * u, "d": d, "x": x, "z1": z1, "z2": z2, "v": v})

    def delta(tau: float) -> float:
        uniform, widths = np.polynomial.legendre.leggauss(_NODES)
        normal, masses = np.polynomial.hermite_e.hermegauss(_NODES)
        z1, z2, e = np.meshgrid((1 + uniform) / 2, (1 + uniform) / 2, normal, indexing="ij")
        d = 10 + a * z1 + phi * z2 + (1 + b * z1) * (rho * ndtri(tau) + np.sqrt(1 - rho**2) * e)
        mass = np.einsum("i,j,k->ijk", widths, widths, masses)
        return weighted_slope(d, mass / np.abs(1 + d), z1, z2)

    formula, weights = "y ~ x + [d ~ z1 + z2]", _known_weights(1, rho)
    return Design(formula, draw, "z1", weights, None, delta, lambda tau: 1 + ndtri(tau))


@options.known_keywords
def appendix_example(
    number: int, *, a: float = 1, b: float = 1, c: float = 0.1, rho: float = 0.5
) -> Design:
    """One of the three examples in the paper's Appendix B. The instrument under test is ``z``.

    Notes
    -----
    ``y = d + (1 + c d) u`` and ``d = a z + (1 + b z) v``. Example 1 sets b and c to zero, and
    example 2 sets b to zero. z is standard normal, or a fair coin in example 3.
    """
    if number not in (1, 2, 3):
        raise OptionError(f"Appendix B has examples 1, 2 and 3, not {number!r}.")
    _check_correlation(rho)
    b, c = b * (number == 3), c * (number > 1)

    def draw(nobs: int, rng: np.random.Generator) -> pd.DataFrame:
        z = 1.0 * rng.integers(2, size=nobs) if number == 3 else rng.standard_normal(nobs)
        u, v = _errors(nobs, rho, rng)
        d = a * z + (1 + b * z) * v
        return pd.DataFrame({"y": d + (1 + c * d) * u, "d": d, "z": z, "v": v})

    return Design("y ~ [d ~ z]", draw, "z", _known_weights(c, rho))


def _check_correlation(rho: float) -> None:
    if not -1 < rho < 1:
        raise OptionError(f"rho is a correlation. Give a number between -1 and 1, not {rho!r}.")


def _errors(nobs: int, rho: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    v, other = rng.standard_normal((2, nobs))
    return rho * v + np.sqrt(1 - rho**2) * other, v


def _known_weights(c: float, rho: float) -> dict[str, Callable[[pd.DataFrame, float], Any]]:
    return {"true": partial(_density, c, rho, True), "appendix": partial(_density, c, rho, False)}


def _density(c: float, rho: float, structural: bool, data: pd.DataFrame, tau: float) -> np.ndarray:
    """The density of y given (d, x, z), at the structural quantile or at its own quantile."""
    sd = np.sqrt(1 - rho**2)
    score = (ndtri(tau) - rho * data["v"].to_numpy()) / sd if structural else ndtri(tau)
    return np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / sd / np.abs(1 + c * data["d"].to_numpy())


# --------------------------------------------------------------------------------------------------
# Designs in which a method can get the first stage or the standard errors wrong.
#
# In all of them x, z1, z2, u and e are independent standard normal unless stated, and U = Phi(u) is
# the structural rank. With `clusters`, half the variance of each is shared within the groups of the
# column g, which changes no true value. The instrument under test is z1.
#
# A sum such as 0.5u + 0.87e has a variance of about one, since 0.87² ≈ 1 - 0.5². Its correlation
# with the structural error u is then 0.5, which is what makes d endogenous.

_FORMULA, _ONE_INSTRUMENT = "y ~ x + [d ~ z1 + z2]", "y ~ x + [d ~ z1]"
_Curve = Callable[[float], float]


def fade(clusters: int = 0) -> Design:
    """``d = z2 + max(1 - 2U, 0) z1 + 0.5u + 0.87e`` and ``y = d + x + u``."""
    return _linear(lambda rank: np.maximum(1 - 2 * rank, 0), clusters)


def flip(clusters: int = 0) -> Design:
    """``d = z2 + (2U - 1) z1 + 0.5u + 0.87e`` and ``y = d + x + u``. On average z1 does nothing."""
    return _linear(lambda rank: 2 * rank - 1, clusters)


def take_up(clusters: int = 0) -> Design:
    """d is 1 with probability ``0.1 + 0.35 z2 + 0.5 z1 max(2U - 1, 0)``, for coin flips z1 and
    z2, and ``y = d + x + (1 + 0.5d) u``."""

    def chance(z1: np.ndarray, z2: np.ndarray, rank: np.ndarray | float) -> np.ndarray:
        return 0.1 + 0.35 * z2 + 0.5 * z1 * _rising(rank)

    def make(v: pd.DataFrame) -> pd.DataFrame:
        z1, z2 = 1.0 * (v.z1 > 0), 1.0 * (v.z2 > 0)
        d = 1.0 * (ndtr(v.e) < chance(z1, z2, ndtr(v.u)))
        return v.assign(z1=z1, z2=z2, d=d, y=d + v.x + (1 + 0.5 * d) * v.u)

    def delta(tau: float) -> float:
        d, z1, z2 = np.indices((2, 2, 2))
        mass = np.abs(1 - d - chance(z1, z2, tau))
        return weighted_slope(d, mass / (1 + 0.5 * d), z1, z2)

    return _design(_FORMULA, make, delta, lambda tau: 1 + 0.5 * ndtri(tau), clusters)


def skew(clusters: int = 0) -> Design:
    """``d = z2 + max(2U - 1, 0) z1 + 0.5u + 0.87e`` and ``y = d + x + x exp(u)``, where the control
    x is the root of a log-normal."""

    def make(v: pd.DataFrame) -> pd.DataFrame:
        x = np.exp(v.x / 2)
        d = v.z2 + _rising(ndtr(v.u)) * v.z1 + 0.5 * v.u + 0.87 * v.e
        return v.assign(x=x, d=d, y=d + x + x * np.exp(v.u))

    return _design(_FORMULA, make, lambda tau: float(_rising(tau)), lambda tau: 1.0, clusters)


def weak(clusters: int = 0) -> Design:
    """Like schooling: ``d = round(13 + 0.32 z2 + 1.9 (0.92e - 0.4u))``, for coin flips z1 and z2,
    and ``y = 0.15d + 0.1x + 0.4u``."""

    def make(v: pd.DataFrame) -> pd.DataFrame:
        z1, z2 = 1.0 * (v.z1 > 0), 1.0 * (v.z2 > 0)
        d = np.round(13 + 0.32 * z2 + 1.9 * (0.92 * v.e - 0.4 * v.u))
        return v.assign(z1=z1, z2=z2, d=d, y=0.15 * d + 0.1 * v.x + 0.4 * v.u)

    return _design(_FORMULA, make, lambda tau: 0.0, lambda tau: 0.15, clusters)


def small(clusters: int = 0) -> Design:
    """``d = z1 + 0.5u + 0.87e`` and ``y = d + x + u``, meant for about 100 observations."""

    def make(v: pd.DataFrame) -> pd.DataFrame:
        d = v.z1 + 0.5 * v.u + 0.87 * v.e
        return v.assign(d=d, y=d + v.x + v.u)

    return _design(_ONE_INSTRUMENT, make, lambda tau: 1.0, lambda tau: 1.0, clusters)


def earnings(clusters: int = 0) -> Design:
    """An outcome bounded at zero: ``y = (-log(1 - U))**1.4 (1 + 0.3d + 0.3x)``, with
    ``d = z1 (0.4u + 0.92e > -0.4)`` and coin flips z1 and x."""

    def level(rank: np.ndarray | float) -> np.ndarray:
        return (-np.log1p(-rank)) ** 1.4

    def make(v: pd.DataFrame) -> pd.DataFrame:
        z1, x = 1.0 * (v.z1 > 0), 1.0 * (v.x > 0)
        d = z1 * (0.4 * v.u + 0.92 * v.e > -0.4)
        return v.assign(z1=z1, x=x, d=d, y=level(ndtr(v.u)) * (1 + 0.3 * d + 0.3 * x))

    def delta(tau: float) -> float:
        d, z1, x = np.indices((2, 2, 2))
        mass = np.abs(1 - d - z1 * ndtr((0.4 + 0.4 * ndtri(tau)) / 0.92))
        return weighted_slope(d, mass / (1 + 0.3 * d + 0.3 * x), z1, x)

    return _design(_ONE_INSTRUMENT, make, delta, lambda tau: float(0.3 * level(tau)), clusters)


def many(clusters: int = 0, *, count: int = 30, strength: float = 0.002**0.5) -> Design:
    """``d = strength * (z1 + ... + z30) + 0.3u + 0.954e`` and ``y = d + x + u``. With 5,000
    observations, the default strength gives a first-stage F of about 11."""
    names = [f"z{number + 1}" for number in range(options.count(count, "count", 2))]

    def make(v: pd.DataFrame) -> pd.DataFrame:
        d = strength * v[names].to_numpy().sum(axis=1) + 0.3 * v.u + 0.954 * v.e
        return v.assign(d=d, y=d + v.x + v.u)

    formula = f"y ~ x + [d ~ {' + '.join(names)}]"
    return _design(formula, make, lambda tau: strength, lambda tau: 1.0, clusters, count)


def _rising(rank: np.ndarray | float) -> np.ndarray:
    return np.maximum(2 * rank - 1, 0)


def _linear(slope: Callable[..., np.ndarray], clusters: int) -> Design:
    def make(v: pd.DataFrame) -> pd.DataFrame:
        d = v.z2 + slope(ndtr(v.u)) * v.z1 + 0.5 * v.u + 0.87 * v.e
        return v.assign(d=d, y=d + v.x + v.u)

    return _design(_FORMULA, make, lambda tau: float(slope(tau)), lambda tau: 1.0, clusters)


def _design(
    formula: str,
    make: Callable[[pd.DataFrame], pd.DataFrame],
    delta: _Curve,
    alpha: _Curve,
    clusters: int,
    instruments: int = 2,
) -> Design:
    """The design that `make` builds from a frame of standard normal columns."""
    options.count(clusters, "clusters", 0)
    names = ["x", "u", "e", *(f"z{number + 1}" for number in range(instruments))]

    def draw(nobs: int, rng: np.random.Generator) -> pd.DataFrame:
        normals = rng.standard_normal((nobs, len(names)))
        g = np.arange(nobs) % (clusters or nobs)
        if clusters:
            normals = (normals + rng.standard_normal((clusters, len(names)))[g]) / np.sqrt(2)
        return make(pd.DataFrame(normals, columns=names).assign(g=g))

    return Design(formula, draw, "z1", true_delta=delta, true_alpha=alpha)
