"""Each shortcut gives what the slow way gives."""

import numpy as np
import pandas as pd
import pytest
from models import SIMPLE, TWO, simulate, simulate_panel
from scipy.stats import iqr, rankdata

from ivqrformula import IVQR, simulation
from ivqrformula.estimation.problem import Problem
from ivqrformula.estimation.profile import ESTIMATE_SEARCH, WaldProfile
from ivqrformula.inference.density import mid_ranks
from ivqrformula.inference.score import RelevanceProfile, ScoreProfile
from ivqrformula.sampling.schemes import Clustered


def clustered_sample(clusters, size, strength=1.0, skewed=False):
    """The instrument and half of the error's variance are common to each cluster."""
    rng, g = np.random.default_rng(1), np.repeat(np.arange(clusters), size)
    z = rng.normal(size=clusters)[g]
    u = (rng.normal(size=clusters)[g] + rng.normal(size=len(g))) / np.sqrt(2)
    d = strength * z + 0.5 * u + rng.normal(size=len(g))
    y = d + (np.exp(u) if skewed else u)
    return pd.DataFrame({"y": y, "d": d, "z": z, "g": g, "w": rng.lognormal(size=len(g))})


@pytest.mark.filterwarnings("ignore::ivqrformula.DataWarning")
@pytest.mark.parametrize(
    ("strength", "skewed", "weights"), [(1, False, None), (0.1, False, None), (0.5, True, "w")]
)
def test_a_bootstrap_draw_is_the_fit_under_its_weights(strength, skewed, weights):
    data = clustered_sample(30, 200, strength, skewed)
    model = IVQR.from_formula("y ~ [d ~ z]", data, weights=weights)
    fit = model.fit(0.3, cov_type="bootstrap", clusters="g", reps=20, seed=3)

    refits = []
    for seed in np.random.SeedSequence(3).spawn(20):
        drawn = np.random.default_rng(seed).exponential(size=30)[data.g]
        reweighted = IVQR.from_formula("y ~ [d ~ z]", data, weights=drawn * data.get(weights, 1))
        refits.append(reweighted.fit(0.3).params.d)

    assert fit.std_errors.d == pytest.approx(iqr(refits, scale="normal"), rel=0.01)


def test_the_bootstrap_agrees_with_the_sandwich_in_large_clusters():
    model = IVQR.from_formula("y ~ [d ~ z]", clustered_sample(50, 300))
    drawn = model.fit(cov_type="bootstrap", clusters="g", reps=100)
    sandwich = model.fit(cov_type="clustered", clusters="g")
    assert drawn.std_errors.d == pytest.approx(sandwich.std_errors.d, rel=0.25)


@pytest.mark.parametrize(("formula", "strength"), [(SIMPLE, 0.1), (SIMPLE, 1), (TWO, 0.3)])
def test_the_first_stage_test_needs_only_a_brief_search(formula, strength, monkeypatch):
    model = IVQR.from_formula(formula, simulate(1000, strength=strength, interaction=0.5))
    brief = model.fit(0.3).first_stage.robust_test(endog="d").stat
    monkeypatch.setattr(RelevanceProfile, "settings", ESTIMATE_SEARCH)
    thorough = model.fit(0.3).first_stage.robust_test(endog="d").stat
    assert brief == pytest.approx(thorough, rel=0.05)


def serially_correlated_panel(seed, strength, skewed):
    """44,000 observations, so that a search starts on a subsample of the 110 groups."""
    rng, (g, t) = np.random.default_rng(seed), np.divmod(np.arange(44_000), 400)
    z1, z2, u, e = (
        rng.normal(size=110)[g] * np.where(t < 200, 1, -1) + 0.5 * rng.normal(size=len(g))
        for _ in range(4)
    )
    d = strength * (z1 + 0.5 * z2) + 0.6 * u + e
    y = d + (np.exp(u / 1.5) if skewed else u)
    return pd.DataFrame({"y": y, "d": d, "z1": z1, "z2": z2, "g": g})


