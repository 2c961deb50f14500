"""The explorer's two tables for one quantile."""

from __future__ import annotations

from ..report.tables.cells import Entry, Name, Number
from ..report.tables.summary import Table
from .point import Point
from .view import View

_MOST_MEANS = 6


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
    return Table(rows, ["Who is at this quantile", "mean here", "in sample"])
