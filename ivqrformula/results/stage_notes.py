"""What a user should know about a first stage, in words."""

from __future__ import annotations

import numpy as np

from ..errors import listing
from ..tables.cells import percent
from .resolution import unresolved
from .stage import Stage

USE_ROBUST = (
    "This test leaves out too few instruments to identify the model, so it can reject too often. "
    "Use the identification-robust test at each quantile. In code: first_stage.robust_test()."
)
_FEW_EFFECTIVE, _SMALL_EFFECTIVE_SHARE, _MUCH_CROSSING = 50, 0.05, 0.1


def reading_guide(stage: Stage) -> list[str]:
    """What a first stage's numbers are, where that is not plain."""
    if stage.density == "sparsity":
        return [
            "Sparsity weights measure how tightly the fitted quantiles are packed. They do not "
            "pick out the rows near tau, so with an endogenous regressor this is close to an "
            "average first stage over all quantiles."
        ]
    if stage.rests_on_robust(1):
        return [
            "No instrument can be spared, so the instruments' first-stage p-values are from the "
            "identification-robust test, not from their standard errors."
        ]
    return []


def first_stage_notes(stage: Stage) -> list[str]:
    """Why a first stage may not be trustworthy, and what to do about it."""
    design, effective, notes = stage.design, stage.effective_nobs, []
    nobs = design.problem.nobs
    if not stage.is_resolved:
        return [unresolved(design)]
    # A window is meant to hold a small share of a large sample. Only sparsity weights are not.
    share = _SMALL_EFFECTIVE_SHARE if stage.density in ("sparsity", "given") else 0
    if effective < max(min(_FEW_EFFECTIVE, nobs / 2), share * nobs):
        advice = {
            "sparsity": "Lower the cap" if stage.cap else "Cap the weights",
            "given": "Use weights that are more even",
        }.get(stage.density, "Use a larger bandwidth")
        notes.append(
            f"The effective sample size is only {effective:,.1f} of {nobs:,} rows: a few rows "
            f"carry the weight, so these tests are not trustworthy. {advice}."
        )
    if stage.crossing_share > _MUCH_CROSSING:
        notes.append(
            f"The fitted quantiles cross in {percent(stage.crossing_share)} of rows, which get "
            "no weight. Do not trust these tests unless window weights agree."
        )
    if stage.at_edge:
        notes.append(
            "A fit at tau ± bandwidth, behind the weights, ended at the edge of its search."
        )
    if unsupported := list(filter(None, np.array(design.first_stage_names)[~stage.fit.supported])):
        notes.append(f"The rows with weight cannot identify: {listing(unsupported)}.")
    for name in design.endog.columns[stage.fit.exact]:
        is_constant = np.ptp(design.endog[name].to_numpy()[stage.weights > 0]) == 0
        state = "constant" if is_constant else "determined exactly by the other columns"
        notes.append(
            f"{name} is {state} among the rows near this quantile, so its first stage has no "
            "standard errors. A larger bandwidth takes in more rows."
        )
    return notes
