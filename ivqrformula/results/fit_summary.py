"""The summary of one fit."""

from __future__ import annotations

from ..errors import listing
from ..estimation.clusters import cluster_count, ways
from ..formula.specification import Specification
from ..tables.cells import Entry, Name, number
from ..tables.summary import Summary, Table
from .confidence_set import ConfidenceSet
from .record import Record
from .tidy import wide_rows

_MOST_NAMES = 30


def estimator_name(record: Record) -> str:
    name = f"{'IVQR' if record.problem.nendog else 'QR'}({record.tau:g})"
    return name if record.estimate.bandwidth is None else f"Smoothed {name}"


def absorbed_lines(design: Specification) -> list[str]:
    return [] if design.absorbed is None else [f"Absorbed effects: {design.absorbed.describe()}."]


def fit_summary(record: Record, notes: list[str], robust: ConfidenceSet | None) -> Summary:
    design, clusters = record.design, record.clusters
    facts: list[list[Entry]] = [
        ["Dep. Variable", Name(design.outcome_name)],
        ["Estimator", estimator_name(record)],
        ["Quantile (tau)", f"{record.tau:g}"],
        ["No. Observations", f"{record.problem.nobs:,}"],
        ["Cov. Estimator", record.options.cov_kind],
    ]
    roles = [("Endogenous", design.endog_names), ("Instruments", design.instrument_names)]
    lines = [f"{role}: {listing(names, _MOST_NAMES)}" for role, names in roles if names]
    lines += absorbed_lines(design)
    if robust is not None:
        lines.append(f"{robust!r}.")
    if clusters is not None:
        facts.append(["No. Clusters", " and ".join(f"{way.max() + 1:,}" for way in ways(clusters))])
        lines.append(
            f"P-values and intervals allow for few clusters: t({cluster_count(clusters) - 1})."
        )
    if record.draws is not None:
        facts.append(["Bootstrap Draws", f"{len(record.draws):,}"])
    if record.estimate.bandwidth is not None:
        facts.append(["Bandwidth", number(record.estimate.bandwidth)])
    if (
        design.endog_names and record.is_resolved and record.strength < 1e9
    ):  # Not where d is its own instrument.
        facts.append(["First-stage F near tau", f"{record.strength:,.1f}"])
    if design.weights is not None:
        facts.append(["Sampling Weights", "yes"])
    header: list[Entry] = [
        "",
        "Parameter",
        "Std. Err.",
        "T-stat",
        "P-value",
        "Lower CI",
        "Upper CI",
    ]
    title = f"{'IVQR' if design.endog_names else 'Quantile Regression'} Estimation Summary"
    tables = [
        Table(facts, title=title),
        Table(wide_rows(record.frame().loc[design.param_names]), header, "Parameter Estimates"),
    ]
    return Summary(tables, lines + [f"Note: {note}" for note in notes])
