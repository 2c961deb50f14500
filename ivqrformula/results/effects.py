"""The absorbed effects of a fit, by name."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .record import Record


def fixed_effects(record: Record) -> dict[str, pd.Series]:
    """Each set's effects. The largest holds the constant, and redundant levels are zero."""
    design, params = record.design, record.estimate.params
    absorbed = design.absorbed
    if absorbed is None:
        return {}
    sizes = [len(each.levels) - 1 for each in absorbed.others]
    hidden = np.zeros(sum(sizes))
    hidden[absorbed.hidden] = params[: design.nhidden]
    values = [np.r_[0, part] for part in np.split(hidden, np.cumsum(sizes, dtype=int))[:-1]]
    values.insert(absorbed.largest, record.group_fits.values - design.group_means @ params)
    return {
        each.label: pd.Series(found, each.levels, name="effect")
        for each, found in zip(absorbed.sets, values, strict=True)
    }