@pytest.mark.parametrize(
    ("seed", "strength", "skewed"), [(1, 0.5, False), (1, 0.15, True), (2, 0.15, True)]
)
def test_a_first_look_at_a_subsample_does_not_move_the_minimum(seed, strength, skewed, monkeypatch):
    data = serially_correlated_panel(seed, strength, skewed)
    quick = IVQR.from_formula("y ~ [d ~ z1 + z2] | g", data).fit(0.3)

    monkeypatch.setattr(Problem, "pilot", property(lambda whole: whole))
    slow = IVQR.from_formula("y ~ [d ~ z1 + z2] | g", data).fit(0.3)

    assert quick.profile.min() == pytest.approx(slow.profile.min(), rel=0.01, abs=0.2)


@pytest.mark.parametrize("effects", ["firm", "firm + year"])
@pytest.mark.parametrize("clusters", ["firm", "a"])
def test_demeaning_by_algebra_is_demeaning(effects, clusters):
    """On an unbalanced, shuffled panel with skewed weights, some of them zero."""
    data = simulate_panel(30, 8).sample(200, random_state=0).eval("x = exp(2 * x)")
    model = IVQR.from_formula(f"y ~ x + [d ~ z1 + z2] | {effects}", data, weights=np.exp(data.z2))
    design, data = model._spec.problem.design, data[model.notnull]
    rng, way = np.random.default_rng(0), Clustered(data[clusters].to_numpy())
    weights, other = rng.lognormal(0, 2, (2, len(data))) * (rng.random((2, len(data))) < 0.8)
    weights += 1e-3 * (data.year.to_numpy() < 4)
    dummies, raw = pd.get_dummies(data.firm).to_numpy(float), design.matrix.toarray()
    root = np.sqrt(weights)[:, None]
    slow = raw - dummies @ np.linalg.lstsq(dummies * root, raw * root, rcond=None)[0]
    fast, members = design.within(weights), pd.get_dummies(data[clusters]).to_numpy(float)
    totals = members.T @ (slow * other[:, None])
    inverse = np.linalg.inv(slow.T @ (slow * weights[:, None]))
    for found, expected in [
        (fast.matrix.toarray(), slow),
        (fast.transposed @ other, slow.T @ other),
        (fast.gram(other), slow.T @ (slow * other[:, None])),
        (fast.quadratic_forms(inverse), ((slow @ inverse) * slow).sum(axis=1)),
        (fast.cluster_totals(way, other), totals),
        (
            fast.cluster_fits(way, other, inverse),
            ((slow @ inverse) * (members @ totals)).sum(axis=1),
        ),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("nobs", [300, 40_000])
def test_window_ranks_are_those_of_a_full_sort(nobs):
    """Skewed residuals with ties. Whole weights stand for repeated observations."""
    rng = np.random.default_rng(0)
    resids, weights = rng.lognormal(size=(3, nobs)).round(2), rng.integers(1, 5, nobs)
    found = mid_ranks(resids, 1.0 * weights, 0.2, 0.4)
    for layer, ranks in zip(resids, found, strict=True):
        expected = (rankdata(layer.repeat(weights)) - 0.5)[weights.cumsum() - 1] / weights.sum()
        is_near = np.isfinite(ranks)
        assert is_near[(expected >= 0.2) & (expected <= 0.4)].all()
        assert is_near.all() == (nobs == 300)
        np.testing.assert_allclose(ranks[is_near], expected[is_near])
        assert ((ranks > 0.3) == (expected > 0.3))[~is_near].all()


@pytest.mark.parametrize("design", [simulation.weak(), simulation.skew(), simulation.fade(20)])
def test_a_scan_gives_what_each_value_gives_alone(design):
    problem = IVQR.from_formula(
        design.formula, design.draw(700, np.random.default_rng(0))
    )._spec.problem
    alphas = np.tan(np.linspace(-1.55, 1.55, 15))[:, None]
    for kind in (WaldProfile, ScoreProfile):
        alone = [kind(problem, 0.3).evaluate(alpha[None]).values.item() for alpha in alphas]
        np.testing.assert_allclose(kind(problem, 0.3).evaluate(alphas).values, alone, rtol=1e-7)
