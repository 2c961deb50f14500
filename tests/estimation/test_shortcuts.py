"""The cheaper searches find what the global one does."""

import numpy as np
import pandas as pd
import pytest
from models import SIMPLE, TWO, simulate
from scipy.stats import iqr

from ivqrformula import IVQR
from ivqrformula.estimation.problem import Problem
from ivqrformula.estimation.profile import ESTIMATE_SEARCH
from ivqrformula.inference.score import RelevanceProfile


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
