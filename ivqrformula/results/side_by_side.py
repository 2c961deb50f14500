"""`table`: any fits side by side."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from linearmodels.iv.results import OLSResults

from .. import options
from ..errors import OptionError, suggestion
from ..options import Names
from ..report.columns import Column, column_of
from ..report.paper_table import PaperTable
from ..report.sources import summary_snapshot
from ..report.tables.cells import checked_labels
from ..report.tables.summary import Summary
from .fit import IVQRResults, source_of
from .least_squares_column import least_squares_column
from .process import IVQRProcess, process_source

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
