"""Effects on the outcome's own quantiles."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri
from studies import unconditional as study
from studies.running import CLUSTERED

from ivqrformula import IVQR, DataError, OptionError, explore, load, table

CONTROL, PANEL, STRATA = study.CONTROL, study.PANEL, study.STRATA


def model(formula, data, **options):
    return IVQR.from_formula(formula, data, unconditional=True, **options)


@pytest.fixture(scope="module")
def data():
    return study.continuous(1)


@pytest.fixture(scope="module")
def earnings():
    return study.binary(1, 20_000)


@pytest.fixture(scope="module")
def process(earnings):
    return model(STRATA, earnings).fit_process([0.25, 0.5, 0.75])


def residuals(column, controls, weights):
    root = np.sqrt(weights)
    coefs = np.linalg.lstsq(controls * root[:, None], column * root, rcond=None)[0]
    return column - controls @ coefs


@pytest.mark.parametrize("method", ["inverse", "smoothed"])
def test_the_estimate_is_ivqr_on_the_partialled_instrument(data, method):
    weights = np.random.default_rng(0).uniform(0.5, 2, len(data))
    controls = np.column_stack([np.ones(len(data)), data.x])
    by_hand = data.assign(z1=residuals(data.z1.to_numpy(), controls, weights))
    expected = IVQR.from_formula("y ~ [d ~ z1]", by_hand, weights=weights).fit(0.25, method=method)
    found = model(CONTROL, data, weights=weights).fit(0.25, method=method)
    np.testing.assert_allclose(found.params, expected.params, atol=1e-5)
    # Ignoring that the instrument is estimated makes the standard error too large.
    assert expected.std_errors.d > 1.1 * found.std_errors.d


def test_the_standard_error_has_its_closed_form():
    """With y = d + u and a normal u that z~ does not predict, the density is a constant."""
    nobs, tau = 200_000, 0.3
    x, e, v, net = np.random.default_rng(0).standard_normal((4, nobs))
    u = 0.8 * x + 0.6 * e
    frame = pd.DataFrame({"x": x, "z1": net + x, "d": net + v, "y": net + v + u})
    density = np.exp(-(ndtri(tau) ** 2) / 2) / np.sqrt(2 * np.pi)
    score_variance = tau * (1 - tau) - (0.8 * density) ** 2
    expected = np.sqrt(score_variance / nobs) / density
    fit = model(CONTROL, frame).fit(tau)
    assert fit.std_errors.d == pytest.approx(expected, rel=0.04)
    # With strong instruments the root of the score statistic is the distance in standard errors.
    roots = [np.sqrt(fit.robust_test(1 + side * 20 * expected).stat) for side in (-1, 1)]
    assert np.mean(roots) == pytest.approx(20, rel=0.05)


def test_two_periods_get_the_same_standard_errors_with_or_without_clusters():
    """In a pair, the leverage correction makes each term half of the cluster's sum."""
    panel = model(PANEL, study.continuous(2, 10_000, periods=2))
    robust, clustered = panel.fit(0.1), panel.fit(0.1, **CLUSTERED)
    assert robust.std_errors.d == pytest.approx(clustered.std_errors.d, rel=0.03)
    stages = [fit.first_stage.std_errors.d.z1 for fit in (robust, clustered)]
    assert stages[0] == pytest.approx(stages[1], rel=0.03)
    assert not robust.notes


def test_the_effect_is_not_the_conditional_one(earnings, process):
    conditional = IVQR.from_formula(STRATA, earnings).fit(0.75)
    truth, fit = study.effect(study.binary, 0.75), process[0.75]
    assert abs(fit.params.d - truth) < 2 * fit.std_errors.d
    assert abs(conditional.params.d - truth) > 3 * conditional.std_errors.d


def test_without_controls_both_kinds_give_the_same_numbers(data):
    ours = model("y ~ [d ~ z1]", data).fit(0.3)
    theirs = IVQR.from_formula("y ~ [d ~ z1]", data).fit(0.3)
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame())
    pd.testing.assert_frame_equal(ours.weak_iv_conf_int(), theirs.weak_iv_conf_int())


def test_the_2sls_column_is_that_of_linearmodels_with_the_controls(data):
    mod = model(CONTROL, data)
    ours, theirs = mod.compare([0.5]).to_frame()["2SLS"], mod.to_2sls().fit()
    first = theirs.first_stage.individual["d"]
    assert "x" in theirs.params
    assert ours.estimate["Second stage", "d"] == pytest.approx(theirs.params.d)
    assert ours.std_error["Second stage", "d"] == pytest.approx(theirs.std_errors.d)
    assert ours.estimate["First stage: d", "z1"] == pytest.approx(first.params.z1)
    assert ours.std_error["First stage: d", "z1"] == pytest.approx(first.std_errors.z1)
    # The first stage's intercept is the mean of d.
    mean_error = data.d.std(ddof=0) / np.sqrt(len(data))
    assert ours.std_error["First stage: d", "Intercept"] == pytest.approx(mean_error)


