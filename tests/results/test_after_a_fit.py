"""Combinations, predictions, and the habits of a linearmodels user."""

import numpy as np
import pandas as pd
import pytest
from models import SIMPLE, TWO, simulate
from scipy.stats import norm, t

from ivqrformula import IVQR, EstimationError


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


@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "reps": 40, "progress": False}])
def test_a_function_has_bands_tests_and_a_plot(data, options):
    model = IVQR.from_formula(SIMPLE, data)
    process, text = model.fit_process([0.2, 0.7], method="smoothed", **options), "d / (2 - x)"
    frame, band = process.nlcom(text), process.nlcom(text, uniform=True)
    assert process.test("no_effect", param=text).stat == pytest.approx(
        (frame.estimate / frame.std_error).max()
    )
    critical = (band.upper - band.estimate) / frame.std_error
    assert 2.05 < critical[0.2] == pytest.approx(critical[0.7])
    ax, mean = process.plot(text, labels={text: "Long run"}), model.to_2sls().fit().params
    np.testing.assert_allclose(ax.lines[0].get_ydata(), frame.estimate)
    (line,) = (each for each in ax.lines if each.get_linestyle() == "--")
    np.testing.assert_allclose(line.get_ydata(), mean.d / (2 - mean.x))
    assert ax.get_ylabel() == "Long run"
    with pytest.raises(EstimationError, match=r"tau = 0\.2"):
        process.test("constant", param="log(x - 5)")


def test_a_constant_function_is_tested_with_each_quantiles_own_gradient():
    data = simulate(1500, fan=0.3).eval("d = d + 4").eval("y = y + d * (y - y.mean()) / 20")
    process = IVQR.from_formula(SIMPLE, data).fit_process([0.2, 0.8], cov_density="kernel")
    (d0, x0), (d1, x1) = process.params[["d", "x"]].to_numpy()
    gradient = np.array([0, d0**3, 3 * d0**2 * x0, 0, -(d1**3), -3 * d1**2 * x1])
    expected = abs(d0**3 * x0 - d1**3 * x1) / np.sqrt(gradient @ process.cov @ gradient)
    assert process.test("constant", param="d**3 * x").stat == pytest.approx(expected)


def test_ols_and_2sls_have_different_keys(data):
    ax = IVQR.from_formula(SIMPLE, data).fit_process([0.3, 0.6]).plot()
    IVQR.from_formula("y ~ x + d", data).fit_process([0.3, 0.6]).plot("d", ax)
    legend = ax.get_legend()
    keys = {t.get_text(): key for t, key in zip(legend.texts, legend.legend_handles, strict=True)}
    assert [keys[name].get_linestyle() for name in ("2SLS", "OLS")] == ["--", ":"]
    assert {"--", ":"} <= {line.get_linestyle() for line in ax.lines}


def test_the_interacted_model_compares_subsamples_that_share_clusters():
    """The second subsample nearly copies the first, so their difference is far more precise."""
    first = simulate(900, clusters=60)
    noise = np.random.default_rng(1).normal(0, 0.1, 900)
    second = first.assign(y=first.y + 0.2 * first.d + noise)
    options = {"method": "smoothed", "cov_type": "clustered", "clusters": "g"}
    one, two = (
        IVQR.from_formula("y ~ x + [d ~ z1]", each).fit(**options) for each in (first, second)
    )
    data = pd.concat([first.assign(s=0), second.assign(s=1)], ignore_index=True)
    pooled = IVQR.from_formula("y ~ s * x + [d + d:s ~ z1 + z1:s]", data).fit(**options)
    assert pooled.params["d:s"] == pytest.approx(two.params.d - one.params.d, abs=0.01)
    assert pooled.std_errors["d:s"] < np.hypot(one.std_errors.d, two.std_errors.d) / 3
