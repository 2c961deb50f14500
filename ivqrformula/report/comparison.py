"""Least squares beside the quantiles, both stages, laid out like the paper's Table 3."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from ..wording import percent
from .rows import absorbed_lines, notes_by_quantile, stacked_rows
from .snapshot import Snapshot, StageSnapshot
from .tables.cells import Entry, Name
from .tables.summary import Summary, Table

_SHOWN = ["estimate", "std_error", "pvalue"]


class Comparison(NamedTuple):
    mean: Snapshot
    quantiles: Sequence[Snapshot]
    controls: list[str]  # Those to show.

    def frame(self) -> pd.DataFrame:
        panels = {
            title.phrase.format(title.name): pd.concat(
                [each.loc[terms, _SHOWN] for each in frames], axis=1, keys=self._labels
            )
            for title, terms, frames in self._panels()
        }
        frame = pd.concat(panels, names=["stage", "term"])
        return frame.rename_axis(columns=["model", "statistic"])

    def summary(self) -> Summary:
        model, stages = self.mean.model, self._stages
        rows: list[list[Entry]] = []
        for title, terms, frames in self._panels():
            rows.append([title])
            for name in terms:
                rows += stacked_rows(name, (title, name), frames)
        rows += [[""], ["Observations", *[f"{model.nobs:,}"] * len(self._labels)]]
        if model.ncensored:
            counts = [f"{fit.informative:,}" for fit in (self.mean, *self.quantiles)]
            rows.append(["Rows informing the fit", *counts])
        if stages:
            sizes = [f"{each.effective_nobs:,.0f}" for each in stages]
            rows.append(["Effective sample size", *sizes])
        if stages and stages[1].density == "sparsity":
            shares = [percent(each.crossing_share) for each in stages[1:]]
            rows.append(["Crossing share", "", *shares])
        title = Name(model.outcome, f"{self.mean.estimator} and quantile estimates for {{}}")
        header: list[Entry] = ["", *(label.replace("=", " = ") for label in self._labels)]
        return Summary([Table(rows, header, title)], self._lines(), starred=True)

    @property
    def _labels(self) -> list[str]:
        return [self.mean.estimator, *(f"tau={fit.tau:g}" for fit in self.quantiles)]

    @property
    def _stages(self) -> list[StageSnapshot]:
        return [fit.first_stage for fit in (self.mean, *self.quantiles) if fit.first_stage]

    def _lines(self) -> list[str]:
        model, stages = self.mean.model, self._stages[1:]
        lines = [f"{self.mean.cov_type.capitalize()} standard errors in parentheses."]
        if self.quantiles[0].cov_type == "bootstrap":
            lines.append("The second-stage errors of the quantile columns are from the bootstrap.")
        if stages:
            lines.append(f"First-stage weights: {stages[0].density}.")
            lines += dict.fromkeys(
                note for each in stages for note in each.notes if not note.is_doubt
            )
        lines += absorbed_lines(model)
        if model.ncensored:
            lines.append(f"{self.mean.estimator} ignores the censoring.")
        if hidden := len(set(model.controls) - set(self.controls)):
            lines.append(f"Controls estimated but not shown: {hidden}.")
        found = [(fit.tau, list(fit.notes)) for fit in self.quantiles]
        found += [(fit.tau, fit.first_stage_doubts) for fit in self.quantiles]
        return lines + notes_by_quantile(found, len(self.quantiles))

    def _panels(self) -> Iterator[tuple[Name, list[str], list[pd.DataFrame]]]:
        """Each stage's title, its terms, and a frame for each model."""
        model = self.mean.model
        for endog in model.endog:
            frames = [stage.equations[endog].frame() for stage in self._stages]
            yield Name(endog, "First stage: {}"), model.instruments + self.controls, frames
        frames = [fit.estimates.frame() for fit in (self.mean, *self.quantiles)]
        title = Name("", "Second stage" if model.endog else "Estimates")
        yield title, model.endog + self.controls, frames
