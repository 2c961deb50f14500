import contextlib
import re

import by_hand
import numpy as np
import pytest
from models import EXAMPLE, PAPER, PAPER_GRID, SAVINGS, SIMPLE, TWO, reference, simulate
from scipy.stats import norm

from ivqrformula import IVQR, EstimationError, FormulaWarning, OptionError


def fit(data, formula=SIMPLE, tau=0.4, **options):
    return IVQR.from_formula(formula, data).fit(tau, **options)


@pytest.mark.parametrize(("tau", "error"), [(0.25, 0.058), (0.5, 0.074), (0.75, 0.044)])
def test_standard_errors_of_the_published_estimates(paper, tau, error):
    result = paper.fit(tau, grid=PAPER_GRID, weighting="iid", cov_density="kernel")
    assert result.std_errors.educ == pytest.approx(error, abs=5e-4)


@pytest.mark.parametrize("weighting", ["robust", "iid", "identity", [[2, 1], [1, 3]]])
def test_profile_and_covariance_follow_their_formulas(data, weighting):
    tau, grid = 0.3, [1.1, 0.7, 0.95]
    model = IVQR.from_formula(SIMPLE, data)
    result = model.fit(tau, grid=grid, weighting=weighting)
    released = model.fit(tau, grid=grid, weighting=weighting, cov_density="kernel")
    y, d, x, w = by_hand.matrices(model)

    # The objective at each value of the grid.
    h = by_hand.hall_sheather(tau, len(y))
    matrices, values = [], []
    for alpha in grid:
        outcome = y - alpha * d[:, 0]
        low, coefs, high = (by_hand.highs(w, outcome, level) for level in (tau - h, tau, tau + h))
        density = by_hand.kernel(outcome - w @ coefs, tau)
        if weighting == "iid":
            density = 2 * h / (w.mean(axis=0) @ (high - low))
        matrix = by_hand.gamma_precision(model, density) / (tau * (1 - tau))
        if weighting not in ("robust", "iid"):
            matrix = np.eye(2) if weighting == "identity" else np.array(weighting)
        matrices.append(matrix)
        values.append(coefs[2:] @ matrix @ coefs[2:])
    assert list(result.profile.index) == grid
    np.testing.assert_allclose(result.profile, values, rtol=1e-7)

    # The estimate.
    best = np.argmin(values)
    coefs = by_hand.highs(w, y - grid[best] * d[:, 0], tau)
    np.testing.assert_allclose(result.params, [*coefs[:2], grid[best]])
    np.testing.assert_allclose(result.instrument_params, coefs[2:])

    # Its covariance, under each density.
    resids = y - grid[best] * d[:, 0] - x @ coefs[:2]
    window = by_hand.window_density(model, resids - w[:, 2:] @ coefs[2:], tau)
    window /= np.sqrt(by_hand.degrees_of_freedom_factor(window, 4))
    for found, density in ((result, window), (released, by_hand.kernel(resids, tau))):
        rows = by_hand.influence(model, density, matrices[best], refit_controls=False)
        np.testing.assert_allclose(found.cov, tau * (1 - tau) * rows @ w.T @ w @ rows.T, rtol=1e-7)


def test_projected_instruments_are_the_least_squares_fit(data):
    columns = np.column_stack([np.ones(len(data)), data[["x", "z1", "z2"]]])
    data["fitted"] = columns @ np.linalg.lstsq(columns, data.d, rcond=None)[0]
    ours = fit(data, project_instruments=True)
    direct = fit(data, "y ~ x + [d ~ fitted]")

    np.testing.assert_allclose(ours.params, direct.params, rtol=1e-7)
    np.testing.assert_allclose(ours.cov, direct.cov, rtol=1e-6)
    our_interval = ours.robust_conf_set(statistic="wald").hull
    direct_interval = direct.robust_conf_set(statistic="wald").hull
    np.testing.assert_allclose(our_interval, direct_interval, rtol=1e-4)
    assert list(ours.first_stage.params.index) == ["Intercept", "x", "z1", "z2"]


