"""One covariance behind every first-stage number, also with a single instrument."""

from pathlib import Path

import by_hand
import numpy as np
import pytest
from models import SIMPLE, TWO, simulate, simulate_panel
from studies import first_stage

from ivqrformula import IVQR, explore, load, table
from ivqrformula.datasets import load_card
from ivqrformula.inference.first_stage import quasi_posterior

ALONE = "y ~ x + [d ~ z1]"
CLUSTERED = {"cov_type": "clustered", "clusters": "g"}


def test_the_posterior_is_a_cauchy_prior_times_the_score_likelihood():
    model = IVQR.from_formula(ALONE, simulate(400, strength=0.5, second=0))
    fit = model.fit(0.4)
    centre, unit = fit._fit.search_range.centre.item(), fit._fit.search_range.axes.item()
    grid = np.linspace(-0.5, 2, 125)
    scores = np.array([by_hand.score_and_relevance(model, alpha, 0.4)[0] for alpha in grid])
    expected = np.exp(-scores / 2) / (1 + ((grid - centre) / unit) ** 2)
    mean = np.average(grid, weights=expected)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=expected))

    alphas, probabilities = quasi_posterior(fit._fit)

    assert probabilities @ alphas[:, 0] == pytest.approx(mean, abs=0.1 * sd)
    assert np.sqrt(probabilities @ (alphas[:, 0] - mean) ** 2) == pytest.approx(sd, rel=0.07)


def test_with_two_strongly_identified_effects_the_posterior_is_the_sandwich():
    fit = IVQR.from_formula(TWO, simulate(8000, interaction=0.5)).fit()
    alphas, probabilities = quasi_posterior(fit._fit)
    errors = np.sqrt(np.diag(np.cov(alphas.T, aweights=probabilities, bias=True)))
    np.testing.assert_allclose(errors, fit.std_errors[["d", "d:x"]], rtol=0.1)


def test_the_covariance_follows_its_formula():
    """Here delta changes fast with the rank, so that every term matters."""
    data = simulate(500, second=0).eval("d = d + z1 * (y - d - x - 1)").eval("y = y + d")
    model, tau = IVQR.from_formula(ALONE, data), 0.4
    fit = model.fit(tau)
    _, d, x, w = by_hand.matrices(model)
    d, resids, width = d[:, 0], fit.resids.to_numpy(), fit.first_stage.bandwidth
    moved = d - x @ by_hand.least_squares(x, d, np.ones(500))
    estimate = by_hand.least_squares(w, d, by_hand.window(resids, tau))

    step = by_hand.above_rank(resids, tau).std() / np.sqrt(500)
    up, down = (
        by_hand.least_squares(w, d, by_hand.window(resids, tau + each, width))
        for each in (step, -step)
    )
    slope = (up - down) / (2 * step)

    expected = 0
    for alpha, probability in zip(*quasi_posterior(fit._fit), strict=True):
        shifted = resids - moved * (alpha.item() - fit.params.d)
        weights = by_hand.window(shifted, tau)
        there = by_hand.least_squares(w, d, weights)
        solver = np.linalg.solve(w.T * weights @ w, w.T * weights)
        leverage = np.einsum("nk,kn->n", w, solver)
        rows = (solver * (d - w @ there) / np.sqrt(1 - leverage)).T
        rows += np.outer(by_hand.above_rank(shifted, tau), slope) / 500
        expected += probability * (rows.T @ rows + np.outer(there - estimate, there - estimate))

    np.testing.assert_allclose(fit.first_stage.std_errors.d, np.sqrt(np.diag(expected)), rtol=1e-6)


def test_an_instrument_that_does_nothing_at_tau_is_seldom_significant():
    """The standard error at the estimate alone rejects in about 30% of these samples."""
    rejections = 0
    for seed in range(60):
        data = first_stage.sample_for_verdict("", lambda rank: np.maximum(1 - 2 * rank, 0), seed)
        rejections += IVQR.from_formula(ALONE, data).fit(0.75).first_stage.pvalues.d.z1 < 0.05
    assert rejections <= 6


