"""Fits side by side, as a table for a paper."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from linearmodels.iv.results import OLSResults

from .. import options
from ..errors import OptionError, percent, suggestion
from ..formula.specification import constant_column
from ..notes import Note
from ..options import Names
from ..tables.cells import Entry, Marked, Name, Number, checked_labels
from ..tables.summary import Summarised, Summary, Table
from .estimates import ConfidenceSet, ModelFacts, Snapshot, StageSnapshot
from .fit import IVQRResults, source_of
from .process import IVQRProcess, process_source
from .process_record import ProcessRecord
from .sources import summary_snapshot, with_first_stage
from .summaries import HUGE_F, footnotes, remark_lines, robust_set_lines, set_ends, with_doubts

# --------------------------------------------------------------------------------------------------
# One column of a table for a paper: a fit of ours, or one of linearmodels'.


class Column(NamedTuple):
    name: str  # The user's.
    estimator: str  # "2SLS", or "tau = 0.5".
    model: ModelFacts
    cov_type: str
    informative: int
    strength: float
    estimates: pd.DataFrame  # With estimate, std_error and pvalue.
    first_stages: Mapping[str, pd.DataFrame]  # The same, for each endogenous regressor.
    is_quantile: bool = False
    notes: Sequence[Note] = ()
    stage: StageSnapshot | None = None
    robust_set: ConfidenceSet | None = None

    @property
    def title(self) -> str:
        return f"{self.name}, {self.estimator}" if self.name else self.estimator

    @property
    def controls(self) -> list[str]:
        return [name for name in self.model.controls if name != self.model.constant]


def column_of(fit: Snapshot, name: str = "") -> Column:
    is_quantile, stage = not np.isnan(fit.tau), fit.first_stage
    return Column(
        name=name,
        estimator=f"tau = {fit.tau:g}" if is_quantile else fit.estimator,
        model=fit.model,
        cov_type=fit.cov_type,
        informative=fit.informative,
        strength=fit.strength,
        estimates=fit.estimates.frame(),
        first_stages={key: each.frame() for key, each in stage.equations.items()} if stage else {},
        is_quantile=is_quantile,
        notes=[*fit.notes, *(stage.notes if stage and is_quantile else ())],
        stage=stage,
        robust_set=fit.robust_set,
    )


# --------------------------------------------------------------------------------------------------
# Fits side by side, with the rows and the notes that a paper's table needs.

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


# --------------------------------------------------------------------------------------------------
# One of linearmodels' results as a column of a table, with its own errors and p-values.


def least_squares_column(result: Any, name: str, first_stage: bool) -> Column:
    model = result.model
    endog, instruments = list(map(str, model.endog.cols)), list(map(str, model.instruments.cols))
    labels = np.reshape(result.cov_config.get("clusters", []), (result.nobs, -1))
    constant = constant_column(model.exog.pandas)
    facts = ModelFacts(
        formula=model.formula,
        outcome=str(model.dependent.cols[0]),
        controls=list(map(str, model.exog.cols)),
        constant=None if constant is None else str(constant),
        endog=endog,
        instruments=instruments,
        terms={},
        absorbed={},
        nobs=result.nobs,
        df_model=result.df_model,
        is_weighted=False,
        cluster_counts=tuple(len(np.unique(each)) for each in labels.T),
        ncensored=0,
    )
    stages = result.first_stage.individual if endog and first_stage else {}
    return Column(
        name=name,
        estimator=str(result.method).removeprefix("IV-"),
        model=facts,
        cov_type=result.cov_type,
        informative=result.nobs,
        strength=_first_stage_f(result) if len(endog) == 1 else np.nan,
        estimates=_frame(result),
        first_stages={str(key): _frame(each) for key, each in stages.items()},
    )


def _first_stage_f(result: Any) -> float:
    """linearmodels divides its statistic by the number of instruments only if it calls it an F."""
    stat, reference = result.first_stage.diagnostics.iloc[0][["f.stat", "f.dist"]]
    return float(stat if reference.startswith("F") else stat / len(result.model.instruments.cols))


def _frame(result: Any) -> pd.DataFrame:
    columns = {"estimate": result.params, "std_error": result.std_errors, "pvalue": result.pvalues}
    return pd.DataFrame(columns).rename(index=str)


# --------------------------------------------------------------------------------------------------
# 2SLS beside IVQR, both stages.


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


# --------------------------------------------------------------------------------------------------
# `table`: any fits side by side.

Result = IVQRResults | IVQRProcess | OLSResults


@options.known_keywords
def table(
    results: Mapping[Any, Result] | Sequence[Result] | Result,
    *,
    keep: Names | None = None,
    drop: Names | None = None,
    labels: Mapping[str, str] | None = None,
    first_stage: bool = False,
) -> Summary:
    """A table for a paper, with a column for each fit. Doubtful fits get a footnote.

    Parameters
    ----------
    results : dict or list
        Fits, processes and linearmodels' IV results. A dict's keys head the columns.
    keep, drop : str or sequence of str, optional
        Which coefficients to show, in that order, and which to leave out. Each is a name, or else a
        regular expression that is searched for in the names.
    labels : mapping, optional
        What to print for each name.
    first_stage : bool
        Show the first stages' coefficients too.

    Returns
    -------
    Summary
        With `as_text`, `as_html`, `as_latex` and `as_csv`.
    """
    if isinstance(results, IVQRProcess | OLSResults):
        results = [results]
    if not (isinstance(results, Mapping | list | tuple) and results):
        raise OptionError(
            "Give the results as a list or a dict, such as {'2SLS': iv, 'IVQR': res}."
        )
    named = results.items() if isinstance(results, Mapping) else [("", each) for each in results]
    with_stage = options.flag(first_stage, "first_stage")
    columns = [each for name, result in named for each in _columns(str(name), result, with_stage)]

    endog = [name for column in columns for name in column.model.endog]
    controls = [name for column in columns for name in column.controls]
    constants = [column.model.constant for column in columns if column.model.constant]
    shown = list(dict.fromkeys(endog + controls + constants))
    known = list(
        dict.fromkeys([*shown, *(name for each in columns for name in each.estimates.index)])
    )
    if keep is not None:
        shown = _matching(keep, known, "keep")
    if drop is not None:
        dropped = set(_matching(drop, known, "drop"))
        shown = [name for name in shown if name not in dropped]
    return PaperTable(columns, shown).summary(checked_labels(labels))


def _columns(name: str, result: object, first_stage: bool) -> list[Column]:
    density = "window" if first_stage else None
    if isinstance(result, IVQRProcess):
        fits = process_source(result).each(
            lambda fit: summary_snapshot(fit, density), "Robust sets"
        )
        return [column_of(fit, name) for fit in fits]
    if isinstance(result, IVQRResults):
        return [column_of(summary_snapshot(source_of(result), density), name)]
    if isinstance(result, OLSResults):
        return [least_squares_column(result, name, first_stage)]
    hint = " Call its fit() first." if hasattr(result, "fit") else ""
    raise OptionError(
        "A table takes fits, processes and linearmodels' IV results, not "
        f"{type(result).__name__}.{hint}"
    )


def _matching(patterns: Any, known: list[str], what: str) -> list[str]:
    found: list[str] = []
    for pattern in patterns if isinstance(patterns, list | tuple) else [patterns]:
        try:
            matches = [name for name in known if re.search(pattern, name)]
        except (re.error, TypeError):
            matches = []
        if pattern not in known and not matches:
            raise OptionError(
                f"{what} has {pattern!r}, which matches no coefficient. "
                f"{suggestion(pattern, known)}"
            )
        found += [pattern] if pattern in known else matches
    return list(dict.fromkeys(found))