@pytest.mark.parametrize("formula", ["y ~ x + d", "y ~ x + [d ~ copy]", "y ~ x + [d ~ d]"])
def test_a_regressor_as_its_own_instrument_is_plain_quantile_regression(data, formula):
    warns = pytest.warns(FormulaWarning, match="its own instrument")
    with warns if "[" in formula else contextlib.nullcontext():
        result = fit(data.assign(copy=data.d), formula, cov_density="kernel")
    columns = np.column_stack([np.ones(len(data)), data.x, data.d])
    np.testing.assert_allclose(result.params, by_hand.highs(columns, data.y.to_numpy(), 0.4), 1e-8)
    bread = np.linalg.inv(columns.T * by_hand.kernel(result.resids.to_numpy(), 0.4) @ columns)
    np.testing.assert_allclose(result.cov, 0.24 * bread @ columns.T @ columns @ bread, rtol=1e-6)


@pytest.mark.parametrize("method", ["inverse", "smoothed"])
@pytest.mark.parametrize("name", ["y", "d", "x", "z1"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e5, 0), (1, 1000), (3, -7)])
def test_changing_units_changes_estimates_as_it_must(data, method, name, scale, shift):
    base = fit(data, method=method)
    moved = fit(data.assign(**{name: scale * data[name] + shift}), method=method)
    expected, errors = base.params.copy(), base.std_errors.copy()
    if name == "y":
        expected, errors = expected * scale, errors * scale
        expected["Intercept"] += shift
    elif name in expected:
        expected[name], errors[name] = expected[name] / scale, errors[name] / scale
        expected["Intercept"] -= shift * expected[name]
    np.testing.assert_allclose(moved.params, expected, rtol=1e-5)
    np.testing.assert_allclose(moved.std_errors[1:], errors[1:], rtol=1e-5)


def test_the_controls_are_refitted_without_the_instruments(data):
    model = IVQR.from_formula(SIMPLE, data.eval("z2 = z2 + 3 * x"))
    result = model.fit(0.303, weighting="identity", cov_density="kernel")
    y, d, x, w = by_hand.matrices(model)

    shifted = y - result.params.d * d[:, 0]
    beta = by_hand.highs(x, shifted, 0.303)
    np.testing.assert_allclose(result.params[:2], beta)
    np.testing.assert_allclose(result.resids, shifted - x @ beta, atol=1e-9)

    rows = by_hand.influence(model, by_hand.kernel(shifted - x @ beta, 0.303), np.eye(2))
    np.testing.assert_allclose(result.cov, 0.303 * 0.697 * rows @ w.T @ w @ rows.T, rtol=1e-6)


def test_bootstrap_draws_refit_the_controls_too(data):
    options = {"cov_type": "bootstrap", "reps": 20}
    plain, mixed = fit(data, **options), fit(data.eval("z2 = z2 + 3 * x + 50"), **options)
    np.testing.assert_allclose(mixed.std_errors, plain.std_errors, rtol=1e-4)


def test_a_grid_keeps_the_controls_of_the_paper_unless_told(data):
    with_grid = fit(data, grid=[0.9])
    assert with_grid.params.equals(fit(data, grid=[0.9], refit_controls=False).params)
    assert abs(with_grid.params.x - fit(data, grid=[0.9], refit_controls=True).params.x) > 1e-3


def test_without_a_refit_an_instrument_far_from_zero_moves_only_the_intercept(data):
    base = fit(data, refit_controls=False)
    moved = fit(data.assign(z1=data.z1 + 1000), refit_controls=False)
    shift = 1000 * base.instrument_params.z1
    assert moved.params.Intercept == pytest.approx(base.params.Intercept - shift)
    np.testing.assert_allclose(moved.first_stage.params.d[1:], base.first_stage.params.d[1:], 0.1)


