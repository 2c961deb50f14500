"""The explorer's sentences and tables. They never claim more than the fit's warnings allow."""

from __future__ import annotations

import math

from ..errors import listing, percent
from ..results.summaries import HUGE_F, kind_lines
from ..tables.cells import Entry, Name, Number
from ..tables.html import escaped
from ..tables.summary import Table, without_code
from .session import Point, View

_LONG_FORMULA = 80  # Characters. More may not fit the box, so it is repeated in full.


def answer(view: View, point: Point) -> str:
    """The effect, any warnings about the effect, and the significance of the first stage."""
    sentences = [_effect(view, point)]
    briefs = dict.fromkeys(without_code(note.brief) for note in point.effect_warnings)
    sentences += [f"Warning: {brief}" for brief in briefs]
    sentences.append(_first_stage(view, point))
    return " ".join(sentences)


def basis(view: View, point: Point) -> str:
    """The weak-IV-robust confidence interval, the sample size and the kind of standard errors."""
    model = point.fit.model
    errors = f"{point.fit.cov_name} standard errors"
    if model.cluster_counts:
        errors += f" ({model.clusters} clusters)"
    sample = f"{model.nobs:,} {'weighted ' * model.is_weighted}observations"
    return f"{_robust_set(view, point)}The fit uses {sample} and {errors}."


def warning_lines(point: Point) -> list[str]:
    return [without_code(note) for note in point.warnings]


def remarks(view: View, point: Point) -> list[str]:
    lines = [
        "The first stage weights each observation by the density of the error term at this "
        f"quantile. Its effective sample size is {point.stage.effective_nobs:,.0f} observations."
    ]
    if point.stage.f_statistic < HUGE_F:
        lines.append(f"The first-stage F statistic is {point.stage.f_statistic:,.1f}.")
    if view.session.shows_tests:
        lines.append("Joint tests are shown as F statistics (Wald statistic / restrictions).")
    if (found := view.robust_set(point.tau)) is not None:
        claim = (
            "The weak-IV-robust confidence interval is valid under weak instruments, and is based "
            f"on the {found.statistic} test."
        )
        lines += [claim, found.assumption]
    lines += kind_lines([point.fit.model])
    lines += map(without_code, point.remarks)
    if len(formula := view.session.model.formula or "") > _LONG_FORMULA:
        lines.append(f"Model: {formula}")
    return list(filter(None, lines))


def _effect(view: View, point: Point) -> str:
    effect, subject = point.effect, f"{view.effect_title} at τ = {point.tau:g}"
    if math.isnan(effect.value):
        return f"{subject}: no estimate."
    margin = point.fit.estimates.critical_value(view.level) * effect.error
    ends = effect.value - margin, effect.value + margin
    value, lower, upper = effect.spell(view.mean.effect, effect.value, *ends)
    if math.isnan(margin):
        return f"{subject}: {value} (no standard error)."
    return f"{subject}: {value} ({percent(view.level)} CI {lower} to {upper})."


def _first_stage(view: View, point: Point) -> str:
    size = 1 - view.level
    pvalues = {name: each.pvalue for name, each in point.terms.items()}
    if point.stage_warnings or any(map(math.isnan, pvalues.values())):
        return "The first-stage tests are not reliable at this quantile."
    strong = [name for name, pvalue in pvalues.items() if pvalue < size]
    weak = [name for name in pvalues if name not in strong]
    claim = f"significant at {percent(size)}"

    def subject(names: list[str]) -> str:
        if len(names) > 1:
            return f"{listing(names[:-1])} and {names[-1]} are"
        is_term = names[0] in view.session.spec.instrument_terms
        return f"{names[0]} is" if is_term else "the instruments are jointly"

    if view.choices.density == "sparsity":
        claim += " with sparsity weights, which mix all quantiles"
    elif view.choices.width:
        claim += " in a widened window"
    if not strong:
        return f"In the first stage, {subject(weak)} not {claim}.".replace(
            "jointly not", "not jointly"
        )
    exception = f" but {subject(weak)} not" if weak else ""
    return f"In the first stage, {subject(strong)} {claim}{exception}."


