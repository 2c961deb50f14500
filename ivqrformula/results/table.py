"""Fits side by side, as a table for a paper.

`table` and `IVQRComparison` turn results into columns, and `paper_table` lays those out: the
stages' coefficients, the weak-IV-robust intervals, the facts about each fit, and the notes.
The `tables` package then prints that layout as text, HTML, LaTeX or CSV.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from linearmodels.iv.results import OLSResults

from .. import options
from ..errors import OptionError, percent, suggestion
from ..notes import Note
from ..options import Names
from ..tables.cells import Entry, Marked, Name, Number, checked_labels
from ..tables.summary import Summarised, Summary, Table
from .coefficients import CoefficientResults, state_of
from .fit import IVQRResults
from .other_packages import other_state
from .process import IVQRProcess, process_state
from .state import FitState, ProcessState, StageState
from .summaries import (
    HUGE_F,
    capitalised,
    footnotes,
    kind_lines,
    remark_lines,
    robust_set_lines,
    set_ends,
    with_warnings,
)

Result = IVQRResults | IVQRProcess | OLSResults
Column = tuple[str, FitState, StageState | None]  # The user's name, a fit, and its stage if shown.
_STATISTICS = ["estimate", "std_error", "pvalue"]
_SECOND_STAGE = Name("", "Second stage")


@options.known_keywords
def table(
    results: Mapping[Any, Result] | Sequence[Result] | Result,
    *,
    keep: Names | None = None,
    drop: Names | None = None,
    labels: Mapping[str, str] | None = None,
    first_stage: bool = False,
) -> Summary:
    """A table for a paper, with a column for each fit. A fit with a warning gets a footnote.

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

    fits = [fit for _, fit, _ in columns]
    endog = [name for fit in fits for name in fit.model.endog]
    controls = [name for fit in fits for name in fit.model.slopes]
    constants = [fit.model.constant for fit in fits if fit.model.constant]
    shown = list(dict.fromkeys(endog + controls + constants))
    known = list(
        dict.fromkeys([*shown, *(name for fit in fits for name in fit.coefficients.names)])
    )
    if keep is not None:
        shown = _matching(keep, known, "keep")
    if drop is not None:
        dropped = set(_matching(drop, known, "drop"))
        shown = [name for name in shown if name not in dropped]
    return paper_table(columns, shown, checked_labels(labels))


class IVQRComparison(Summarised):
    """A column for 2SLS and one for each quantile. `ivqrformula.table` makes other such tables.

    Attributes
    ----------
    process : IVQRProcess
        The fits behind the table.
    """

    def __init__(
        self, model: object, state: ProcessState, controls: list[str], density: str
    ) -> None:
        self.process = IVQRProcess(model, state)
        self._state, self._density = state, density
        self._shown = state.fits[0].model.endog + controls
        if state.fits[0].model.endog:
            state.stages(density)

    def to_frame(self) -> pd.DataFrame:
        """The table's numbers: rows (stage, term), columns (model, statistic)."""
        columns = self._columns()
        keys = [_heading(fit).replace(" ", "") for _, fit, _ in columns]
        panels = {
            title.phrase.format(title.name): pd.concat(frames, axis=1, keys=keys)
            for title, frames in _panels(columns, self._shown)
        }
        frame = pd.concat(panels, names=["stage", "term"]).rename_axis(
            columns=["model", "statistic"]
        )
        self._state.each(lambda fit: fit.notes, "Checks")
        return with_warnings(frame, self._state.fits, [stage for _, _, stage in columns[1:]])

    @property
    def summary(self) -> Summary:
        """The table, with `as_text`, `as_html`, `as_latex` and `as_csv`."""
        self._state.each(lambda fit: (fit.notes, fit.summary_set), "Weak-IV-robust intervals")
        return paper_table(self._columns(), self._shown)

    def _columns(self) -> list[Column]:
        quantiles = [_column("", fit, self._density) for fit in self._state.fits]
        return [_column("", self._state.least_squares, "window"), *quantiles]


