import linearmodels.iv
import maketables
import numpy as np
import pytest
from models import SIMPLE, TWO, simulate
from scipy.stats import chi2, norm

from ivqrformula import IVQR


def test_members_behave_like_linearmodels(example, card):
    fit, theirs = example.fit(0.25), example.to_2sls().fit()
    for name in ("params", "std_errors", "tstats", "pvalues", "cov", "resids", "fitted_values"):
        ours, expected = getattr(fit, name), getattr(theirs, name)
        assert type(ours) is type(expected)
        assert ours.index.equals(expected.index)
    np.testing.assert_allclose(fit.pvalues, 2 * norm.sf(abs(fit.params / fit.std_errors)))
    np.testing.assert_allclose(
        fit.conf_int(0.9).upper, fit.params + norm.ppf(0.95) * fit.std_errors
    )
    regressors = card.assign(Intercept=1)[fit.params.index]
    np.testing.assert_allclose(fit.resids, card.lwage - regressors @ fit.params, atol=1e-12)
    assert list(fit.predict(idiosyncratic=True)) == list(theirs.predict(idiosyncratic=True))
    assert fit.wald_test(formula="black = 0").pval == pytest.approx(chi2.sf(fit.tstats.black**2, 1))
    assert (fit.nobs, fit.tau) == (3010, 0.25)


def test_no_least_squares_statistic_passes_for_a_quantile_one(example):
    fit = example.fit()
    names = ("rsquared", "rsquared_adj", "s2", "total_ss", "model_ss", "resid_ss")
    assert np.isnan([*(getattr(fit, name) for name in names), fit.f_statistic.stat]).all()
    table = linearmodels.iv.compare({"2SLS": example.to_2sls().fit(), "IVQR": fit})
    assert table.params["IVQR"].equals(fit.params.rename("IVQR"))
    assert "IVQR(0.5)" in str(table.summary)


@pytest.mark.parametrize("formula", [SIMPLE, TWO])
@pytest.mark.parametrize("clustered", [False, True])
def test_comparison_holds_both_stages_of_both_estimators(formula, clustered):
    data = simulate(400, clusters=40)
    model = IVQR.from_formula(formula, data, weights=1 + data.g % 2)
    options = {"cov_type": "clustered", "clusters": data.g} if clustered else {}
    table = model.compare([0.3], method="smoothed", **options).to_frame()
    for label, fit in (
        ("2SLS", model.to_2sls().fit(**options)),
        ("tau=0.3", model.fit(0.3, method="smoothed", **options)),
    ):
        for stage, source in (
            ("Second stage", fit),
            ("First stage: d", fit.first_stage.individual["d"]),
        ):
            panel = table.loc[stage][label].loc[source.params.index]
            expected = np.column_stack([source.params, source.std_errors, source.pvalues])
            np.testing.assert_allclose(panel, expected, rtol=1e-7, atol=1e-14)


def test_maketables(example):
    fit = example.fit(0.25)
    table = maketables.ETable([example.to_2sls().fit(), fit]).df
    column = " ".join(table.iloc[:, 1])
    assert f"{fit.params.educ:.3f}" in column
    assert f"({fit.std_errors.educ:.3f})" in column
    assert "3,010" in column
    assert "0.25" in column
    assert "0.278" in " ".join(table.iloc[:, 0])
