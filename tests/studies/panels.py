"""Bias and coverage with absorbed effects.

Usage: python tests/studies/panels.py [draws] [pattern of names ...]
"""

import sys
from pathlib import Path

import numpy as np

from ivqrformula import IVQR

sys.path.insert(0, str(Path(__file__).parents[1]))
from models import SIMPLE, simulate_panel
from studies.running import SPLIT_PANEL, Study, covers, uncorrected

STUDY = Study()


def tails(seed, method, weighted):
    """40 firms of 25 rows, in both tails, with a constant effect."""
    data = simulate_panel(40, 25, seed, year_effects=False)
    weights = np.random.default_rng([seed, 1]).uniform(0.3, 3, len(data)) if weighted else None
    model, found = IVQR.from_formula(f"{SIMPLE} | firm", data, weights=weights), {}
    for tau in (0.1, 0.9):
        fit = model.fit(tau, method=method)
        found[f"covers at {tau}"] = covers(fit.conf_int().loc["d"], 1)
        found[f"first stage covers at {tau}"] = covers(fit.first_stage.conf_int().loc["z1"], 1)
        found[f"robust size at {tau}"] = fit.robust_test(1).pval < 0.05
    return found


def fading(seed):
    """500 firms of 10 rows. The effect of z1 on d is 1 + 0.25 (1 - 2 tau)."""
    data = simulate_panel(500, 10, seed, fade=0.25, year_effects=False)
    model = IVQR.from_formula(f"{SIMPLE} | firm", data)
    fit, found = model.fit(0.25, method="smoothed", **SPLIT_PANEL), {}
    for name, each in (("plain", uncorrected(fit)), ("corrected", fit)):
        found[f"bias, {name}"] = each.first_stage.params.d.z1 - 1.125
        found[f"covers, {name}"] = covers(each.first_stage.conf_int().loc["z1"], 1.125)
    return found


for method in ("inverse", "smoothed"):
    STUDY.add(f"tails, {method}", tails, method, False)
    STUDY.add(f"tails, {method}, weighted", tails, method, True)
STUDY.add("fading first stage", fading)

if __name__ == "__main__":
    STUDY.main()
