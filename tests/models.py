"""Formulas, reference numbers and simulated data that the tests, benchmarks and studies share."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

EXAMPLE = "lwage ~ exp + black + [educ ~ nearc2 + nearc4]"
PAPER = (
    "lwage ~ exper + expersq + black + south + smsa + smsa66 + reg662 + reg663 + reg664 + reg665"
    " + reg666 + reg667 + reg668 + reg669 + [educ ~ nearc2 + nearc4]"
)
PAPER_GRID = np.arange(251) * 0.004
SAVINGS = "nettfa ~ inc + age + fsize + marr + [p401k ~ e401k]"
SIMPLE = "y ~ x + [d ~ z1 + z2]"
TWO = "y ~ x + [d + d:x ~ z1 + z2 + z1:x + z2:x]"


def reference(name):
    return pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv")


def simulate(
    nobs=500,
    seed=0,
    strength=1.0,
    effect=1.0,
    fan=0.0,
    interaction=0.0,
    rho=0.5,
    clusters=0,
    second=1.0,
):
    """y = 1 + x + (effect + interaction x) d + (1 + fan d) u, with corr(u, v) = rho.

    The effect of d at tau is effect + fan * Phi^-1(tau). z1 moves d by `strength`, and z2 by
    `strength * second`. With clusters, half the variance of u, v, z1 and z2 is shared in column g.
    """
    rng = np.random.default_rng(seed)
    g = np.arange(nobs) % (clusters or nobs)
    z1, z2, v, e = rng.standard_normal((4, nobs))
    if clusters:
        z1, z2, v, e = (
            np.array([z1, z2, v, e]) + rng.standard_normal((4, clusters))[:, g]
        ) / 2**0.5
    x, u = rng.standard_normal(nobs), rho * v + np.sqrt(1 - rho**2) * e
    d = strength * (z1 + second * z2) + v
    y = 1 + x + (effect + interaction * x) * d + (1 + fan * d) * u
    return pd.DataFrame({"y": y, "x": x, "d": d, "z1": z1, "z2": z2, "g": g})


CENSORED = "y ~ x + [d ~ z]"


def simulate_censored(nobs=2000, seed=0, bound=-1.2, binary=False):
    """y is `latent`, cut off at the bound. The effect of d is 1 at the median, and if d is
    continuous, at every quantile."""
    x, z, u, e = np.random.default_rng(seed).standard_normal((4, nobs))
    d = z + 0.5 * u + 0.87 * e
    latent = d + x + u
    if binary:
        z = 1.0 * (z > 0)
        d = z * (0.5 * u + 0.87 * e > -0.5)
        latent = d * (1 + 0.3 * u) + x + u
    return pd.DataFrame({"y": np.maximum(latent, bound), "latent": latent, "x": x, "d": d, "z": z})


PANEL = "y ~ x + [d ~ z1 + z2] | firm + year"


def simulate_panel(firms=40, years=20, seed=0, fan=0.0, fade=0.0, shocks=False, year_effects=True):
    """y = x + d + (1 + fan d) u plus firm and year effects, which also move x, d and z1.

    The effect of d is 1 + fan * Phi^-1(tau), and that of z1 on d is 1 + fade * (1 - 2 tau). With
    `shocks`, half the variance of u and of the instruments is shared within the columns a and b.
    """
    rng, nobs = np.random.default_rng(seed), firms * years
    firm, year = np.divmod(np.arange(nobs), years)
    x, z1, z2, u, e = rng.standard_normal((5, nobs))
    a, b = rng.integers(50, size=(2, nobs))
    if shocks:
        common = rng.standard_normal((2, 3, 50))
        z1, z2, u = np.array([z1, z2, u]) / 2**0.5 + (common[0][:, a] + common[1][:, b]) / 2
    level = rng.standard_normal(firms)[firm] + year_effects * rng.standard_normal(years)[year] / 2
    d = level / 2 + (1 + fade * (1 - 2 * ndtr(u))) * z1 + z2 + 0.5 * u + 0.87 * e
    x, z1 = x + level, z1 + level * (not fade)
    frame = pd.DataFrame({"x": x, "d": d, "z1": z1, "z2": z2, "firm": firm, "year": year})
    return frame.assign(y=x + d + level + (1 + fan * d) * u, a=a, b=b)
