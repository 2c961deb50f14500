import by_hand
import numpy as np
import pandas as pd
import pytest
from models import PAPER_GRID, SAVINGS, SIMPLE, TWO, reference, simulate, simulate_panel
from scipy.stats import chi2, norm, t
from studies import inference
from studies.running import sampled_model

from ivqrformula import IVQR, ConfidenceSet, EstimationError, OptionError, simulation
from ivqrformula.inference.process import remainder_share


def test_robust_set_is_the_acceptance_region_of_quantreg(paper):
    critical = chi2.ppf(0.95, 2)
    for tau, rows in reference("card_profile").groupby("tau"):
        found = paper.fit(tau, grid=[0.1], weighting="identity").robust_conf_set(statistic="wald")
        clear = rows[np.abs(rows.wald / critical - 1) > 0.15]
        assert [alpha in found for alpha in clear.alpha] == list(clear.wald <= critical)
    found = paper.fit(0.25, grid=PAPER_GRID).robust_conf_set(statistic="wald")
    assert len(found.intervals) > 1
    assert 1 in found and found.hull[1] > 1


def test_robust_set_ends_where_the_test_starts_to_reject(example):
    fit = example.fit(0.5)
    for level in (0.9, 0.99):
        for end in np.ravel(fit.robust_conf_set(level, statistic="wald").intervals):
            found = fit.robust_test(end, statistic="wald").stat
            assert found == pytest.approx(chi2.ppf(level, 2), rel=1e-3)
        for low, high in fit.robust_conf_set(level).intervals:  # The score statistic jumps.
            assert min(fit.robust_test(end).pval for end in (low, high)) >= 1 - level
        low, high = fit.robust_conf_set(level).hull
        assert max(fit.robust_test(end).pval for end in (low - 1e-4, high + 1e-4)) < 1 - level


@pytest.mark.parametrize("formula", [SIMPLE, "y ~ C(g) + x + [d ~ z1]", TWO])
def test_score_statistic_follows_its_formula(data, formula):
    model = IVQR.from_formula(formula, data)
    fit = model.fit(0.303, method="smoothed")
    for shift in (0, 0.2, -30):
        alpha = fit.params[model.endog.cols].to_numpy() + shift
        assert fit.robust_test(alpha).stat == pytest.approx(
            by_hand.score_and_relevance(model, alpha, 0.303)[0]
        )


@pytest.mark.parametrize("strength", [0.08, 0.2, 1])
def test_score_set_agrees_with_the_test_on_a_grid(strength):
    fit = IVQR.from_formula(SIMPLE, simulate(500, 1, strength)).fit(0.3, grid=[50.0])
    found, grid = fit.robust_conf_set(), 1 + np.linspace(-0.4, 0.4, 150) / strength
    accepted = np.array([fit.robust_test(alpha).pval >= 0.05 for alpha in grid])
    assert 10 < accepted.sum() < 150
    assert (accepted != [alpha in found for alpha in grid]).sum() <= 2


@pytest.mark.parametrize(
    ("intervals", "text"),
    [
        ([(0, 0.5), (0.51, 0.9), (0.95, 1)], "within [0, 1] (a union of 3 intervals)"),
        (
            [(0, 0.2), (0.21, 0.3), (0.8, 1)],
            "within [0, 1] except (0.3, 0.8) (a union of 3 intervals)",
        ),
        ([(-np.inf, -2), (3, np.inf)], "(-inf, inf) except (-2, 3)"),
    ],
)
def test_a_set_prints_as_its_hull_and_the_gaps_that_matter(intervals, text):
    assert str(ConfidenceSet(intervals, 0.95)) == f"{text} (score test)"


