"""The conditional set beside the score set, and the set for one of two effects.

Usage: python tests/studies/robust_sets.py [draws] [pattern of names ...]
"""

import sys
import time
from pathlib import Path

import numpy as np

from ivqrformula import IVQR

sys.path.insert(0, str(Path(__file__).parents[1]))
from models import TWO, simulate
from studies.running import Study

STUDY = Study()
NOBS = 1000


def timed(function, **keywords):
    start = time.perf_counter()
    return function(**keywords), time.perf_counter() - start


def conditional(seed, count, concentration, kind):
    """Errors with correlation 0.8, at tau = 0.25. Clusters share half of every variance."""
    rng, group = np.random.default_rng(seed), np.arange(NOBS) % 50
    draws = rng.standard_normal((NOBS, count + 3))
    if kind == "50 clusters":
        draws = (draws + rng.standard_normal((50, count + 3))[group]) / np.sqrt(2)
    (x, u, e), z = draws[:, :3].T, draws[:, 3:]
    d = np.sqrt(concentration / count / NOBS) * z.sum(axis=1) + 0.8 * u + 0.6 * e
    if kind == "heteroskedastic":  # The spread moves with z1, and the quantile does not.
        u = (u + 0.6745) * np.exp(0.6 * z[:, 0])
    options = {"cov_type": "clustered", "clusters": group} if kind == "50 clusters" else {}
    weights = rng.lognormal(0, 0.6, NOBS) if kind == "weighted" else None
    model = IVQR(d + x + u, np.column_stack([np.ones(NOBS), x]), d, z, weights=weights)
    fit = model.fit(0.25, **options)
    ours, seconds = timed(fit.robust_conf_set, statistic="conditional")
    found = {"covers": 1 in ours}
    if seed % 5 == 0:
        score, peer = timed(fit.robust_conf_set)
        found["cost"] = seconds / peer
        if score.is_bounded and not score.is_empty:
            found["length"] = np.ptp(ours.hull) / np.ptp(score.hull)
    return found


def one_of_two(seed, strength):
    """The effect of d, beside that of its interaction with x."""
    model = IVQR.from_formula(TWO, simulate(NOBS, seed, strength, interaction=0.5, rho=0.8))
    fit, peer = timed(model.fit)
    found, seconds = timed(fit.robust_conf_set, endog="d")
    return {"covers": 1 in found, "cost": seconds / peer}


for count, concentration in ((2, 400), (10, 400), (30, 1000), (30, 60), (3, 20), (10, 0)):
    STUDY.add(f"{count} instruments, {concentration}", conditional, count, concentration, "normal")
for kind in ("heteroskedastic", "50 clusters", "weighted"):
    for concentration in (400, 30, 0):
        STUDY.add(f"{kind}, 5 instruments, {concentration}", conditional, 5, concentration, kind)
for strength in (0.5, 0.15, 0):
    STUDY.add(f"one of two, strength {strength}", one_of_two, strength)

if __name__ == "__main__":
    STUDY.main()