def _robust_set(view: View, point: Point) -> str:
    if not point.fit.has_robust_set:
        return ""
    found, title = view.robust_set(point.tau), f"{percent(view.level)} weak-IV-robust CI"
    if found is None or found.is_empty:
        return f"{title}: {'being computed.' if found is None else 'empty.'} "
    lower, upper = point.effect.spell(view.mean.effect, *found.hull)
    caveat = ", not bias-corrected" * point.fit.is_bias_corrected
    return f"{title}: {lower} to {upper}{caveat}. "


# --------------------------------------------------------------------------------------------------
# The explorer's two tables for one quantile.

_MOST_MEANS = 6  # Variables in the table of means. More would push the notes off the screen.


def estimates_table(view: View, point: Point) -> Table:
    """Both stages, beside 2SLS."""
    readings = [(Name(view.endog, "Effect of {}"), point.effect, view.mean.effect)]
    for term, reading in point.terms.items():
        is_joint = len(view.session.terms[term]) > 1
        name = Name(term, "First stage: {}, joint test" if is_joint else "First stage: {}")
        readings.append((name, reading, view.mean.terms[term]))
    rows: list[list[Entry]] = [
        [name, *reading.numbers(name), *mean.numbers(name)] for name, reading, mean in readings
    ]
    statistics: list[Entry] = ["Std. Err.", "P-value"]
    return Table(rows, ["", f"tau = {point.tau:g}", *statistics, "2SLS", *statistics])


def means_table(view: View, point: Point) -> Table:
    """Who is at this quantile. Until that is known, its cells are blank."""
    model, rows = point.fit.model, []
    means = view.session.who.get((point.tau, view.choices))
    names = [name for name in model.endog + model.controls if name != model.constant]
    for name in names[:_MOST_MEANS]:
        row: list[Entry] = [Name(name), "", ""]
        if means is not None:
            row[1:] = [Number(value, name) for value in means.loc[name]]
        rows.append(row)
    return Table(rows, ["Who is at this quantile", "Mean at tau", "Overall"])


# --------------------------------------------------------------------------------------------------
# The explorer's words and tables as HTML.

STYLE = """<style>
.ivqr-explorer .widget-html-content {line-height: 1.35; overflow-wrap: anywhere; min-width: 0}
.ivqr-explorer table {border-collapse: collapse; margin: 0 !important}
.ivqr-explorer td, .ivqr-explorer th {padding: 1px 0 1px 14px !important; font-weight: normal}
.ivqr-explorer tr > :first-child {padding-left: 0 !important}
.ivqr-explorer thead {border-bottom: 1px solid #999}
.ivqr-explorer .ivqr-answer {font-size: 115%}
.ivqr-explorer .ivqr-tables {display: flex; flex-wrap: wrap; align-items: start; gap: 8px 40px}
.ivqr-explorer .ivqr-warning {border-left: 4px solid #D55E00; padding-left: 6px; margin-bottom: 6px}
.ivqr-explorer .ivqr-small {font-size: 90%; opacity: 0.8; margin: 6px 0}
.ivqr-explorer .ivqr-chart {color: var(--jp-ui-font-color1, inherit)}
</style>"""


def headline(view: View, point: Point) -> str:
    sentence = f'<b class="ivqr-answer">{escaped(answer(view, point))}</b>'
    below = escaped(basis(view, point))
    if point.tau != view.tau:
        below = f"<i>The nearest finished fit is shown while τ = {view.tau:g} is estimated.</i>"
    return f"{sentence}<div>{below}</div>"


def details(view: View, point: Point) -> str:
    """The warnings, the tables and the remarks."""
    warnings = [f'<div class="ivqr-warning">{escaped(each)}</div>' for each in warning_lines(point)]
    tables = estimates_table(view, point).as_html() + means_table(view, point).as_html()
    small = escaped(" ".join(remarks(view, point)))
    return (
        f'{"".join(warnings)}<div class="ivqr-tables">{tables}</div>'
        f'<div class="ivqr-small">{small}</div>'
    )


def problem(message: str) -> str:
    return f'<div role="alert" class="ivqr-warning">{escaped(message)}</div>'
