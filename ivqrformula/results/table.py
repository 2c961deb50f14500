"""Fits side by side, as a table for a paper.

`table` and `IVQRComparison` turn results into columns, and `layout.py` arranges those. The `tables`
package then prints that layout in each format.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .. import options
from ..errors import OptionError, listing, suggestion
from ..options import Names
from ..tables.cells import Entry, Number, Text
from ..tables.names import checked_labels, meaning
from ..tables.summary import Summarised, Summary
from .coefficients import CoefficientResults, state_of
from .layout import Column, Panel, paper_table, stage_frames
from .other_packages import other_state
from .process import IVQRProcess, process_state
from .state import FitState, ProcessState
from .summaries import with_warnings

Results: TypeAlias = Any  # A result, or a list or a dict of results.


@options.known_keywords
def table(
    results: Results = None,
    *,
    panels: Mapping[Any, Results] | None = None,
    rows: Mapping[Any, Any] | None = None,
    keep: Names | None = None,
    drop: Names | None = None,
    labels: Mapping[str, str] | None = None,
    first_stage: bool = False,
) -> Summary:
    """A table for a paper, with a column for each fit. A fit with a warning gets a footnote.

    Parameters
    ----------
    results : dict or list
        Fits, processes, comparisons and `least_squares` results; linearmodels' IV results; and
        statsmodels' OLS and WLS results. A dict's keys head the columns.
    panels : dict, optional
        In place of `results`: the results of each stacked panel, by its title. The panels share
        their columns, so they need the same quantiles in the same order.
    rows : dict, optional
        Rows of your own, such as ``{"Mean of outcome": [6.3, 6.1]}``. Give a value for each
        column, one value for all, or a dict by the columns' names or quantiles. With panels, a dict
        is by the panels' titles.
    keep, drop : str or sequence of str, optional
        Which coefficients to show, in that order, and which to leave out. Each is a name, or else a
        regular expression that is searched for in the names.
    labels : mapping, optional
        What to print for each name. Variables of different models with one label share a row.
    first_stage : bool
        Show the first stages' coefficients too.

    Returns
    -------
    Summary
        With `save`, `as_text`, `as_html`, `as_latex`, `as_markdown` and `as_csv`.
    """
    if panels is not None and (
        results is not None or not isinstance(panels, Mapping) or not panels
    ):
        raise OptionError(
            "Give panels alone, as a dict such as panels={'Reading': columns, 'Maths': others}."
        )
    with_stage = options.flag(first_stage, "first_stage")
    given = {"": results} if panels is None else panels
    columns = {title: _columns("", each, with_stage) for title, each in given.items()}
    _check_shared(columns)
    own, everything = _own_rows(rows, columns), [c for each in columns.values() for c in each]
    labels = _with_one_intercept(everything, checked_labels(labels))
    shown = _shown_terms(everything, keep, drop, labels)
    stacked = [Panel(str(title), columns[title], own[title]) for title in columns]
    return paper_table(stacked, shown, labels)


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
        keys = [column.heading.replace(" ", "") for column in columns]
        stages = {
            title.phrase.format(title.name): pd.concat(frames, axis=1, keys=keys)
            for title, frames in stage_frames(columns, self._shown)
        }
        frame = pd.concat(stages, names=["stage", "term"]).rename_axis(
            columns=["model", "statistic"]
        )
        self._state.each(lambda fit: fit.notes, "Checks")
        return with_warnings(frame, self._state.fits, [column.stage for column in columns[1:]])

    @property
    def summary(self) -> Summary:
        """The table, which prints in any format."""
        return paper_table([Panel("", self._columns())], self._shown)

    def _columns(self, name: str = "", with_stage: bool = True) -> list[Column]:
        columns = [_column(name, self._state.least_squares, with_stage)]
        columns += [_column(name, fit, with_stage, self._density) for fit in self._state.fits]
        return [column._replace(terms=self._shown) for column in columns]


def _column(name: str, fit: FitState, with_stage: bool, density: str = "window") -> Column:
    model = fit.model
    return Column(
        name,
        fit,
        density if with_stage and model.instrumented else None,
        model.endog + model.controls,
    )


def _columns(name: str, result: Results, with_stage: bool) -> list[Column]:
    if isinstance(result, Mapping) and result:
        named = [(f"{name}, {key}" if name else str(key), each) for key, each in result.items()]
        return [column for key, each in named for column in _columns(key, each, with_stage)]
    if isinstance(result, list | tuple) and result:
        return [column for each in result for column in _columns(name, each, with_stage)]
    if isinstance(result, IVQRComparison):
        return result._columns(name, with_stage)  # noqa: SLF001
    if isinstance(result, IVQRProcess):
        return [_column(name, fit, with_stage) for fit in process_state(result).fits]
    fit = state_of(result) if isinstance(result, CoefficientResults) else other_state(result)
    if fit is not None:
        return [_column(name, fit, with_stage)]
    if result is None or isinstance(result, Mapping | list | tuple):
        raise OptionError(
            "Give the results as a list or a dict, such as {'2SLS': iv, 'IVQR': res}."
        )
    hint = " Call its fit() first." if hasattr(result, "fit") else ""
    hint = " Pass the result itself, not its summary." if isinstance(result, Summary) else hint
    kind = type(getattr(result, "model", result)).__name__
    raise OptionError(
        "A table takes fits, processes, comparisons, linearmodels' IV results and statsmodels' "
        f"OLS results, not {kind}.{hint}"
    )


def _check_shared(panels: Mapping[Any, list[Column]]) -> None:
    """Panels may differ in their estimators, but not in their quantiles or their columns' names."""

    def keys(columns: list[Column]) -> list[tuple[str, str]]:
        return [(each.group, each.heading * each.fit.is_quantile) for each in columns]

    def described(title: Any) -> str:
        names = (", ".join(filter(None, [each.group, each.heading])) for each in panels[title])
        return f"{title!r} has {'; '.join(names)}."

    first, *others = panels
    for title in others:
        if keys(panels[title]) != keys(panels[first]):
            raise OptionError(
                "Panels share their columns, so each needs the same quantiles, in the same order "
                f"and under the same names. {described(first)} {described(title)}"
            )


