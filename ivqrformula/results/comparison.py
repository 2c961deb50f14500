"""2SLS beside IVQR, both stages."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from ..report.columns import column_of
from ..report.frames import with_doubts
from ..report.paper_table import PaperTable
from ..report.snapshot import Snapshot
from ..report.sources import summary_snapshot, with_first_stage
from ..report.tables.summary import Summarised, Summary
from .process import IVQRProcess
from .process_record import ProcessRecord


class IVQRComparison(Summarised):
    """A column for 2SLS and one for each quantile. `ivqrformula.table` makes other such tables.

    Attributes
    ----------
    process : IVQRProcess
        The fits behind the table.
    """

    def __init__(
        self, model: object, record: ProcessRecord, controls: list[str], density: str
    ) -> None:
        self.process = IVQRProcess(model, record)
        self._record = record
        self._shown = record.spec.endog_names + controls
        self._density = density
        if record.spec.endog_names:
            record.stages(density)

    def to_frame(self) -> pd.DataFrame:
        """The table's numbers: rows (stage, term), columns (model, statistic)."""
        fits = self._record.each(lambda fit: with_first_stage(fit, self._density), "First stages")
        return with_doubts(self._table(fits).frame(), fits)

    @property
    def summary(self) -> Summary:
        """The table, with `as_text`, `as_html`, `as_latex` and `as_csv`."""
        fits = self._record.each(lambda fit: summary_snapshot(fit, self._density), "Robust sets")
        return self._table(fits).summary()

    def _table(self, fits: Sequence[Snapshot]) -> PaperTable:
        return PaperTable([column_of(fit) for fit in (self._record.mean, *fits)], self._shown)
