import numpy as np
import pytest
from by_hand import check_loss, highs, matrices
from models import PAPER, SAVINGS, reference

from ivqrformula import IVQR
from ivqrformula.estimation.density import kernel_density, quantiles, residual_scale
from ivqrformula.solver import quantile
from ivqrformula.solver.matrices import condition
from ivqrformula.solver.quantile import quantile_solver
from ivqrformula.solver.regression import Regression
from ivqrformula.solver.simplex import advance


def solve(columns, outcomes, tau, weights=None):
    """Coefficients on the given columns, from a start that knows nothing."""
    conditioned = condition([columns])
    weights = np.ones(len(columns)) if weights is None else weights / weights.mean()
    solver = quantile_solver(Regression(conditioned.matrix, weights), tau)
    guesses = np.zeros((len(outcomes), len(conditioned.kept)))
    # Three at a time, so that warm starts are tried both within a call and between calls.
    batches = [slice(at, at + 3) for at in range(0, len(outcomes), 3)]
    found = np.vstack([solver.solve(outcomes[batch], guesses[batch])[0] for batch in batches])
    coefs = np.zeros((len(outcomes), columns.shape[1]))
    coefs[:, conditioned.kept] = found @ conditioned.transform.T
    return coefs


@pytest.mark.parametrize("name", ["card", "401k"])
def test_profiles_match_quantreg(name, card, savings):
    model = IVQR.from_formula(*((PAPER, card) if name == "card" else (SAVINGS, savings)))
    y, d, _, w = matrices(model)
    for tau, rows in reference(f"{name}_profile").groupby("tau"):
        outcomes = y - rows.alpha.to_numpy()[:, None] * d.T
        losses = check_loss(outcomes - solve(w, outcomes, tau) @ w.T, tau)
        np.testing.assert_allclose(losses, rows.check_loss, rtol=1e-10)
        fit = model.fit(tau, grid=rows.alpha)
        assert fit.params.iloc[-1] == rows.alpha[rows.wald.idxmin()]
        assert np.median(np.abs(fit.profile.to_numpy() / rows.wald - 1)) < 1e-3


def awkward_problem(kind, rng):
    nobs, ncols = rng.integers(15, 400), rng.integers(1, 9)
    columns, outcome = rng.standard_normal((nobs, ncols)), rng.standard_normal(nobs)
    if kind in ("tied", "mass", "repeated"):
        columns, outcome = 1.0 * rng.integers(2, size=columns.shape), outcome.round()
    if kind == "mass":
        outcome *= rng.random(nobs) < rng.choice([0.03, 0.3])
    if kind == "repeated":
        rows = rng.integers(12, size=nobs)
        columns, outcome = columns[rows], outcome[rows]
    if kind == "heavy":
        columns, outcome = rng.standard_cauchy(columns.shape), rng.standard_cauchy(nobs) ** 3
    if kind == "near exact":
        outcome = columns.sum(axis=1) + outcome * (rng.random(nobs) < 0.05)
    if kind != "no intercept":
        columns[:, 0] = 1
    return columns, outcome