def _column(name: str, fit: FitState, density: str | None) -> Column:
    return name, fit, fit.stage(density) if density and fit.model.instrumented else None


def _columns(name: str, result: object, first_stage: bool) -> list[Column]:
    density = "window" if first_stage else None
    if isinstance(result, IVQRProcess):
        state = process_state(result)
        state.each(lambda fit: (fit.notes, fit.summary_set), "Weak-IV-robust intervals")
        return [_column(name, fit, density) for fit in state.fits]
    if isinstance(result, CoefficientResults):
        return [_column(name, state_of(result), density)]
    if (found := other_state(result)) is not None:
        return [_column(name, found, density)]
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


def paper_table(
    columns: Sequence[Column], shown: list[str], labels: Mapping[str, str] | None = None
) -> Summary:
    """The layout. `shown` lists the coefficients, in order."""
    rows: list[list[Entry]] = []
    panels = list(_panels(columns, shown))
    for title, frames in panels:
        rows += [[title]] * (len(panels) > 1)
        for name in frames[0].index:
            rows += _stacked(name, (title, name), frames)
    rows += [[""], *_interval_rows(columns), *_fact_rows(columns)]

    notes = [_notes(fit, stage) for _, fit, stage in columns]
    marks, warnings = footnotes([[note for note in each if note.is_doubt] for each in notes])
    headings = [_heading(fit) for _, fit, _ in columns]
    layout = Table(rows, ["", *map(Marked, headings, marks)], is_centred=True)
    outcomes = {fit.model.outcome for _, fit, _ in columns}
    layout.title = Name(outcomes.pop(), "Estimates for {}") if len(outcomes) == 1 else "Estimates"
    # A name that only repeats its column's heading is left out.
    names = [name * (name != _heading(fit)) for name, fit, _ in columns]
    layout.groups = [Name(name) for name in ["", *names]] if any(names) else None
    return Summary([layout], _lines(columns), warnings, starred=True, labels=labels)


def _heading(fit: FitState) -> str:
    return f"tau = {fit.tau:g}" if fit.is_quantile else fit.estimator


def _notes(fit: FitState, stage: StageState | None) -> list[Note]:
    own = stage.notes if stage and fit.is_quantile else fit.warnings_about_f
    return [*fit.notes_beside(stage), *own]


def _panels(
    columns: Sequence[Column], shown: list[str]
) -> Iterator[tuple[Name, list[pd.DataFrame]]]:
    """Each stage's title, and a frame of its terms for each column."""
    endogenous = {name for _, fit, _ in columns for name in fit.model.endog}
    controls = [name for name in shown if name not in endogenous]
    stages = [stage for _, _, stage in columns]
    for endog in dict.fromkeys(name for stage in stages if stage for name in stage.equations):
        users = [stage if stage and endog in stage.equations else None for stage in stages]
        instruments = [name for stage in users if stage for name in stage.model.instruments]
        terms = list(dict.fromkeys(instruments + controls))
        nothing = pd.DataFrame(columns=_STATISTICS, dtype=float)
        frames = [stage.equations[endog].frame() if stage else nothing for stage in users]
        yield Name(endog, "First stage: {}"), [each.reindex(terms)[_STATISTICS] for each in frames]
    frames = [fit.estimates.frame().reindex(shown)[_STATISTICS] for _, fit, _ in columns]
    yield _SECOND_STAGE if endogenous else Name("", "Estimates"), frames


def _stacked(name: str, term: object, frames: Sequence[pd.DataFrame]) -> list[list[Entry]]:
    """One term's estimates across the columns, over their standard errors in parentheses."""
    cells = [frame.loc[name] for frame in frames]
    estimates = [Number(each["estimate"], term, each["pvalue"]) for each in cells]
    errors = [Number(each["std_error"], term, role="error", in_parentheses=True) for each in cells]
    return [[Name(name), *estimates], ["", *errors]]


def _interval_rows(columns: Sequence[Column]) -> list[list[Entry]]:
    fits = [fit for _, fit, _ in columns]
    if not any(fit.summary_set for fit in fits):
        return []
    ends = [set_ends(fit.summary_set, (_SECOND_STAGE, *fit.model.endog)) for fit in fits]
    lower, upper = zip(*ends, strict=True)
    return [["Weak-IV 95% CI, lower", *lower], ["Weak-IV 95% CI, upper", *upper]]


