"""Switch off each small-sample correction in turn, on designs that none was made for.

Usage: python tests/studies/corrections.py [draws] [pattern of names ...]
"""

import contextlib
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from ivqrformula import IVQR, IVQRResults
from ivqrformula.inference import density, process
from ivqrformula.results.state import fit_state
from ivqrformula.sampling.schemes import Clustered, Independent

sys.path.insert(0, str(Path(__file__).parents[1]))
from studies.running import CLUSTERED, Study, covers

STUDY = Study()


def unshrunk(self, resids):
    return self.weights(resids) / density.area(self.tau, self.width) + 1e-9


def unchanged(self, design, scores, density):
    return scores


SWITCHES = {
    "all on": None,
    "no thinning": (density, "row_counts", lambda *_: 1.0),
    "no shrinkage": (density.Window, "relative_density", unshrunk),
    "no degrees of freedom": (density, "degrees_of_freedom_factor", lambda *_: 1.0),
    "no row jackknife": (Independent, "leave_out_scores", unchanged),
    "no cluster jackknife": (Clustered, "leave_out_scores", unchanged),
}
PROCESS_SWITCHES = {
    "all on": None,
    "no noise": (process, "process_noise", lambda *_: None),
    "no remainder": (process, "with_remainders", lambda cov, *_: cov),
}


def switched(switch):
    return mock.patch.object(*switch) if switch else contextlib.nullcontext()


def afresh(result):
    """The state of the same estimate, with its standard errors found anew."""
    return fit_state(result._spec, result._plan, replace(result._fit))


def sample(seed, nobs, controls=1, groups=1, shared=0.0, endogeneity=0.5, weights=0.0):
    """A coin-flip instrument, a skewed error, and groups of very unequal size. The effect is 1."""
    rng = np.random.default_rng(seed)
    sizes = np.linspace(0.15, 1, groups) ** 2
    g = rng.choice(groups, nobs, p=sizes / sizes.sum())
    common = np.sqrt(shared) * rng.standard_normal((3, groups))[:, g]
    z, u, e = np.sqrt(1 - shared) * rng.standard_normal((3, nobs)) + common
    data = pd.DataFrame(rng.standard_t(8, (nobs, controls))).add_prefix("x")
    d = 2 * (z > 0) + endogeneity * u + e
    formula = f"y ~ {' + '.join(data)} + [d ~ z]"
    data = data.assign(z=1.0 * (z > 0), d=d, g=g, y=d + data.x0 + np.exp(u / 2))
    return formula, data.assign(w=rng.lognormal(0, weights, nobs))


def intervals(seed, tau, extra="", **design):
    formula, data = sample(seed, **design)
    options = CLUSTERED if design.get("shared") else {}
    fit, found = IVQR.from_formula(formula + extra, data, weights="w").fit(tau, **options), {}
    for name, switch in SWITCHES.items():
        with switched(switch):
            again = IVQRResults(None, afresh(fit))
        found[f"covers, {name}"] = covers(again.conf_int().loc["d"], 1)
        found[f"estimate, {name}"], found[f"error, {name}"] = again.params.d, again.std_errors.d
    return found


def sup_tests(seed, **design):
    formula, data = sample(seed, endogeneity=0, **design)
    options = CLUSTERED if design.get("shared") else {}
    fits = IVQR.from_formula(formula, data).fit_process(
        np.arange(1, 10) / 10, progress=False, **options
    )
    found = {}
    for name, switch in PROCESS_SWITCHES.items():
        with switched(switch):
            fits._state.cache.clear()
            found[f"band misses, {name}"] = not covers(fits.conf_band(reps=1000, seed=seed), 1)
            for null in ("constant", "exogeneity"):
                found[f"{null}, {name}"] = fits.test(null, reps=1000, seed=seed).pval < 0.05
    return found


STUDY.add("150 rows, tau 0.1", intervals, 0.1, nobs=150)
STUDY.add("150 rows, tau 0.9", intervals, 0.9, nobs=150)
STUDY.add("400 rows, 30 controls", intervals, 0.3, nobs=400, controls=30)
STUDY.add("400 rows, 30 controls, weights", intervals, 0.3, nobs=400, controls=30, weights=0.7)
STUDY.add("900 rows, 30 unequal effects", intervals, 0.8, " + C(g)", nobs=900, groups=30)
STUDY.add("900 rows, 25 unequal clusters", intervals, 0.15, nobs=900, groups=25, shared=0.4)
STUDY.add("process, 400 rows", sup_tests, nobs=400)
STUDY.add("process, 3000 rows", sup_tests, nobs=3000)
STUDY.add("process, 40 clusters", sup_tests, nobs=1500, groups=40, shared=0.4)

if __name__ == "__main__":
    STUDY.main()