def test_robust_set_can_be_unbounded_or_empty():
    irrelevant = IVQR.from_formula(SIMPLE, simulate(500, strength=0)).fit().robust_conf_set()
    assert not irrelevant.is_bounded
    assert -1e12 in irrelevant and 1e12 in irrelevant
    data = simulate(1000)
    invalid = IVQR.from_formula(SIMPLE, data.assign(y=data.y + data.z2)).fit()
    assert invalid.robust_conf_set().intervals == []
    assert str(invalid.robust_conf_set()) == "empty (score test)"
    assert invalid.j_stat.pval < 1e-6


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_a_strong_binary_treatment_gives_a_bounded_set(savings, tau):
    fit = IVQR.from_formula(SAVINGS, savings).fit(tau)
    assert min(fit.robust_test(far, statistic="wald").stat for far in (-1e5, 1e5)) < 1  # A mirage.
    assert min(fit.robust_test(far).stat for far in (-1e5, 1e5)) > 100
    assert fit.robust_conf_set().is_bounded and fit.robust_conf_set(statistic="wald").is_bounded


def test_over_identification_test_is_the_minimised_statistic(paper, data):
    test = paper.fit(0.5, grid=PAPER_GRID, weighting="iid").j_test(statistic="wald")
    assert test.df == 1
    assert test.stat == pytest.approx(
        reference("card_profile").query("tau == 0.5").wald.min(), abs=0.03
    )
    model = IVQR.from_formula(SIMPLE, data)
    lowest = min(
        by_hand.score_and_relevance(model, a, 0.5)[0] for a in np.linspace(0.85, 1.15, 100)
    )
    assert model.fit().j_stat.stat == pytest.approx(lowest, abs=0.1)
    assert np.isnan(IVQR.from_formula("y ~ [d ~ z1]", data).fit().j_stat.pval)


def test_several_endogenous_regressors_have_a_robust_test():
    fit = IVQR.from_formula(TWO, simulate(800, interaction=0.5)).fit(method="smoothed")
    assert fit.robust_test({"d:x": 0.5, "d": 1}).pval > 0.05 > fit.robust_test([1, 0]).pval
    with pytest.raises(OptionError, match="Say which one with endog="):
        fit.robust_conf_set()


def test_clustered_and_joint_covariances_follow_their_formulas():
    data = simulate(600, clusters=30)
    model, taus = IVQR.from_formula(SIMPLE, data), [0.3, 0.6]
    w, options = by_hand.matrices(model)[3], {"weighting": "identity", "cov_density": "kernel"}
    plain = model.fit_process(taus, **options)
    clustered = model.fit_process(taus, cov_type="clustered", clusters="g", **options)
    loadings, sums = [], []
    for fit in plain:
        resids = fit.resids.to_numpy()
        loadings.append(by_hand.influence(model, by_hand.kernel(resids, fit.tau), np.eye(2)))
        scores = w * by_hand.rank_scores(w, resids, fit.tau)[0][:, None]
        sums.append(np.eye(30)[data.g].T @ scores @ loadings[-1].T)
    between = (0.3 - 0.3 * 0.6) * loadings[0] @ w.T @ w @ loadings[1].T
    np.testing.assert_allclose(plain.cov.loc[0.3][0.6], between, rtol=1e-6)
    np.testing.assert_allclose(plain.cov.loc[0.6][0.6], plain[0.6].cov)
    np.testing.assert_allclose(clustered.cov, np.hstack(sums).T @ np.hstack(sums), rtol=1e-6)
    np.testing.assert_allclose(clustered[0.3].cov, sums[0].T @ sums[0], rtol=1e-6)
    assert clustered.params.equals(plain.params)


def test_weights_that_depend_on_the_outcome_enter_the_sandwich():
    data = inference.oversampled(0)
    model = IVQR.from_formula(SIMPLE, data, weights="w")
    fit = model.fit(0.25, cov_density="kernel")
    rows = model.fit(
        0.25, cov_density="kernel", cov_type="clustered", clusters=np.arange(len(data))
    )
    np.testing.assert_allclose(fit.cov, rows.cov)
    assert fit.robust_test(1).pval == pytest.approx(rows.robust_test(1).pval, abs=5e-3)


