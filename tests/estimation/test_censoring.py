import warnings

import numpy as np
import pandas as pd
import pytest
from models import CENSORED, simulate_censored
from studies import censoring

from ivqrformula import IVQR, DataError, DataWarning, EstimationError, OptionError, explore

pytestmark = pytest.mark.filterwarnings("ignore::ivqrformula.DataWarning")


@pytest.fixture(scope="module")
def sample():
    return simulate_censored(4000)


@pytest.fixture(scope="module")
def model(sample):
    return IVQR.from_formula(CENSORED, sample, censored=(-1.2, None))


def codes(fit):
    return [note.code for note in fit.notes]


@pytest.mark.parametrize("method", ["inverse", "smoothed"])
@pytest.mark.parametrize(("binary", "bound"), [(False, -1.2), (True, -0.3)])
def test_it_finds_the_effect_that_the_ordinary_fit_misses(method, binary, bound):
    data = simulate_censored(40_000, 1, bound, binary)
    fit = IVQR.from_formula(CENSORED, data, censored=(bound, None)).fit(method=method)
    margin = 2.5 * fit.std_errors.d
    assert abs(fit.params.d - 1) < margin
    assert margin < 0.1
    assert not any(note.is_doubt for note in fit.notes)

    with pytest.warns(DataWarning, match=rf"looks censored.*censored=\({bound}, None\)"):
        ordinary = IVQR.from_formula(CENSORED, data).fit(method=method)
    assert ordinary.params.d < 0.85


def test_it_is_the_fit_of_the_true_outcome_on_its_rows(sample, model):
    fit = model.fit()
    oracle = IVQR.from_formula("latent ~ x + [d ~ z]", sample[fit.informative]).fit()
    assert 0.1 < fit.informative.mean() < 0.4
    assert fit.nobs == len(sample)
    assert ((fit.params - oracle.params).abs() < 0.25 * oracle.std_errors).all()
    np.testing.assert_allclose(fit.std_errors, oracle.std_errors, rtol=0.08)
    np.testing.assert_allclose(fit.first_stage.params.d.z, oracle.first_stage.params.d.z, rtol=0.03)
    np.testing.assert_allclose(fit.robust_conf_set().hull, oracle.robust_conf_set().hull, rtol=0.05)
    assert not fit.first_stage.weights[~fit.informative].any()
    assert fit.first_stage.individual["d"].nobs == (fit.first_stage.weights > 0).sum()


def test_rows_are_chosen_on_the_controls_and_instruments_alone():
    data = simulate_censored(3000).round({"x": 0, "z": 0})
    data = data.assign(y=np.maximum(data.latent, -1.2))
    fit = IVQR.from_formula(CENSORED, data, censored=(-1.2, None)).fit()
    assert set(fit.informative.groupby([data.x, data.z]).mean()) == {0, 1}


def test_a_censored_row_counts_as_beyond_its_bound():
    """Left at the bound, such observations bias the estimate by a fifth of its sd."""
    runs = censoring.STUDY.runs("2000 rows, inverse, continuous, -1.2, 0.5", 12)
    assert runs.covers.sum() >= 10

    fit = IVQR.from_formula(CENSORED, simulate_censored(), censored=(-1.2, None)).fit()
    assert fit._fit.problem.net_outcome.min() == pytest.approx(-1.2 - 1.4, abs=0.3)


def test_with_no_row_at_the_bound_it_is_the_ordinary_fit(sample):
    formula = "latent ~ x + [d ~ z]"
    ours = IVQR.from_formula(formula, sample, censored=(-100, 100)).fit(0.3)
    plain = IVQR.from_formula(formula, sample).fit(0.3)
    assert ours.params.equals(plain.params)
    assert ours.cov.equals(plain.cov)
    assert codes(ours) == ["bounds-unused"]
    assert codes(plain) == []