@pytest.mark.parametrize("options", [{}, CLUSTERED])
@pytest.mark.parametrize("keywords", [{}, {"bandwidth": 0.3}, {"density": "kernel"}])
def test_with_one_instrument_f_is_t_squared(options, keywords):
    fit = IVQR.from_formula(ALONE, simulate(800, strength=0.3, clusters=40)).fit(**options)
    stage = fit.fit_first_stage(**keywords)
    assert stage.f_statistic == pytest.approx((stage.params.d.z1 / stage.std_errors.d.z1) ** 2)
    assert stage.diagnostics["f.stat"].item() == pytest.approx(stage.f_statistic)
    assert stage.diagnostics["f.pval"].item() == pytest.approx(stage.pvalues.d.z1)


def test_diagnostics_divide_by_the_number_of_instruments_only_with_clusters():
    model = IVQR.from_formula(SIMPLE, simulate(800, clusters=40))
    plain, clustered = model.fit().first_stage, model.fit(**CLUSTERED).first_stage
    assert plain.diagnostics["f.stat"].item() == pytest.approx(2 * plain.f_statistic)
    assert clustered.diagnostics["f.stat"].item() == pytest.approx(clustered.f_statistic)


def test_with_two_regressors_f_is_the_weakest_combinations_over_its_spare_instruments():
    model = IVQR.from_formula(TWO, simulate(600, strength=0.5))
    _, d, x, w = by_hand.matrices(model)
    ones = np.ones(600)
    total, left = (d - each @ by_hand.least_squares(each, d, ones) for each in (x, w))
    shares, combinations = np.linalg.eig(np.linalg.solve(total.T @ total, left.T @ left))
    weakest = d @ combinations[:, shares.argmax()]
    coefs = by_hand.least_squares(w, weakest, ones)
    rows = (np.linalg.pinv(w) * (weakest - w @ coefs))[2:]
    wald = coefs[2:] @ np.linalg.solve(rows @ rows.T, coefs[2:])

    stage = model.fit(method="smoothed").fit_first_stage(ones)

    assert stage.f_statistic == pytest.approx(wald / (4 - 2 + 1))


def test_more_instruments_than_clusters_get_standard_errors_and_a_warning():
    data = simulate(1200, clusters=24).eval("q = g % 2 + 2 * (z2 * 8).round().clip(-8, 8)")
    fit = IVQR.from_formula("y ~ x + [d ~ z1 + C(q)]", data).fit(**CLUSTERED)
    assert fit.first_stage.std_errors.d.z1 > 0 and np.isnan(fit.first_stage.f_statistic)
    assert any("F cannot be computed" in note for note in fit.notes)


@pytest.mark.parametrize("formula", [ALONE, SIMPLE])
@pytest.mark.parametrize("options", [{}, CLUSTERED])
def test_every_output_gives_the_same_numbers(formula, options, tmp_path):
    model = IVQR.from_formula(formula, simulate(900, 3, strength=0.3, clusters=45))
    comparison = model.compare([0.3, 0.6], **options)
    process = comparison.process
    fit = process[0.3]
    stage, interval = fit.first_stage, fit.weak_iv_conf_int().loc["d"]
    expected = [stage.params.d.z1, stage.std_errors.d.z1, stage.pvalues.d.z1]
    process.save(tmp_path / "saved.json")

    for each in (process, load(tmp_path / "saved.json")):
        row = each.to_frame().loc[0.3, "First stage: d", "z1"]
        np.testing.assert_allclose(
            row.iloc[:5].astype(float), [*expected, *stage.conf_int().loc["z1"]]
        )
        assert each.first_stage_f[0.3] == each[0.3].first_stage.f_statistic == stage.f_statistic
        np.testing.assert_allclose(each.robust_band().loc[0.3], interval)
        np.testing.assert_allclose(each[0.3].weak_iv_conf_int().loc["d"], interval)
    np.testing.assert_allclose(
        comparison.to_frame().loc[("First stage: d", "z1"), "tau=0.3"], expected
    )

    for summary in (fit.summary, stage.summary, comparison.summary, table(fit, first_stage=True)):
        assert f" {stage.f_statistic:.1f}" in summary.as_text()
    assert f"[{interval.lower:.4g}, {interval.upper:.4g}]" in " ".join(str(fit).split())
    assert f"{interval.upper:.4f}" in table(fit).as_text(digits=4)

    band = process.plot_first_stage("z1").collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 0.3, 1]), stage.conf_int().loc["z1"])

    explorer = explore(model, tau=0.3, taus=[0.3], **options)
    explorer.wait()
    point = explorer._view().nearest()
    np.testing.assert_allclose(point.terms["z1"][:3], expected)
    assert point.stage.f_statistic == stage.f_statistic
    explorer.close()


