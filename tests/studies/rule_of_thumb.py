"""How often the usual interval misses although the first-stage F passes a threshold.

Usage: python tests/studies/rule_of_thumb.py [draws] for the table behind the threshold, and
python tests/studies/rule_of_thumb.py draws check for other designs.
"""

import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

from ivqrformula import IVQR
from ivqrformula.inference.density import half_width

sys.path.insert(0, str(Path(__file__).parents[1]))
from studies.running import Study, covers

STUDY = Study()
NOBS, AIMS, THRESHOLDS = 1000, (4, 10, 25, 60), (5, 10, 15, 20)
DESIGNS = list(itertools.product((1, 2, 3, 5, 20), (False, True), (0.95,), (0.15, 0.5)))


def normal_design(seed, count, binary, rho, tau, aim):
    """`count` equal instruments, whose strength aims at an F of `aim`."""
    rng, width = np.random.default_rng(seed), half_width(tau, NOBS)
    x, u, e = rng.standard_normal((3, NOBS))
    z = rng.standard_normal((NOBS, count))
    noise = 1 - rho**2 + rho**2 * width**2 / 5 / norm.pdf(norm.ppf(tau)) ** 2
    signal = aim - 1 if count <= 3 else (aim + 2) / count  # More are combined into one.
    slope = np.sqrt(signal * noise * (np.pi / 2 if binary else 1) / (5 / 3 * width * NOBS))
    d = slope * z.sum(axis=1) + rho * u + np.sqrt(1 - rho**2) * e
    if binary:
        d = 1.0 * (d > rho * norm.ppf(tau))
    fit = IVQR(d + x + u, np.column_stack([np.ones(NOBS), x]), d, z).fit(tau)
    strength = fit.first_stage.f_statistic
    if count > 3:  # The squared t ratio that the combined instrument should have.
        concentration = count * max(strength - 1, 0)
        strength = concentration**2 / (concentration + count)
    return {"covers": covers(fit.conf_int().iloc[-1], 1), "F": strength}


def other_design(seed, count, slope, tau):
    """3,000 rows, coin-flip instruments of unequal strength, a skewed and heteroskedastic error,
    and a regressor in whole years."""
    rng, nobs = np.random.default_rng(seed), 3000
    u, e = rng.standard_normal((2, nobs))
    x, z = rng.random(nobs), 1.0 * (rng.random((nobs, count)) < 0.3)
    d = np.round(2 * (slope * z @ np.linspace(1.5, 0.5, count) - 0.85 * u + 0.53 * e))
    y = d + x + (1 + x) * np.exp(u / 2)
    fit = IVQR(y, np.column_stack([np.ones(nobs), x]), d, z).fit(tau)
    is_covered = covers(fit.conf_int().iloc[-1], 1)
    is_warned = any(note.is_doubt for note in fit.notes)
    return {
        "covers": is_covered,
        "called weak": "weak-instruments" in [note.code for note in fit.notes],
        "misses with no warning": not (is_covered or is_warned),
    }


def misled(draws):
    """How often F passes each threshold and the interval misses, at the worst of the designs."""
    rows = {}
    for design, aim in itertools.product(DESIGNS, AIMS):
        runs = STUDY.runs(str((*design, aim)), draws, -1)
        missed = runs.F[runs.covers == 0]
        rows[(*design, aim)] = [(missed >= each).sum() / draws for each in THRESHOLDS]
        print(design, aim, runs.F.median().round(1), runs.covers.mean(), rows[(*design, aim)])
    return (100 * pd.DataFrame(rows, THRESHOLDS).T.groupby(level=0).max()).round(1)


for design, aim in itertools.product(DESIGNS, AIMS):
    STUDY.add(str((*design, aim)), normal_design, *design, aim)
for count, slope, tau in itertools.product((1, 3, 7), (0.05, 0.1, 0.2, 0.3), (0.3, 0.8)):
    STUDY.add(
        f"check, {count} instruments, slope {slope}, tau {tau}", other_design, count, slope, tau
    )

if __name__ == "__main__":
    if len(sys.argv) > 2:
        STUDY.main()
    else:
        print(misled(int(sys.argv[1]) if len(sys.argv) > 1 else 300))
