"""The explorer's words and numbers for one quantile. They never say more than the notes allow."""

from __future__ import annotations

import math

from ..errors import listing
from ..report.tables.cells import Entry, Name, Number
from ..report.tables.html import escaped
from ..report.tables.summary import Table, without_code
from ..wording import number, percent
from .point import Point, Reading
from .view import View

_LONG_FORMULA = 80  # Characters. More may not fit the box, so it is repeated in full.
STYLE = """<style>
.ivqr-explorer .widget-html-content {line-height: 1.3; overflow-wrap: anywhere; min-width: 0}
.ivqr-explorer table {border-collapse: collapse; margin: 0 !important}
.ivqr-explorer td, .ivqr-explorer th {padding: 0 0 0 10px; font-weight: normal}
.ivqr-explorer thead {border-bottom: 1px solid #999}
.ivqr-explorer .ivqr-warning {border-left: 4px solid #D55E00; padding-left: 6px; margin-top: 2px}
.ivqr-explorer .ivqr-small {font-size: 90%}
.ivqr-explorer .ivqr-chart {color: var(--jp-ui-font-color1, inherit)}
</style>"""


def sentence(view: View, point: Point) -> str:
    """The first stage and the effect."""
    return f"At tau = {point.tau:g}, {_first_stage(view, point)}. {_effect(view, point)}"


def doubts(point: Point) -> list[str]:
    return [
        without_code(note)
        for note in dict.fromkeys(point.fit.first_stage_doubts + point.fit.doubts)
    ]


def _first_stage(view: View, point: Point) -> str:
    size = 1 - view.level
    pvalues = {name: each.pvalue for name, each in point.terms.items()}
    if point.fit.first_stage_doubts or any(map(math.isnan, pvalues.values())):
        return "the first stage cannot be judged"
    strong = [name for name, pvalue in pvalues.items() if pvalue < size]
    weak = [name for name in pvalues if name not in strong]
    claim = f"significant at {percent(size)}"

    def subject(names: list[str]) -> str:
        if len(names) > 1:
            return f"{listing(names[:-1])} and {names[-1]} are"
        return (
            f"{names[0]} is"
            if names[0] in view.session.spec.instrument_terms
            else "the instruments are jointly"
        )

    if view.choices.density == "sparsity":
        claim += " on sparsity weights, which mix all quantiles"
    elif view.choices.width:
        claim += " in a widened window"
    if not strong:
        return f"{subject(weak)} not {claim}".replace("jointly not", "not jointly")
    return f"{subject(strong)} {claim}" + (f"; {subject(weak)} not" if weak else "")


def _effect(view: View, point: Point) -> str:
    value, margin = point.effect.value, point.fit.estimates.reach(view.level) * point.effect.error
    if math.isnan(value):
        return f"The effect of {view.endog} has no estimate here."
    if point.fit.doubts:
        return f"The effect of {view.endog} is put at {number(value)}, but that is doubtful."
    bounds = f"{number(value - margin)} to {number(value + margin)}"
    return (
        f"The effect of {view.endog} is {number(value)} ({percent(view.level)} interval {bounds})."
    )


def headline(view: View, point: Point) -> str:
    """The sentence and its warnings, as HTML."""
    text = f"<b>{escaped(sentence(view, point))}</b>"
    if point.tau != view.tau:
        text = f"<i>Nearest fit, while tau = {view.tau:g} is fitted:</i> {text}"
    return text + "".join(
        f'<div class="ivqr-warning ivqr-small">{escaped(each)}</div>' for each in doubts(point)
    )


def problem(message: str) -> str:
    return f'<div role="alert" class="ivqr-warning">{escaped(message)}</div>'


def details(view: View, point: Point) -> str:
    """IVQR beside 2SLS, and the remarks, as HTML."""
    session = view.session
    mean = session.means[view.choices.column]

    def row(name: Name, *readings: Reading) -> list[Entry]:
        cells = [
            (
                Number(each.value, name),
                Number(each.error, name, role="error"),
                Number(each.pvalue, role="pvalue"),
            )
            for each in readings
        ]
        return [name, *(cell for three in cells for cell in three)]

    rows = [
        row(Name(name, "First stage: {}"), each, mean.terms[name])
        for name, each in point.terms.items()
    ]
    rows.append(row(Name(view.endog, "Effect of {}"), point.effect, mean.effect))
    header: list[Entry] = [
        "",
        f"tau = {point.tau:g}",
        "Std. Err.",
        "P-value",
        "2SLS",
        "Std. Err.",
        "P-value",
    ]
    effective, nobs = point.stage.effective_nobs, point.fit.model.nobs
    lines = [f"The first stage is worth {effective:,.0f} of {nobs:,} rows."]
    if (found := session.sets.get((point.tau, view.level))) is not None:
        lines.insert(
            0, f"{percent(view.level)} weak-instrument-robust set for {view.endog}: {found}."
        )
    lines += map(without_code, point.remarks)
    if len(formula := session.model.formula or "") > _LONG_FORMULA:
        lines.append(f"Model: {formula}")
    return (
        f'{Table(rows, header).as_html()}<div class="ivqr-small">{escaped(" ".join(lines))}</div>'
    )