@pytest.mark.parametrize(
    "kind", ["random", "tied", "mass", "repeated", "heavy", "near exact", "no intercept"]
)
def test_loss_matches_highs(kind):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        columns, outcome = awkward_problem(kind, rng)
        tau = rng.choice([0.01, 0.1, 0.25, 0.5, 0.5, 0.9])
        weights = rng.integers(1, 5, len(outcome)) if seed % 2 else np.ones(len(outcome))
        treatment = rng.integers(2, size=len(outcome))
        outcomes = outcome - np.array([0, 0.5, 1, 1.01])[:, None] * treatment
        for target, coefs in zip(outcomes, solve(columns, outcomes, tau, weights), strict=True):
            best = check_loss(target - columns @ highs(columns, target, tau, weights), tau, weights)
            ours = check_loss(target - columns @ coefs, tau, weights)
            assert ours == pytest.approx(best, rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("share_at_zero", [0, 0.6, 0.97])
def test_many_tied_rows_give_the_group_quantiles(share_at_zero):
    rng = np.random.default_rng(0)
    group = rng.integers(8, size=60_000)
    outcome = (rng.poisson(3, len(group)) + group) * (rng.random(len(group)) >= share_at_zero)
    coefs = solve(np.eye(8)[group], 1.0 * outcome[None], 0.4)[0]
    expected = [np.quantile(outcome[group == g], 0.4, method="inverted_cdf") for g in range(8)]
    np.testing.assert_allclose(coefs, expected, atol=1e-9)


def test_many_dense_rows_match_highs():
    rng = np.random.default_rng(0)
    columns = np.column_stack([np.ones(21_000), rng.standard_normal((21_000, 2))])
    outcome = columns.sum(axis=1) + np.exp(columns[:, 1]) * rng.standard_normal(21_000)
    found = solve(columns, outcome[None], 0.8)[0]
    np.testing.assert_allclose(found, highs(columns, outcome, 0.8), rtol=1e-7)


def test_an_outcome_that_is_nearly_always_zero_is_solved_from_afar():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        columns = np.hstack([rng.integers(2, size=(200, 6)), np.eye(50)[np.arange(200) % 50]])
        outcome, weights = 1.0 * (rng.random(200) < 0.02), rng.exponential(size=200)
        coefs = solve(columns, np.array([rng.standard_normal(200), outcome]), 0.7, weights)[1]
        best = highs(columns, outcome, 0.7, weights)
        losses = check_loss(outcome - np.array([coefs, best]) @ columns.T, 0.7, weights)
        assert losses[0] == pytest.approx(losses[1], rel=1e-9)


def test_a_spoiled_basis_is_given_up(monkeypatch):
    rng, verdicts = np.random.default_rng(0), []
    columns = rng.standard_normal((40, 4))
    outcomes = rng.standard_normal(40) + 0.01 * rng.standard_normal((2, 40))

    def one_at_a_time(data, basis, sides, working, queue, progress, share, targets, *rest):
        found = advance(
            data, basis, sides, working, queue, progress, share, targets[: progress[0] + 1], *rest
        )
        if progress[0] == 1 and not any(verdicts):
            basis.edges[:] *= 1.5
        verdicts.append(found[1])
        return found

    monkeypatch.setattr(quantile, "advance", one_at_a_time)
    coefs = solve(columns, outcomes, 0.3)[1]
    assert any(verdicts)
    np.testing.assert_allclose(coefs, highs(columns, outcomes[1], 0.3), atol=1e-9)


def test_the_working_set_keeps_a_row_along_a_fine_grid(monkeypatch):
    """Where one basis solves hundreds of outcomes, its share once fell to a billionth."""
    rng, shares = np.random.default_rng(0), []

    def watched(*arguments):
        share, is_stale = advance(*arguments)
        shares.append(share)
        return share, is_stale

    monkeypatch.setattr(quantile, "advance", watched)
    design = Regression(condition([rng.standard_normal((100, 3))]).matrix, np.ones(100))
    outcomes = np.tile(rng.standard_normal(100), (300, 1))
    quantile_solver(design, 0.3).solve(outcomes, np.zeros((300, 3)))
    assert min(shares) == 1 / 100


def test_a_huge_outlier_does_not_blur_the_solution():
    columns, outcome = awkward_problem("random", np.random.default_rng(3))
    mild, wild = np.r_[1e3, outcome[1:]], np.r_[1e11, outcome[1:]]
    with_mild = solve(columns, mild[None], 0.5)
    with_wild = solve(columns, wild[None], 0.5)
    np.testing.assert_allclose(with_mild, with_wild, rtol=1e-9)


def test_the_corner_of_a_flat_optimum_does_not_depend_on_the_path(paper):
    y, d, _, w = matrices(paper)
    outcomes = y - np.linspace(0, 0.4, 11)[:, None] * d.T
    order = np.random.default_rng(0).permutation(len(y))
    backwards = solve(w[order], outcomes[::-1, order], 0.5)[::-1]
    np.testing.assert_allclose(solve(w, outcomes, 0.5), backwards, atol=1e-9)


@pytest.mark.parametrize(("nobs", "density"), [(300, 0.3), (300, 1), (5000, 1)])
def test_gram_matches_numpy(nobs, density):
    rng = np.random.default_rng(0)
    matrix = condition([rng.standard_normal((nobs, 9)) * (rng.random((nobs, 9)) < density)]).matrix
    weights, dense = rng.random((3, nobs)) * (rng.random((3, nobs)) < 0.5), matrix.toarray()
    regression = Regression(matrix, np.ones(nobs))
    expected = [dense.T * w @ dense for w in weights]
    np.testing.assert_allclose(regression.gram(weights), expected, atol=1e-9)
    np.testing.assert_allclose(regression.gram(weights[0]), expected[0], atol=1e-9)


@pytest.mark.parametrize("blur", [0, 1e-17])
def test_repeated_rows_become_cells_only_if_they_are_equal(blur):
    rng = np.random.default_rng(0)
    columns = np.column_stack([np.ones(1500), rng.integers(3, size=(1500, 3))])
    columns[:, 3] += blur * rng.random(1500)
    outcome, weights = columns.sum(axis=1) + rng.standard_normal(1500), rng.random((9, 1500))
    design = Regression(condition([columns]).matrix, np.ones(1500))
    dense = design.matrix.toarray()
    assert len(design.storage.cells.starts) - 1 == (1500 if blur else 27)
    np.testing.assert_allclose(design.gram(weights), [dense.T * w @ dense for w in weights])
    found = solve(columns, outcome[None], 0.3, weights[0])[0]
    np.testing.assert_allclose(found, highs(columns, outcome, 0.3, weights[0]), atol=1e-9)


def test_kernel_matches_numpy():
    resids = np.linspace(-13.9, 13.9, 1001)
    expected = np.exp(-((resids / 2) ** 2) / 2) / np.sqrt(2 * np.pi) / 2
    np.testing.assert_allclose(kernel_density(resids, 2.0), expected, rtol=1e-12)
    assert not kernel_density(np.array([15, -1e200]), 2.0).any()


@pytest.mark.parametrize("nobs", [2, 5, 40, 3000])
def test_spread_matches_numpy(nobs):
    rng = np.random.default_rng(nobs)
    normal = rng.standard_normal(nobs)
    outlier, mass = np.r_[1e9, normal[1:]], normal * (np.arange(nobs) % 5 == 0)
    stack = np.array([normal, np.exp(3 * normal), normal.round(1), outlier, mass, 1e6 + normal])
    sd = stack.std(axis=1, ddof=1)
    low, high = np.quantile(stack, [0.25, 0.75], axis=1)
    expected = np.where(high > low, np.minimum(sd, (high - low) / 1.34), sd)
    np.testing.assert_allclose(residual_scale(stack, np.ones(nobs)), expected, rtol=1e-9)


def test_weighted_quartiles_interpolate_between_the_middles_of_the_weights():
    # In order, the values stand at 0.5, 2, 4.5 and 7 on the scale of cumulative weight.
    values = np.array([[30.0, 10.0, 40.0, 20.0]])
    weights = np.array([3.0, 1.0, 2.0, 2.0])

    found = quantiles(values, weights, np.array([0.25, 0.75]))

    # The quartiles stand at 2.125 and 5.375.
    np.testing.assert_allclose(found, [[20.5, 33.5]], rtol=1e-10)
