"""Designs whose first stage, or whose errors, a method can get wrong in a telling way.

In all of them x, z1, z2, u and e are independent standard normal unless stated, and U = Phi(u) is
the structural rank. With `clusters`, half the variance of each is shared within the groups of the
column g, which changes no true value. The instrument under test is z1.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .. import options
from .design import Design, weighted_slope

_FORMULA, _ONE_INSTRUMENT = "y ~ x + [d ~ z1 + z2]", "y ~ x + [d ~ z1]"
_Curve = Callable[[float], float]


def fade(clusters: int = 0) -> Design:
    """``d = z2 + max(1 - 2U, 0) z1 + 0.5u + 0.87e`` and ``y = d + x + u``."""
    return _linear(lambda rank: np.maximum(1 - 2 * rank, 0), clusters)


def flip(clusters: int = 0) -> Design:
    """``d = z2 + (2U - 1) z1 + 0.5u + 0.87e`` and ``y = d + x + u``. On average z1 does nothing."""
    return _linear(lambda rank: 2 * rank - 1, clusters)


def take_up(clusters: int = 0) -> Design:
    """d is 1 with chance ``0.1 + 0.35 z2 + 0.5 z1 max(2U - 1, 0)``, for coin flips z1 and z2, and
    ``y = d + x + (1 + 0.5d) u``."""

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
    """``d = z1 + 0.5u + 0.87e`` and ``y = d + x + u``, meant for about 100 rows."""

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
    """``d = strength * (z1 + ... + z30) + 0.3u + 0.954e`` and ``y = d + x + u``. At 5,000 rows the
    default strength gives a first-stage F of about 11."""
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
