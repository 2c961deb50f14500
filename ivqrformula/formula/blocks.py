"""A model's columns as floats, before any check of their rank."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError

MAX_COLUMNS, MAX_CELLS = 5_000, 10**9


class Blocks(NamedTuple):
    """Float columns on the complete rows, before any check of their rank."""

    dependent: pd.DataFrame
    exog: pd.DataFrame
    endog: pd.DataFrame
    instruments: pd.DataFrame
    kept: np.ndarray  # A mask over the user's rows.
    single_rows: list[str]  # Categories that have one row.
    terms: dict[str, list[str]]  # The columns of each instrument's term.
    invalid: dict[str, int]  # Rows lost to each transform, such as the log of a negative number.


def refuse_oversized(nobs: int, widths: dict[str, int]) -> None:
    """Stop before building a design that would not fit in memory."""
    total = sum(widths.values())
    if total > MAX_COLUMNS or total * nobs > MAX_CELLS:
        widest = max(widths, key=widths.__getitem__)
        raise DataError(
            f"The design would have {nobs:,} rows and about {total:,} columns, {widths[widest]:,} "
            f"of them from {widest!r}. The size limit is {MAX_COLUMNS:,} columns and {MAX_CELLS:,} "
            "cells. Use coarser categories or fewer rows."
        )