def test_a_first_stage_allows_for_each_rows_leverage():
    """So wide a window is constant and does not move, which leaves the HC2 of least squares."""
    model = IVQR.from_formula(SIMPLE, simulate(60).eval("z2 = exp(2 * z2)"))
    _, d, _, w = by_hand.matrices(model)
    hat = w @ np.linalg.pinv(w)
    rows = np.linalg.pinv(w) * (d - hat @ d)[:, 0] / np.sqrt(1 - np.diag(hat))
    errors = model.fit().fit_first_stage(bandwidth=1e4).std_errors.d
    np.testing.assert_allclose(errors, np.linalg.norm(rows, axis=1), rtol=1e-5)


def test_clustered_tests_use_the_t_distribution():
    model = IVQR.from_formula(SIMPLE, simulate(600, clusters=25, effect=0.2))
    process = model.fit_process([0.5], cov_type="clustered", clusters="g")
    fit, inflation = process[0.5], np.sqrt(25 / 24)
    np.testing.assert_allclose(fit.pvalues, 2 * t.sf(abs(fit.tstats) / inflation, 24))
    margin = t.ppf(0.975, 24) * inflation * fit.std_errors
    np.testing.assert_allclose(fit.conf_int().upper, fit.params + margin)
    assert fit.wald_test(formula="d = 0").pval == pytest.approx(fit.pvalues.d)
    assert process.test("no_effect", reps=100_000).pval == pytest.approx(fit.pvalues.d, abs=0.004)
    end = fit.robust_conf_set(statistic="wald").hull[0]
    assert fit.robust_test(end, statistic="wald").pval == pytest.approx(0.05, abs=1e-3)
    end = fit.robust_conf_set().hull[0]
    assert fit.robust_test(end - 1e-4).pval < 0.05 <= fit.robust_test(end).pval


def test_clusters_widen_the_robust_set():
    model = IVQR.from_formula(SIMPLE, simulate(1500, clusters=50))
    plain, clustered = model.fit(), model.fit(cov_type="clustered", clusters="g")
    assert np.ptp(clustered.robust_conf_set().hull) > 1.5 * np.ptp(plain.robust_conf_set().hull)


def test_uniform_band_lies_between_pointwise_and_bonferroni(example):
    process = example.fit_process([0.25, 0.5, 0.75], cov_density="kernel")
    width = (process.conf_band().upper - process.params.educ) / process.std_errors.educ
    assert norm.ppf(0.975) + 0.2 < width.iloc[0] < norm.ppf(1 - 0.025 / 3) + 0.03
    noisy = example.fit_process(process.taus)  # The window's errors are allowed to be noisy.
    assert 1.02 < noisy.test("no_effect").critical_values["5%"] / width.iloc[0] < 1.15
    band = process.first_stage_band("nearc2")
    for fit in process:
        assert band.lower[fit.tau] < fit.first_stage.conf_int().lower["nearc2"]
    assert process.test("constant", seed=1).pval == process.test("constant", seed=1).pval
    assert process.test("constant", seed=1).pval != process.test("constant", seed=2).pval


def test_a_sup_test_at_one_quantile_is_the_ordinary_test(example):
    process = example.fit_process([0.25])
    expected = process[0.25].first_stage.test("nearc2")
    test = process.first_stage_test("nearc2", reps=200_000)
    assert test.stat**2 == pytest.approx(expected.stat)
    assert test.pval == pytest.approx(expected.pval, abs=0.002)


@pytest.mark.parametrize("method", ["inverse", "smoothed"])
@pytest.mark.parametrize("clusters", [None, "g"])
def test_bootstrap_agrees_with_the_sandwich(method, clusters):
    model = IVQR.from_formula(SIMPLE, simulate(4000, clusters=100))
    options = {"method": method, "clusters": clusters}
    sandwich = model.fit(cov_type="clustered" if clusters else "robust", **options)
    drawn = model.fit(cov_type="bootstrap", reps=200, progress=False, **options)
    np.testing.assert_allclose(drawn.std_errors, sandwich.std_errors, rtol=0.3)
    assert drawn.params.equals(sandwich.params)


