"""What the explorer shows of one quantile, read from its snapshot."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..diagnostics.note import Note
from ..report.rows import absorbed_lines
from ..report.snapshot import Estimates, Snapshot, StageSnapshot
from ..report.tables.cells import Number, Style, spelled
from ..sampling.laws import TestStatistic


class Reading(NamedTuple):
    """A coefficient; or for several columns their joint test, which has no error."""

    value: float
    error: float
    pvalue: float
    test: TestStatistic | None = None

    def numbers(self, term: object) -> list[Number]:
        """Its cells in a table. Those of one `term` share their decimals."""
        value = Number(self.value, term)
        if self.test and math.isnan(self.value):
            value = Number(self.statistic(), role="ratio")
        return [value, Number(self.error, term, role="error"), Number(self.pvalue, role="pvalue")]

    def statistic(self, level: float | None = None) -> float:
        """The test's statistic over its degrees of freedom; or at a `level`, its critical value."""
        if self.test is None or math.isnan(self.test.value):
            return math.nan
        return (self.test.at_critical_value(level) if level else self.test).per_restriction

    def spell(self, mean: Reading, *values: float) -> list[str]:
        """Values with the decimals that a table gives this reading beside its 2SLS `mean`."""
        ends = [Number(value, "term", role="end") for value in values]
        cells, _ = spelled([ends, self.numbers("term") + mean.numbers("term")], Style())
        return [cell.data.replace("inf", "∞") for cell in cells]


class Point(NamedTuple):
    """Both stages of one endogenous regressor."""

    fit: Snapshot
    stage: StageSnapshot
    effect: Reading
    terms: dict[str, Reading]

    @property
    def tau(self) -> float:
        return self.fit.tau

    @property
    def stage_estimates(self) -> Estimates:
        return next(iter(self.stage.equations.values())).estimates

    @property
    def doubts(self) -> list[Note]:
        return list(dict.fromkeys(self.fit.first_stage_doubts + self.fit.doubts))

    @property
    def remarks(self) -> list[str]:
        """What was done for the user, and how to read the first stage."""
        notes: list[Note] = [*self.fit.notes, *self.stage.notes]
        return absorbed_lines(self.fit.model) + [note for note in notes if not note.is_doubt]


def read_point(fit: Snapshot, endog: str, columns: dict[str, list[str]]) -> Point:
    """`columns` are those of each term of the instruments."""
    assert fit.first_stage is not None
    equation = fit.first_stage.equations[endog]
    stage, terms = equation.estimates, {}
    for term, names in columns.items():
        value, error, test = math.nan, math.nan, equation.wald_test(names)
        if len(names) == 1:
            at = list(stage.names).index(names[0])
            value, error = stage.values[at], stage.errors[at]
        terms[term] = Reading(value, error, test.pvalue, test)
    return Point(fit, fit.first_stage, Reading(*fit.estimates.frame().loc[endog].iloc[:3]), terms)
