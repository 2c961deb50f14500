"""A model's columns as floats, before any check of their rank."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError, IVQRWarning

if TYPE_CHECKING:
    from .absorbed import Absorbed

MAX_COLUMNS, MAX_CELLS = 5_000, 10**9


Caution = tuple[type[IVQRWarning], str]


class Blocks(NamedTuple):
    """Float columns on the complete rows, before any check of their rank."""

    dependent: pd.DataFrame
    exog: pd.DataFrame
    endog: pd.DataFrame
    instruments: pd.DataFrame
    kept: np.ndarray  # A mask over the user's rows.
    terms: dict[str, list[str]]  # The columns of each instrument's term.
    precisions: dict[str, float]  # Of the columns that were stored in less than float64.
    single_rows: list[str]  # Categories that have one row.
    cautions: list[Caution]
    absorbed: Absorbed | None = None
    singletons: int = 0  # Rows dropped for being alone in a level of an absorbed set.


def refuse_oversized(nobs: int, widths: dict[str, int]) -> None:
    """Stop before building a design that would not fit in memory."""
    total = sum(widths.values())
    if total > MAX_COLUMNS or total * nobs > MAX_CELLS:
        widest = max(widths, key=widths.__getitem__)
        raise DataError(
            f"The design would have {nobs:,} rows and about {total:,} columns, {widths[widest]:,} "
            f"of them from {widest!r}. The size limit is {MAX_COLUMNS:,} columns and {MAX_CELLS:,} "
            "cells. Use coarser categories or fewer rows, or absorb effects: ... | firm."
        )