def test_process_tests_of_smoothed_fits():
    null, false = (
        inference.process(data, taus=[0.2, 0.35, 0.5, 0.65, 0.8], method="smoothed")
        for data in (simulate(1500, effect=0, rho=0), simulate(1500, effect=-0.1, fan=0.12))
    )
    for name in ("no_effect", "constant", "dominance", "exogeneity"):
        assert false.test(name).pval < 0.01 < null.test(name).pval


def test_a_rare_category_keeps_a_sensible_error():
    """The error of a category's median is about 1.25 / sqrt(m) for m normal rows."""
    ratios = []
    for seed in range(8):
        data = simulate(20_000, seed).assign(rare=lambda frame: 1.0 * (frame.g < 6))
        fit = IVQR.from_formula("y ~ x + rare + [d ~ z1 + z2]", data).fit(grid=[0.9])
        ratios.append(fit.std_errors.rare / (1.25 / np.sqrt(6)))
    assert 0.4 < min(ratios) < max(ratios) < 3


def test_cov_bandwidth_moves_errors_and_not_estimates(example):
    default, wide = example.fit(0.25), example.fit(0.25, cov_bandwidth=0.22)
    same = example.fit(0.25, cov_bandwidth=default.first_stage.bandwidth)
    assert wide.params.equals(default.params)
    assert 0.005 < abs(wide.std_errors.educ / default.std_errors.educ - 1) < 0.25
    np.testing.assert_allclose(same.cov, default.cov)


@pytest.mark.parametrize("method", ["inverse", "smoothed"])
def test_many_instruments_are_combined_by_the_jackknife(method):
    data = simulation.many(count=12, strength=0.15).draw(600, np.random.default_rng(0))
    model = IVQR.from_formula(simulation.many(count=12).formula, data)
    _, d, x, w = by_hand.matrices(model)
    hats = [each @ np.linalg.pinv(each) for each in (w, x)]
    between = hats[0] - hats[1]
    data["fitted"] = (between - np.diag(np.diag(between))) @ (d - hats[1] @ d)
    ours, direct = (
        model.fit(method=method),
        IVQR.from_formula("y ~ x + [d ~ fitted]", data).fit(method=method),
    )
    np.testing.assert_allclose(ours.params.d, direct.params.d, rtol=1e-6)
    np.testing.assert_allclose(ours.std_errors.d, direct.std_errors.d, rtol=1e-4)
    assert "jackknife" in str(ours.summary)
    assert (
        list(ours.instrument_params.index) == model.instruments.cols and ours.robust_test().df == 12
    )
    assert "can be biased" in model.fit(method=method, project_instruments=False).notes[0]


@pytest.mark.parametrize(("count", "codes"), [(3, []), (4, ["instruments-combined"])])
def test_more_than_two_spare_instruments_are_combined(count, codes):
    fit = sampled_model(simulation.many(count=count, strength=1), 600, 0).fit()
    assert [note.code for note in fit.notes] == codes


def test_the_jackknife_leaves_out_the_whole_cluster():
    design = simulation.many(30, count=12, strength=0.3)
    data = design.draw(600, np.random.default_rng(0))
    model, options = (
        IVQR.from_formula(design.formula, data),
        {"cov_type": "clustered", "clusters": "g"},
    )
    _, d, x, w = by_hand.matrices(model)
    hats = [each @ np.linalg.pinv(each) for each in (w, x)]
    others = np.not_equal.outer(*[data.g.to_numpy()] * 2)
    data["fitted"] = ((hats[0] - hats[1]) * others) @ (d - hats[1] @ d)
    ours, direct = (
        model.fit(**options),
        IVQR.from_formula("y ~ x + [d ~ fitted]", data).fit(**options),
    )
    np.testing.assert_allclose(ours.params.d, direct.params.d, rtol=1e-6)
    by_row = model.fit(project_instruments="row-jackknife", **options)
    assert by_row.params.equals(model.fit().params) and abs(by_row.params.d - ours.params.d) > 0.01


