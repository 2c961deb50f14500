"""Few and unequal clusters, many instruments, uneven weights, short panels, and the like.

Usage: python tests/studies/hard_designs.py [draws] [pattern of names ...]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ivqrformula import IVQR

sys.path.insert(0, str(Path(__file__).parents[1]))
from models import SIMPLE, simulate
from studies.running import CLUSTERED, SPLIT_PANEL, Study, covers, uncorrected

STUDY = Study()
TAUS = (0.25, 0.5)
UNEQUAL = np.round(np.geomspace(3, 240, 50)).astype(int)


def shocks(rng, count, ways, share=0.5):
    """Standard normal columns, with that share of their variance common within the ways."""
    own = np.sqrt(1 - share) * rng.standard_normal((count, len(ways[0])))
    common = sum(rng.standard_normal((count, way.max() + 1))[:, way] for way in ways)
    return own + np.sqrt(share / len(ways)) * common


def linear(x, z1, z2, u, e, **others):
    """The effect is 1, and z2 is irrelevant."""
    d = z1 + 0.5 * u + 0.87 * e
    return pd.DataFrame({"y": d + x + u, "x": x, "d": d, "z1": z1, "z2": z2, **others})


def levels(model, **options):
    found = {}
    for tau in TAUS:
        fit = model.fit(tau, **options)
        found[f"covers at {tau}"] = covers(fit.conf_int().loc["d"], 1)
        found[f"first-stage size at {tau}"] = fit.first_stage.test("z2").pval < 0.05
        found[f"robust size at {tau}"] = fit.robust_test(1).pval < 0.05
    return found


def clustered(seed, sizes):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    return levels(IVQR.from_formula(SIMPLE, linear(*shocks(rng, 5, [g]), g=g)), **CLUSTERED)


def two_way(seed):
    rng, (a, b) = np.random.default_rng(seed), np.divmod(np.arange(2500), 50)
    model = IVQR.from_formula(SIMPLE, linear(*shocks(rng, 5, [a, b]), a=a, b=b))
    return levels(model, cov_type="clustered", clusters=["a", "b"])


def many_controls(seed):
    rng = np.random.default_rng(seed)
    controls = pd.DataFrame(rng.standard_normal((500, 49))).add_prefix("c")
    data = linear(*rng.standard_normal((5, 500))).join(controls)
    return levels(IVQR.from_formula(f"{SIMPLE} + {' + '.join(controls)}", data))


def lognormal_instrument(seed):
    x, z1, z2, u, e = np.random.default_rng(seed).standard_normal((5, 1000))
    return levels(IVQR.from_formula(SIMPLE, linear(x, z1, np.exp(z2), u, e)))


def uneven_weights(seed):
    weights = np.random.default_rng([seed, 1]).lognormal(0, 1.3, 2000)
    model, found = IVQR.from_formula(SIMPLE, simulate(2000, seed), weights=weights), {}
    for method in ("inverse", "smoothed"):
        for tau in (0.1, *TAUS):
            bounds = model.fit(tau, method=method).conf_int().loc["d"]
            found[f"covers, {method} at {tau}"] = covers(bounds, 1)
    return found


def cluster_instruments(seed):
    """20 instruments that are constant within 150 clusters of 20 rows."""
    rng, g = np.random.default_rng(seed), np.arange(3000) // 20
    z = pd.DataFrame(rng.standard_normal((150, 20))[g]).add_prefix("z")
    (u, e), x = shocks(rng, 2, [g], 0.36), rng.standard_normal(len(g))
    d = 0.09 * z.sum(axis=1) + 0.6 * u + 0.8 * e
    model = IVQR.from_formula(
        f"y ~ x + [d ~ {' + '.join(z)}]", z.assign(y=d + x + u, x=x, d=d, g=g)
    )
    fit = model.fit(0.25, **CLUSTERED)
    return {"bias": fit.params.d - 1, "covers": covers(fit.conf_int().loc["d"], 1)}


def difference_in_differences(seed):
    """40 states of unequal size over 12 years. Half adopt a policy, which raises d."""
    rng, sizes = np.random.default_rng(seed), np.round(np.geomspace(2, 15, 40)).astype(int)
    g = np.repeat(np.arange(40), 12 * sizes)
    year = np.arange(len(g)) % 12
    common = rng.standard_normal((2, 40, 12))
    for at in range(1, 12):
        common[..., at] = 0.8 * common[..., at - 1] + 0.6 * common[..., at]
    u, e = 0.5 * common[:, g, year] + 0.87 * rng.standard_normal((2, len(g)))
    adopted = np.where(rng.random((2, 40)) < 0.5, rng.integers(3, 10, (2, 40)), 99)
    z1, z2 = 2.0 * (year >= adopted[:, g])
    data = linear(rng.standard_normal(len(g)), z1, z2, u, e, g=g, year=year)
    data["y"] += rng.standard_normal(40)[g] + year / 5
    return levels(IVQR.from_formula(f"{SIMPLE} | g + year", data), method="smoothed", **CLUSTERED)


def short_panel_sample(seed, rows, nobs=6000):
    """The effect is 1 + 0.5 Phi^-1(tau)."""
    rng, (g, year) = np.random.default_rng(seed), np.divmod(np.arange(nobs), rows)
    (x, z, u, e), a = rng.standard_normal((4, nobs)), rng.standard_normal(nobs // rows)[g]
    d = 2 * ndtr((1.5 * z + 0.5 * u + 0.87 * e + 0.3 * a) / 1.8)
    y = d * (1 + 0.5 * u) + x + a + u
    return pd.DataFrame({"y": y, "x": x, "d": d, "z": z, "g": g, "year": year})


def short_panel(seed, rows, tau, method):
    model = IVQR.from_formula("y ~ x + [d ~ z] | g", short_panel_sample(seed, rows))
    fit = model.fit(tau, method=method, **SPLIT_PANEL)
    effect, found = 1 + 0.5 * ndtri(tau), {}
    for name, each in (("plain", uncorrected(fit)), ("corrected", fit)):
        found[f"bias, {name}"] = each.params.d - effect
        found[f"covers, {name}"] = covers(each.conf_int().loc["d"], effect)
    return found


STUDY.add("instruments that vary by cluster", cluster_instruments)
STUDY.add("12 clusters", clustered, [100] * 12)
STUDY.add("50 unequal clusters", clustered, UNEQUAL)
STUDY.add("two-way clusters", two_way)
STUDY.add("50 controls", many_controls)
STUDY.add("lognormal instrument", lognormal_instrument)
STUDY.add("uneven weights", uneven_weights)
STUDY.add("difference in differences", difference_in_differences)
for method in ("smoothed", "inverse"):
    for rows, tau in ((10, 0.25), (20, 0.25), (20, 0.15)):
        STUDY.add(f"short panel, {method}, {rows} rows, tau {tau}", short_panel, rows, tau, method)

if __name__ == "__main__":
    STUDY.main()
