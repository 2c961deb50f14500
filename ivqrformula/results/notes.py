"""What a user should know about a fit, in words."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ..errors import listing
from ..estimation.clusters import cluster_count
from ..estimation.estimate import fitted_problem
from ..fit_options import MANY_INSTRUMENTS
from ..inference.bootstrap import drawn_errors
from ..inference.rivals import rival_points
from ..tables.cells import number, percent
from .record import Record
from .resolution import unresolved
from .robust import instruments_disagree

OFF_CENTRE = (
    "The controls' coefficients absorb part of the instruments' fitted effect, enough to move the "
    "fitted values off the quantile. The endogenous effects are not affected. Subtracting the mean "
    "from each instrument usually cures it."
)
_MASS_POINT, _FEW_IN_TAIL, _FEW_CLUSTERS = 0.1, 10, 20
_SHORT_PANEL = 20  # Rows in a group. Below it, simulated intervals miss too often.
_FEW_GROUPS = 5  # With fewer, that bias is small beside the errors.
_WEAK_F = 10
_DISAGREEMENT = 0.01  # A process has many quantiles, and at 5% one of them would often reject.
_WILD_DRAWS, _ENOUGH_DRAWS = 3, 20  # An sd this many times the IQR's estimate is wild.
WEAK = (
    "The instruments are weak at this quantile: among the rows near it, the first-stage F is below "
    f"{_WEAK_F}. Standard errors and p-values can mislead, so report weak-instrument-robust "
    "inference. In code: robust_conf_set() or robust_test()."
)
DISAGREE = (
    "The instruments disagree about the effect: the over-identifying restrictions are rejected at "
    f"{percent(_DISAGREEMENT)}. One may be invalid, or the model may be misspecified at this "
    "quantile. In code: j_stat."
)


def fit_notes(record: Record) -> list[str]:
    """Everything to know about one fit."""
    return [*record.design.notes, *doubts(record), *remarks(record)]


def doubts(record: Record) -> list[str]:
    """Reasons not to trust the estimate or its interval."""
    notes = data_cautions(record)
    if not record.is_resolved:
        return notes
    if record.problem.nendog:
        notes += search_notes(record) + instrument_notes(record)
    return notes + smoothing_notes(record) + bootstrap_notes(record)


def remarks(record: Record) -> list[str]:
    """What was done for the user."""
    notes = [OFF_CENTRE] if record.centred[1] else []
    if record.estimate.settings.automatic:
        notes.append(
            f"The {record.problem.ninstr} instruments are combined by a jackknife least-squares "
            "projection, because using so many one by one biases the estimate and shrinks its "
            "standard error. In code: project_instruments=False keeps them apart."
        )
    return notes


def data_cautions(record: Record) -> list[str]:
    """Features of the data that undermine inference at this quantile. Each is also a warning."""
    design, tau, clusters = record.design, record.tau, record.clusters
    problem, cautions = design.problem, []
    if not record.is_resolved:
        return [unresolved(design)]
    outcome = problem.outcome
    rank = max(0, math.ceil(tau * problem.nobs) - 1)
    value = np.partition(outcome, rank)[rank]
    ties = int((outcome == value).sum())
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
    if clusters is not None and cluster_count(clusters) < _FEW_CLUSTERS:
        cautions.append(
            f"There are only {cluster_count(clusters)} clusters. With so few, clustered standard "
            "errors are too small and tests reject too often."
        )
    if (size := design.problem.group_size) < min(_SHORT_PANEL, problem.nobs / _FEW_GROUPS):
        cautions.append(
            f"The typical group has only {size:g} rows. Each effect is then a noisy quantile, "
            "which mixes neighbouring quantiles into both stages: where they vary with tau, "
            "estimates are biased and intervals cover too seldom."
        )
    return cautions


def instrument_notes(record: Record) -> list[str]:
    """Instruments that are many, weak, or at odds with each other."""
    problem, settings, notes = record.problem, record.estimate.settings, []
    if problem.ninstr > max(MANY_INSTRUMENTS, problem.nendog) and settings.projection is None:
        notes.append(
            f"With {problem.ninstr} instruments the estimate can be biased and its interval too "
            "short. Combine them first. In code: project_instruments='jackknife'."
        )
    if record.strength < _WEAK_F:
        notes.append(WEAK)
    if instruments_disagree(record, _DISAGREEMENT):
        notes.append(DISAGREE)
    return notes


def search_notes(record: Record) -> list[str]:
    """A minimum at an edge, and other effects that fit about as well."""
    trace, names, k, notes = (
        record.estimate.trace,
        record.design.endog_names,
        record.design.exog.shape[1],
        [],
    )
    if trace is None:
        return []
    if trace.at_edge and record.estimate.settings.grid is not None:
        notes.append("The minimum is at the edge of the grid. Widen the grid, or leave it out.")
    elif trace.at_edge:
        notes.append(
            "The minimum is at the edge of the search: the objective keeps falling as the effect "
            "grows, so the instruments do not pin it down at this quantile."
        )

    def place(at: int) -> str:
        pairs = zip(names, trace.alphas[at], strict=True)
        return " with ".join(f"{name} = {number(value)}" for name, value in pairs)

    fitted = fitted_problem(record.problem, record.estimate.settings)
    if rivals := rival_points(fitted, record.tau, trace, record.cov[k:, k:]):
        notes.append(
            f"A rival value fits the data about as well as the estimate, {place(trace.best)}, yet "
            f"lies outside its interval: {listing(map(place, rivals), 3)}. The standard error "
            "describes only the estimate's neighbourhood, so report weak-instrument-robust "
            f"inference. In code: {'robust_conf_set' if len(names) == 1 else 'robust_test'}()."
        )
    return notes


def smoothing_notes(record: Record) -> list[str]:
    """A bandwidth so wide that the fit is no longer of the quantile asked for."""
    bandwidth, problem, tau = record.estimate.bandwidth, record.problem, record.tau
    if bandwidth is None or record.estimate.settings.bandwidth is None:
        return []
    share = problem.weights @ (record.centred[0] < 0) / problem.nobs
    chance = 2 * np.sqrt(tau * (1 - tau) / problem.nobs) + problem.design.rank / problem.nobs
    if abs(share - tau) <= max(chance, 0.05 * min(tau, 1 - tau)):
        return []
    return [
        f"With bandwidth {number(bandwidth)}, {percent(share)} of the residuals are negative, not "
        f"{percent(tau)}: smoothing has moved the fit off its quantile. Use a smaller bandwidth."
    ]


def bootstrap_notes(record: Record) -> list[str]:
    """Draws that failed, are too few, or are wild."""
    draws, reps, notes = record.draws, record.options.reps, []
    if draws is None:
        return []
    draws = draws[:, record.design.nhidden :]
    if len(draws) < reps:
        notes.append(f"{reps - len(draws)} of {reps} bootstrap draws failed and are left out.")
    if len(draws) < max(_ENOUGH_DRAWS, draws.shape[1] + 1):
        return [*notes, f"{len(draws)} bootstrap draws are too few for standard errors. Use more."]
    wild = drawn_errors(draws, "sd") > _WILD_DRAWS * drawn_errors(draws, "iqr")
    if wild.any():
        effect = "dominate" if record.options.bootstrap_errors == "sd" else "do not enter"
        notes.append(
            f"Some bootstrap draws of {listing(np.array(record.design.param_names)[wild])} are "
            f"extreme, a sign of weak instruments. They {effect} the standard errors."
        )
    return notes


def by_quantile(found: Iterable[tuple[float, list[str]]], count: int) -> list[str]:
    """Each note once, with those of the `count` quantiles that it applies to."""
    places: dict[str, dict[str, None]] = {}
    for tau, notes in found:
        for note in notes:
            places.setdefault(note, {})[f"{tau:g}"] = None
    return [
        f"Note: {note}" if len(taus) == count else f"Note (tau = {', '.join(taus)}): {note}"
        for note, taus in places.items()
    ]
