"""Censored outcomes: the estimator's bias, coverage and cost, and when the note fires.

Usage: python tests/studies/censoring.py [draws] [pattern of names ...]
"""

import sys
import time
from pathlib import Path

from ivqrformula import IVQR

sys.path.insert(0, str(Path(__file__).parents[1]))
from models import CENSORED, simulate_censored
from studies.running import Study, covers

STUDY = Study()
DESIGNS = [(False, -1.2, 0.25), (False, -1.2, 0.5), (False, -2.85, 0.5), (True, -0.3, 0.5)]


def estimated(seed, nobs, binary, bound, tau, method):
    """The effect is 1. Every second sample is turned into its mirror image, with a top code."""
    data, bounds = simulate_censored(nobs, seed, bound, binary), (bound, None)
    if seed % 2:
        data, bounds, tau = data.assign(y=-data.y, d=-data.d), (None, -bound), 1 - tau
    fit, seconds = timed(IVQR.from_formula(CENSORED, data, censored=bounds), tau, method)
    found = {
        "bias": fit.params.d - 1,
        "covers": covers(fit.conf_int().loc["d"], 1),
        "robust size": fit.robust_test(1).pval < 0.05,
        "rows kept": fit.informative.mean(),
    }
    if seed % 20 == 0:
        found["cost"] = seconds / timed(IVQR.from_formula(CENSORED, data), tau, method)[1]
    return found


def timed(model, tau, method):
    start = time.perf_counter()
    return model.fit(tau, method=method), time.perf_counter() - start


def ignored(seed, nobs, binary, bound):
    fit = IVQR.from_formula(CENSORED, simulate_censored(nobs, seed, bound, binary)).fit()
    fires = "censored-outcome" in [note.code for note in fit.notes]
    return {"covers": covers(fit.conf_int().loc["d"], 1), "note fires": fires}


for nobs in (2000, 20_000):
    for method in ("inverse", "smoothed"):
        for binary, bound, tau in DESIGNS:
            name = f"{nobs} rows, {method}, {'binary' if binary else 'continuous'}, {bound}, {tau}"
            STUDY.add(name, estimated, nobs, binary, bound, tau, method)
for bound in (-5, -4.5, -4, -3.9, -3.5, -2.85):
    STUDY.add(f"ignored, continuous, {bound}", ignored, 2000, False, bound)
for bound in (-2.5, -2, -1.5, -1, -0.3):
    STUDY.add(f"ignored, binary, {bound}", ignored, 2000, True, bound)

if __name__ == "__main__":
    STUDY.main()
