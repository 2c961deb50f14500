"""Combinations, predictions, and the habits of a linearmodels user."""

import numpy as np
import pandas as pd
import pytest
from models import SIMPLE, TWO, simulate
from scipy.stats import norm, t

from ivqrformula import IVQR


@pytest.fixture(scope="module")
def process():
    model = IVQR.from_formula(TWO, simulate(800, interaction=0.5))
    return model.fit_process([0.3, 0.32, 0.7], method="smoothed")


def test_lincom_by_hand(process):
    fit, row = process[0.3], np.array([0, 0, 1, 2])
    value, error = row @ fit.params - 2, np.sqrt(row @ fit.cov @ row)
    margin = norm.ppf(0.95) * error
    expected = [value, error, 2 * norm.sf(abs(value / error)), value - margin, value + margin]
    found = fit.lincom("d + 2 * d:x - 2", 0.9)
    assert list(found) == ["estimate", "std_error", "pvalue", "lower", "upper"]
    np.testing.assert_allclose(found.iloc[0], expected)
    np.testing.assert_allclose(process.lincom("d + 2 * d:x - 2", 0.9).loc[0.3], expected)


def test_a_combination_has_bands_tests_and_a_plot(process):
    text = "d + d:x - 1"
    frame, band = process.lincom(text), process.lincom(text, uniform=True)
    assert (band.lower < frame.lower).all()
    assert band.estimate.equals(frame.estimate)
    assert process.test("no_effect", param=text).stat == pytest.approx(
        (frame.estimate / frame.std_error).max()
    )
    curve, mean = process.plot(text).lines[:2]
    np.testing.assert_allclose(curve.get_ydata(), frame.estimate)
    np.testing.assert_allclose(
        mean.get_ydata(), process[0.3].model.to_2sls().fit().params[2:].sum() - 1
    )


def test_prediction_intervals_by_hand():
    data = simulate(600, clusters=30)
    fit = IVQR.from_formula(SIMPLE, data).fit(cov_type="clustered", clusters="g")
    new = data.head(4).assign(x=[0, 1, np.nan, 2])
    rows = new.assign(Intercept=1)[fit.params.index].to_numpy()
    margin = t.ppf(0.975, 29) * np.sqrt(30 / 29 * np.diag(rows @ fit.cov.to_numpy() @ rows.T))
    found = fit.predict(data=new, level=0.95, missing=True)
    np.testing.assert_allclose(
        found, (rows @ fit.params.to_numpy() + np.outer([0, -1, 1], margin)).T
    )
    assert list(fit.predict(level=0.95)) == ["fitted_values", "lower", "upper"]


def test_a_bootstrapped_prediction_is_as_precise_as_the_sandwich(example, card):
    """The intercept and the effect are all but collinear, so their errors must not be mixed."""
    drawn = example.fit(cov_type="bootstrap", reps=100, progress=False)
    widths = [
        (lambda f: f.upper - f.lower)(fit.predict(level=0.95)) for fit in (drawn, example.fit())
    ]
    assert (widths[0] / widths[1]).between(0.5, 2).all()


def test_intervals_cover():
    new, hits = pd.DataFrame({"x": [1.0], "d": [2.0]}), []
    for seed in range(120):
        fit = IVQR.from_formula(SIMPLE, simulate(600, seed, fan=0.1)).fit(0.25)
        quantile, effect = (
            fit.predict(data=new, level=0.9).iloc[0],
            fit.lincom("x + 2 * d", 0.9).iloc[0],
        )
        slope = 1 + 0.1 * norm.ppf(0.25)
        hits.append(
            [
                quantile.lower < 2 + norm.ppf(0.25) + 2 * slope < quantile.upper,
                effect.lower < 1 + 2 * slope < effect.upper,
            ]
        )
    assert (np.abs(np.mean(hits, axis=0) - 0.9) < 0.075).all()


def test_rearrangement_sorts_each_row(process):
    new = pd.DataFrame({"x": np.linspace(-9, 9, 7), "d": np.linspace(9, -9, 7)}, list("abcdefg"))
    raw = process.predict(data=new)
    assert raw[0.7].equals(process[0.7].predict(data=new).predictions)
    assert (raw.diff(axis=1) < 0).any(axis=None)
    np.testing.assert_array_equal(process.predict(data=new, rearrange=True), np.sort(raw))
    blocks = process.predict(data=new, rearrange=True, level=0.9)
    assert (blocks["lower"] < blocks["predictions"]).all(axis=None)
    assert list(blocks["upper"]) == process.taus


def test_habits_from_linearmodels(data, process):
    data.loc[3, "x"] = np.nan
    model = IVQR.from_formula(SIMPLE, data, weights=1 + data.g)
    np.testing.assert_allclose(model.weights.ndarray, model.to_2sls().weights.ndarray)
    assert list(np.flatnonzero(model.isnull)) == [3]
    fit = model.fit(cov_type="heteroskedastic", debiased=False)
    assert fit.cov.equals(model.fit().cov)
    assert fit.cov_type == "robust"
    assert model.fit(cov_type="one-way", clusters=data.index // 9).cov_type == "clustered"
    assert 0.1 + 0.2 in process
    assert 0.5 not in process
    assert "a" not in process
    for name, ours in [
        ("sargan", "j_stat"),
        ("wu_hausman", "exogeneity"),
        ("anderson_rubin", "robust_test"),
        ("cragg_donald", "first_stage"),
    ]:
        with pytest.raises(AttributeError, match=ours):
            getattr(fit, name)