@pytest.mark.parametrize("ways", [["a"], ["a", "b"]])
def test_the_clustered_score_statistic_follows_its_formula(ways):
    """Its variance is CR2, of the clusters' sums about their mean."""
    data, tau = simulate_panel(40, 25, shocks=True), 0.303
    model = IVQR.from_formula(SIMPLE, data)
    y, d, x, w = by_hand.matrices(model)
    scores, resids = by_hand.rank_scores(x, y - d[:, 0], tau)
    density = by_hand.window_shape(w, resids, tau)
    left = w[:, 2:] - x @ by_hand.least_squares(x, w[:, 2:], density)
    fellows = np.any([np.equal.outer(*[data[way].to_numpy()] * 2) for way in ways], axis=0)
    hat = x @ np.linalg.solve(x.T * density @ x, x.T)
    rows = pd.DataFrame(left * (scores + density * ((hat * fellows) @ scores) / 2)[:, None])
    sums = [rows.groupby([data[way] for way in by]).sum() for by in (ways[:1], ways[-1:], ways)]
    first, second, both = (len(each) * each.cov(ddof=0).to_numpy() for each in sums)
    stat = scores @ left @ np.linalg.solve(first + second - both, left.T @ scores)
    test = model.fit(tau, grid=[1.0], cov_type="clustered", clusters=ways).robust_test(1)
    assert test.stat == pytest.approx(stat * 48 / (2 * 50))


def test_bootstrap_errors_ignore_wild_draws(example):
    options = {"cov_type": "bootstrap", "reps": 60, "progress": False}
    fits = example.fit_process([0.5, 0.75], **options)
    assert 0.6 < fits.std_errors.educ[0.75] / example.fit(0.75).std_errors.educ < 1.6
    draws = fits[0.75]._fit.draws.values[:, -1]
    assert fits.std_errors.educ[0.75] == pytest.approx(
        np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.349, 1e-4
    )
    searched = example.fit(0.75, bootstrap_errors="sd", **options)
    assert searched.std_errors.educ == pytest.approx(searched._fit.draws.values[:, -1].std(ddof=1))


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "clustered", "clusters": "g"}, {"cov_type": "bootstrap", "reps": 30}],
)
def test_errors_bands_and_tests_share_one_variance(options):
    model = IVQR.from_formula(SIMPLE, simulate(600, clusters=40, effect=0.2))
    fits = model.fit_process([0.3, 0.7], progress=False, **options)
    ratios, test = fits.params.d / fits.std_errors.d, fits.test("no_effect")
    assert test.stat == pytest.approx(ratios.abs().max())
    np.testing.assert_allclose(
        fits.conf_band().upper, fits.params.d + test.critical_values["5%"] * fits.std_errors.d
    )
    np.testing.assert_allclose(np.diag(fits.cov), fits.std_errors.to_numpy().ravel() ** 2)
    assert fits.test("exogeneity").stat > 1.5
    assert ("too seldom" in str(fits.test("exogeneity"))) == ("clusters" in options)


def test_the_remainder_is_that_of_a_sample_quantile():
    """The median less its linear term, in 4,000 uniform samples, against the share that we use."""
    draws = np.random.default_rng(0).uniform(size=(4000, 3601))
    medians = np.median(draws, axis=1) - 0.5
    remainders = medians - (0.5 - (draws < 0.5).mean(axis=1))
    fit = IVQR.from_formula("y ~ 1", {"y": draws[0]}).fit()
    share = remainder_share(fit._fit, np.eye(1), fit.std_errors.to_numpy() ** 2)
    assert share.item() == pytest.approx(remainders.var() / medians.var(), rel=0.08)


