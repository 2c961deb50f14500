"""What a user should know about a fit, in words."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..errors import listing
from ..estimation.estimate import Estimate
from ..inference.rivals import rival_points
from .record import Record
from .stage import Stage
from .tables import percent

USE_ROBUST = (
    "This test leaves out too few instruments to identify the model, so it can reject too often. "
    "Use first_stage.robust_test() at each quantile."
)
OFF_CENTRE = (
    "The controls' coefficients absorb part of the instruments' fitted effect, enough to move the "
    "fitted values off the quantile. The endogenous effects are not affected. Subtracting the mean "
    "from each instrument usually cures it."
)
_MASS_POINT, _FEW_IN_TAIL, _FEW_CLUSTERS = 0.1, 10, 20
_FEW_EFFECTIVE, _SMALL_EFFECTIVE_SHARE, _MUCH_CROSSING = 50, 0.05, 0.1


def fit_notes(record: Record) -> list[str]:
    """Everything to know about one fit."""
    design, k = record.design, record.problem.nexog
    notes = [*design.notes, *data_cautions(record)]
    notes += search_notes(record.estimate, design.endog_names, record.influence.cov()[k:, k:])
    if record.centred[1]:
        notes.append(OFF_CENTRE)
    if record.draws is not None:
        notes += bootstrap_notes(record.draws, record.options.reps, design.param_names)
    return notes


def data_cautions(record: Record) -> list[str]:
    """Features of the data that undermine inference at this quantile. Each is also a warning."""
    design, tau, clusters = record.design, record.tau, record.clusters
    problem, cautions = design.problem, []
    value = np.quantile(problem.outcome, tau, method="inverted_cdf")
    ties = int((problem.outcome == value).sum())
    if ties >= max(5, _MASS_POINT * problem.nobs):
        cautions.append(
            f"{design.dependent.columns[0]!r} has a mass point at its {tau:g} quantile: {ties:,} "
            f"rows ({percent(ties / problem.nobs)}) equal {value:g}. The theory needs a continuous "
            "outcome, so standard errors and tests there are unreliable."
        )
    beyond = problem.nobs * min(tau, 1 - tau)
    if beyond < max(_FEW_IN_TAIL, problem.design.ncols):
        cautions.append(
            f"Only about {beyond:.0f} rows lie beyond tau = {tau:g}, for {problem.design.ncols} "
            "columns. So few rows make standard errors unreliable; use a less extreme tau."
        )
    if clusters is not None and clusters.max() + 1 < _FEW_CLUSTERS:
        cautions.append(
            f"There are only {clusters.max() + 1} clusters. With so few, clustered standard errors "
            "are too small and tests reject too often."
        )
    return cautions


def search_notes(fit: Estimate, names: list[str], alpha_cov: np.ndarray) -> list[str]:
    """A minimum at an edge, and other basins that fit about as well."""
    trace, notes = fit.trace, []
    if trace is None:
        return []
    if trace.at_edge and fit.settings.grid is not None:
        notes.append("The minimum is at the edge of the grid. Widen the grid, or leave it out.")
    elif trace.at_edge:
        notes.append(
            "The minimum is at the edge of the search: the objective keeps falling as the effect "
            "grows, so the instruments do not pin it down at this quantile."
        )

    def place(at: int) -> str:
        pairs = zip(names, trace.alphas[at], strict=True)
        where = ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
        return f"{where} (objective {trace.values[at]:.3g})"

    if rivals := rival_points(trace, alpha_cov):
        tool = "robust_conf_set()" if len(names) == 1 else "robust_test()"
        notes.append(
            f"A rival basin fits about as well as the estimate, {place(trace.best)}: "
            f"{listing(map(place, rivals), 4)}. Standard errors ignore this; see {tool}."
        )
    return notes


def bootstrap_notes(draws: np.ndarray, reps: int, names: list[str]) -> list[str]:
    """Draws that failed, and standard errors that a few wild draws dominate."""
    notes = []
    if len(draws) < reps:
        notes.append(f"{reps - len(draws)} of {reps} bootstrap draws failed and are left out.")
    low, high = np.quantile(draws, [0.25, 0.75], axis=0)
    wild = draws.std(axis=0) > 3 * (high - low) / 1.34
    if len(draws) >= 20 and wild.any():
        notes.append(
            f"A few extreme bootstrap draws dominate the standard error of "
            f"{listing(np.array(names)[wild])}, a sign of weak instruments."
        )
    return notes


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
    # A window is meant to hold a small share of a large sample. Only sparsity weights are not.
    share = _SMALL_EFFECTIVE_SHARE if stage.density in ("sparsity", "given") else 0
    if effective < max(min(_FEW_EFFECTIVE, nobs / 2), share * nobs):
        advice = {
            "sparsity": "Lower the cap" if stage.cap else "Cap the weights",
            "given": "Use weights that are more even",
        }.get(stage.density, "Pass a larger bandwidth to fit_first_stage")
        notes.append(
            f"The effective sample size is only {effective:,.1f} of {nobs:,} rows: a few rows "
            f"carry the weight, so these tests are not trustworthy. {advice}."
        )
    if stage.crossing_share > _MUCH_CROSSING:
        notes.append(
            f"The fitted quantiles cross in {percent(stage.crossing_share)} of rows, which get "
            "no weight. Do not trust these tests unless density='window' agrees."
        )
    if stage.at_edge:
        notes.append(
            "A fit at tau ± bandwidth, behind the weights, ended at the edge of its search."
        )
    if unsupported := list(np.array(design.first_stage_names)[~stage.fit.supported]):
        notes.append(f"The rows with weight cannot identify: {listing(unsupported)}.")
    for name in design.endog.columns[stage.fit.exact]:
        is_constant = np.ptp(design.endog[name].to_numpy()[stage.weights > 0]) == 0
        state = "constant" if is_constant else "determined exactly by the other columns"
        notes.append(
            f"{name} is {state} among the rows near this quantile, so its first stage has no "
            "standard errors. A larger bandwidth takes in more rows."
        )
    return notes


def by_quantile(found: Iterable[tuple[float, list[str]]], count: int) -> list[str]:
    """Each note once, with those of the `count` quantiles that it applies to."""
    places: dict[str, list[str]] = {}
    for tau, notes in found:
        for note in notes:
            places.setdefault(note, []).append(f"{tau:g}")
    return [
        f"Note: {note}" if len(taus) == count else f"Note (tau = {', '.join(taus)}): {note}"
        for note, taus in places.items()
    ]