def _with_one_intercept(columns: Sequence[Column], labels: Mapping[str, str]) -> Mapping[str, str]:
    """statsmodels' `const` gets the label of our `Intercept`, so that the two share a row."""
    models = [each.fit.model for each in columns]
    is_slope = any("const" in model.slopes + model.endog for model in models)
    if is_slope or not {"const", "Intercept"} <= {model.constant for model in models}:
        return labels
    label = labels.get("Intercept", labels.get("const", "Intercept"))
    return {**labels, "const": label, "Intercept": label}


def _shown_terms(
    columns: Sequence[Column], keep: Names | None, drop: Names | None, labels: Mapping[str, str]
) -> list[str]:
    """By default the endogenous regressors come first, and the intercept last."""
    models = [column.fit.model for column in columns]
    endog = {name for model in models for name in model.endog}
    constants = {model.constant for model in models}
    shown = list(dict.fromkeys(name for column in columns for name in column.terms))
    shown.sort(key=lambda name: (name not in endog, name in constants))
    others = (name for column in columns for name in column.fit.coefficients.names)
    known = list(dict.fromkeys([*shown, *others]))
    if keep is not None:
        shown = _matching(keep, known, "keep", labels)
    dropped = set() if drop is None else set(_matching(drop, known, "drop", labels))
    return [name for name in shown if name not in dropped]


def _matching(patterns: Any, known: list[str], what: str, labels: Mapping[str, str]) -> list[str]:
    """The names that the patterns select, each with the others that share its row."""
    spellings: dict[object, list[str]] = {}
    for name in known:
        spellings.setdefault(meaning(name, labels), []).append(name)
    found: list[str] = []
    for pattern in (
        [patterns] if isinstance(patterns, str) or not np.iterable(patterns) else patterns
    ):
        matches = spellings.get(meaning(str(pattern), labels))
        try:
            matches = matches or [name for name in known if re.search(pattern, name)]
        except (re.error, TypeError):
            matches = []
        if not matches:
            raise OptionError(
                f"{what} has {pattern!r}, which matches no coefficient. "
                f"{suggestion(pattern, known)}"
            )
        found += [each for name in matches for each in spellings[meaning(name, labels)]]
    return list(dict.fromkeys(found))


# --------------------------------------------------------------------------------------------------
# Rows of the user's own.


def _own_rows(
    rows: Mapping[Any, Any] | None, panels: Mapping[Any, list[Column]]
) -> dict[Any, dict[str, list[Entry]]]:
    """For each panel, the entries of each row."""
    if not isinstance(rows, Mapping | None):
        raise OptionError("rows must be a dict, such as {'Mean of outcome': [6.3, 6.1]}.")
    found: dict[Any, dict[str, list[Entry]]] = {title: {} for title in panels}
    for name, given in (rows or {}).items():
        given = _by_label(given)
        is_by_panel = isinstance(given, Mapping) and any(panels)
        by_panel = given if is_by_panel else dict.fromkeys(panels, given)
        if not set(by_panel) <= set(panels):
            raise OptionError(
                f"The keys of the row {name!r} must be the panels' titles: "
                f"{listing(map(repr, panels))}. Or give a list with a value for each column."
            )
        for title, columns in panels.items():
            values = _for_each_column(by_panel.get(title), columns, name)
            found[title][str(name)] = [_entry(value, name) for value in values]
    return found


def _by_label(given: Any) -> Any:
    """A Series is read by its index, unless that only counts positions."""
    is_labelled = isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
    return given.to_dict() if is_labelled else given


def _for_each_column(given: Any, columns: Sequence[Column], name: object) -> list[Any]:
    if isinstance(given, str) or not np.iterable(given):
        return [given] * len(columns)
    if isinstance(
        given := _by_label(given), Mapping
    ):  # By the columns' names, or by their quantiles.
        for keys in ([each.name for each in columns], [each.fit.tau for each in columns]):
            if set(given) <= set(keys):
                return [given.get(key) for key in keys]
        raise OptionError(
            f"The row {name!r} is labelled {listing(given)}, which are neither the columns' names "
            "nor their quantiles. Give a list with a value for each column."
        )
    if len(values := list(given)) != len(columns):
        raise OptionError(
            f"The row {name!r} has length {len(values)}, but the table has {len(columns)} columns: "
            f"{listing(each.heading for each in columns)}. Give a value for each column, with None "
            "for a blank, or a single value for all."
        )
    return values


def _entry(value: Any, name: object) -> Entry:
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}"
    if isinstance(value, numbers.Real):
        return Number(float(value), ("own row", name))
    if np.iterable(value) and not isinstance(value, str):
        raise OptionError(
            f"Each value of the row {name!r} must be a number or text, not {value!r}."
        )
    return "" if pd.isna(value) else Text(str(value))
