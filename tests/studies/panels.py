"""Bias and coverage with absorbed effects, and with two-way clusters.

Usage: python tests/studies/panels.py [draws] [pattern of names ...]
"""

import sys
from pathlib import Path

from scipy.special import ndtri

from ivqrformula import IVQR

sys.path.insert(0, str(Path(__file__).parents[1]))
from models import SIMPLE, simulate_panel
from studies.running import Study, covers

TAU, STUDY = 0.25, Study()


def both_stages(seed, rows, fan=0.0, fade=0.0, two_way=False):
    """500 firms. The effect varies over tau with `fan`, and z1's first stage with `fade`."""
    data = simulate_panel(500, rows, seed, fan, fade, two_way, year_effects=False)
    options = {"cov_type": "clustered", "clusters": ["a", "b"]} if two_way else {}
    fit = IVQR.from_formula(f"{SIMPLE} | firm", data).fit(TAU, **options)
    effect, delta, stage = 1 + fan * ndtri(TAU), 1 + fade * (1 - 2 * TAU), fit.first_stage
    return {
        "bias, effect": fit.params.d - effect,
        "covers, effect": covers(fit.conf_int().loc["d"], effect),
        "bias, first stage": stage.params.d.z1 - delta,
        "covers, first stage": covers(stage.conf_int().loc["z1"], delta),
        "robust size": fit.robust_test(effect).pval < 0.05,
    }


STUDY.add("constant, 20 rows", both_stages, 20)
STUDY.add("constant, 20 rows, two-way clusters", both_stages, 20, two_way=True)
for rows in (5, 10, 20, 50):
    STUDY.add(f"varying, {rows} rows", both_stages, rows, fan=0.05, fade=0.25)
STUDY.add("constant, 5 rows", both_stages, 5)

if __name__ == "__main__":
    STUDY.main()
