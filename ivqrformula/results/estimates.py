"""A result's numbers, without the data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import options
from ..errors import OptionError, number
from ..formula.specification import named_instruments
from ..inference.distribution import Combination, Distribution
from ..notes import SAMPLE_CHECKS, Note, unidentified, unresolved, weak
from ..sampling.reference import Reference, TestStatistic
from ..solver.matrices import wald_statistic
from .restrictions import Linear, Nonlinear

# --------------------------------------------------------------------------------------------------
# A confidence set that is a union of intervals.

_GAP_THAT_MATTERS = 0.15  # As a share of the distance between the outermost finite ends.


@dataclass(frozen=True)
class ConfidenceSet:
    """The values of one coefficient that a test does not reject. Supports ``value in set``.

    Attributes
    ----------
    intervals : list of (low, high)
        Disjoint and increasing. An end can be infinite, and the list can be empty.
    level : float
    statistic : {"score", "conditional", "wald"}
        The test that it inverts.
    assumption : str
        What it takes for granted about other endogenous regressors, or leaves uncorrected.
    """

    intervals: list[tuple[float, float]]
    level: float
    statistic: str = "score"
    assumption: str = ""

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    @property
    def is_empty(self) -> bool:
        """Whether every value is rejected: evidence against the over-identifying restrictions."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether the data rule out effects of any size."""
        return all(math.isfinite(high - low) for low, high in self.intervals)

    @property
    def hull(self) -> tuple[float, float]:
        """The smallest interval that holds the set; NaNs if it is empty."""
        if self.is_empty:
            return math.nan, math.nan
        return self.intervals[0][0], self.intervals[-1][1]

    def __str__(self) -> str:
        return f"{self._values()} ({self.statistic.replace('wald', 'Wald')} test)"

    def _values(self) -> str:
        """The hull, and the gaps in it that matter. A jagged statistic leaves many small ones."""
        if self.is_empty:
            return "empty"
        low, high = self.hull
        left = "(" if math.isinf(low) else "["
        right = ")" if math.isinf(high) else "]"
        text = f"{left}{number(low)}, {number(high)}{right}"
        finite = [end for interval in self.intervals for end in interval if math.isfinite(end)]
        gaps = [
            f"({number(start)}, {number(end)})"
            for (_, start), (end, _) in itertools.pairwise(self.intervals)
            if end - start > _GAP_THAT_MATTERS * (finite[-1] - finite[0])
        ]
        text = f"{text} except {' and '.join(gaps)}" if gaps else text
        if len(self.intervals) > len(gaps) + 1:
            return f"within {text} (the hull of {len(self.intervals)} intervals)"
        return text

    def __repr__(self) -> str:
        text = (
            f"{100 * self.level:g}% robust confidence set, {self.statistic} test: {self._values()}"
        )
        return f"{text}. {self.assumption}" if self.assumption else text


# --------------------------------------------------------------------------------------------------
# A result as plain numbers and words, with no rows of data. Every output is made from these.


class ModelFacts(NamedTuple):
    """What the fits of one model share."""

    formula: str | None
    outcome: str
    controls: list[str]  # Those that tables show unless told otherwise.
    constant: str | None  # The one of them that is an intercept.
    endog: list[str]
    instruments: list[str]
    terms: Mapping[str, list[str]]  # The instruments that each term of the formula gave.
    absorbed: Mapping[str, int]  # The number of levels of each set.
    nobs: int
    df_model: int
    is_weighted: bool
    cluster_counts: tuple[int, ...]
    ncensored: int  # Rows at a stated bound.

    def require_instruments(self, what: str) -> None:
        if not self.endog:
            raise OptionError(f"Only a model with a block [d ~ z] has {what}. Add one.")

    def named_endog(self, name: str | None) -> str:
        return options.one_of(name, self.endog, "endog")

    def named_instruments(self, given: object = None) -> list[str]:
        return named_instruments(given, self.instruments, self.terms)

    def lacks_instruments(self, tested: int) -> bool:
        """Whether a test of that many instruments leaves out too few to identify the model."""
        return len(self.instruments) - tested < len(self.endog)


