"""2SLS beside IVQR, both stages."""

from __future__ import annotations

from functools import cached_property

import pandas as pd

from ..inference.first_stage import FirstStage, mean_stage
from ..report.comparison import Comparison
from ..report.snapshot import StageSnapshot
from ..report.tables.summary import Summarised, Summary
from .process import IVQRProcess
from .record import Record, default_stages
from .snapshots import fit_snapshot, mean_snapshot, stage_snapshot


class IVQRComparison(Summarised):
    """A column for 2SLS and one for each quantile.

    Attributes
    ----------
    process : IVQRProcess
        The fits behind the table.
    """

    def __init__(
        self, model: object, records: list[Record], controls: list[str], density: str
    ) -> None:
        self.process = IVQRProcess(model, records)
        self._records = records
        self._controls = controls
        self._stages = list[FirstStage]()
        problem, sampling = records[0].spec.problem, records[0].plan.sampling
        if problem.nendog:
            self._stages = [mean_stage(problem, sampling), *default_stages(records, density)]

    def to_frame(self) -> pd.DataFrame:
        """The table's numbers: rows (stage, term), columns (model, statistic)."""
        return self._table.frame()

    @property
    def summary(self) -> Summary:
        """The table, with `as_text`, `as_html`, `as_latex` and `as_csv`."""
        return self._table.summary()

    @cached_property
    def _table(self) -> Comparison:
        first = self._records[0]
        stages: list[StageSnapshot | None] = [None] * (1 + len(self._records))
        with first.threads():
            stages[: len(self._stages)] = [
                stage_snapshot(first.spec, each) for each in self._stages
            ]
        mean = mean_snapshot(first.spec, first.plan.sampling, stages[0])
        return Comparison(mean, list(map(fit_snapshot, self._records, stages[1:])), self._controls)
