"""Build the columns of a model from arrays or frames, named and expanded as IV2SLS does.

`labelled_frames` turns each input into a frame and checks that the inputs line up. `fit_blocks`
then drops incomplete observations and expands categories into dummies. `new_regressors` repeats
both steps for a prediction.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError, listing
from .data import (
    UserFrame,
    as_pandas,
    carries_index,
    clean,
    counted,
    precision,
    refuse_infinite,
    refuse_numbers_as_text,
    refuse_oversized,
)
from .effects import group_sizes, groups_of_dummies
from .encode import Blocks
from .evaluate import Categories
from .lint import Caution, missing_value_codes, near_twins, unintended_dummies


class ArrayColumns(NamedTuple):
    """The columns that new data must have for a prediction."""

    inputs: dict[str, list[str]]  # The columns given for each role.
    levels: dict[str, list[Any]]  # The categories of each categorical column.


def labelled_frames(inputs: dict[str, Any]) -> tuple[dict[str, pd.DataFrame], UserFrame]:
    """Return each input that is not None as a frame, and an empty frame with their common index."""
    frames, index, source = {}, None, ""
    for role, given in inputs.items():
        if given is None:
            continue
        given = getattr(given, "pandas", given) if hasattr(given, "cols") else given
        frames[role] = frame = _as_frame(as_pandas(given), role)
        first = next(iter(frames))
        if len(frame) != len(frames[first]):
            raise DataError(
                f"{role} has {counted(len(frame))} but {first} has {len(frames[first]):,}. Give "
                "all inputs the same length."
            )
        if carries_index(given):
            if index is not None and not frame.index.equals(index):
                raise DataError(
                    f"The index of {role} differs from the index of {source}. Align the two "
                    "inputs, or pass arrays if the observations are in the same order."
                )
            index, source = frame.index, role
    if not frames:
        raise DataError("No data were given. Pass arrays or data frames.")
    shared = frames[source or first].index
    return frames, UserFrame(pd.DataFrame(index=shared), has_index=index is not None)


def _as_frame(given: Any, role: str) -> pd.DataFrame:
    """Convert an input to a frame. Unnamed columns are named after the role, as in exog.0."""
    if isinstance(given, pd.Series):
        given = given.to_frame(role if given.name is None else given.name)
    if not isinstance(given, pd.DataFrame):
        try:
            if np.ma.isMA(given):
                given = np.ma.filled(given.astype(float), np.nan)
            array = np.asarray(given)
        except ValueError:
            raise DataError(f"The rows of {role} differ in length. Pass a 2-D array.") from None
        if array.ndim not in (1, 2):
            raise DataError(
                f"{role} must be a 1-D or 2-D array or a data frame. For a formula, use "
                "IVQR.from_formula."
            )
        given = pd.DataFrame(array, copy=False)
    if isinstance(given.columns, pd.RangeIndex):
        width = given.shape[1]
        names = [role] if width == 1 else [f"{role}.{at}" for at in range(width)]
        given = given.set_axis(names, axis=1)
    return given.set_axis([str(name) for name in given.columns], axis=1)


def fit_blocks(frames: dict[str, pd.DataFrame], usable: np.ndarray) -> tuple[Blocks, ArrayColumns]:
    """Return the model's columns, and a description of the inputs for later predictions."""
    if "dependent" not in frames or frames["dependent"].shape[1] != 1:
        raise DataError("dependent must be a single column. Pass one outcome.")
    blocks, kept, levels = _float_blocks(frames, usable)
    empty = blocks["dependent"].iloc[:, :0]
    exog, endog, instruments = (blocks.get(r, empty) for r in ("exog", "endog", "instruments"))
    if both := [name for name in endog if name in exog]:
        raise DataError(
            f"A regressor cannot be in both exog and endog. Remove {listing(both)} from one of the "
            "two."
        )
    for name in [name for name in instruments if name in exog]:
        if not instruments.pop(name).equals(exog[name]):
            raise DataError(
                f"exog and instruments have different columns named {name!r}. Rename one of the "
                "two columns."
            )
    terms = {
        name: [f"{name}.{level}" for level in levels[name][1:]] if name in levels else [name]
        for name in frames.get("instruments", ())
    }
    inputs = {role: list(frame.columns) for role, frame in frames.items()}
    precisions = {
        name: precision(values) for each in blocks.values() for name, values in each.items()
    }
    cautions: list[Caution] = []
    for name, found in levels.items():
        cautions += near_twins(name, found)
    for frame in frames.values():
        for name in frame:
            if name in levels:
                cautions += unintended_dummies(name, clean(frame[name]))
    for block in blocks.values():
        for name, values in block.items():
            cautions += missing_value_codes(str(name), values.to_numpy())
    sizes = group_sizes(groups_of_dummies(exog.to_numpy().T), len(exog))
    model = Blocks(
        blocks["dependent"], exog, endog, instruments, kept, terms, precisions, [], cautions, sizes
    )
    return model, ArrayColumns(inputs, levels)