class Estimates(NamedTuple):
    """Named estimates, with their errors and the law of their tests."""

    names: Sequence[object] | pd.Index
    values: np.ndarray
    errors: np.ndarray
    reference: Reference

    def frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each name: estimate, std_error, pvalue, lower and upper."""
        margin = self.reach(level) * self.errors
        with np.errstate(divide="ignore", invalid="ignore"):
            pvalues = self.reference.pvalue((self.values / self.errors) ** 2, 1)
        columns = [self.values, self.errors, pvalues, self.values - margin, self.values + margin]
        labels = ["estimate", "std_error", "pvalue", "lower", "upper"]
        return pd.DataFrame(np.column_stack(columns), self.names, labels)

    def reach(self, level: float) -> float:
        """How many standard errors an interval reaches."""
        return float(np.sqrt(self.reference.critical_value(options.fraction(level, "level"), 1)))


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A fit's named coefficients, and any combination of them."""

    names: list[str]
    combination: Combination  # Each name, in terms of the distribution's params and groups.
    distribution: Distribution
    reference: Reference

    @cached_property
    def estimates(self) -> Estimates:
        return self._estimates(self.names, self.combination)

    def cov(self) -> np.ndarray:
        return self.distribution.cov(self.combination)

    def combined(self, linear: Linear) -> Estimates:
        found = self._estimates(linear.labels, self.combination.combined(linear.rows))
        return found._replace(values=found.values + linear.constants)

    def transformed(self, functions: Sequence[Nonlinear]) -> Estimates:
        found = []
        for function in functions:
            picker = 1.0 * np.equal.outer(function.places, np.arange(len(self.names)))
            found.append(
                self.distribution.nonlinear(function.values, self.combination.combined(picker))
            )
        values, errors = np.hstack(found)
        return Estimates([each.label for each in functions], values, errors, self.reference)

    def _estimates(self, names: Sequence[object], combination: Combination) -> Estimates:
        values = self.distribution.values(combination)
        return Estimates(names, values, self.distribution.errors(combination), self.reference)


class StageEquation(NamedTuple):
    """The first stage of one endogenous regressor."""

    estimates: Estimates  # Of the controls, and then the instruments.
    instrument_cov: np.ndarray
    saved_tests: Mapping[str, TestStatistic] = {}  # Format version 1 showed these p-values.

    def wald_test(self, instruments: Sequence[str]) -> TestStatistic:
        count, reference = len(self.instrument_cov), self.estimates.reference
        if not reference.can_test(len(instruments)):  # Its covariance is singular.
            return TestStatistic(np.nan, len(instruments))
        places = [list(self.estimates.names[-count:]).index(name) for name in instruments]
        values = self.estimates.values[-count:][places]
        stat = wald_statistic(values, self.instrument_cov[np.ix_(places, places)])
        return TestStatistic(stat, len(places), reference)

    def frame(self, level: float = 0.95) -> pd.DataFrame:
        frame = self.estimates.frame(level)
        for name, test in self.saved_tests.items():
            frame.at[name, "pvalue"] = test.pvalue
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
    f_statistic: float
    weakness: tuple[Note, ...]  # The warning that this F gives about the effect.
    allows_for_effect: bool  # Whether the covariance allows for the estimated effect.

    def rejects_too_often(self, tested: int) -> bool:
        """Whether a test of that many instruments needs others to identify the model."""
        is_safe = self.allows_for_effect or self.density == "given"
        return not is_safe and self.model.lacks_instruments(tested)


class StageDetails(NamedTuple):
    """What a first stage gives at the price of another pass over the data."""

    r_squareds: np.ndarray  # Plain, partial and Shea's, with a column for each regressor.
    means: np.ndarray  # Of the regressors and controls: under its weights, and in the sample.

    def means_frame(self, model: ModelFacts) -> pd.DataFrame:
        frame = pd.DataFrame(self.means, model.endog + model.controls, ["at_quantile", "sample"])
        return frame.drop(index=model.constant or [])


class Objective(NamedTuple):
    """What the inverse method minimised, at the points that it tried."""

    alphas: np.ndarray
    values: np.ndarray
    is_grid: bool


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One fit. The parts that cost more work are there only where an output asks for them."""

    model: ModelFacts
    estimator: str
    tau: float  # NaN for least squares.
    informative: int  # The rows that it rests on: all, unless the outcome is censored.
    coefficients: Coefficients
    cov_type: str
    tuning: Mapping[str, float]  # A bandwidth, or the number of bootstrap draws.
    is_resolved: bool = True  # If not, it has no errors, and a note says why.
    strength: float = np.nan  # The first-stage F near tau.
    notes: tuple[Note, ...] = ()
    first_stage: StageSnapshot | None = None
    robust_set: ConfidenceSet | None = None

    @property
    def estimates(self) -> Estimates:
        return self.coefficients.estimates

    def beside(self, stage: StageSnapshot) -> Snapshot:
        """With that first stage, whose F and warning on weak instruments replace the default's."""
        notes = self.notes
        if tuple(note for note in notes if note.code == weak.code) != stage.weakness:
            notes = (*(note for note in notes if note.code != weak.code), *stage.weakness)
        return replace(self, first_stage=stage, strength=stage.f_statistic, notes=notes)

    @property
    def is_bias_corrected(self) -> bool:
        return self.estimator.endswith("split-panel")

    @property
    def has_robust_set(self) -> bool:
        count = len(self.model.instruments)
        return count > 0 and self.is_resolved and self.coefficients.reference.can_test(count)

    @property
    def obstacle(self) -> str:
        """Why it is not resolved."""
        return next(
            note for note in self.notes if note.code in (unresolved.code, unidentified.code)
        )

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
