"""The default first stage."""

import by_hand
import numpy as np
import pytest
from models import SIMPLE, TWO, simulate
from scipy.special import ndtri
from scipy.stats import chi2, f, t
from studies import first_stage, rule_of_thumb
from studies.running import CLUSTERED, sampled_model

from ivqrformula import IVQR, EstimationError, OptionError, simulation
from ivqrformula.inference.density import epanechnikov, mid_ranks


def test_weights_follow_their_formula_and_widen_to_2sls(example):
    fit = example.fit(0.25)
    expected = by_hand.window(fit.resids.to_numpy(), 0.25)
    np.testing.assert_allclose(fit.first_stage.weights, expected, atol=1e-12)
    _, d, _, w = by_hand.matrices(example)
    np.testing.assert_allclose(fit.first_stage.params, by_hand.least_squares(w, d, expected))
    wide, mean = (
        fit.fit_first_stage(bandwidth=1e4, adjust=False),
        example.to_2sls().fit().first_stage,
    )
    np.testing.assert_allclose(wide.params.educ, mean.individual["educ"].params, rtol=1e-6)
    np.testing.assert_allclose(wide.std_errors.educ, mean.individual["educ"].std_errors, rtol=1e-5)


@pytest.mark.parametrize("method", ["inverse", "smoothed"])
def test_it_follows_the_quantile_where_sparsity_does_not(method):
    design = simulation.flip()
    for fit in sampled_model(design, 20_000, 0).fit_process([0.2, 0.8], method=method):
        assert fit.first_stage.params.d.z1 == pytest.approx(design.true_delta(fit.tau), abs=0.06)
        assert abs(fit.fit_first_stage("sparsity").params.d.z1) < 0.06


@pytest.mark.parametrize("density", ["window", "kernel"])
@pytest.mark.parametrize("clusters", [0, 80])
def test_errors_match_a_bootstrap_of_both_stages(density, clusters):
    """Here delta changes very fast with tau. Ours errs on the wide side; the plain one is short."""
    design, rng = simulation.fade(clusters), np.random.default_rng(0)
    data = design.draw(2000, rng).eval("d = d + 3 * z1 * u").eval("y = d + x + u")
    options, draws = CLUSTERED if clusters else {}, []
    for _ in range(80):
        weights = rng.exponential(size=len(data))[data.g]
        fit = IVQR.from_formula(SIMPLE, data, weights=weights).fit(0.3)
        draws.append(fit.fit_first_stage(density, adjust=False).params.d.z1)
    fit = IVQR.from_formula(SIMPLE, data).fit(0.3, **options)
    ours, plain = (fit.fit_first_stage(density, adjust=on).std_errors.d.z1 for on in (True, False))
    assert 0.85 < ours / np.std(draws) < 1.4
    assert plain < 0.75 * np.std(draws)


def test_row_order_changes_nothing_with_tied_outcomes():
    data = (2 * simulate(900)).round().assign(w=lambda frame: 1 + frame.g % 3)
    one, other = (
        IVQR.from_formula(SIMPLE, frame, weights="w").fit(0.4).first_stage
        for frame in (data, data.sample(frac=1, random_state=0))
    )
    assert one.weights[one.weights > 0].duplicated().sum() > 50
    np.testing.assert_allclose(one.weights, other.weights.sort_index(), atol=1e-12)
    np.testing.assert_allclose(one.std_errors, other.std_errors, rtol=1e-6)
    assert one.robust_test("z1").stat == pytest.approx(other.robust_test("z1").stat, rel=1e-5)


def test_integer_weights_are_repeated_rows(data):
    data["w"] = 1 + data.g
    weighted, repeated = (
        model.fit(grid=[0.9]).fit_first_stage(bandwidth=0.2)
        for model in (
            IVQR.from_formula(SIMPLE, data, weights="w"),
            IVQR.from_formula(SIMPLE, data.loc[data.index.repeat(data.w)]),
        )
    )
    np.testing.assert_allclose(weighted.params, repeated.params, rtol=1e-9)


