"""The summaries of a fit, of a first stage and of a process."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from ..errors import listing, number, percent
from ..sampling.reference import TestStatistic
from .confidence_set import ConfidenceSet
from .rows import (
    HUGE_F,
    absorbed_lines,
    footnotes,
    remark_lines,
    robust_set_lines,
    set_ends,
    wide_rows,
)
from .snapshot import Snapshot, StageSnapshot
from .tables.cells import Entry, Marked, Name, Number
from .tables.summary import Summary, Table

_MOST_NAMES = 30
_COLUMNS: list[Entry] = ["", "Parameter", "Std. Err.", "T-stat", "P-value", "Lower CI", "Upper CI"]
_STRENGTH = "First-stage F near tau"


def fit_summary(fit: Snapshot) -> Summary:
    model = fit.model
    roles = [("Endogenous", model.endog), ("Instruments", model.instruments)]
    lines = [f"{role}: {listing(names, _MOST_NAMES)}." for role, names in roles if names]
    lines += absorbed_lines(model)
    if fit.robust_set is not None:
        lines.insert(0, _interval_line(fit.robust_set, model.endog[0]))
    if model.cluster_counts:
        spare = min(model.cluster_counts) - 1
        lines.append(f"P-values and intervals allow for few clusters: t({spare}).")
    title = f"{'IVQR' if model.endog else 'Quantile Regression'} Estimation Summary"
    rows = wide_rows(fit.estimates.frame().loc[model.controls + model.endog])
    tables = [Table(_facts(fit), title=title), Table(rows, _COLUMNS[:], "Parameter Estimates")]
    return Summary(tables, lines + [f"Note: {note}" for note in fit.notes])


def _interval_line(found: ConfidenceSet, endog: str) -> str:
    title = f"{percent(found.level)} weak-IV-robust confidence interval for {endog}"
    ends = "empty" if found.is_empty else "[{}, {}]".format(*map(number, found.hull))
    return f"{title}: {ends} ({found.statistic} test). {found.assumption}".strip()


def _facts(fit: Snapshot) -> list[list[Entry]]:
    model = fit.model
    facts: list[list[Entry]] = [
        ["Dep. Variable", Name(model.outcome)],
        ["Estimator", fit.estimator],
        ["Quantile (tau)", f"{fit.tau:g}"],
        ["No. Observations", f"{model.nobs:,}"],
        ["Cov. Estimator", fit.cov_type],
    ]
    if model.ncensored:
        facts.insert(-1, ["Rows informing tau", f"{fit.informative:,}"])
    if model.cluster_counts:
        facts.append(["No. Clusters", " and ".join(f"{each:,}" for each in model.cluster_counts)])
    facts += [[name, number(value)] for name, value in fit.tuning.items()]
    if fit.strength < HUGE_F:
        facts.append([_STRENGTH, f"{fit.strength:,.1f}"])
    if model.is_weighted:
        facts.append(["Sampling Weights", "yes"])
    return facts


def _strength_rows(stage: StageSnapshot, saved_tests: Sequence[TestStatistic]) -> list[list[Entry]]:
    """The F, and the test of all the instruments for each regressor."""
    model = stage.model
    rows: list[list[Entry]] = []
    tests = saved_tests or [each.wald_test(model.instruments) for each in stage.equations.values()]
    if stage.f_statistic < HUGE_F:
        label = _STRENGTH if len(model.endog) == 1 else "First-stage F, weakest combination"
        rows.append([label, *[f"{stage.f_statistic:,.1f}"] * len(model.endog)])
    if all(pd.isna(each.value) for each in tests):
        return rows
    more: list[list[Entry]] = []
    if saved_tests:
        more.append(
            ["Robust test, all instruments", *(Number(t.printed, role="ratio") for t in tests)]
        )
    elif len(model.endog) > 1:
        more.append(["F, each regressor alone", *(f"{t.per_restriction:,.1f}" for t in tests)])
    more.append(["P-value, all instruments", *(Number(t.pvalue, role="pvalue") for t in tests)])
    laws = [
        t.distribution if saved_tests else f"F({t.df},{t.denominator_df or 'inf'})" for t in tests
    ]
    return [*rows, *more, ["Distribution", *laws]]


def first_stage_summary(
    stage: StageSnapshot, diagnostics: pd.DataFrame, saved_tests: Sequence[TestStatistic] = ()
) -> Summary:
    """`saved_tests` are the tests of all instruments that format version 1 showed."""
    model, count = stage.model, len(stage.model.endog)
    facts, lines = _strength_rows(stage, saved_tests), []
    for label, key in (("Partial", "partial.rsquared"), ("Shea's", "shea.rsquared")):
        facts.append([f"{label} R-squared", *(Number(r2, role="end") for r2 in diagnostics[key])])
    facts.append(["Effective sample size", *[f"{stage.effective_nobs:,.1f}"] * count])
    if stage.density == "sparsity":
        facts.append(["Crossing share", *[percent(stage.crossing_share)] * count])
    rows: list[list[Entry]] = []
    for endog, equation in stage.equations.items():
        frame = equation.frame().loc[model.instruments + model.controls]
        rows += [[Name(endog, "First stage of {}")], *(row[:5] for row in wide_rows(frame, endog))]

    weights = f"Weights: {stage.density}"
    weights += f", bandwidth {stage.bandwidth:.4g}" if stage.bandwidth else ""
    weights += f", capped at {stage.cap:g} times the median" if stage.cap else ""
    errors = "clustered" if model.cluster_counts else "robust"
    lines.append(f"{weights}. Standard errors: {errors}. Rows: {model.nobs:,}.")
    lines += absorbed_lines(model)
    lines += [note for note in stage.notes if not note.is_doubt]
    lines += [f"Note: {note}" for note in (*stage.notes, *stage.weakness) if note.is_doubt]
    title = f"Quantile First Stage at tau = {stage.tau:g}"
    return Summary(
        [Table(facts, ["", *map(Name, model.endog)], title), Table(rows, _COLUMNS[:5])], lines
    )


def process_summary(fits: Sequence[Snapshot]) -> Summary:
    model = fits[0].model
    names, has_sets = model.endog or model.controls, any(fit.robust_set for fit in fits)
    header: list[Entry] = ["tau"]
    for name in names:
        header += [Name(name), "Std. Err."]
    header += ["Lower CI", "Upper CI", "Robust, lower", "Robust, upper"] * has_sets
    header += ["Rows informing"] * bool(model.ncensored)

    marks, doubts = footnotes([fit.doubts for fit in fits])
    rows = []
    for fit, letters in zip(fits, marks, strict=True):
        row: list[Entry] = [Marked(f"{fit.tau:g}", letters)]
        for wide in wide_rows(fit.estimates.frame().loc[names]):
            row += wide[1:3] + (wide[5:] + set_ends(fit.robust_set, (None, names[0]))) * has_sets
        rows.append(row + [f"{fit.informative:,}"] * bool(model.ncensored))

    lines = [
        f"{fits[0].cov_type.capitalize()} standard errors. Each quantile is tested on its own."
    ]
    lines += robust_set_lines(fit.robust_set for fit in fits) + absorbed_lines(model)
    lines += remark_lines([f"tau = {fit.tau:g}" for fit in fits], [fit.notes for fit in fits])
    title = Name(model.outcome, "Quantile process for {}")
    return Summary([Table(rows, header, title)], lines, doubts, starred=True)
