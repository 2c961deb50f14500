"""The rows and the lines that several summaries share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..errors import listing
from .snapshot import ModelFacts
from .tables.cells import Entry, Name, Number


def stacked_rows(name: str, term: object, frames: Sequence[pd.DataFrame]) -> list[list[Entry]]:
    """One term's estimates across models, over their errors in parentheses."""
    cells = [frame.loc[name] for frame in frames]
    return [
        [Name(name), *(Number(each["estimate"], term, each["pvalue"]) for each in cells)],
        [
            "",
            *(
                Number(each["std_error"], term, is_error=True, in_parentheses=True)
                for each in cells
            ),
        ],
    ]


def wide_rows(frame: pd.DataFrame, group: object = None) -> list[list[Entry]]:
    """A row for each term: estimate, error, t, p-value, and the interval's ends."""
    rows: list[list[Entry]] = []
    for name, value, error, pvalue, lower, upper in frame.itertuples():
        term, ratio = (group, name), value / error if error > 0 else np.nan
        row: list[Entry] = [
            Name(name),
            Number(value, term, pvalue),
            Number(error, term, is_error=True),
        ]
        rows.append([*row, Number(ratio), Number(pvalue), Number(lower, term), Number(upper, term)])
    return rows


def absorbed_lines(model: ModelFacts) -> list[str]:
    sets = [f"{label} ({levels:,})" for label, levels in model.absorbed.items()]
    return [f"Absorbed effects: {listing(sets)}."] if sets else []


def notes_by_quantile(found: Iterable[tuple[float, Iterable[str]]], count: int) -> list[str]:
    """Each note once, with those of the `count` quantiles that it applies to."""
    places: dict[str, set[float]] = {}
    for tau, notes in found:
        for note in notes:
            places.setdefault(note, set()).add(tau)
    lines = []
    for note, taus in places.items():
        where = ", ".join(f"{tau:g}" for tau in sorted(taus))
        lines.append(f"Note: {note}" if len(taus) == count else f"Note (tau = {where}): {note}")
    return lines