def test_effective_rows_set_the_width(data):
    weights = np.where(data.g == 0, 10, 1)
    effective = weights.sum() ** 2 / (weights**2).sum()
    large = IVQR.from_formula(SIMPLE, simulate(4000), weights=np.tile(weights, 10)).fit()
    assert large.first_stage.bandwidth == pytest.approx(
        3 * by_hand.hall_sheather(0.5, 10 * effective)
    )


def test_several_endogenous_regressors_in_either_order():
    data = simulate(1500, interaction=0.5)
    one, other = (
        IVQR.from_formula(formula, data).fit(method="smoothed").first_stage
        for formula in (TWO, TWO.replace("d + d:x", "I(d * x) + d"))
    )
    np.testing.assert_allclose(one.std_errors.d, other.std_errors.d, rtol=1e-5)
    assert one.robust_test(["z1:x", "z2:x"], endog="d").pval > 0.05
    assert one.robust_test(["z1:x", "z2:x"], endog="d:x").pval < 1e-6


def test_a_regressor_that_is_constant_in_the_window_has_no_errors():
    data = simulate(1000).eval("d = 1.0 * (d > 0)").eval("y = y / 10 + 100 * d")
    fits = IVQR.from_formula(SIMPLE, data).fit_process([0.15, 0.5], grid=[0.0])
    stage = fits[0.15].first_stage
    assert stage.std_errors.isna().all().item() and np.isnan(stage.test("z1").pval)
    assert "d is constant among the observations near this quantile" in stage.notes[0]
    with pytest.raises(EstimationError, match=r"tau = 0\.15"):
        fits.first_stage_band("z1")


def test_clustered_tests_allow_for_few_clusters():
    fit = IVQR.from_formula(SIMPLE, simulate(1000, clusters=25, second=0.2)).fit(**CLUSTERED)
    stage, plain = fit.first_stage, fit.fit_first_stage(fit.first_stage.weights, adjust=False)
    ratios = (stage.params / stage.std_errors).abs()
    np.testing.assert_allclose(stage.pvalues, 2 * t.sf(ratios, 24))
    assert stage.test("z2").pval == pytest.approx(stage.pvalues.d.z2)
    given = fit.fit_first_stage(stage.weights).test()
    assert given.pval == pytest.approx(f.sf(plain.test().stat * 23 / 50, 2, 23))


def test_robust_test_is_the_smallest_sum_of_score_and_wald(data):
    model = IVQR.from_formula(SIMPLE, data.eval("d = d - 0.8 * z2").eval("y = y - 0.8 * z2"))
    test, grid = model.fit(0.4).first_stage.robust_test("z2"), np.linspace(0.8, 1.2, 150)
    brute = min(sum(by_hand.score_and_relevance(model, alpha, 0.4, [1])) for alpha in grid)
    assert test.stat == pytest.approx(brute, abs=0.25)
    assert test.pval == pytest.approx(chi2.sf(test.stat, 2))


def test_a_term_is_tested_as_a_whole_whatever_its_coding():
    data = simulate(1500).assign(q=lambda frame: np.digitize(frame.z2, [-1, 0, 1]))
    tests = []
    for term in ("C(q)", "C(q, contr.sum)"):
        fits = IVQR.from_formula(f"y ~ x + [d ~ z1 + {term}]", data).fit_process(
            [0.3, 0.7], method="smoothed"
        )
        columns = fits[0.3].model.instruments.cols[1:]
        assert fits[0.3].first_stage.test(term).stat == fits[0.3].first_stage.test(columns).stat
        sup = fits.first_stage_test(term.replace(" ", ""))
        assert sup.stat**2 == pytest.approx(max(fit.first_stage.test(term).stat for fit in fits))
        tests.append(fits.first_stage_test(term, hypothesis="constant"))
    assert tests[0].stat == pytest.approx(tests[1].stat)
    assert tests[0].pval == pytest.approx(chi2.sf(tests[0].stat ** 2, 3), abs=0.02)  # One contrast.
    with pytest.raises(OptionError, match="irrelevant"):
        fits.first_stage_test("z1", hypothesis="zero")


