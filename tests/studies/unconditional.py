"""Are unconditional effects unbiased, and do the intervals of both stages cover?

Usage: python tests/studies/unconditional.py [draws] [pattern of names ...]
"""

import functools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ivqrformula import IVQR

sys.path.insert(0, str(Path(__file__).parents[1]))
from studies.running import CLUSTERED, Study, covers

NOBS, TAUS = 2000, (0.25, 0.75)
STUDY = Study()


def continuous(seed, nobs=NOBS, periods=1, instruments=1):
    """The instrument is valid only given x, which is a fixed effect if there are periods."""
    rng = np.random.default_rng(seed)
    g = np.arange(nobs) // periods
    x = rng.standard_normal(nobs)[g]
    e, v = rng.standard_normal((2, nobs))
    noise = rng.standard_normal((instruments, nobs))
    shock = noise.sum(axis=0) / np.sqrt(instruments)
    u = 0.8 * x + 0.6 * e
    d = ndtr(0.7 * x + shock + 0.5 * e + 0.87 * v)
    columns = {f"z{at + 1}": 0.7 * x + each for at, each in enumerate(noise)}
    return pd.DataFrame(columns).assign(y=u + d * (1 + 0.5 * u), d=d, x=x, g=g, u=u, net=noise[0])


def binary(seed, nobs=NOBS):
    """An offer that is random within four strata, one-sided take-up, and lognormal earnings."""
    rng = np.random.default_rng(seed)
    x, (e, v) = rng.integers(4, size=nobs), rng.standard_normal((2, nobs))
    u = 0.8 * ndtri((x + rng.random(nobs)) / 4) + 0.6 * e
    chance = 0.2 + 0.2 * x
    z = 1.0 * (rng.random(nobs) < chance)
    d = z * (0.3 + 0.5 * u + v > 0)
    columns = {"y": np.exp(u) + d * (1 + 0.5 * np.exp(u)), "d": d, "x": x, "z1": z, "u": u}
    return pd.DataFrame(columns).assign(net=z - chance, w=rng.lognormal(0, 0.5, nobs))


def effect(design, tau):
    rank = ndtri(tau)
    return 1 + 0.5 * (np.exp(rank) if design is binary else rank)


@functools.cache
def first_stage(design, tau, **settings):
    """The slope of d on the true z~, among four million observations' 2% nearest the quantile."""
    data = design(0, 4_000_000, **settings)
    errors = data.y - effect(design, tau) * data.d
    near = data[errors.between(*errors.quantile([tau - 0.01, tau + 0.01]))]
    return np.polyfit(near.net, near.d, 1)[0]


def both_stages(seed, formula, design, settings=None, weights=None, **options):
    settings, found = settings or {}, {}
    data = design(seed + 1, **settings)
    model = IVQR.from_formula(formula, data, weights=weights, unconditional=True)
    for tau in TAUS:
        fit, truth = model.fit(tau, progress=False, **options), effect(design, tau)
        slope = first_stage(design, tau, **settings)
        found[f"bias at {tau}"] = fit.params.d - truth
        found[f"covers at {tau}"] = covers(fit.conf_int().loc["d"], truth)
        found[f"first stage covers at {tau}"] = covers(fit.first_stage.conf_int().loc["z1"], slope)
        found[f"size at {tau}"] = fit.robust_test(truth).pval < 0.05
    return found


CONTROL, PANEL, STRATA = "y ~ x + [d ~ z1]", "y ~ [d ~ z1] | g", "y ~ C(x) + [d ~ z1]"
MANY = f"y ~ [d ~ {' + '.join(f'z{at + 1}' for at in range(10))}] | g"
STUDY.add("a control", both_stages, CONTROL, continuous)
STUDY.add("two periods, clustered", both_stages, PANEL, continuous, {"periods": 2}, **CLUSTERED)
STUDY.add("binary treatment", both_stages, STRATA, binary)
STUDY.add("two periods, not clustered", both_stages, PANEL, continuous, {"periods": 2})
STUDY.add("binary, smoothed, weighted", both_stages, STRATA, binary, weights="w", method="smoothed")
STUDY.add(
    "two periods, 10 instruments", both_stages, MANY, continuous, {"periods": 2, "instruments": 10}
)

if __name__ == "__main__":
    from studies import unconditional  # Workers then import it, and keep their own cache.

    unconditional.STUDY.main()
