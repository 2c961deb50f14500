"""HAC standard errors, leads, and the note on serial correlation."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from studies.time_series import FORMULA, panel, series

from ivqrformula import IVQR, DataError, OptionError, explore, load, table

HAC = {"cov_type": "kernel"}


@pytest.fixture(scope="module")
def data():
    return series(0, 0.7)


@pytest.fixture(scope="module")
def model(data):
    return IVQR.from_formula(FORMULA, data)


def least_squares_errors(model, **options):
    return model.compare([0.5], **options).to_frame().xs("std_error", axis=1, level=1).iloc[:, 0]


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "QS"])
@pytest.mark.parametrize("lags", [None, 6])
def test_the_2sls_column_is_that_of_linearmodels(data, kernel, lags):
    model = IVQR.from_formula(FORMULA, data, weights=np.linspace(1, 3, len(data)))
    expected = model.to_2sls().fit(cov_type="kernel", kernel=kernel, bandwidth=lags)
    found = least_squares_errors(model, **HAC, kernel=kernel, lags=lags)
    np.testing.assert_allclose(found["Second stage"][expected.params.index], expected.std_errors)
    first = expected.first_stage.individual["d"].std_errors
    assert found["First stage: d", "z"] == pytest.approx(first.z)


def test_the_least_squares_column_of_a_panel_is_driscoll_and_kraays():
    data = panel(0, 0.7)
    peer = PanelOLS.from_formula("y ~ x + d + EntityEffects", data)
    expected = peer.fit(cov_type="kernel", debiased=False, auto_df=False, count_effects=False)
    found = least_squares_errors(IVQR.from_formula("y ~ x + d", data, absorb="unit"), **HAC)
    np.testing.assert_allclose(found["Estimates"], expected.std_errors)


def test_the_standard_error_has_its_closed_form():
    """The autocorrelation of z times that of the sign of u is rho^j (2 / pi) arcsin(rho^j)."""
    nobs, powers = 40_000, 0.7 ** np.arange(1, 50)
    inflation = 1 + 2 * (powers * 2 / np.pi * np.arcsin(powers)).sum()
    expected = np.sqrt(inflation * np.pi / 2 / nobs)
    data = series(1, 0.7, nobs).reset_index(drop=True)
    fit = IVQR.from_formula(FORMULA, data).fit(**HAC, lags=60)
    assert fit.std_errors.d == pytest.approx(expected, rel=0.08)
    roots = [np.sqrt(fit.robust_test(1 + side * 8 * expected).stat) for side in (-1, 1)]
    assert np.mean(roots) == pytest.approx(8, rel=0.09)


def test_without_lags_a_series_is_robust_and_a_panel_is_clustered_by_period(model):
    plain, none = model.fit(), model.fit(**HAC, lags=0)
    np.testing.assert_allclose(none.std_errors, plain.std_errors, rtol=0.02)
    np.testing.assert_allclose(none.first_stage.std_errors, plain.first_stage.std_errors, rtol=0.02)
    by_unit = IVQR.from_formula(FORMULA, panel(0, 0.7))
    clustered = by_unit.fit(cov_type="clustered", clusters="period")
    pd.testing.assert_frame_equal(by_unit.fit(**HAC, lags=0).to_frame(), clustered.to_frame())


def test_everything_that_tests_or_covers_allows_for_the_correlation(data):
    frame = data.assign(z2=series(5, 0.7).z)
    model = IVQR.from_formula("y ~ x + [d ~ z + z2]", frame)

    def widths(process):
        fit = process[0.5]
        bounds = [fit.weak_iv_conf_int(), process.conf_band(), process.first_stage_band("z")]
        found = [(each.upper - each.lower).mean() for each in bounds]
        return np.array([*found, 1 / np.sqrt(fit.j_stat.stat)])

    taus = [0.3, 0.5, 0.7]
    assert (widths(model.fit_process(taus, **HAC)) > 1.1 * widths(model.fit_process(taus))).all()


def test_a_dropped_observation_leaves_a_gap(data):
    every_other = data.assign(y=data.y.where(np.arange(len(data)) % 2 == 0))
    for frame in (every_other, every_other.reset_index(drop=True)):
        model = IVQR.from_formula(FORMULA, frame)
        one, none = (model.fit(**HAC, lags=lags).std_errors for lags in (1, 0))
        np.testing.assert_allclose(one, none)


def test_the_order_comes_from_the_times_and_not_from_the_rows(data, model):
    expected, shuffled = model.fit(**HAC).std_errors, data.sample(frac=1, random_state=0)
    stamped = shuffled.index.year * 100 + shuffled.index.month
    plain = shuffled.reset_index(drop=True).assign(month=stamped, t=shuffled.index.to_timestamp())
    fits = [
        IVQR.from_formula(FORMULA, shuffled).fit(cov_type="HAC"),
        IVQR.from_formula(FORMULA, plain).fit(**HAC, periods="month"),
        IVQR.from_formula(FORMULA, plain).fit(**HAC, periods="t"),
        IVQR.from_formula(FORMULA, data.reset_index(drop=True)).fit(**HAC),
    ]
    for fit in fits:
        np.testing.assert_allclose(fit.std_errors, expected, rtol=1e-3)


def test_an_ambiguous_order_is_refused(data):
    shuffled = data.reset_index(drop=True).sample(frac=1, random_state=0)
    dated = data.assign(t=data.index.to_timestamp()).sort_values("y").reset_index(drop=True)
    for frame in (shuffled, dated, panel(0, 0).reset_index(), panel(0, 0).swaplevel()):
        with pytest.raises(DataError, match=r"ambiguous.*periods="):
            IVQR.from_formula(FORMULA, frame).fit(**HAC)
    with pytest.raises(DataError, match="sort_index"):
        IVQR.from_formula("lead(y) ~ x + [d ~ z]", data[::-1])


def test_periods_without_a_clear_spacing_are_refused(data, model):
    fridays = pd.Series(pd.date_range("2000-01-07", periods=600, freq="W-FRI"))
    fridays[50] -= pd.Timedelta(days=1)
    with pytest.raises(DataError, match="not evenly spaced"):
        model.fit(**HAC, periods=fridays.to_numpy())
    with pytest.raises(DataError, match="not clear"):
        model.fit(**HAC, periods=data.index.astype(str).to_numpy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (HAC | {"bandwidth": 6}, "as lags="),
        (HAC | {"bandwidth": 6.0}, "as lags="),
        (HAC | {"lags": 600}, "below the number of periods"),
        (HAC | {"lags": -1}, "lags"),
        (HAC | {"kernel": "box"}, "bartlett"),
        (HAC | {"clusters": np.arange(600) // 10}, "clusters= needs"),
        ({"lags": 4}, "need cov_type='kernel'"),
        ({"lags": 4, "cov_type": "bootstrap"}, "no bootstrap for serially"),
    ],
)
def test_bad_options(model, options, message):
    with pytest.raises(OptionError, match=message):
        model.fit(**options)


def test_outputs_name_the_kernel_and_the_lags(model, tmp_path):
    name, process = "HAC (Bartlett kernel, 6 lags)", model.fit_process([0.5], **HAC, lags=6)
    process.save(tmp_path / "process.json")
    for each in (process, load(tmp_path / "process.json")):
        for shown in (each, each[0.5], each[0.5].first_stage, table(each)):
            assert name in " ".join(str(shown).split())
        pd.testing.assert_frame_equal(each.to_frame(), process.to_frame())
    ui = explore(model, taus=[0.5], **HAC, lags=6)
    ui.wait()
    assert name in ui._headline.value + ui._details.value
    ui.close()


def test_the_note_appears_only_where_the_order_is_known_and_ignored(data, model):
    def is_noted(fit):
        return "serial-correlation" in [note.code for note in fit.notes]

    plain = data.reset_index(drop=True)
    assert is_noted(model.fit())
    assert is_noted(IVQR.from_formula(FORMULA, data.sample(frac=1, random_state=0)).fit())
    assert is_noted(IVQR.from_formula("y ~ lag(x) + [d ~ z]", plain).fit())
    assert not is_noted(model.fit(**HAC))
    assert not is_noted(IVQR.from_formula(FORMULA, plain).fit())
    assert not any(is_noted(IVQR.from_formula(FORMULA, series(s, 0)).fit()) for s in range(10))


def test_a_lead_stays_within_its_unit_and_may_be_the_outcome():
    data = panel(0, 0.5, units=5, periods=20).drop((2, 10))
    expected = data.y.unstack().shift(-4, axis=1).stack().dropna()
    expected = expected[expected.index.isin(data.index)]
    by_index = IVQR.from_formula("lead(y, 4) ~ x + [d ~ z]", data)
    named = "lead(y, 4, unit=unit, period='period') ~ x + [d ~ z]"
    for model in (by_index, IVQR.from_formula(named, data.reset_index())):
        np.testing.assert_allclose(model.dependent.ndarray[:, 0], expected)
    with pytest.raises(DataError, match="another unit"):
        IVQR.from_formula("lead(y) ~ x + [d ~ z]", data.reset_index())


def test_a_column_may_still_be_called_lead(data):
    model = IVQR.from_formula("y ~ np.exp(lead) + [d ~ z]", data.rename(columns={"x": "lead"}))
    np.testing.assert_allclose(model.exog.ndarray[:, 1], np.exp(data.x))
