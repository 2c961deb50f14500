"""Evaluate every factor of a formula, and settle which rows are complete."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import DataError, listing
from . import columns
from .data import UserFrame
from .evaluation import Evaluation
from .expression import Expression
from .factors import Categories, Numbers

Values = dict[str, Categories | Numbers]


class Complete(NamedTuple):
    """The factors on the rows that have all of them."""

    values: Values
    kept: np.ndarray
    invalid: dict[str, int]  # Rows lost to each transform, such as the log of a negative number.


def complete_rows(
    expressions: dict[str, Expression], data: UserFrame, usable: np.ndarray
) -> Complete:
    """Factors that learn from the data come last, and see only the rows that are left."""
    runs = {code: Evaluation(each, data) for code, each in expressions.items()}
    present = usable & ~np.logical_or.reduce([~usable, *(run.absent for run in runs.values())])
    kept = present & ~np.logical_or.reduce([~usable, *(run.undefined for run in runs.values())])
    values: Values = {}
    seen, invalid = {}, {}
    for code in sorted(runs, key=lambda code: expressions[code].learns):
        expression, missing = expressions[code], runs[code].undefined.copy()
        if kept.any():
            seen[code] = kept if expression.learns else np.ones(len(data), dtype=bool)
            values[code] = runs[code].result(kept if expression.learns else None)
            missing[kept if expression.learns else slice(None)] |= values[code].missing()
        ends_in_shift = bool(expression.steps) and expression.steps[-1].shifts
        if (lost := int((missing & present).sum())) and not ends_in_shift:
            invalid[expression.label] = lost
        kept = kept & ~missing
    if not kept.any():
        _refuse_empty(list(runs.values()), invalid, len(data))
    for code, value in values.items():
        values[code] = value = value if kept.all() else value.take(kept[seen[code]])
        for numbers in value.values.values() if isinstance(value, Numbers) else ():
            columns.refuse_infinite(numbers, expressions[code].label)
    return Complete(values, kept, invalid)


def _refuse_empty(runs: list[Evaluation], invalid: dict[str, int], nobs: int) -> None:
    for run in runs:
        if gap := run.expression.state.get("lag", {}).get("gap"):
            raise DataError(f"No observations are left. The lag in {run.expression.label!r} {gap}")
    counts = {
        run.expression.inputs[name]: int(gaps.sum())
        for run in runs
        for name, gaps in run.gaps.items()
    } | invalid
    worst = sorted(filter(counts.get, counts), key=lambda name: -counts[name])
    causes = listing(f"{name} ({counts[name]:,})" for name in worst)
    raise DataError(
        f"No rows are left of {nobs:,} once missing values and zero weights are dropped. "
        + (f"Missing values by column: {causes}. " if causes else "")
        + "Check the data, or leave out the emptiest column."
    )
