"""A result as plain numbers and words, with no rows of data. Every output is made from these."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import options
from ..diagnostics.checks import SAMPLE_CHECKS
from ..diagnostics.note import Note
from ..sampling.laws import Law, TestStatistic
from .confidence_set import ConfidenceSet


class ModelFacts(NamedTuple):
    """What the fits of one model share."""

    outcome: str
    controls: list[str]  # Those that tables show unless told otherwise.
    endog: list[str]
    instruments: list[str]
    absorbed: Mapping[str, int]  # The number of levels of each set.
    nobs: int
    is_weighted: bool
    cluster_counts: tuple[int, ...]
    ncensored: int  # Rows at a stated bound.


class Estimates(NamedTuple):
    """Named estimates, with their errors and the law of their tests."""

    names: Sequence[object] | pd.Index
    values: np.ndarray
    errors: np.ndarray
    law: Law

    def frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each name: estimate, std_error, pvalue, lower and upper."""
        margin = self.reach(level) * self.errors
        with np.errstate(divide="ignore", invalid="ignore"):
            pvalues = self.law.pvalue((self.values / self.errors) ** 2, 1)
        columns = [self.values, self.errors, pvalues, self.values - margin, self.values + margin]
        labels = ["estimate", "std_error", "pvalue", "lower", "upper"]
        return pd.DataFrame(np.column_stack(columns), self.names, labels)

    def reach(self, level: float) -> float:
        """How many standard errors an interval reaches."""
        return float(np.sqrt(self.law.critical_value(options.fraction(level, "level"), 1)))


class StageEquation(NamedTuple):
    """The first stage of one endogenous regressor."""

    estimates: Estimates
    tests: Mapping[str, TestStatistic]  # Of instruments or terms: Wald, or robust where needed.

    def frame(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates, with the instruments' p-values from the tests that can be trusted."""
        frame = self.estimates.frame(level)
        tested = [name for name in self.tests if name in frame.index]
        frame.loc[tested, "pvalue"] = [self.tests[name].pvalue for name in tested]
        return frame


@dataclass(frozen=True, eq=False)
class StageSnapshot:
    """A first stage at one quantile."""

    model: ModelFacts
    tau: float
    density: str
    bandwidth: float | None
    cap: float | None
    effective_nobs: float
    crossing_share: float
    equations: Mapping[str, StageEquation]
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One fit. The parts that cost more work are there only where an output asks for them."""

    model: ModelFacts
    estimator: str
    tau: float  # NaN for least squares.
    informative: int  # The rows that it rests on: all, unless the outcome is censored.
    estimates: Estimates
    cov: np.ndarray  # Of the model's `controls` and `endog`.
    cov_type: str
    tuning: Mapping[str, float]  # A bandwidth, or the number of bootstrap draws.
    strength: float  # The first-stage F near tau.
    notes: tuple[Note, ...]
    first_stage: StageSnapshot | None = None
    robust_set: ConfidenceSet | None = None

    @property
    def doubts(self) -> list[Note]:
        """Reasons not to trust the estimates."""
        return [note for note in self.notes if note.is_doubt]

    @property
    def first_stage_doubts(self) -> list[Note]:
        """What is wrong with the sample is wrong with both stages."""
        codes = {check.code for check in SAMPLE_CHECKS}
        own = self.first_stage.notes if self.first_stage else ()
        shared = [note for note in self.notes if note.code in codes]
        return list(dict.fromkeys([*shared, *(note for note in own if note.is_doubt)]))