def test_a_bootstrap_draw_partials_out_the_controls_again(data):
    weights = np.random.default_rng(0).exponential(size=len(data))
    fit = model(PANEL.replace("~ [", "~ x + ["), data.assign(g=data.g // 4)).fit(0.4)._fit
    drawn = fit.estimate.refit(fit.problem.reweighted(weights))
    weighted = model("y ~ x + [d ~ z1] | g", data.assign(g=data.g // 4), weights=weights)
    np.testing.assert_allclose(drawn, weighted.fit(0.4).params, atol=1e-4)


def test_the_jackknife_leaves_out_an_observations_own_error():
    """Twenty irrelevant instruments must not predict d, though pairs share their fixed effect."""
    slopes = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.standard_normal((400, 22))).add_prefix("z")
        frame = frame.assign(g=np.arange(400) // 2)
        formula = f"z0 ~ [z1 ~ {' + '.join(frame.columns[2:-1])}] | g"
        fit = model(formula, frame).fit(project_instruments="jackknife", grid=[0])._fit
        used = fit.estimate.instrumented(fit.problem)
        instrument = used.design.matrix.toarray() @ np.linalg.inv(used.transform)[:, 1]
        slopes.append(instrument @ frame.z1)
    # Without any correction the mean is 20, the number of instruments, and with half of it 10.
    assert abs(np.mean(slopes)) < 4


def test_an_exogenous_treatment_is_its_own_instrument(data):
    frame = data.assign(y=data.u + data.z1)
    process = model("y ~ x + [z1 ~ z1]", frame).fit_process([0.25, 0.75])
    assert ((process.params.z1 - 1).abs() < 2.5 * process.std_errors.z1).all()
    assert not process[0.25].notes


def test_exogeneity_is_tested_against_the_unconditional_effect(data):
    """d depends on x, so a quantile regression of y on d alone would differ from IVQR."""
    d = data.z1 + np.random.default_rng(0).standard_normal(len(data))
    exogenous = data.assign(d=d, y=d + data.u)
    endogenous = exogenous.assign(d=d + data.u, y=d + 2 * data.u)
    taus = [0.25, 0.5, 0.75]
    assert model(CONTROL, exogenous).fit_process(taus).test("exogeneity").pval > 0.05
    assert model(CONTROL, endogenous).fit_process(taus).test("exogeneity").pval < 0.001


def test_predictions_are_the_quantiles_if_everyone_had_that_treatment(earnings, process):
    found = process.predict(data=pd.DataFrame({"d": [0, 1]}))
    untreated = np.exp(ndtri(np.array([0.25, 0.5, 0.75])))
    np.testing.assert_allclose(found, [untreated, 1 + 1.5 * untreated], rtol=0.06)
    np.testing.assert_allclose(process.predict(endog=pd.DataFrame({"d": [0, 1]})), found)
    np.testing.assert_allclose(
        process.predict().iloc[:5], found.to_numpy()[earnings.d[:5].astype(int)]
    )
    with pytest.raises(DataError, match="no column 'd'"):
        process.predict(data=earnings[["x"]])
    with pytest.raises(OptionError, match="does not depend on the controls"):
        process.predict(earnings[["x"]], earnings[["d"]])


def test_arrays_and_a_categorical_treatment_predict_too(earnings, process):
    controls = pd.get_dummies(earnings.x, dtype=float).add_prefix("x")
    arrays = IVQR(earnings.y, controls, earnings.d, earnings.z1, unconditional=True).fit(0.5)
    labelled = earnings.assign(d=earnings.d.map({0: "no", 1: "yes"}))
    categories = model(STRATA, labelled).fit(0.5)
    expected = process[0.5].predict(data=pd.DataFrame({"d": [1]}))
    np.testing.assert_allclose(arrays.predict(endog=np.ones(1)), expected, rtol=1e-3)
    np.testing.assert_allclose(
        categories.predict(data=pd.DataFrame({"d": ["yes"]})), expected, rtol=1e-3
    )


def test_the_two_distributions_are_plotted(earnings, process):
    ax = process.plot_distributions()
    curves = {line.get_label(): line for line in ax.lines}
    predicted = process.predict(data=pd.DataFrame({"d": [0, 1]}))
    for value in (0, 1):
        curve = curves[f"If everyone had d = {value}"]
        np.testing.assert_allclose(curve.get_xdata(), predicted.loc[value])
        np.testing.assert_allclose(curve.get_ydata(), [0.25, 0.5, 0.75])
    with pytest.raises(OptionError, match="unconditional=True"):
        IVQR.from_formula(STRATA, earnings[:2000]).fit_process([0.5]).plot_distributions()


def test_a_plotted_distribution_never_runs_backwards(data):
    process = model(CONTROL, data).fit_process(np.arange(45, 56) / 100)
    far = pd.DataFrame({"d": [30]})
    assert (np.diff(process.predict(data=far)) < 0).any()
    curve = process.plot_distributions([30]).lines[0].get_xdata()
    np.testing.assert_allclose(curve, process.predict(data=far, rearrange=True).iloc[0])


def test_a_constant_other_than_one_predicts_the_same(earnings):
    sample = earnings[:2000].assign(one=1.0, two=2.0)
    fits = [
        IVQR(sample.y, sample[[name]], sample.d, sample.z1, unconditional=True).fit()
        for name in ("one", "two")
    ]
    np.testing.assert_allclose(*(fit.predict(endog=np.arange(2.0)) for fit in fits), rtol=1e-3)


def test_every_output_says_which_kind_it_shows(data, tmp_path):
    process = model(CONTROL, data).fit_process([0.25, 0.75])
    conditional = IVQR.from_formula(CONTROL, data).fit(0.25)
    process.save(tmp_path / "process.json")
    for each in (process, load(tmp_path / "process.json")):
        assert "Unconditional IVQR(0.25)" in str(each[0.25].summary)
        assert "partialled out of the instruments: x." in str(each.summary)
        assert "Unconditional effects are on" in str(each.summary)
        assert "Unconditional Quantile First Stage" in str(each[0.25].first_stage)
        assert each.plot().get_legend().get_texts()[0].get_text() == "Unconditional IVQR"
        rows = [line.split() for line in str(table([conditional, each[0.25]])).splitlines()]
        assert ["Quantile", "effects", "conditional", "unconditional"] in rows
        assert ["Controls", "Yes", "Yes"] in rows
    assert "unconditional" in str(process.test("exogeneity"))
    assert "plain quantile" not in str(process.test("exogeneity"))
    assert "Unconditional" in process.plot_first_stage().get_ylabel()
    assert "unconditional" in process[0.25].plot_profile().get_xlabel()
    assert "Conditional effects are on" in str(table([conditional]))
    assert "Unconditional" not in str(conditional.summary)


def test_the_explorer_keeps_the_kind_when_the_formula_changes(data):
    expected = model("y ~ x + I(x**2) + [d ~ z1]", data).fit(0.5)
    by_formula = explore(CONTROL, data, taus=[0.5], unconditional=True)
    for ui in (by_formula, explore(model(CONTROL, data), taus=[0.5])):
        ui.wait()
        ui._controls.formula.value = expected.model.formula
        ui.wait()
        pd.testing.assert_series_equal(ui.results.params, expected.params)
        assert "Unconditional effect of d" in ui._headline.value
        ui.close()
    with pytest.raises(OptionError, match="where you build it"):
        explore(IVQR.from_formula(CONTROL, data), unconditional=True)


@pytest.mark.filterwarnings("ignore::ivqrformula.DataWarning")
def test_the_notes_on_short_panels_name_this_way_out():
    panel = IVQR.from_formula(PANEL, study.continuous(1, periods=4))
    for tau, code in ((0.1, "unresolved-quantile"), (0.5, "short-panel")):
        (note,) = [each for each in panel.fit(tau).notes if each.code == code]
        assert "unconditional=True" in note
        assert "another question" in note


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda data: model("y ~ x + d", data), r"\[d ~ d\]"),
        (lambda data: model("y ~ 0 + x + [d ~ z1]", data), "needs an intercept"),
        (lambda data: model(CONTROL, data, censored=(-9, None)), "censored"),
        (lambda data: model(CONTROL, data).fit(bias_correction="split-panel"), "no short-panel"),
        (lambda data: model(CONTROL, data).fit().robust_test(statistic="wald"), "'score'"),
        (lambda data: model("y ~ x + [d + d:x ~ z1 + z1:x]", data), "Fit each group"),
        (lambda data: model(CONTROL, data).compare(controls=["x"]), "no coefficients"),
        (lambda data: model(CONTROL, data).fit_process([0.5]).plot_distributions(), "values of d"),
        (
            lambda data: model(PANEL, data.assign(g=data.g // 2)).fit(cov_type="bootstrap"),
            "whole groups",
        ),
        (lambda data: IVQR.from_formula(CONTROL, data, unconditional="yes"), "True or False"),
    ],
)
def test_what_cannot_work_is_refused(data, attempt, message):
    with pytest.raises(OptionError, match=message):
        attempt(data)
