import numpy as np
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS, compare
from models import PANEL, SIMPLE, simulate_panel

from ivqrformula import IVQR, OptionError, load, table

COVARIANCES = {
    "robust": ({}, {}),
    "clustered": ({"cov_type": "clustered", "clusters": "firm"}, {"clusters": "firm"}),
    "two-way": ({"cov_type": "clustered", "clusters": ["a", "b"]}, {"clusters": ["a", "b"]}),
    "unadjusted": ({"cov_type": "unadjusted", "debiased": True},) * 2,
}


@pytest.fixture(scope="module")
def panel():
    data = simulate_panel(30, 21, shocks=True)
    return data.assign(w=np.exp(data.z2 / 2))


def model_of(panel, **options):
    return IVQR.from_formula(PANEL, panel, weights="w", **options)


@pytest.mark.parametrize("name", COVARIANCES)
def test_both_columns_are_linearmodels_with_dummies(panel, name):
    ours, theirs = COVARIANCES[name]
    fit = model_of(panel).fit(method="smoothed", **ours)
    by_name = model_of(panel).to_2sls().fit(**theirs)
    if "clusters" in theirs:
        theirs = {"cov_type": "clustered", "clusters": panel[theirs["clusters"]]}
    effects = "1 + C(firm) + C(year) + x"
    for instrumented, regressor in ((True, "[d ~ z1 + z2]"), (False, "d")):
        found = fit.least_squares(instrumented=instrumented)
        model = IV2SLS.from_formula(f"y ~ {effects} + {regressor}", panel, weights=panel.w)
        expected = model.fit(**theirs)
        for result in (found, by_name) if instrumented else (found,):
            for part in ("params", "std_errors", "pvalues"):
                np.testing.assert_allclose(
                    getattr(result, part)[["x", "d"]],
                    getattr(expected, part)[["x", "d"]],
                    rtol=1e-6,
                    atol=1e-12,
                )


@pytest.mark.parametrize("options", [{"unconditional": True}, {"censored": (-3.0, None)}])
def test_the_kind_of_quantile_effect_does_not_change_least_squares(panel, options):
    data = panel.assign(y=panel.y.clip(-3.0)) if "censored" in options else panel
    found = IVQR.from_formula(SIMPLE, data, **options).fit(0.8)
    for instrumented, regressor in ((True, "[d ~ z1 + z2]"), (False, "d")):
        mean = found.least_squares(instrumented=instrumented)
        expected = IV2SLS.from_formula(f"y ~ 1 + x + {regressor}", data).fit()
        assert mean.params.d == pytest.approx(expected.params.d)
        assert mean.std_errors.d == pytest.approx(expected.std_errors.d)
        assert ("ignores the censoring" in str(mean)) == ("censored" in options)


def test_it_is_ols_where_nothing_is_endogenous(panel):
    mean = IVQR.from_formula("y ~ x + d", panel).fit_process([0.3, 0.6]).least_squares()
    expected = smf.ols("y ~ x + d", panel).fit(cov_type="HC0")
    np.testing.assert_allclose(mean.conf_int(), expected.conf_int())
    assert "OLS Estimation Summary" in str(mean)
    assert "uantile" not in str(mean)


def test_thousands_of_effects_are_absorbed():
    data = simulate_panel(3500, 4, year_effects=False)
    model = IVQR.from_formula("y ~ [d ~ z2] | firm", data, unconditional=True)
    within = data - data.groupby("firm").transform("mean")
    assert model.fit().least_squares().params.d == pytest.approx(
        (within.z2 @ within.y) / (within.z2 @ within.d)
    )


def test_it_behaves_like_a_result(example):
    mean, theirs = example.fit().least_squares(), example.to_2sls().fit()
    assert mean.wald_test("educ = 0.2").stat == pytest.approx(
        theirs.wald_test(formula="educ = 0.2").stat
    )
    assert mean.nlcom("2 * educ").std_error.item() == pytest.approx(2 * theirs.std_errors.educ)
    assert mean.to_frame().estimate["First stage: educ", "nearc4"] == pytest.approx(
        theirs.first_stage.individual["educ"].params.nearc4
    )
    assert "IV" in str(compare({"IV": mean}).summary)
    with pytest.raises(AttributeError, match="to_2sls"):
        _ = mean.resids


@pytest.mark.parametrize("is_process", [False, True])
def test_a_saved_result_keeps_its_2sls(example, tmp_path, is_process):
    result = example.fit_process([0.3, 0.6]) if is_process else example.fit(0.6)
    result.save(tmp_path / "a.json")
    loaded = load(tmp_path / "a.json")
    fit = loaded[0.6] if is_process else loaded
    assert str(fit.least_squares()) == str(result.least_squares())
    with pytest.raises(OptionError, match="OLS needs the data"):
        fit.least_squares(instrumented=False)


def test_a_table_shows_the_dummies_of_to_2sls_as_effects(panel):
    model = model_of(panel)
    ours = table(model.fit(method="smoothed").least_squares())
    assert "firm effects" in str(ours)
    assert str(table(model.to_2sls().fit())) == str(ours)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}, {"cov_type": "cluster", "use_t": 1}])
def test_a_table_shows_statsmodels_own_numbers(panel, options):
    small = panel.iloc[:84]
    groups = {"cov_kwds": {"groups": small.firm}} if "use_t" in options else {}
    result = smf.wls("x ~ d + z2", small, weights=small.w).fit(**options, **groups)
    line = table([result]).tables[0].rows[2:4]
    assert [line[0][1].value, line[1][1].value, line[0][1].pvalue] == pytest.approx(
        [result.params.z2, result.bse.z2, result.pvalues.z2]
    )
    with pytest.raises(OptionError, match="A table takes"):
        table([smf.quantreg("x ~ d", small).fit()])
