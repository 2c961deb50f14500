"""The cheaper searches find what the global one does."""

import numpy as np
import pytest
from models import SIMPLE, TWO, simulate

from ivqrformula import IVQR
from ivqrformula.estimation.effort import THOROUGH
from ivqrformula.inference.relevance import RelevanceProfile


@pytest.mark.parametrize("formula", [SIMPLE, "y ~ x + [d ~ z1]"])
@pytest.mark.parametrize("tau", [0.2, 0.5])
def test_a_draws_short_search_follows_its_global_one(formula, tau):
    model = IVQR.from_formula(formula, simulate(3000, fan=0.1))
    short, full = (
        model.fit(tau, cov_type="bootstrap", reps=40, bootstrap_errors=each)._record.uncertainty
        for each in ("iqr", "sd")
    )
    spread = full.draws.std(axis=0)
    assert (np.median(np.abs(short.draws - full.draws), axis=0) < 0.15 * spread).all()
    assert short.draws.std(axis=0) == pytest.approx(spread, rel=0.08)


@pytest.mark.parametrize(("formula", "strength"), [(SIMPLE, 0.1), (SIMPLE, 1), (TWO, 0.3)])
def test_the_first_stage_test_needs_only_a_brief_search(formula, strength, monkeypatch):
    model = IVQR.from_formula(formula, simulate(1000, strength=strength, interaction=0.5))
    brief = model.fit(0.3).first_stage.robust_test(endog="d").stat
    monkeypatch.setattr(RelevanceProfile, "effort", THOROUGH)
    assert brief == pytest.approx(model.fit(0.3).first_stage.robust_test(endog="d").stat, rel=0.05)
