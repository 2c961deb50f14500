"""A model's columns as floats, before any check of their rank."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import IVQRWarning
from .absorbed import Absorbed

Caution = tuple[type[IVQRWarning], str, str]  # The warning, the code of its note, and its words.


class StatedBase(NamedTuple):
    """A base category that the user named, and the columns that it got nonetheless."""

    label: str
    columns: list[str]
    is_used: bool  # Whether another term does leave it out.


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
    group_sizes: np.ndarray  # Of the smallest group with an effect that each observation is in.
    absorbed: Absorbed | None = None
    bases: tuple[StatedBase, ...] = ()
    singletons: int = 0  # Rows dropped for being alone in a level of an absorbed set.