def test_close_quantiles_each_have_a_remainder_of_their_own():
    fits = IVQR.from_formula(SIMPLE, simulate(400)).fit_process([0.5, 0.51])
    gap, cov = np.ptp(fits.params.d), fits.cov.to_numpy()[2::3, 2::3]
    share = np.sqrt(2 / np.pi / 100)
    expected = gap / np.sqrt(np.trace(cov) - 2 * (1 - share) * cov[0, 1])
    assert fits.test("constant").stat == pytest.approx(expected, rel=1e-3)


def test_a_singular_covariance_is_refused(example):
    fit = example.fit(cov_type="bootstrap", reps=2)
    assert "too few" in fit.notes[-1]
    with pytest.raises(EstimationError, match="singular"):
        fit.wald_test(formula="educ = 0, exp = 0")


def test_notes_on_instruments():
    def notes(data, formula=SIMPLE):
        return " ".join(IVQR.from_formula(formula, data).fit(method="smoothed").notes)

    strong = simulate(1500)
    assert notes(strong) == notes(strong, TWO) == ""
    assert "instruments disagree" in notes(strong.eval("y = y + 0.3 * z2"))
    assert "instruments are weak" in notes(simulate(1500, strength=0.05))
    # Each first stage is strong, but the instruments cannot tell the two regressors apart.
    assert "instruments are weak" in notes(strong.eval("e = d + x**2"), "y ~ x + [d + e ~ z1 + z2]")
    weak = IVQR.from_formula(SIMPLE, simulate(500, strength=0.05)).fit()
    assert "[-inf, inf] (conditional test)" in weak.summary.notes[0]


@pytest.mark.parametrize("name", ["small", "earnings", "normal, 50 clusters", "normal, weighted"])
def test_the_t_ratios_of_simulated_effects_are_standard(name):
    """With 180 ratios, the root mean square has a standard error of about 0.06.

    Standard errors run a tenth too wide in the small sample, so it needs more draws to tell.
    """
    runs = inference.STUDY.runs(name, 240 if name == "small" else 60)
    for method in ("inverse", "smoothed"):
        ratios = runs.filter(like=f"t ratio, {method}").to_numpy()
        assert np.sqrt(np.mean(ratios**2)) == pytest.approx(1, abs=0.15)
    assert runs.filter(like="robust size").to_numpy().mean() < 0.1


@pytest.mark.parametrize("name", ["strength 0", "process, 1000 rows", "over-identification"])
def test_small_simulations(name):
    """Each case has 40 to 120 tests of true nulls, of which 5% should reject."""
    runs = inference.STUDY.runs(name, 20 if "process" in name else 40)
    assert runs.filter(like="size").to_numpy().mean() <= 0.1
    assert (runs.filter(regex="covers|power|noted").mean() >= 0.9).all()


def test_a_weak_quantile_does_not_blow_up_the_band():
    fits = IVQR.from_formula(SIMPLE, simulate(400, strength=0)).fit_process([0.2, 0.5, 0.8])
    reach = (fits.conf_band().upper - fits.params.d) / fits.std_errors.d
    assert 2.2 < reach.max() < 5


def test_copies_within_a_cluster_leave_the_standard_error_alone():
    """The fit passes through every copy of as many observations as it has coefficients."""
    data, options = simulate_panel(40, 21), {"cov_type": "clustered", "clusters": "firm"}
    once, repeated = (
        IVQR.from_formula(f"{SIMPLE} | firm", frame).fit(0.3, cov_bandwidth=0.25, **options)
        for frame in (data, data.loc[data.index.repeat(10)])
    )
    assert repeated.std_errors.d == pytest.approx(once.std_errors.d, rel=0.1)


def test_a_clustered_band_counts_the_noise_in_its_standard_errors_once():
    model = IVQR.from_formula(SIMPLE, simulate(1400, clusters=46))
    fits = model.fit_process(cov_type="clustered", clusters="g", progress=False)
    reach = (fits.conf_band().upper - fits.params.d) / fits.std_errors.d
    bonferroni = t.ppf(1 - 0.025 / 17, 45) * np.sqrt(46 / 45)
    assert 2.5 < reach.iloc[0] < 0.9 * bonferroni
