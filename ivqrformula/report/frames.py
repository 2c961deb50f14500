"""Results as data frames, with their doubts."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import EstimationError
from ..formula.nonlinear import read_functions
from ..formula.restrictions import Combinations
from ..notes import Note
from .confidence_set import ConfidenceSet
from .snapshot import Snapshot
from .tables.html import escaped


class DoubtfulFrame(pd.DataFrame):
    """An ordinary frame that prints the doubts in `attrs["notes"]` under itself."""

    @property
    def _constructor(self) -> type[DoubtfulFrame]:
        return DoubtfulFrame

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("notes", ())])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        notes = [f"<p>{escaped(note)}</p>" for note in self.attrs.get("notes", ())]
        return table and "\n".join([table, *notes])


def with_doubts(frame: pd.DataFrame, fits: Sequence[Snapshot]) -> pd.DataFrame:
    """Its columns stay as they are, so it remains a frame of numbers."""
    places: dict[str, dict[str, Any]] = {}
    for fit in fits:
        for note in fit.doubts:
            places.setdefault(note.brief, {})[f"{fit.tau:g}"] = None
    notes = [f"Doubtful at tau = {', '.join(taus)}: {brief}" for brief, taus in places.items()]
    return with_notes(frame, notes)


def with_notes(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    if notes:
        frame = DoubtfulFrame(frame)
        frame.attrs["notes"] = notes
    return frame


def interval_frame(sets: Sequence[ConfidenceSet | None], index: pd.Index) -> pd.DataFrame:
    """The lowest and the highest value of each set, above whatever the sets assume."""
    ends = [(np.nan, np.nan) if each is None else each.hull for each in sets]
    assumed = dict.fromkeys(each.assumption for each in sets if each and each.assumption)
    return with_notes(pd.DataFrame(ends, index, ["lower", "upper"]), list(assumed))


def transformed(fit: Snapshot, expressions: Combinations, level: float) -> pd.DataFrame:
    """The frame of `lincom`, for functions of the coefficients."""
    functions = read_functions(expressions, fit.coefficients.names)
    with np.errstate(all="ignore"):
        frame = fit.coefficients.transformed(functions).frame(level)
    for function, (value, error) in zip(functions, frame.to_numpy()[:, :2], strict=True):
        has_inputs = np.isfinite(fit.estimates.errors[function.places]).all()
        if has_inputs and not np.isfinite(value + error):
            place = "some bootstrap draws" if np.isfinite(value) else "the estimates"
            raise EstimationError(
                f"{function.label!r} is not defined at {place}, for tau = {fit.tau:g}. Check for "
                "a division by zero, or the log or root of a negative number."
            )
    return frame


def tidy_frame(fit: Snapshot, level: float) -> pd.DataFrame:
    """A row for each stage and term, with the codes of the notes that cast doubt on it."""
    stages = {}
    for endog, equation in fit.first_stage.equations.items() if fit.first_stage else ():
        frame = equation.frame(level).assign(notes=_codes(fit.first_stage_doubts))
        stages[f"First stage: {endog}"] = frame
    title = "Second stage" if fit.model.endog else "Estimates"
    stages[title] = fit.estimates.frame(level).assign(notes=_codes(fit.doubts))
    return pd.concat(stages, names=["stage", "term"])


def _codes(notes: Iterable[Note]) -> str:
    return " ".join(dict.fromkeys(note.code for note in notes))