def assert_finds_the_global_minimum(model, tau, grid):
    found, brute = model.fit(tau), model.fit(tau, grid=grid)
    assert found.profile.min() < brute.profile.min() + 0.1

    low, high = sorted([found.params.iloc[-1], brute.params.iloc[-1]])
    ridge = brute.profile[(grid >= low) & (grid <= high)]
    are_separate = (ridge > brute.profile.min() + 1).any()
    fit_equally_well = found.profile.min() > brute.profile.min() - 0.5
    if are_separate and fit_equally_well:
        assert "rival-value" in [note.code for note in found.notes]


@pytest.mark.parametrize("tau", [0.1, 0.25, 0.5, 0.75, 0.9])
def test_search_agrees_with_brute_force_on_real_data(card, savings, tau):
    for formula in (EXAMPLE, PAPER):
        model = IVQR.from_formula(formula, card)
        assert_finds_the_global_minimum(model, tau, np.linspace(-1, 1.5, 1500))

    model = IVQR.from_formula(SAVINGS, savings)
    assert_finds_the_global_minimum(model, tau, np.linspace(-5, 40, 400))


@pytest.mark.parametrize("strength", [0.05, 0.2, 1])
def test_search_agrees_with_brute_force_on_simulated_data(strength):
    for seed in range(8):
        formula = SIMPLE if seed % 2 else "y ~ x + [d ~ z1]"
        model = IVQR.from_formula(formula, simulate(400, seed, strength))
        assert_finds_the_global_minimum(model, 0.2 + seed / 12, np.linspace(-9, 11, 2500))


@pytest.mark.parametrize("strength", [0.02, 1])
def test_search_through_a_subsample_agrees_with_brute_force(strength):
    model = IVQR.from_formula(SIMPLE, simulate(45_000, strength=strength))
    assert_finds_the_global_minimum(model, 0.3, 1 + np.linspace(-0.02, 0.02, 101) / strength)


def test_search_widens_to_an_effect_far_from_plain_quantile_regression():
    result = fit(simulate(20_000, strength=0.06, rho=0.9995), tau=0.5)
    margin = 3 * result.std_errors.d
    assert abs(result.params.d - 1) < margin
    assert margin < 0.5


@pytest.mark.parametrize(
    ("block", "rows"),
    [
        ("p401k + p401k:marr ~ e401k + e401k:marr + e401k:male", 9275),
        ("p401k ~ e401k + e401k:marr", 1500),
    ],
)
def test_search_ignores_the_spurious_minimum_of_a_binary_treatment(savings, block, rows):
    model = IVQR.from_formula(f"nettfa ~ inc + age + marr + male + [{block}]", savings[:rows])
    found, smoothed = model.fit(0.1), model.fit(0.1, method="smoothed")
    assert found.robust_test(-1e4, statistic="wald").stat < found.profile.min()
    assert (np.abs(found.params - smoothed.params) < 2 * smoothed.std_errors)["p401k":].all()
    assert not found.notes


def test_a_second_local_minimum_and_the_grid_edge_are_noted(paper):
    on_grid = paper.fit(0.5, grid=PAPER_GRID)
    both_values = r"minim\w+ at educ = 0.2[67].* the estimate, educ = 0.028"
    assert "The objective has" in str(on_grid.summary)
    assert re.search(both_values, on_grid.notes[0])
    assert re.search(both_values, paper.fit(0.5).notes[0])
    assert "edge of the grid" in paper.fit(0.25, grid=[0.1, 0.12, 0.176]).notes[0]
    assert "edge" not in " ".join(paper.fit(0.25, grid=[0.176]).notes)


def test_two_endogenous_regressors_match_a_dense_grid():
    for seed in range(3):
        model = IVQR.from_formula(TWO, simulate(500, seed, 0.6, interaction=0.5))
        grid = {"d": np.linspace(0.6, 1.4, 50), "d:x": np.linspace(0.1, 0.9, 50)}
        found, brute = model.fit(0.3), model.fit(0.3, grid=grid)
        assert found.profile.min() < brute.profile.min() + 0.15
        assert (np.abs(found.params - brute.params) < found.std_errors).all()
        assert brute.profile.index.names == ["d", "d:x"]


