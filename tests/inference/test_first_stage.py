import by_hand
import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from linearmodels.iv.results import OLSResults
from models import PAPER_GRID, SIMPLE, TWO, simulate

from ivqrformula import IVQR, DataWarning, EstimationError, OptionError


@pytest.mark.parametrize("formula", [SIMPLE, TWO, "y ~ 0 + [d ~ z1]"])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_constant_weights_give_linearmodels_first_stage(formula, clustered, weighted):
    data = simulate(400, clusters=40)
    model = IVQR.from_formula(formula, data, weights=1 + data.g % 3 if weighted else None)
    options = {"cov_type": "clustered", "clusters": data.g} if clustered else {}
    ours = model.fit(method="smoothed", **options).fit_first_stage(
        np.full(len(data), 3.0), adjust=False
    )
    theirs = model.to_2sls().fit(**options).first_stage
    pd.testing.assert_frame_equal(
        ours.diagnostics[theirs.diagnostics.columns], theirs.diagnostics, check_dtype=False
    )
    for name, expected in theirs.individual.items():
        found = ours.individual[name]
        assert type(found) is OLSResults
        np.testing.assert_allclose(found.params, expected.params)
        np.testing.assert_allclose(found.cov, expected.cov, atol=1e-12)
        np.testing.assert_allclose(found.f_statistic.stat, expected.f_statistic.stat)
        assert found.rsquared == pytest.approx(expected.rsquared)
        test = ours.test("z1", endog=name)
        assert test.pval == pytest.approx(expected.wald_test(formula="z1 = 0").pval)
        assert ours.pvalues.at["z1", name] == pytest.approx(test.pval)


def test_sparsity_weights_follow_their_formula(paper):
    options, tau = {"grid": PAPER_GRID, "weighting": "iid"}, 0.5
    wide = 2 * by_hand.hall_sheather(tau, 3010)
    low, high = (
        fit.fitted_values["fitted_values"] + paper.instruments.pandas @ fit.instrument_params
        for fit in (paper.fit(tau - wide, **options), paper.fit(tau + wide, **options))
    )
    expected = (2 * wide / (high - low)).where(high - low > 1e-9, 0)
    fit = paper.fit(tau, **options)
    raw, capped = fit.fit_first_stage(cap=None), fit.fit_first_stage("sparsity")
    np.testing.assert_allclose(raw.weights, expected, rtol=1e-7)
    np.testing.assert_allclose(
        capped.weights, expected.clip(upper=5 * expected[expected > 0].median())
    )
    assert raw.bandwidth == pytest.approx(wide)
    assert raw.diagnostics["crossing.share"].item() == (expected == 0).mean() > 0
    assert raw.diagnostics["eff.nobs"].item() == pytest.approx(
        expected.sum() ** 2 / (expected**2).sum()
    )

    rows, w = expected > 0, pd.concat([paper.exog.pandas, paper.instruments.pandas], axis=1)
    direct = IV2SLS(paper.endog.pandas[rows], w[rows], None, None, weights=expected[rows]).fit()
    np.testing.assert_allclose(raw.std_errors.educ, direct.std_errors, rtol=1e-6)


def test_kernel_weights_use_the_structural_residual(example):
    fit = example.fit(0.25)
    expected = by_hand.kernel(fit.resids.to_numpy(), 0.25)
    np.testing.assert_allclose(fit.fit_first_stage("kernel").weights, expected, atol=1e-9)
    wide = fit.fit_first_stage("kernel", bandwidth=1e6)
    np.testing.assert_allclose(
        wide.params.educ, example.to_2sls().fit().first_stage.individual["educ"].params
    )


def test_a_bandwidth_is_halved_until_it_fits(example):
    assert example.fit(0.1).fit_first_stage("sparsity", bandwidth=0.3).bandwidth == 0.075


def test_notes_say_when_not_to_trust_the_test(example):
    fit = example.fit()
    assert not fit.first_stage.notes
    assert "Do not trust" in fit.fit_first_stage(np.r_[1e4, np.ones(3009)]).notes[0]
    crossing = fit.fit_first_stage("sparsity", bandwidth=0.002)
    assert any("cross" in note for note in crossing.notes)
    assert "how tightly the fitted quantiles are packed" in crossing.summary.notes[1]
    assert "too often" in str(crossing.test(["nearc2", "nearc4"]))
    assert "too often" not in str(crossing.test(["nearc2"]))
    assert "too often" not in str(fit.first_stage.test(["nearc2", "nearc4"]))


@pytest.mark.parametrize(("density", "bandwidth"), [("window", 0.005), ("kernel", 0.003)])
def test_a_note_advises_only_what_its_density_accepts(example, density, bandwidth):
    fit = example.fit()
    (note,) = fit.fit_first_stage(density, bandwidth=bandwidth).notes
    assert "fit_first_stage(bandwidth=" in note
    assert "cap" not in note.lower()
    assert not fit.fit_first_stage(density, bandwidth=4 * bandwidth).notes  # Under 5% of the rows.


def test_a_column_without_weighted_rows_is_reported(data):
    fit = IVQR.from_formula("y ~ C(g) + [d ~ z1 + z2]", data).fit()
    stage = fit.fit_first_stage(1.0 * (data.g != 2))
    expected = IV2SLS.from_formula("d ~ 1 + C(g) + z1 + z2", data[data.g != 2]).fit()
    np.testing.assert_allclose(stage.individual["d"].std_errors, expected.std_errors)
    assert np.isnan(stage.params.at["C(g)[T.2]", "d"])
    assert "C(g)[T.2]" in stage.notes[0]


def test_no_weight_at_all_is_an_error(data):
    model = IVQR.from_formula(SIMPLE, data.assign(y=data.y.clip(lower=4)))
    with pytest.warns(DataWarning, match="looks censored"):
        fit = model.fit(0.3, grid=[0.0])
    with pytest.raises(EstimationError, match="window"):
        fit.fit_first_stage("sparsity")


def test_several_first_stages_need_a_name(data):
    with pytest.raises(OptionError, match="endog="):
        IVQR.from_formula(TWO, data).fit(method="smoothed").first_stage.test("z1")