def test_a_table_has_the_f_and_the_warning_of_its_own_weights():
    model = IVQR.from_formula(ALONE, simulate(1500, 2, strength=0.15, second=0))
    window, sparsity = (model.compare([0.25], density=each) for each in ("window", "sparsity"))
    fit = window.process[0.25]
    strength = fit.fit_first_stage("sparsity").f_statistic
    assert fit.first_stage.f_statistic < 10 < strength
    assert "are weak" in " ".join(str(window).split())
    assert "are weak" not in " ".join(str(sparsity).split()) and f"{strength:.1f}" in str(sparsity)


def test_the_interval_has_a_row_for_each_effect():
    fit = IVQR.from_formula(TWO, simulate(600, interaction=0.5)).fit(method="smoothed")
    found = fit.weak_iv_conf_int(0.9)
    assert list(found.index) == ["d", "d:x"] and list(found) == list(fit.conf_int())
    assert tuple(found.loc["d:x"]) == fit.robust_conf_set(0.9, endog="d:x").hull
    assert "strongly identify" in repr(found)


def test_outputs_say_that_the_interval_of_a_split_panel_is_not_corrected():
    model = IVQR.from_formula(f"{SIMPLE} | firm", simulate_panel(30, 12))
    process = model.fit_process([0.5], bias_correction="split-panel", periods="year")
    fit = process[0.5]
    printed = [fit.weak_iv_conf_int(), fit.robust_conf_set(), process.robust_band()]
    for each in [*map(repr, printed), *map(str, [fit.robust_test(1), fit.j_stat, fit.summary])]:
        assert "does not have the split-panel" in " ".join(each.split())
    for ax in (process.plot(robust=True), fit.plot_profile()):
        assert any("not bias-corrected" in text.get_text() for text in ax.get_legend().get_texts())


@pytest.fixture(scope="module")
def interacted():
    formula = "lwage ~ exp + black + [educ + educ:black ~ nearc4 + nearc4:black]"
    return IVQR.from_formula(formula, load_card())


def test_the_weakest_combination_is_no_stronger_than_any_regressor(interacted):
    fit = interacted.fit(0.3)
    weaker = fit.first_stage.test(endog="educ:black")
    assert weaker.pval > 0.1
    assert fit.first_stage.f_statistic <= weaker.stat * (1 + 1e-9)
    assert "weak-instruments" in [note.code for note in fit.notes]


def test_an_unbounded_interval_of_the_second_regressor_gets_its_warning(interacted):
    fit = interacted.fit(0.2)
    ends = fit.weak_iv_conf_int()
    assert np.isfinite(ends.loc["educ"]).all()
    assert np.isinf(ends.loc["educ:black"]).any()
    assert "unbounded-set" in [note.code for note in fit.notes]


@pytest.mark.filterwarnings("ignore::ivqrformula.DataWarning")
def test_two_way_clusters_are_no_less_cautious_than_either_way():
    card = load_card()
    card["region"] = card.filter(like="reg66").to_numpy().argmax(axis=1)
    model = IVQR.from_formula("lwage ~ exp + black + [educ ~ nearc4]", card)
    both = model.fit(cov_type="clustered", clusters=["region", "age"])
    for way in ("region", "age"):
        alone = model.fit(cov_type="clustered", clusters=way)
        ratios = both.first_stage.std_errors / alone.first_stage.std_errors
        assert (ratios > 1 - 1e-9).all(axis=None)
        for effect in (0.1, 0.18, 0.3, 0.5):
            assert both.robust_test(effect).pval >= alone.robust_test(effect).pval - 1e-9


def test_an_f_that_rests_on_few_observations_is_never_shown_without_a_warning():
    fit = IVQR.from_formula(ALONE, simulate(120)).fit(0.15)
    assert "few-effective-rows" in [note.code for note in fit.first_stage.notes]
    for shown in (fit.summary, table([fit])):
        assert "first stage rests on few observations" in " ".join(str(shown).split())


def test_a_first_stage_says_when_it_does_not_allow_for_the_estimated_effect():
    fit = IVQR.from_formula(ALONE, simulate(400)).fit()
    old = load(Path(__file__).parents[1] / "reference" / "fit_version_1.json")
    assert "adjust=False" in str(fit.fit_first_stage(adjust=False))
    assert "earlier release" in str(old.first_stage)
    assert "overstate" not in str(fit.first_stage)