@pytest.mark.parametrize("method", ["inverse", "smoothed"])
def test_three_endogenous_regressors_recover_the_truth(method):
    data = simulate(3000, interaction=0.5).assign(s=lambda frame: frame.g % 2)
    result = fit(data, "y ~ x + s + [d + d:x + d:s ~ z1 + z1:x + z1:s]", 0.5, method=method)
    assert (np.abs(result.params - [1, 1, 0, 1, 0.5, 0]) < 3 * result.std_errors).all()
    assert result.std_errors.max() < 0.1
    assert np.abs(result.instrument_params).max() < (1e-4 if method == "inverse" else 0.1)


def test_smoothed_matches_gmmq(example):
    for _, row in reference("card_smoothed").iterrows():
        result = example.fit(row.tau, method="smoothed", bandwidth=row.bandwidth)
        np.testing.assert_allclose(result.params, row[result.params.index], rtol=0, atol=1e-8)


def test_plug_in_bandwidth_is_near_the_optimum_for_normal_errors():
    z, nobs = norm.ppf(0.25), 20_000
    ratio = 1 / (norm.pdf(z) * (3 * z - z**3) ** 2)
    optimum = (24**2 * 35 / 429 * 33**2 / 8 * ratio * 3 / nobs) ** (1 / 7)
    data = simulate(nobs)
    plug_in = fit(data, tau=0.25, method="smoothed", bandwidth="plug-in")
    default = fit(data, tau=0.25, method="smoothed", bandwidth=None)
    assert 0.8 < plug_in.bandwidth / optimum < 1.05
    assert default.bandwidth == pytest.approx(1.06 * nobs**-0.2, rel=0.03)  # Silverman's.


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_the_smoothed_default_is_safe_on_a_skewed_outcome(savings, tau):
    model = IVQR.from_formula(SAVINGS, savings)
    inverse, smoothed = model.fit(tau), model.fit(tau, method="smoothed")
    assert abs(smoothed.params - inverse.params).p401k < inverse.std_errors.p401k / 2
    assert not smoothed.notes
    if tau != 0.5:
        too_wide = model.fit(tau, method="smoothed", bandwidth=80)
        assert "residuals are negative" in too_wide.notes[0]


def test_smoothed_says_what_it_cannot_do(example):
    with pytest.raises(EstimationError, match="smallest bandwidth with a solution"):
        example.fit(method="smoothed", bandwidth=1e-12)
    with pytest.raises(OptionError, match="inverse"):
        _ = example.fit(method="smoothed").profile


@pytest.mark.parametrize("options", [{"grid": [0.9]}, {"method": "smoothed", "bandwidth": 0.5}])
def test_integer_weights_are_repeated_rows(data, options):
    data["w"] = np.random.default_rng(1).integers(0, 4, len(data))
    formula = "y ~ x + C(g) + [d ~ z1 + z2]"
    weighted = IVQR.from_formula(formula, data, weights="w").fit(0.5, **options)
    repeated = fit(data.loc[data.index.repeat(data.w)], formula, 0.5, **options)
    np.testing.assert_allclose(weighted.params, repeated.params, rtol=1e-8)
    assert weighted.nobs == (data.w > 0).sum()


def test_the_scale_of_weights_does_not_matter(data):
    weights = np.random.default_rng(1).uniform(1, 3, len(data))
    for first, second in ((weights, 1e6 * weights), (None, np.full(len(data), 7))):
        one = IVQR.from_formula(SIMPLE, data, weights=first).fit()
        other = IVQR.from_formula(SIMPLE, data, weights=second).fit()
        np.testing.assert_allclose(one.cov, other.cov, rtol=1e-7)
        np.testing.assert_allclose(one.first_stage.params, other.first_stage.params, rtol=1e-7)
