"""The layout of a table for a paper: coefficients, intervals, facts about each fit, and notes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import percent
from ..notes import Note
from ..tables import names
from ..tables.cells import ABSENT, Entry, Marked, Name, Number, Text
from ..tables.summary import Summary, Table
from .state import FitState, StageState, prepare_summaries
from .summaries import (
    HUGE_F,
    IGNORES_CENSORING,
    Place,
    capitalised,
    footnotes,
    kind_lines,
    named_places,
    remark_lines,
    robust_set_lines,
    set_ends,
)

_STATISTICS = ["estimate", "std_error", "pvalue"]
_SECOND_STAGE, _ESTIMATES = Name("", "Second stage"), Name("", "Estimates")
_LEAST_SQUARES = "Least squares"
Row = list[Entry]


class Column(NamedTuple):
    name: str  # The user's.
    fit: FitState
    density: str | None  # The weights of its first stage, if that is shown.
    terms: list[str]  # The coefficients to show by default.

    @property
    def stage(self) -> StageState | None:
        return self.fit.stage(self.density) if self.density else None

    @property
    def heading(self) -> str:
        return f"tau = {self.fit.tau:g}" if self.fit.is_quantile else self.fit.estimator

    @property
    def group(self) -> str:
        """The name over the heading, unless it would only repeat the heading."""
        return "" if self.name == self.heading else self.name

    @property
    def notes(self) -> list[Note]:
        fit, stage = self.fit, self.stage
        own = stage.notes if stage and fit.is_quantile else fit.warnings_about_f
        return [*fit.notes_beside(stage), *own]


class Panel(NamedTuple):
    title: str
    columns: Sequence[Column]
    own_rows: Mapping[str, Row] = {}


def paper_table(
    panels: Sequence[Panel], shown: list[str], labels: Mapping[str, str] | None = None
) -> Summary:
    """`shown` lists the coefficients, in order. Facts that all panels share stand at the foot."""
    columns, count = [each for panel in panels for each in panel.columns], len(panels[0].columns)
    prepare_summaries([each.fit for each in columns])
    marks, warnings = footnotes([[note for note in c.notes if note.is_doubt] for c in columns])
    by_heading = zip(*(panel.columns for panel in panels), strict=True)
    headings = [_shared_heading(each) for each in by_heading]
    strength, facts = _strength_rows(columns), _own_rows(panels) + _fact_rows(panels, headings)
    shared = [row for row in facts if row[1:] == row[1 : count + 1] * len(panels)]

    rows: list[Row] = []
    for number, panel in enumerate(panels):
        own = slice(1 + number * count, 1 + (number + 1) * count)
        if panel.title or len(panels) > 1:
            rows.append([Text(panel.title, is_panel_title=True)])
        rows += _coefficient_rows(panel, shown)
        lower = _interval_rows(panel, shown, labels or {})
        lower += [[row[0], *row[own]] for row in strength if any(row[own])]
        lower += [[row[0], *row[own]] for row in facts if row not in shared and any(row[own])]
        if len(panels) > 1 and any(letters := ["", *marks][own]):
            lower.append(["Warnings", *(Marked("", each) for each in letters)])
        rows += [[""], *lower] if len(panels) == 1 else lower
    if shared:
        rows += [[""]] if len(panels) > 1 else []
        rows += [row[: count + 1] for row in shared]

    header = map(Marked, headings, marks if len(panels) == 1 else [""] * count)
    layout = Table(rows, ["", *header], is_centred=True)
    outcomes = {each.fit.model.outcome for each in columns}
    layout.title = Name(outcomes.pop(), "Estimates for {}") if len(outcomes) == 1 else "Estimates"
    if any(groups := [each.group for each in panels[0].columns]):
        layout.groups = [Name(name) for name in ["", *groups]]
    lines = _lines(panels) + _base_lines(columns, shown)
    return Summary([layout], lines, warnings, starred=True, labels=labels)


def _shared_heading(columns: Sequence[Column]) -> str:
    """Where panels have different estimators of the mean, a row names those."""
    headings = {each.heading for each in columns}
    return headings.pop() if len(headings) == 1 else _LEAST_SQUARES


def stage_frames(
    columns: Sequence[Column], shown: list[str]
) -> Iterator[tuple[Name, list[pd.DataFrame]]]:
    """Each stage's title, and a frame of its terms for each column."""
    endogenous = {name for each in columns for name in each.fit.model.instrumented}
    controls = [name for name in shown if name not in endogenous]
    stages = [each.stage for each in columns]
    for endog in dict.fromkeys(name for stage in stages if stage for name in stage.equations):
        users = [stage if stage and endog in stage.equations else None for stage in stages]
        instruments = [name for stage in users if stage for name in stage.model.instruments]
        terms = list(dict.fromkeys(instruments + controls))
        nothing = pd.DataFrame(columns=_STATISTICS, dtype=float)
        frames = [stage.equations[endog].frame() if stage else nothing for stage in users]
        yield Name(endog, "First stage: {}"), [each.reindex(terms)[_STATISTICS] for each in frames]
    frames = [each.fit.estimates.frame().reindex(shown)[_STATISTICS] for each in columns]
    yield _SECOND_STAGE if endogenous else _ESTIMATES, frames


