"""What the explorer shows of one quantile, read from its snapshot."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..diagnostics.note import Note
from ..report.rows import absorbed_lines
from ..report.snapshot import Estimates, Snapshot, StageSnapshot


class Reading(NamedTuple):
    """A coefficient; or for several columns their joint test, which has no error."""

    value: float
    error: float
    pvalue: float
    test: float = np.nan  # The test statistic per restriction.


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
    def remarks(self) -> list[str]:
        """What was done for the user, and how to read the first stage."""
        notes: list[Note] = [*self.fit.notes, *self.stage.notes]
        return absorbed_lines(self.fit.model) + [note for note in notes if not note.is_doubt]


def read_point(fit: Snapshot, columns: dict[str, list[str]]) -> Point:
    """`columns` are those of each term that the snapshot's one first stage has tested."""
    assert fit.first_stage is not None
    ((endog, equation),) = fit.first_stage.equations.items()
    frame, terms = equation.estimates.frame(), {}
    for term, test in equation.tests.items():
        value, error = np.nan, np.nan
        if len(columns[term]) == 1:
            value, error = frame.loc[columns[term][0]].iloc[:2]
        terms[term] = Reading(value, error, test.pvalue, test.per_restriction)
    return Point(fit, fit.first_stage, Reading(*fit.estimates.frame().loc[endog].iloc[:3]), terms)
