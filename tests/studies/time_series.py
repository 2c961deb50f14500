"""Do HAC standard errors cover under serial correlation, and when does the note on it appear?

Usage: python tests/studies/time_series.py [draws] [pattern of names ...]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from ivqrformula import IVQR

sys.path.insert(0, str(Path(__file__).parents[1]))
from studies.running import Study, covers

STUDY = Study()
FORMULA, TAUS = "y ~ x + [d ~ z]", (0.25, 0.5)


def autoregressions(rng, rho, periods):
    """Four AR(1) series with unit variance."""
    shocks = rng.standard_normal((4, periods + 100))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[:, 100:]


def sample(x, z, u, e, index):
    d = z + 0.5 * u + 0.87 * e
    return pd.DataFrame({"y": x + d + u, "x": x, "d": d, "z": z}, index)


def series(seed, rho, nobs=600):
    index = pd.period_range("1970-01", periods=nobs, freq="M")
    return sample(*autoregressions(np.random.default_rng(seed), rho, nobs), index)


def panel(seed, rho, units=20, periods=60):
    """Half of each variable's variance is a persistent shock that all units share."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(units), range(periods)], names=["unit", "period"])
    common = np.tile(autoregressions(rng, rho, periods), units)
    return sample(*(common + rng.standard_normal(common.shape)) / np.sqrt(2), index)


def both_stages(seed, design, rho):
    model, found = IVQR.from_formula(FORMULA, design(seed, rho)), {}
    for tau in TAUS:
        fit = model.fit(tau, cov_type="kernel", progress=False)
        found[f"covers at {tau}"] = covers(fit.conf_int().loc["d"], 1)
        found[f"first stage covers at {tau}"] = covers(fit.first_stage.conf_int().loc["z"], 1)
        found[f"size at {tau}"] = fit.robust_test(1).pval < 0.05
    plain = model.fit(progress=False)
    found["default covers"] = covers(plain.conf_int().loc["d"], 1)
    return found | {"noted": "serial-correlation" in [note.code for note in plain.notes]}


for rho in (0, 0.5, 0.7):
    STUDY.add(f"series, {rho}", both_stages, series, rho)
STUDY.add("panel, 0.7", both_stages, panel, 0.7)

if __name__ == "__main__":
    STUDY.main()
