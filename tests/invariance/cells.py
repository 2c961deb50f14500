"""The combinations of options that every invariance is checked on, and a sample for each."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from ivqrformula import IVQR

OPTIONS = {
    "method": ["inverse", "smoothed"],
    "weights": ["unweighted", "weighted"],
    "effects": ["pooled", "absorbed", "dummies"],
    "sampling": ["independent", "one-way", "two-way", "driscoll-kraay"],
    "endog": ["d", "d + d2"],
    "instruments": [3, 12],
    "correction": ["uncorrected", "split-panel", "censored", "unconditional"],
    "tau": [0.2, 0.85],  # With 20 rows a group, each group's quantile is an interval.
}
CLUSTERS = {"independent": None, "one-way": "firm", "two-way": ["firm", "year"]}


class Cell(NamedTuple):
    method: str
    weights: str
    effects: str
    sampling: str
    endog: str
    instruments: int
    correction: str
    tau: float

    def __str__(self):
        return ", ".join(map(str, self))

    def sample(self, firms=40, years=20, seed=0, persistent=False):
        """Strong instruments, an effect of 1, and errors that share a shock within each firm.

        If `persistent`, u and z1 also share shocks that no firm effect removes.
        """
        rng, nobs = np.random.default_rng(seed), firms * years
        firm, year = np.divmod(np.arange(nobs), years)
        x, u, e, e2 = rng.standard_normal((4, nobs))
        z = rng.standard_normal((nobs, self.instruments))
        if persistent:
            shocks = rng.standard_normal((2, firms, 2))[:, firm, year % 2]
            u, z[:, 0] = u + shocks[0] / 2, z[:, 0] + shocks[1]
        level = rng.standard_normal(firms)[firm] / 2 + rng.standard_normal(years)[year] / 4
        if self.sampling == "independent" and self.effects == "pooled":
            level = 0
        spare = z[:, 2:].sum(axis=1) / np.sqrt(self.instruments)
        d = z[:, 0] + spare + 0.5 * u + 0.87 * e + level
        d2 = z[:, 1] - spare + 0.3 * u + e2
        y = x + d + ("d2" in self.endog) * d2 + level + u
        if self.correction == "censored":
            y = np.minimum(y, 4.5)
        frame = pd.DataFrame(z).rename(columns=lambda at: f"z{at + 1}")
        return frame.assign(y=y, x=x, d=d, d2=d2, firm=firm, year=year, w=rng.uniform(0.5, 2, nobs))

    def model(self, data, contrasts=""):
        instruments = " + ".join(f"z{at + 1}" for at in range(self.instruments))
        dummies = f"+ C(firm{contrasts}) + C(year)"
        effects = {"pooled": "", "absorbed": "| firm + year", "dummies": dummies}
        formula = f"y ~ x + [{self.endog} ~ {instruments}] {effects[self.effects]}"
        weights = "w" if self.weights == "weighted" else None
        bounds = [end if (data.y == end).sum() > 10 else None for end in data.y.agg(["min", "max"])]
        structure = {"censored": bounds, "unconditional": self.correction == "unconditional"}
        return IVQR.from_formula(formula, data, weights=weights, absorb=False, **structure)

    def options(self):
        clusters = CLUSTERS.get(self.sampling)
        cov_type = "robust" if clusters is None else "clustered"
        options = {"method": self.method, "cov_type": cov_type, "clusters": clusters}
        if self.sampling == "driscoll-kraay":
            options |= {"cov_type": "kernel", "periods": "year", "lags": 1}
        if self.correction == "split-panel":
            options |= {"bias_correction": "split-panel", "periods": "year"}
        return options | {"progress": False}


NEEDS = {"split-panel": "absorbed", "censored": "pooled"}  # The effects that each goes with.
EVERY_CELL = [Cell(*values) for values in itertools.product(*OPTIONS.values())]
EVERY_CELL = [each for each in EVERY_CELL if NEEDS.get(each.correction) in (None, each.effects)]
# Twenty years are too few to test twelve instruments.
EVERY_CELL = [
    each for each in EVERY_CELL if (each.sampling, each.instruments) != ("driscoll-kraay", 12)
]


def pairs(cell):
    return set(itertools.combinations(enumerate(cell), 2))


def covering_every_pair(cells, chosen):
    """Add a few of the cells, so that each two options meet at least once."""
    unmet = set().union(*map(pairs, cells)) - set().union(*map(pairs, chosen))
    while unmet:
        chosen.append(max(cells, key=lambda cell: len(pairs(cell) & unmet)))
        unmet -= pairs(chosen[-1])
    return chosen
