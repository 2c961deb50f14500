"""The rows and the lines that several summaries share."""

from __future__ import annotations

import math
import string
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..errors import listing
from ..notes import Note
from .confidence_set import ConfidenceSet
from .snapshot import ModelFacts
from .tables.cells import Entry, Name, Number
from .tables.summary import without_code

HUGE_F = 1e9  # As where a regressor is its own instrument.


def wide_rows(frame: pd.DataFrame, group: object = None) -> list[list[Entry]]:
    """A row for each term: estimate, error, t, p-value, and the interval's ends."""
    rows: list[list[Entry]] = []
    for name, value, error, pvalue, lower, upper in frame.itertuples():
        term, ratio = (group, name), value / error if error > 0 else np.nan
        row: list[Entry] = [
            Name(name),
            Number(value, term, pvalue),
            Number(error, term, role="error"),
        ]
        row += [Number(ratio, role="ratio"), Number(pvalue, role="pvalue")]
        rows.append([*row, Number(lower, term, role="end"), Number(upper, term, role="end")])
    return rows


def set_ends(found: ConfidenceSet | None, term: object) -> list[Entry]:
    """The lower and the upper end of a robust set's hull."""
    if found is not None and found.is_empty:
        return ["empty", "empty"]
    ends = (math.nan, math.nan) if found is None else found.hull
    return [Number(end, term, role="end") for end in ends]


def robust_set_lines(sets: Iterable[ConfidenceSet | None]) -> list[str]:
    tests = " or ".join(sorted({each.statistic for each in sets if each is not None}))
    line = (
        f"The robust set is the hull of a 95% set that allows for weak instruments ({tests} test)."
    )
    return [line] if tests else []


def absorbed_lines(model: ModelFacts) -> list[str]:
    sets = [f"{label} ({levels:,})" for label, levels in model.absorbed.items()]
    return [f"Absorbed effects: {listing(sets)}."] if sets else []


def footnotes(doubts: Sequence[Iterable[Note]]) -> tuple[list[str], list[str]]:
    """The letters that mark each fit, and a short footnote for each letter."""
    letters: dict[str, str] = {}
    marks = []
    for notes in doubts:
        found = {
            letters.setdefault(each.brief, string.ascii_letters[len(letters)]) for each in notes
        }
        marks.append("".join(sorted(found)))
    return marks, [f"[{letter}] {without_code(brief)}" for brief, letter in letters.items()]


def remark_lines(names: Sequence[str], notes: Sequence[Iterable[Note]]) -> list[str]:
    """Each note that is no doubt, once, with the fits that it applies to unless that is all."""
    places: dict[str, list[str]] = {}
    for name, found in zip(names, notes, strict=True):
        for brief in dict.fromkeys(note.brief for note in found if not note.is_doubt):
            places.setdefault(without_code(brief), []).append(name)
    return [
        brief if len(where) == len(names) else f"{listing(dict.fromkeys(where), 20)}: {brief}"
        for brief, where in places.items()
    ]
