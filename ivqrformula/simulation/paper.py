"""The designs of Alejo, Galvao and Montes-Rojas."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .. import options
from ..errors import OptionError
from .design import Design, weighted_slope

_NODES = 8  # Of each quadrature rule. More would reach the pole of 1 / (1 + d), which has no mass.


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
