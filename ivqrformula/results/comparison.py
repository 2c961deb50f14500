"""2SLS beside IVQR, both stages, laid out like the paper's Table 3."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from ..tables.cells import Entry, Name, percent
from ..tables.summary import Summarised, Summary, Table
from . import notes, stage_notes
from .fit_summary import absorbed_lines
from .process import IVQRProcess
from .record import Record
from .stage import default_stages, mean_stage
from .tidy import mean_second_stage, stacked_rows

_SHOWN = ["estimate", "std_error", "pvalue"]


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
        self.process = process = IVQRProcess(model, records)
        self._controls, self._density = controls, density
        self._design, self._clusters = design, clusters = records[0].design, records[0].clusters
        self._labels = ["2SLS" if design.problem.nendog else "OLS"]
        self._labels += [f"tau={tau:g}" for tau in process.taus]
        self._stages = []
        if design.problem.nendog:
            self._stages = [mean_stage(design, clusters), *default_stages(records, density)]
        self._second = [mean_second_stage(design, clusters), *(each.frame() for each in records)]

    def to_frame(self) -> pd.DataFrame:
        """The table's numbers: rows (stage, term), columns (model, statistic)."""
        panels = {
            title.phrase.format(title.name): pd.concat(
                [each.loc[terms, _SHOWN] for each in frames], axis=1, keys=self._labels
            )
            for title, terms, frames in self._panels()
        }
        frame = pd.concat(panels, names=["stage", "term"])
        return frame.rename_axis(columns=["model", "statistic"])

    @property
    def summary(self) -> Summary:
        """The table, with `as_text`, `as_html`, `as_latex` and `as_csv`."""
        design, stages, count = self._design, self._stages, len(self._labels)
        rows: list[list[Entry]] = []
        for title, terms, frames in self._panels():
            rows += [
                [title],
                *(row for name in terms for row in stacked_rows(name, (title, name), frames)),
            ]
        rows += [[""], ["Observations", *[f"{design.problem.nobs:,}"] * count]]
        lines = [
            f"{'Robust' if self._clusters is None else 'Clustered'} standard errors in parentheses."
        ]
        if self.process[self.process.taus[0]].cov_type == "bootstrap":
            lines.append("The second-stage errors of the quantile columns are from the bootstrap.")
        if stages:
            rows.append(
                ["Effective sample size", *(f"{each.effective_nobs:,.0f}" for each in stages)]
            )
            lines += [
                f"First-stage weights: {self._density}.",
                *stage_notes.reading_guide(stages[1]),
            ]
        if stages and self._density == "sparsity":
            rows.append(
                ["Crossing share", "", *(percent(each.crossing_share) for each in stages[1:])]
            )
        lines += absorbed_lines(design)
        if hidden := len(set(design.exog) - set(self._controls)):
            lines.append(f"Controls estimated but not shown: {hidden}.")
        found = [(fit.tau, fit.notes) for fit in self.process]
        found += [(stage.tau, stage_notes.first_stage_notes(stage)) for stage in stages[1:]]
        title = Name(design.outcome_name, f"{self._labels[0]} and quantile estimates for {{}}")
        header: list[Entry] = ["", *(label.replace("=", " = ") for label in self._labels)]
        return Summary(
            [Table(rows, header, title)], lines + notes.by_quantile(found, count - 1), starred=True
        )

    def _panels(self) -> Iterator[tuple[Name, list[str], list[pd.DataFrame]]]:
        """Each stage's title, its terms, and a tidy frame for each model."""
        design = self._design
        for column, endog in enumerate(design.endog_names):
            frames = [stage.trusted_frame(column) for stage in self._stages]
            yield (
                Name(endog, "First stage: {}"),
                [*design.instrument_names, *self._controls],
                frames,
            )
        title = Name("", "Second stage" if self._stages else "Estimates")
        yield title, [*design.endog_names, *self._controls], self._second
