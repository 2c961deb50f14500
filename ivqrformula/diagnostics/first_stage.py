"""Why a first stage may not be trustworthy, and how to read it."""

from __future__ import annotations

import numpy as np

from ..errors import listing
from ..inference.first_stage import FirstStage
from ..wording import percent
from .note import Labels, Note, check
from .sample import few_clusters_behind

USE_ROBUST = Note(
    "This test can reject too often: it ignores that the weights are estimated, which matters when "
    "the other instruments do not identify the model. Use the default window weights.",
    "test-lacks-instruments",
    is_doubt=True,
)
_FEW_EFFECTIVE, _SMALL_EFFECTIVE_SHARE, _MUCH_CROSSING = 50, 0.05, 0.1


@check("few-effective-rows", FirstStage, "The first stage rests on few rows.")
def few_effective_rows(stage: FirstStage, labels: Labels) -> str | None:
    effective, nobs = stage.effective_nobs, stage.problem.nobs
    # A window is meant to hold a small share of a large sample. Only sparsity weights are not.
    share = _SMALL_EFFECTIVE_SHARE if stage.density in ("sparsity", "given") else 0
    if effective >= max(min(_FEW_EFFECTIVE, nobs / 2), share * nobs):
        return None
    advice = {
        "sparsity": "Lower the cap" if stage.cap else "Cap the weights",
        "given": "Use weights that are more even",
    }.get(stage.density, "Use a larger bandwidth")
    return (
        f"Do not trust these tests: a few rows carry the weight, so the {nobs:,} rows are only as "
        f"informative as {effective:,.1f} equally weighted ones. {advice}."
    )


@check("few-clusters", FirstStage)
def few_clusters_behind_instruments(stage: FirstStage, labels: Labels) -> str | None:
    if not stage.sampling.cluster_counts:
        return None
    instruments = np.eye(len(stage.params))[len(labels.exog) :]
    influence = stage.regression.influences[0].of(instruments)
    names = np.where(stage.supported[len(labels.exog) :], labels.instruments, "").tolist()
    return few_clusters_behind(names, influence, stage.sampling)


@check("crossing-quantiles", FirstStage, "The quantiles behind the first stage's weights cross.")
def crossing(stage: FirstStage, labels: Labels) -> str | None:
    if stage.crossing_share <= _MUCH_CROSSING:
        return None
    return (
        f"The fitted quantiles cross in {percent(stage.crossing_share)} of rows, which get no "
        "weight. Do not trust these tests unless window weights agree."
    )


@check(
    "weights-at-edge",
    FirstStage,
    "A fit behind the first stage's weights ended at the edge of its search.",
)
def weights_at_edge(stage: FirstStage, labels: Labels) -> str | None:
    if not stage.at_edge:
        return None
    return (
        "These weights rest on fits at two neighbouring quantiles, and one of those ended at the "
        "edge of its search. Use window weights."
    )


@check("unidentified-columns", FirstStage, "The first stage cannot identify every column.")
def unidentified_columns(stage: FirstStage, labels: Labels) -> str | None:
    pairs = zip(labels.exog + labels.instruments, stage.supported, strict=True)
    names = [name for name, is_supported in pairs if name and not is_supported]
    if not names:
        return None
    return (
        f"The first stage has no estimate for {listing(names)}: among the rows with weight, the "
        "other columns explain it. A larger bandwidth takes in more rows."
    )


@check("fitted-exactly", FirstStage, "The first stage fits exactly, so it has no errors.")
def fitted_exactly(stage: FirstStage, labels: Labels) -> str | None:
    sentences = []
    for column in np.flatnonzero(stage.fitted_exactly):
        is_constant = np.ptp(stage.problem.endog[stage.weights > 0, column]) == 0
        state = "constant" if is_constant else "determined exactly by the other columns"
        sentences.append(
            f"{labels.endog[column]} is {state} among the rows near this quantile, so its first "
            "stage has no standard errors."
        )
    return " ".join([*sentences, "A larger bandwidth takes in more rows."]) if sentences else None


@check("exact-coefficients", FirstStage, is_doubt=False)
def exact_coefficients(stage: FirstStage, labels: Labels) -> str | None:
    pairs = zip(labels.exog + labels.instruments, stage.is_exact.sum(axis=1), strict=True)
    if not (names := [name for name, is_exact in pairs if name and is_exact]):
        return None
    return (
        f"No standard error is shown for {listing(names)} in the first stage. The regressor never "
        "varies among the rows that decide it, as when only those with an offer can be treated."
    )


@check("sparsity-weights", FirstStage, is_doubt=False)
def sparsity_guide(stage: FirstStage, labels: Labels) -> str | None:
    if stage.density != "sparsity":
        return None
    return (
        "Sparsity weights measure how tightly the fitted quantiles are packed. They do not pick "
        "out the rows near tau, so with an endogenous regressor this is close to an average first "
        "stage over all quantiles."
    )