def test_a_clustered_term_at_one_quantile_is_the_ordinary_test():
    model = IVQR.from_formula(SIMPLE, simulate(900, 1, 0.25, clusters=20))
    fits = model.fit_process([0.5], **CLUSTERED)
    expected = fits[0.5].first_stage.test().pval
    assert 0.003 < expected < 0.5
    assert fits.first_stage_test(["z1", "z2"], reps=100_000).pval == pytest.approx(
        expected, rel=0.1
    )


@pytest.mark.parametrize(
    ("design", "rank", "slope"),
    [
        (simulation.fade(), "u", "1 + 0 * d"),
        (simulation.take_up(), "u", "1 + 0.5 * d"),
        (simulation.skew(), "u", "x"),
        (simulation.weak(), "u", "1 + 0 * d"),
        (simulation.earnings(), "u", "1 + 0.3 * d + 0.3 * x"),
        (simulation.location_scale(b=1), "(y - d - x) / (1 + d)", "1 + d"),
    ],
)
def test_true_delta_is_the_regression_among_rows_of_that_rank(design, rank, slope):
    data = design.draw(2_000_000, np.random.default_rng(0))
    for tau in (0.2, 0.8):
        rows = data[(data.eval(rank) - ndtri(tau)).abs() < 0.08]
        names = ["z1", "x", "z2"] if "z2" in design.formula else ["z1", "x"]
        columns = rows[names].assign(one=1).to_numpy()
        found = by_hand.least_squares(columns, rows.d.to_numpy(), 1 / rows.eval(slope).to_numpy())
        assert found[0] == pytest.approx(design.true_delta(tau), abs=0.012 + 0.015 * rows.d.std())


def test_a_far_mirage_never_becomes_the_estimate():
    design = simulation.take_up()
    for seed in (15, 26, 27):  # In these samples the objective is lowest at about -2,000.
        fit = sampled_model(design, 2000, seed).fit(0.15)
        assert abs(fit.params.d - design.true_alpha(0.15)) < 2


def test_nor_does_it_where_weak_instruments_cannot_reject_it():
    for seed in (0, 8, 10):  # Here it is lowest at about -1,700, and the score test passes there.
        assert rule_of_thumb.normal_design(seed, 2, True, 0.5, 0.15, 6)["covers"]


@pytest.mark.parametrize("name", ["fade, 50 clusters", "small, weighted"])
def test_the_t_ratios_of_simulated_first_stages_are_standard(name):
    """160 ratios, whose root mean square has a standard error of about 0.06."""
    ratios = first_stage.STUDY.runs(name, 40).filter(like="t ratio").to_numpy()
    assert np.sqrt(np.mean(ratios**2)) == pytest.approx(1, abs=0.12)


def test_irrelevant_instruments_on_real_data_are_seldom_significant():
    assert first_stage.STUDY.runs("coin flips on Card", 10).to_numpy().mean() <= 0.1


@pytest.mark.parametrize("tau", [0.01, 0.3, 0.99])
@pytest.mark.parametrize("kind", ["plain", "tied", "periodic"])
def test_ranks_from_a_stretch_are_those_from_a_full_sort(tau, kind):
    rng = np.random.default_rng(0)
    resids, weights = rng.standard_normal(50_000), rng.exponential(size=50_000)
    resids = {"plain": resids, "tied": resids.round(1), "periodic": resids + np.arange(50_000) % 5}[
        kind
    ]
    whole, part = mid_ranks(resids, weights), mid_ranks(resids, weights, tau - 0.05, tau + 0.05)
    np.testing.assert_allclose(
        *(epanechnikov(each, tau, 0.05) for each in (whole, part)), atol=1e-9
    )
    assert np.isinf(part).any() or kind == "periodic"
