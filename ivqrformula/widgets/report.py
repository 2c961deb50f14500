"""The explorer's words and numbers for the current tau, as HTML."""

from __future__ import annotations

import pandas as pd

from ..errors import listing
from ..results.confidence_set import ConfidenceSet
from ..results.stage_notes import first_stage_notes, reading_guide
from ..tables.cells import Entry, Name, Number, percent
from ..tables.html import escaped
from ..tables.summary import Summary, Table
from .canvas import MOST_INSTRUMENTS
from .session import Session, Snapshot

STYLE = """<style>
.ivqr-explorer .widget-html-content {line-height: 1.4}
.ivqr-explorer table {border-collapse: collapse; font-variant-numeric: tabular-nums}
.ivqr-explorer td, .ivqr-explorer th {padding: 1px 12px; white-space: nowrap}
.ivqr-explorer thead {border-bottom: 1px solid #999}
.ivqr-explorer p {max-width: none !important}
</style>"""


def sentence(now: Snapshot) -> str:
    """Which instruments are significant, in one plain sentence."""
    size = 1 - now.choices.level
    pvalues = pd.Series({name: row["pvalue"].item() for name, row in now.instruments.items()})
    strong, weak = list(pvalues.index[pvalues < size]), list(pvalues.index[~(pvalues < size)])

    def subject(names: list[str]) -> str:
        if len(names) == 1:
            return f"{names[0]} is"
        if len(names) > 4:
            return f"{listing(names, 4)} are"
        return f"{listing(names[:-1])} and {names[-1]} are"

    start, claim = f"At tau = {now.fit.tau:g},", f"significant at {percent(size)}"
    if not strong:
        return f"{start} {subject(weak)} not {claim}."
    return f"{start} {subject(strong)} {claim}" + (f"; {subject(weak)} not." if weak else ".")


def headline(now: Snapshot) -> str:
    return f'<b style="font-size:115%">{escaped(sentence(now))}</b>'


def problem(message: str) -> str:
    style = "border-left:4px solid #D55E00;padding:2px 8px"
    return f'<div role="alert" style="{style}">{escaped(message)}</div>'


def table(session: Session, now: Snapshot) -> str:
    """IVQR beside 2SLS, then the notes."""
    fit, stage, endog = now.fit, now.stage, now.choices.endog

    def cells(estimate: float, error: float, pvalue: float) -> list[Entry]:
        return [Number(estimate), Number(error), Number(pvalue)]

    rows: list[list[Entry]] = [[Name(name, "First stage: {}")] for name in now.instruments]
    for row, name in zip(rows, now.instruments, strict=True):
        for each in (stage, session.mean_stage):
            row += cells(*each.trusted_frame(session.design.endog_names.index(endog)).loc[name][:3])
    effect = cells(fit.params[endog], fit.std_errors[endog], fit.pvalues[endog])
    rows.append([f"Effect of {endog}", *effect, *cells(*session.mean_effects.loc[endog][:3])])
    sizes = [f"{each.effective_nobs:,.0f}" for each in (stage, session.mean_stage)]
    rows.append(["Effective sample size", sizes[0], "", "", sizes[1], "", ""])
    header: list[Entry] = [
        "",
        f"tau = {fit.tau:g}",
        "Std. Err.",
        "P-value",
        "2SLS",
        "Std. Err.",
        "P-value",
    ]

    lines = []
    if now.robust is not None:
        found = ConfidenceSet(now.robust.intervals, now.choices.level)
        lines.append(f"{percent(found.level)} weak-instrument-robust set for {endog}: {found}.")
    if len(now.instruments) > MOST_INSTRUMENTS:
        lines.append(f"The plot shows the first {MOST_INSTRUMENTS} instruments.")
    lines += reading_guide(stage)
    lines += [f"Note: {note}" for note in (*fit.notes, *first_stage_notes(stage))]
    return Summary([Table(rows, header)], lines).as_html()