def test_a_bound_may_differ_by_row(sample, model):
    """Adding x to the outcome and to its bound moves only the coefficient of x."""
    data = sample.assign(y=sample.y + sample.x, floor=sample.x - 1.2)[["y", "x", "d", "z", "floor"]]
    fit = IVQR.from_formula("y ~ . + [d ~ z]", data, censored=("floor", None)).fit()
    same = model.fit()
    assert ((fit.params - [0, 1, 0] - same.params).abs() < 0.3 * same.std_errors).all()

    assert (fit.predict(data=data).predictions >= data.floor).all()
    with pytest.raises(OptionError, match="differs by observation"):
        fit.predict(data=data.drop(columns="floor"))

    exog = data[["x"]].assign(const=1.0)
    arrays = IVQR(data.y, exog, data.d, data.z, censored=(data.floor.to_numpy(), None)).fit()
    assert arrays.params.d == pytest.approx(fit.params.d, abs=1e-3)


def test_predictions_stop_at_the_bound(sample, model):
    fit = model.fit()
    latent = fit.params.Intercept + fit.params.x * sample.x + fit.params.d * sample.d
    np.testing.assert_allclose(fit.predict(latent=True).fitted_values, latent, atol=1e-9)
    np.testing.assert_allclose(fit.fitted_values.iloc[:, 0], np.maximum(latent, -1.2), atol=1e-9)
    assert fit.predict(data=sample, level=0.9).min().tolist() == [-1.2] * 3


def test_each_quantile_keeps_its_own_rows_in_the_joint_covariance(model):
    taus = [0.5, 0.65, 0.85]
    process = model.fit_process(taus)
    drawn = model.fit_process(taus, cov_type="bootstrap", reps=150, progress=False)
    counts = [fit.informative.sum() for fit in process]
    assert counts == sorted(set(counts))
    assert f"{counts[0]:,}" in str(process.summary)
    np.testing.assert_allclose(drawn.std_errors.d, process.std_errors.d, rtol=0.3)

    def correlation(each):
        cov = each.cov.xs("d", level=1).xs("d", level=1, axis=1).to_numpy()
        return cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))

    np.testing.assert_allclose(correlation(process), correlation(drawn), atol=0.2)
    if_samples_were_equal = np.sqrt(0.5 * 0.15 / (0.5 * 0.85))
    assert correlation(process)[0, 2] < 0.8 * if_samples_were_equal

    assert process.test("constant").pval > 0.01
    assert process.test("exogeneity").pval < 0.01


def test_a_hidden_quantile_is_an_error_or_a_gap():
    data = simulate_censored(2000, bound=0.5, binary=True)
    model = IVQR.from_formula("y ~ [d ~ z]", data, censored=(0.5, None))
    with pytest.raises(EstimationError, match=r"At tau = 0\.3: Censoring hides"):
        model.fit(0.3)

    process = model.fit_process([0.3, 0.85, 0.9])
    gap = process[0.3]
    assert codes(gap)[-1] == "unidentified-quantile"
    assert not gap.informative.any()
    for values in (gap.params, gap.cov, gap.first_stage.params, gap.resids, gap.instrument_params):
        assert values.isna().all(axis=None)

    assert process.conf_band().lower.notna().tolist() == [False, True, True]
    assert process.predict(rearrange=True).notna().all().tolist() == [False, True, True]
    assert "Censoring hides" in " ".join(str(model.compare([0.3, 0.9])).split())
    assert process.plot().lines

    ui = explore(model, taus=[0.3, 0.9], tau=0.3)
    ui.wait()
    assert "Censoring hides" in ui._details.value
    assert "nan" not in ui._headline.value
    ui.tau, ui.formula = 0.9, "y ~ [d ~ z] + x"  # An edited formula keeps the bounds.
    assert (ui.results.model.formula, ui.results.informative.all()) == (ui.formula, False)
    ui.close()


@pytest.mark.parametrize("lost", ["a", "c"])
def test_a_category_that_is_all_at_the_bound_has_no_estimate(sample, lost):
    group = np.resize(list("abc"), len(sample))
    data = sample.assign(g=group, y=sample.y.where(group != lost, -1.2))
    fit = IVQR.from_formula("y ~ x + g + [d ~ z]", data, censored=(-1.2, None)).fit(0.6)
    unknown = {"a": ["Intercept", "g[T.b]", "g[T.c]"], "c": ["g[T.c]"]}[lost]
    assert fit.params.index[fit.params.isna()].tolist() == unknown
    assert "categories-censored" in codes(fit)
    assert abs(fit.params.d - 1) < 3 * fit.std_errors.d
    assert fit.fitted_values.iloc[:, 0].isna().tolist() == (group == lost).tolist()
    assert fit.wald_test(formula="d = 1").pval > 0.001
    if lost == "a":
        assert fit.lincom("g[T.b] - g[T.c]").pvalue.item() > 0.001