def new_regressors(
    exog: Any, endog: Any, array_columns: ArrayColumns, names: list[str]
) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """Return the new data's regressors, which observations are complete, and the index."""
    frames, shared = labelled_frames({"exog": exog, "endog": endog})
    index = shared.index
    for role in ("exog", "endog"):
        wanted = array_columns.inputs.get(role, [])
        given = frames.get(role, pd.DataFrame(index=index))
        unlabelled = all(name.split(".")[0] == role for name in given)
        if unlabelled and given.shape[1] == len(wanted):
            given = given.set_axis(wanted, axis=1)
        if not set(wanted) <= set(given):
            raise DataError(
                f"{role} needs the columns that the model was fitted with: {listing(wanted)}."
            )
        frames[role] = given[wanted]
    blocks, kept, _ = _float_blocks(frames, np.ones(len(index), dtype=bool), array_columns.levels)
    matrix = pd.concat(list(blocks.values()), axis=1)
    if not set(names) <= set(matrix):
        raise DataError(
            f"The new data do not give the regressors of the fit: {listing(names)}. Give each "
            "column the type, numeric or categorical, that it had in the fit."
        )
    return matrix[names].to_numpy(), kept, index


def _float_blocks(
    frames: dict[str, pd.DataFrame], usable: np.ndarray, levels: dict[str, list[Any]] | None = None
) -> tuple[dict[str, pd.DataFrame], np.ndarray, dict[str, list[Any]]]:
    """Convert each frame to floats, with dummies for categories, and drop incomplete observations.

    Returns the frames, a mask of the complete observations, and the categories of each column.
    """
    tables = {role: UserFrame(frame) for role, frame in frames.items()}
    cleaned = {
        (role, name): clean(data.column(name))
        for role, data in tables.items()
        for name in data.names
    }
    kept = np.logical_and.reduce([usable, *(each.notna().to_numpy() for each in cleaned.values())])
    if not kept.any():
        raise DataError(
            "No observations are left once missing values are dropped. Check the inputs for a "
            "variable that is always missing."
        )
    categories = {}
    for (role, name), values in cleaned.items():
        if values.dtype != float:
            refuse_numbers_as_text(values, name)
            if role == "dependent" or values.dtype.kind in "mM":
                raise DataError(
                    f"{name!r} in {role} must hold numbers. Convert the variable to numbers first."
                )
            categories[name] = Categories(values[kept]).coded(name, (levels or {}).get(name))
    found = {name: each.levels for name, each in categories.items()}
    refuse_oversized(int(kept.sum()), {name: len(found.get(name, [1])) for _, name in cleaned})

    blocks: dict[str, dict[str, np.ndarray]] = {role: {} for role in frames}
    for (role, name), values in cleaned.items():
        if name in categories:
            for code, level in list(enumerate(found[name]))[1:]:
                blocks[role][f"{name}.{level}"] = 1.0 * (categories[name].values.codes == code)
        else:
            blocks[role][name] = values.to_numpy() if kept.all() else values.to_numpy()[kept]
            refuse_infinite(blocks[role][name], name)
    index = pd.RangeIndex(kept.sum())
    return {role: pd.DataFrame(block, index) for role, block in blocks.items()}, kept, found