def _coefficient_rows(panel: Panel, shown: list[str]) -> list[Row]:
    """Each term's estimates across the columns, over their standard errors in parentheses."""
    known = {name for each in panel.columns for name in each.fit.coefficients.names}
    stages = list(stage_frames(panel.columns, [name for name in shown if name in known]))
    rows: list[Row] = []
    for title, frames in stages:
        rows += [[title]] * (len(stages) > 1)
        for name, cells in zip(frames[0].index, np.stack(frames, axis=1).tolist(), strict=True):
            term = (panel.title, title, Name(name))
            estimates = [Number(value, term, pvalue) for value, _, pvalue in cells]
            errors = [Number(each[1], term, role="error", in_parentheses=True) for each in cells]
            rows += [[Name(name), *estimates], ["", *errors]]
    return rows


def _interval_rows(panel: Panel, shown: list[str], labels: Mapping[str, str]) -> list[Row]:
    """The rows name their regressor, unless the panel shows one that all its intervals are for."""
    fits = [each.fit for each in panel.columns]
    endog = list(dict.fromkeys(fit.model.endog[0] for fit in fits if fit.summary_set))
    is_clear = len({names.meaning(name, labels) for name in endog}) == 1 and endog[0] in shown
    rows: list[Row] = []
    for name in endog[:1] if is_clear else endog:
        sets = [fit.summary_set if is_clear or fit.model.endog == [name] else None for fit in fits]
        ends = [set_ends(each, (panel.title, _SECOND_STAGE, Name(name))) for each in sets]
        for side, entries in zip(("lower", "upper"), zip(*ends, strict=True), strict=True):
            named = Name(name, f"Weak-IV 95% CI for {{}}, {side}")
            rows.append([f"Weak-IV 95% CI, {side}" if is_clear else named, *entries])
    return rows


def _strength_rows(columns: Sequence[Column]) -> list[Row]:
    stages = [each.stage for each in columns]
    sizes = [stage.effective_nobs if stage else np.nan for stage in stages]
    crossings = [
        percent(stage.crossing_share) if stage and stage.density == "sparsity" else ""
        for stage in stages
    ]
    return [
        ["First-stage F", *(_f_cell((each.stage or each.fit).f_statistic) for each in columns)],
        ["First-stage eff. obs.", *(f"{size:,.0f}" if size >= 0 else "" for size in sizes)],
        ["Crossing share", *crossings],
    ]


def _f_cell(strength: float) -> Entry:
    if np.isnan(strength) or strength > HUGE_F:
        return ""
    return f"{strength:,.1f}" if strength < 100 else f"{strength:,.0f}"


def _own_rows(panels: Sequence[Panel]) -> list[Row]:
    return [
        [Text(name), *(entry for panel in panels for entry in panel.own_rows[name])]
        for name in panels[0].own_rows
    ]


def _fact_rows(panels: Sequence[Panel], headings: Sequence[str]) -> list[Row]:
    """A row has a cell for each column of each panel. It is left out if it would tell nothing."""
    fits = [each.fit for panel in panels for each in panel.columns]
    quantiles = [fit for fit in fits if fit.is_quantile]
    endog = {name for fit in fits for name in fit.model.endog}

    def row(title: Entry, cell: Callable[[FitState], Entry], is_shown: object) -> list[Row]:
        return [[title, *map(cell, fits)]] if is_shown else []

    def where_differing(
        title: str, cell: Callable[[FitState], Entry], among: Sequence[FitState]
    ) -> list[Row]:
        return row(title, cell, len(set(map(cell, among))) > 1)

    def has_controls(fit: FitState) -> bool:
        """OLS lists the other columns' endogenous regressors among its slopes."""
        return bool(set(fit.model.slopes) - endog or fit.model.partialled_out)

    def has_effects(fit: FitState, label: str) -> str:
        return _yes(label in fit.model.absorbed or label in _dummies(fit))

    # A panel's title names its outcome.
    has_outcomes = any(len({c.fit.model.outcome for c in each.columns}) > 1 for each in panels)
    rows = row("Outcome", lambda fit: Name(fit.model.outcome), has_outcomes)
    has_estimators = _LEAST_SQUARES in headings or len(set(map(_estimator, quantiles))) > 1
    rows += row("Estimator", _estimator, has_estimators)
    rows += where_differing("Bias correction", _correction, quantiles)
    is_unconditional = any(fit.model.is_unconditional for fit in quantiles)
    rows += row("Quantile effects", lambda f: f.model.effect_kind * f.is_quantile, is_unconditional)
    weights = {fit.model.weights_name for fit in fits if fit.model.is_weighted} - {""}
    rows += where_differing("Sampling weights", lambda fit: _weights(fit, len(weights) > 1), fits)
    rows += row("Controls", lambda fit: _yes(has_controls(fit)), any(map(has_controls, fits)))
    for label in dict.fromkeys(label for fit in fits for label in fit.model.absorbed):
        rows.append([Name(label, "{} effects"), *(has_effects(fit, label) for fit in fits)])
    rows += row("Observations", lambda fit: f"{fit.model.nobs:,}", True)
    is_censored = any(fit.model.ncensored for fit in fits)
    rows += row("Observations used", lambda fit: f"{fit.informative:,}", is_censored)
    return rows + row("Clusters", lambda f: f.model.clusters, any(f.model.clusters for f in fits))