@pytest.mark.parametrize(
    ("formula", "censored", "error", "message"),
    [
        (CENSORED, 0, OptionError, "takes a pair"),
        (CENSORED, (0, None), DataError, r"beyond its bound in [\d,]+ observations"),
        (CENSORED, (100, -100), OptionError, "must be the smaller"),
        (CENSORED, (np.nan, None), OptionError, "cannot be nan"),
        (CENSORED, ("gaps", None), DataError, "missing or not a number in 1 observation\\."),
        (CENSORED, ("flor", None), DataError, "no column 'flor'"),
        (f"{CENSORED} | g", (-1.2, None), OptionError, "absorbed fixed effects"),
    ],
)
def test_bad_bounds(sample, formula, censored, error, message):
    data = sample.assign(g=sample.index % 9, gaps=pd.Series(-1.2, sample.index[1:]))
    with pytest.raises(error, match=message):
        IVQR.from_formula(formula, data, censored=censored)


def test_a_bound_survives_single_precision(sample, model):
    single = IVQR.from_formula(CENSORED, sample.astype("float32"), censored=(-1.2, None))
    assert single.fit().informative.equals(model.fit().informative)


@pytest.mark.parametrize("effects", ["", "| g"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_note_fires_on_a_tenth_at_the_bound(effects, weights, sign):
    data = simulate_censored(bound=-2.85).assign(
        g=np.arange(2000) % 20, w=np.resize([1, 2, 5], 2000)
    )
    for outcome, expected in (("y", ["censored-outcome"]), ("latent", [])):
        formula = f"I({sign} * {outcome}) ~ x + [d ~ z] {effects}"
        fit = IVQR.from_formula(formula, data, weights=weights).fit()
        assert codes(fit) == expected


def test_a_mass_point_inside_the_range_is_noticed_only_at_the_fitted_quantile():
    data = simulate_censored(6000, binary=True)
    data = data.assign(y=data.latent.mask(data.latent.abs() < 0.2, 0))
    flat = IVQR.from_formula("y ~ [d ~ z]", data)
    sloped = IVQR.from_formula(CENSORED, data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = flat.fit()
    assert "mass-point" in codes(fit)
    assert "equals 0" in str(caught[0].message)
    assert "mass-point" not in codes(flat.fit(0.85))
    assert "mass-point" not in codes(sloped.fit())

    # Nobody is treated at z = 0, so the first stage's intercept is exactly zero.
    first = fit.first_stage
    assert first.params.d.Intercept == 0
    assert np.isnan(first.std_errors.d.Intercept)
    assert first.std_errors.d.z > 0
    assert "No standard error is shown" in str(first)


def test_a_stated_bound_is_not_answered_with_another():
    rng = np.random.default_rng(7)
    (x, u, e), judge = rng.normal(size=(3, 1000)), rng.integers(0, 12, 1000)
    d = rng.normal(size=12)[judge] + 0.5 * u + e
    data = pd.DataFrame({"y": np.maximum(1 + d + x + u, 0), "d": d, "x": x, "judge": judge})
    fit = IVQR.from_formula("y ~ x + [d ~ C(judge)]", data, censored=(0, None)).fit()
    assert "censored-outcome" not in codes(fit)
    assert "mass-point" not in codes(fit)


def test_the_advice_on_a_second_bound_keeps_the_stated_one():
    data = simulate_censored()
    model = IVQR.from_formula(
        CENSORED, data.assign(y=data.y.clip(upper=1.5)), censored=(-1.2, None)
    )
    with pytest.warns(DataWarning, match=r"censored=\(-1\.2, 1\.5\)"):
        model.fit()
