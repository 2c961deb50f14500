"""Generated formulas and frames give a finite result or one of our errors."""

import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from ivqrformula import IVQR, DataError, EstimationError, IVQRError, IVQRWarning

COLUMNS = [
    lambda rng, n: rng.standard_normal(n),
    lambda rng, n: rng.standard_normal(n),
    lambda rng, n: rng.standard_cauchy(n) ** 3,
    lambda rng, n: rng.standard_normal(n) * 10.0 ** rng.integers(-9, 10),
    lambda rng, n: rng.integers(2, size=n),
    lambda rng, n: rng.integers(1990, 1994, size=n),
    lambda rng, n: rng.random(n) < 0.05,
    lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.3),
    lambda rng, n: np.where(rng.random(n) < 0.2, np.nan, rng.poisson(2, n)),
]
TERMS = ["{0}", "{0}", "{0}", "C({0} > 0)", "I({0}**2)", "{0}:s", "{0}*s", "bs({0}, df=3)", "s"]
OPTIONS = [
    {},
    {},
    {"weighting": "iid"},
    {"weighting": "identity"},
    {"project_instruments": True},
    {"method": "smoothed"},
    {"cov_type": "clustered", "clusters": "g"},
]


UNIDENTIFIED = (
    "more observations than coefficients|is constant|fewer usable instruments|"
    "Every observation is a singleton"
)


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def generated_fit(seed, effects=""):
    rng = np.random.default_rng(seed)
    nobs = pick(rng, [4, 12, 40, 40, 150, 150])
    frame = pd.DataFrame({name: pick(rng, COLUMNS)(rng, nobs) for name in "ydxvz"})
    frame = frame.assign(s=rng.choice(list("abc"), nobs), g=rng.integers(8, size=nobs))
    if rng.random() < 0.5:
        frame["d"] = 1.0 * frame.d + frame.z
    controls = pick(rng, ["1", "0", *TERMS]).format("x")
    instruments = " + ".join(pick(rng, TERMS).format(name) for name in "zv"[: rng.integers(1, 3)])
    formula = f"y ~ {controls} + [{pick(rng, ['d'] * 6 + ['d + d:x'])} ~ {instruments}]{effects}"
    weights = rng.exponential(size=nobs) ** 3 if rng.random() < 0.2 else None
    model = IVQR.from_formula(formula, frame, weights=weights)
    return model.fit(pick(rng, [0.02, 0.25, 0.5, 0.5, 0.9]), **pick(rng, OPTIONS))


def exercise(seed, effects):
    """What became of the fit, and of each request on it."""
    try:
        fit = generated_fit(seed, effects)
    except DataError as error:
        assert re.search(UNIDENTIFIED, str(error)), (seed, error)
        return ["unidentified"]
    except EstimationError:
        return ["no estimate"]
    assert np.isfinite(fit.params).all() and str(fit.summary), seed
    if any("too few to identify" in note for note in fit.notes):
        assert fit.std_errors.isna().all(), seed
        return ["fitted"]
    assert np.isfinite(fit.std_errors).all(), seed
    assert np.isfinite(fit.predict(level=0.9)).all(axis=None), seed
    requests = [
        lambda: fit.first_stage.summary,
        lambda: fit.fit_first_stage("kernel").individual,
        lambda: fit.j_stat,
    ]
    outcomes = ["fitted"]
    if len(fit.model.endog.cols) > 1 and seed % 3:  # Each robust test is then a slow search.
        requests = requests[1:2]
    for request in requests + ([fit.robust_conf_set] if len(fit.model.endog.cols) == 1 else []):
        try:
            outcomes.append("answered" if str(request()) else "empty")
        except EstimationError:
            outcomes.append("unanswered")
    return outcomes


@pytest.mark.parametrize(
    ("first", "count", "effects"),
    [(0, 50, ""), (50, 50, ""), (100, 50, ""), (150, 50, ""), (200, 16, " | g")],
)
def test_generated_models(first, count, effects):
    """One frame in six has 4 rows, and one in six 12, so about a quarter identify nothing."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", IVQRWarning)
        counts = Counter(
            each for seed in range(first, first + count) for each in exercise(seed, effects)
        )
    assert counts["fitted"] >= (0.5 if effects else 0.64) * count and counts["no estimate"] <= 2, (
        counts
    )
    assert counts["unanswered"] <= 0.15 * counts["answered"] and not counts["empty"], counts


def test_mistyped_formulas(data):
    rng, built = np.random.default_rng(0), 0
    for _ in range(600):
        text = list("y ~ x + C(g) + np.abs(`x`) + [d ~ z1 + z2]")
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(text))
            text[at : at + rng.integers(2)] = pick(rng, ["", *"~[]()+-*:|=`'{},.^/%\\01 x\n"])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", IVQRWarning)
            try:
                IVQR.from_formula("".join(text), data)
                built += 1
            except IVQRError:
                continue
    assert 20 < built < 400