def _dummies(fit: FitState) -> dict[str, set[str]]:
    """The levels that have a dummy, for each categorical regressor."""
    found: dict[str, set[str]] = {}
    for variable, level in filter(None, map(names.dummy_of, fit.model.controls + fit.model.endog)):
        found.setdefault(variable, set()).add(level)
    return found


def _base_lines(columns: Sequence[Column], shown: list[str]) -> list[str]:
    """A subsample that lacks the base category measures its dummies from another."""
    dummies = [_dummies(each.fit) for each in columns]
    variables = dict.fromkeys(variable for variable, _ in filter(None, map(names.dummy_of, shown)))
    return [
        f"The columns have different categories of {variable}, so their base categories may differ."
        for variable in variables
        if len({frozenset(each[variable]) for each in dummies if variable in each}) > 1
    ]


def _yes(condition: bool) -> str:
    return "Yes" if condition else ABSENT


def _estimator(fit: FitState) -> str:
    """Such as "Smoothed IVQR". Other rows give the quantile, the kind and the correction."""
    return re.sub(r"Unconditional |\(.*", "", fit.estimator)


def _correction(fit: FitState) -> str:
    return ("Split-panel" if fit.is_bias_corrected else "None") * fit.is_quantile


def _weights(fit: FitState, by_name: bool) -> Entry:
    name = fit.model.weights_name
    return Name(name) if by_name and name else _yes(fit.model.is_weighted)


def _places(panels: Sequence[Panel]) -> list[Place]:
    """How the notes refer to each column. Columns with the same heading get their numbers."""
    places: list[Place] = []
    for panel in panels:
        own = [(each.group, each.heading) for each in panel.columns]
        if len(set(own)) < len(own):
            own = [("", f"column {at + 1}") for at in range(len(own))]
        places += [(panel.title, *each) for each in own]
    return places


def _lines(panels: Sequence[Panel]) -> list[str]:
    """The sentences under the table."""
    columns, places = [each for panel in panels for each in panel.columns], _places(panels)
    (usual, _), *others = Counter(each.fit.cov_name for each in columns).most_common()
    kinds = [f"{capitalised(usual)} standard errors in parentheses"]
    for kind, _ in others:
        where = [at for at, each in zip(places, columns, strict=True) if each.fit.cov_name == kind]
        kinds.append(f"{kind} for {named_places(where, places)}")
    lines = ["; ".join(kinds) + "."]
    if all(each.fit.model.is_weighted for each in columns):
        lines.append("Estimates use sampling weights.")

    quantiles = [each for each in columns if each.fit.is_quantile]
    models, stages = [each.fit.model for each in quantiles], [each.stage for each in quantiles]
    if any(each.fit.cov_type == "unadjusted" and each.fit.model.endog for each in quantiles):
        lines.append("First stages and weak-IV-robust intervals allow for heteroskedasticity.")
    lines += kind_lines(models)
    densities = {stage.density for stage in stages if stage}
    if any(model.endog for model in models) and "sparsity" not in densities:
        lines.append(
            "A quantile's first-stage F statistic uses observations whose residuals lie near the "
            "tau-th quantile."
        )
    if densities:
        lines.append(
            f"The quantile first stages use {' or '.join(sorted(densities))} weights; eff. obs. "
            "is the effective number of observations under those weights."
        )
    lines += robust_set_lines(each.fit.summary_set for each in columns)
    if any(each.fit.model.ncensored for each in columns) and len(quantiles) < len(columns):
        lines.append(IGNORES_CENSORING)
    # Other packages' results have no notes, so least squares is not counted beside quantiles.
    pairs = zip(places, columns, strict=True)
    return lines + remark_lines({at: c.notes for at, c in pairs if c.fit.is_quantile or not models})