def _fact_rows(columns: Sequence[Column]) -> list[list[Entry]]:
    """A row is left out where no column has anything to say in it."""
    models, stages = [fit.model for _, fit, _ in columns], [stage for _, _, stage in columns]
    facts: dict[Entry, Sequence[Entry]] = {
        "First-stage F": [_f_cell((stage or fit).f_statistic) for _, fit, stage in columns],
        "First-stage eff. obs.": [
            f"{stage.effective_nobs:,.0f}" if stage and stage.effective_nobs >= 0 else ""
            for stage in stages
        ],
        "Crossing share": [
            percent(stage.crossing_share) if stage and stage.density == "sparsity" else ""
            for stage in stages
        ],
    }
    if len({model.outcome for model in models}) > 1:
        facts["Outcome"] = [Name(model.outcome) for model in models]
    if any(model.is_unconditional for model in models):
        kinds = [fit.model.effect_kind * fit.is_quantile for _, fit, _ in columns]
        facts["Quantile effects"] = kinds
    has_controls = [bool(model.slopes or model.partialled_out) for model in models]
    if any(has_controls):
        facts["Controls"] = ["Yes" if each else "No" for each in has_controls]
    for label in dict.fromkeys(label for model in models for label in model.absorbed):
        facts[Name(label, "{} effects")] = ["Yes" if label in m.absorbed else "No" for m in models]
    facts["Observations"] = [f"{model.nobs:,}" for model in models]
    if any(model.ncensored for model in models):
        facts["Observations used"] = [f"{fit.informative:,}" for _, fit, _ in columns]
    facts["Clusters"] = [model.clusters for model in models]
    return [[title, *cells] for title, cells in facts.items() if any(cells)]


def _f_cell(strength: float) -> str:
    if np.isnan(strength) or strength > HUGE_F:
        return ""
    return f"{strength:,.1f}" if strength < 100 else f"{strength:,.0f}"


def _lines(columns: Sequence[Column]) -> list[str]:
    """The sentences under the table."""
    kinds: dict[str, list[str]] = {}
    for name, fit, _ in columns:
        kinds.setdefault(fit.cov_name, []).append(name or _heading(fit))
    usual = max(kinds, key=lambda kind: len(kinds[kind]))
    others = [
        f"{kind} for {', '.join(dict.fromkeys(kinds[kind]))}" for kind in kinds if kind != usual
    ]
    lines = ["; ".join([f"{capitalised(usual)} standard errors in parentheses", *others]) + "."]
    quantiles = [(name, fit, stage) for name, fit, stage in columns if fit.is_quantile]
    if any(fit.cov_type == "unadjusted" and fit.model.endog for _, fit, _ in quantiles):
        lines.append("First stages and weak-IV-robust intervals allow for heteroskedasticity.")
    lines += kind_lines(fit.model for _, fit, _ in quantiles)
    is_sparsity = any(stage and stage.density == "sparsity" for _, _, stage in quantiles)
    if any(fit.model.endog for _, fit, _ in quantiles) and not is_sparsity:
        lines.append(
            "The first-stage F statistic uses observations whose residuals lie near the tau-th "
            "quantile."
        )
    if densities := {stage.density for _, _, stage in quantiles if stage}:
        lines.append(
            f"The quantile first stages use {' or '.join(sorted(densities))} weights; eff. obs. "
            "is the effective number of observations under those weights."
        )
    lines += robust_set_lines(fit.summary_set for _, fit, _ in columns)
    if len(quantiles) < len(columns) and any(fit.model.ncensored for _, fit, _ in quantiles):
        lines.append("Least squares ignores the censoring.")
    titles = [f"{name}, {_heading(fit)}" if name else _heading(fit) for name, fit, _ in quantiles]
    return lines + remark_lines(titles, [_notes(fit, stage) for _, fit, stage in quantiles])
