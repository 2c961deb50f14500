"""Fits side by side, with the rows and the notes that a paper's table needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from ..errors import percent
from .columns import Column
from .rows import HUGE_F, footnotes, remark_lines, robust_set_lines, set_ends
from .tables.cells import Entry, Marked, Name, Number
from .tables.summary import Summary, Table

_STATISTICS = ["estimate", "std_error", "pvalue"]
_NOTHING = pd.DataFrame(columns=_STATISTICS, dtype=float)
_SECOND_STAGE = Name("", "Second stage")


class PaperTable(NamedTuple):
    columns: Sequence[Column]
    shown: list[str]  # The coefficients, in order.

    def frame(self) -> pd.DataFrame:
        """Rows (stage, term), columns (model, statistic)."""
        keys = [column.estimator.replace(" ", "") for column in self.columns]
        panels = {
            title.phrase.format(title.name): pd.concat(frames, axis=1, keys=keys)
            for title, frames in self._panels()
        }
        frame = pd.concat(panels, names=["stage", "term"])
        return frame.rename_axis(columns=["model", "statistic"])

    def summary(self, labels: Mapping[str, str] | None = None) -> Summary:
        rows: list[list[Entry]] = []
        panels = list(self._panels())
        for title, frames in panels:
            rows += [[title]] * (len(panels) > 1)
            for name in frames[0].index:
                rows += _stacked(name, (title, name), frames)
        rows += [[""], *self._robust_rows(), *self._fact_rows()]

        doubts = [[note for note in column.notes if note.is_doubt] for column in self.columns]
        marks, notes = footnotes(doubts)
        estimators = [column.estimator for column in self.columns]
        header: list[Entry] = ["", *map(Marked, estimators, marks)]
        # A name that only repeats its estimator is left out.
        groups = [
            Name(""),
            *(Name(each.name * (each.name != each.estimator)) for each in self.columns),
        ]
        outcomes = {column.model.outcome for column in self.columns}
        table = Table(rows, header, is_centred=True)
        table.title = (
            Name(outcomes.pop(), "Estimates for {}") if len(outcomes) == 1 else "Estimates"
        )
        table.groups = groups if any(each.name for each in groups) else None
        return Summary([table], self._lines(), notes, starred=True, labels=labels)

    def _panels(self) -> Iterator[tuple[Name, list[pd.DataFrame]]]:
        """Each stage's title, and a frame of its terms for each column."""
        endogenous = {name for column in self.columns for name in column.model.endog}
        controls = [name for name in self.shown if name not in endogenous]
        for endog in dict.fromkeys(key for column in self.columns for key in column.first_stages):
            users = [column for column in self.columns if endog in column.first_stages]
            instruments = [name for column in users for name in column.model.instruments]
            terms = list(dict.fromkeys(instruments + controls))
            frames = [column.first_stages.get(endog, _NOTHING) for column in self.columns]
            yield (
                Name(endog, "First stage: {}"),
                [each.reindex(terms)[_STATISTICS] for each in frames],
            )
        frames = [column.estimates.reindex(self.shown)[_STATISTICS] for column in self.columns]
        yield _SECOND_STAGE if endogenous else Name("", "Estimates"), frames

    def _robust_rows(self) -> list[list[Entry]]:
        if not any(column.robust_set for column in self.columns):
            return []
        lower, upper = zip(
            *(
                set_ends(each.robust_set, (_SECOND_STAGE, *each.model.endog))
                for each in self.columns
            ),
            strict=True,
        )
        return [["Robust set, lower end", *lower], ["Robust set, upper end", *upper]]

    def _fact_rows(self) -> Iterator[list[Entry]]:
        """A row is left out where no column has anything to say in it."""
        columns = self.columns
        facts: dict[Entry, Callable[[Column], Entry]] = {"First-stage F": _strength}
        facts["First-stage rows"] = lambda c: f"{c.stage.effective_nobs:,.0f}" if c.stage else ""
        facts["Crossing share"] = _crossing_share
        if len({column.model.outcome for column in columns}) > 1:
            facts["Outcome"] = lambda column: Name(column.model.outcome)
        if any(column.controls for column in columns):
            facts["Controls"] = lambda column: _yes_or_no(bool(column.controls))
        for label in dict.fromkeys(label for column in columns for label in column.model.absorbed):
            facts[Name(label, "{} effects")] = _absorbs(label)
        facts["Observations"] = lambda column: f"{column.model.nobs:,}"
        if any(column.model.ncensored for column in columns):
            facts["Rows informing"] = lambda column: f"{column.informative:,}"
        facts["Clusters"] = lambda c: " and ".join(f"{each:,}" for each in c.model.cluster_counts)
        for title, fact in facts.items():
            if any(cells := [fact(column) for column in columns]):
                yield [title, *cells]

    def _lines(self) -> list[str]:
        columns = self.columns
        quantiles = [column for column in columns if column.is_quantile]
        kinds: dict[str, list[str]] = {}
        for column in columns:
            kinds.setdefault(column.cov_type, []).append(column.name or column.estimator)
        usual = max(kinds, key=lambda kind: len(kinds[kind]))
        others = [
            f"{kind} for {', '.join(dict.fromkeys(kinds[kind]))}" for kind in kinds if kind != usual
        ]
        lines = ["; ".join([f"{usual.capitalize()} standard errors in parentheses", *others]) + "."]
        if any(column.model.endog for column in quantiles):
            lines.append("A quantile's first-stage F is among the rows near it.")
        if densities := {column.stage.density for column in quantiles if column.stage}:
            lines.append(
                f"First stages have {' or '.join(sorted(densities))} weights, and are as "
                "informative as the stated number of rows."
            )
        lines += robust_set_lines(column.robust_set for column in columns)
        if len(quantiles) < len(columns) and any(column.model.ncensored for column in quantiles):
            lines.append("Least squares ignores the censoring.")
        titles = [column.title for column in quantiles]
        return lines + remark_lines(titles, [column.notes for column in quantiles])


def _stacked(name: str, term: object, frames: Sequence[pd.DataFrame]) -> list[list[Entry]]:
    """One term's estimates across the columns, over their errors in parentheses."""
    cells = [frame.loc[name] for frame in frames]
    estimates = [Number(each["estimate"], term, each["pvalue"]) for each in cells]
    errors = [Number(each["std_error"], term, role="error", in_parentheses=True) for each in cells]
    return [[Name(name), *estimates], ["", *errors]]


def _strength(column: Column) -> str:
    is_missing = math.isnan(column.strength) or column.strength > HUGE_F
    return "" if is_missing else f"{column.strength:,.{int(column.strength < 100)}f}"


def _crossing_share(column: Column) -> str:
    stage = column.stage
    return percent(stage.crossing_share) if stage and stage.density == "sparsity" else ""


def _absorbs(label: str) -> Callable[[Column], Entry]:
    return lambda column: _yes_or_no(label in column.model.absorbed)


def _yes_or_no(answer: bool) -> str:
    return "Yes" if answer else "No"
