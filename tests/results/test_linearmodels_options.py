"""A call to linearmodels' fit, and what one reads from its result, work here too."""

import pickle
import subprocess
import sys

import maketables
import numpy as np
import pytest
from linearmodels.iv.model import COVARIANCE_ESTIMATORS
from models import SIMPLE, simulate
from scipy import stats

from ivqrformula import IVQR


@pytest.fixture(scope="module")
def data():
    return simulate(600, clusters=30).assign(h=np.arange(600) % 23, w=np.linspace(1, 3, 600))


@pytest.fixture(scope="module")
def model(data):
    return IVQR.from_formula(SIMPLE, data, weights="w")


@pytest.mark.parametrize("name", COVARIANCE_ESTIMATORS)
def test_every_spelling_of_cov_type(model, name):
    kind = COVARIANCE_ESTIMATORS[name].__name__
    expected = {"Hom": "unadjusted", "Het": "robust", "Ker": "kernel", "Clu": "clustered"}[kind[:3]]
    more = {"clustered": {"clusters": "g"}, "kernel": {"periods": "h"}}.get(expected, {})
    assert model.fit(cov_type=name.upper(), **more).cov_type == expected


@pytest.mark.parametrize("debiased", [False, True])
@pytest.mark.parametrize("ways", ["unadjusted", "robust", ["g"], ["g", "h"]], ids=str)
def test_the_2sls_column_follows_the_options(data, model, ways, debiased):
    options = {"cov_type": ways, "debiased": debiased}
    if isinstance(ways, list):
        options |= {"cov_type": "clustered", "clusters": data[ways].squeeze()}
    expected = model.to_2sls().fit(**options)
    found = model.compare([0.5], **options).to_frame()["2SLS"].loc["Second stage"]
    found = found.loc[expected.params.index]
    np.testing.assert_allclose(found.std_error, expected.std_errors)
    np.testing.assert_allclose(found.pvalue, expected.pvalues, atol=1e-12)


def test_debiased_tests_use_t_and_f(model):
    plain, fit = model.fit(), model.fit(debiased=True)
    assert fit.debiased
    np.testing.assert_allclose(fit.std_errors, plain.std_errors)
    margin = stats.t(fit.df_resid).ppf(0.975) * fit.std_errors
    np.testing.assert_allclose(fit.conf_int().upper, fit.params + margin)
    assert fit.wald_test("d = 1").dist_name == f"F(1,{fit.df_resid})"


@pytest.mark.parametrize("method", ["inverse", "smoothed"])
def test_unadjusted_standard_errors_ignore_heteroskedasticity(method):
    """Under independence the variance is tau (1 - tau) / (n f²), with f the mean density."""
    nobs = 40_000
    z, u, e = np.random.default_rng(0).standard_normal((3, nobs))
    scale, d = np.where(np.abs(z) > 1, 3, 1), z + 0.5 * u + e
    model = IVQR(d + scale * u, np.ones(nobs), d, z)
    expected = 0.5 / np.sqrt(nobs) / (stats.norm.pdf(0) * np.mean(1 / scale))
    found = model.fit(method=method, cov_type="unadjusted").std_errors.iloc[-1]
    assert found == pytest.approx(expected, rel=0.06)
    assert model.fit(method=method).std_errors.iloc[-1] > 1.4 * found


def test_weighted_residuals_are_scaled_as_in_linearmodels(model):
    ours, theirs = model.fit(), model.to_2sls().fit()
    used = ours.resids != 0
    ratios = [(fit.wresids / fit.resids)[used] for fit in (ours, theirs)]
    np.testing.assert_allclose(*ratios)


def test_a_clustered_first_stage_regression_has_one_f_and_fits_in_a_table(model):
    regression = model.fit(cov_type="clustered", clusters="g").first_stage.individual["d"]
    test = regression.wald_test("x = z1 = z2 = 0")
    assert regression.f_statistic.dist_name == test.dist_name
    assert regression.f_statistic.stat == pytest.approx(test.stat)
    assert f"{regression.params.z1:.3f}" in maketables.ETable([regression]).make("tex")


def test_stargazer_reads_a_result_from_another_process(model):
    code = (
        "import pickle, sys; from stargazer.stargazer import Stargazer;"
        "print(Stargazer([pickle.loads(sys.stdin.buffer.read())]).render_latex())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps(model.fit()),
        capture_output=True,
        check=True,
    )
    assert b"Observations" in done.stdout
    assert b"nan" not in done.stdout
