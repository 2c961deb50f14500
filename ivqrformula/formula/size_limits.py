"""How large a design may be."""

from __future__ import annotations

from ..errors import DataError

MAX_COLUMNS, MAX_CELLS = 5_000, 10**9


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
