"""2SLS beside IVQR, both stages, laid out like the paper's Table 3."""

from __future__ import annotations

import pandas as pd

from . import notes, stage_notes
from .process import IVQRProcess
from .record import Record
from .stage import default_stages, mean_stage
from .tables import Summarised, Summary, Table, number, percent, stars
from .tidy import mean_second_stage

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
        design, panels = self._design, {}
        for column, endog in enumerate(design.endog_names):
            terms = [*design.instruments.columns, *self._controls]
            frames = [stage.trusted_frame(column).loc[terms, _SHOWN] for stage in self._stages]
            panels[f"First stage: {endog}"] = pd.concat(frames, axis=1, keys=self._labels)
        frames = [
            each.loc[[*design.endog.columns, *self._controls], _SHOWN] for each in self._second
        ]
        stage = "Second stage" if self._stages else "Estimates"
        panels[stage] = pd.concat(frames, axis=1, keys=self._labels)
        frame = pd.concat(panels, names=["stage", "term"])
        return frame.rename_axis(columns=["model", "statistic"])

    @property
    def summary(self) -> Summary:
        """The table, with `as_text`, `as_html`, `as_latex` and `as_csv`."""
        design, rows = self._design, []
        for stage, panel in self.to_frame().groupby("stage", sort=False):
            rows.append([str(stage)])
            for (_, term), values in zip(panel.index, panel.to_numpy(), strict=True):
                cells = values.reshape(-1, 3)
                rows.append([term, *(number(value) + stars(p) for value, _, p in cells)])
                rows.append(["", *(f"({number(e)})" if e == e else "" for e in cells[:, 1])])
        rows += [[""], ["Observations", *[f"{design.problem.nobs:,}"] * len(self._labels)]]
        if self._stages:
            rows.append(
                ["Effective sample size", *(f"{s.effective_nobs:,.0f}" for s in self._stages)]
            )
        if self._stages and self._density == "sparsity":
            rows.append(
                [
                    "Crossing share",
                    "",
                    *(percent(s.crossing_share) for s in self._stages[1:]),
                ]
            )

        errors = "Robust" if self._clusters is None else "Clustered"
        lines = [f"{errors} standard errors in parentheses. *** p<0.01, ** p<0.05, * p<0.1."]
        if self.process[self.process.taus[0]].cov_type == "bootstrap":
            lines.append("The second-stage errors of the quantile columns are from the bootstrap.")
        if self._stages:
            lines += [
                f"First-stage weights: {self._density}.",
                *stage_notes.reading_guide(self._stages[1]),
            ]
        if hidden := design.problem.nexog - len(self._controls):
            lines.append(f"Controls estimated but not shown: {hidden}.")
        title = f"{self._labels[0]} and quantile estimates for {design.dependent.columns[0]}"
        found = [(fit.tau, fit.notes) for fit in self.process]
        found += [(stage.tau, stage_notes.first_stage_notes(stage)) for stage in self._stages[1:]]
        lines += notes.by_quantile(found, len(self.process))
        return Summary([Table(rows, ["", *self._labels], title)], lines)
