"""Split each group's periods into an early half and a late one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, OptionError
from .specification import Specification


def early_rows(spec: Specification, periods: Any) -> np.ndarray:
    """A mask. Where a group has an odd number of periods, the middle one goes each way in turn."""
    if spec.absorbed is None:
        raise OptionError(
            "bias_correction='split-panel' corrects for absorbed effects, and this model has none. "
            "Write them after a bar, as in ... | firm."
        )
    if periods is None:
        raise OptionError("bias_correction='split-panel' needs periods=, such as 'year'.")
    codes = _in_order(spec.per_row(periods, "periods"))
    # The groups are the largest set that the periods cut across.
    for each in sorted(spec.absorbed.sets, key=lambda each: -len(each.levels)):
        by_group = pd.Series(codes).groupby(each.codes)
        counts = by_group.transform("nunique").to_numpy()
        if counts.max() > 1:
            return by_group.rank("dense").to_numpy() <= (counts + each.codes % 2) // 2
    raise DataError("periods never changes within a group. Name the column that holds the dates.")


def _in_order(periods: pd.Series) -> np.ndarray:
    codes = pd.factorize(periods, sort=True)[0]
    if missing := int((codes < 0).sum()):
        raise DataError(f"periods is missing in {missing:,} of the rows used. Drop those rows.")
    return codes
