"""A result's numbers, without the data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import options
from ..errors import OptionError, number
from ..formula.specification import named_instruments
from ..inference.distribution import Combination, Distribution
from ..sampling.reference import Reference, TestStatistic
from ..solver.matrices import wald_statistic
from .restrictions import Linear, Quantity

# A gap in a confidence set is printed if it exceeds this share of the distance between the set's
# outermost finite ends. Smaller gaps mostly come from the jaggedness of the test statistic.
_GAP_THAT_MATTERS = 0.15


@dataclass(frozen=True)
class ConfidenceSet:
    """The values of one coefficient that a test does not reject. Supports ``value in set``.

    Attributes
    ----------
    intervals : list of (low, high)
        Disjoint and increasing. An end can be infinite, and the list can be empty.
    level : float
    statistic : {"score", "conditional", "wald"}
        The test that was inverted.
    assumption : str
        What the set assumes about other endogenous regressors, or leaves uncorrected.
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
        """Whether both ends of the set are finite."""
        return all(math.isfinite(high - low) for low, high in self.intervals)

    @property
    def hull(self) -> tuple[float, float]:
        """The lowest and the highest value in the set, or two NaNs if the set is empty."""
        if self.is_empty:
            return math.nan, math.nan
        return self.intervals[0][0], self.intervals[-1][1]

    def __str__(self) -> str:
        return f"{self._values()} ({self.statistic.replace('wald', 'Wald')} test)"

    def _values(self) -> str:
        """The set's ends and its large gaps. A jagged test statistic leaves many small gaps."""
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
            return f"within {text} (a union of {len(self.intervals)} intervals)"
        return text

    def __repr__(self) -> str:
        title = f"{100 * self.level:g}% weak-IV-robust confidence set"
        text = f"{title}, {self.statistic} test: {self._values()}"
        return f"{text}. {self.assumption}" if self.assumption else text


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
    ncensored: int  # The number of observations at a censoring point.
    # For unconditional effects, the controls that were partialled out of the instruments.
    partialled_out: list[str] | None = None
    covariance: str = ""  # A description, where `cov_type` does not say enough.
    weights_name: str = ""  # The column of sampling weights, if it has a name.
    is_instrumented: bool = True  # False for OLS on a model that has endogenous regressors.

    @property
    def instrumented(self) -> list[str]:
        """The regressors that have a first stage."""
        return self.endog if self.is_instrumented else []

    @property
    def is_unconditional(self) -> bool:
        return self.partialled_out is not None

    @property
    def effect_kind(self) -> str:
        return "unconditional" if self.is_unconditional else "conditional"

    @property
    def method(self) -> str:
        """The estimator's short name."""
        if self.is_unconditional:
            return "Unconditional IVQR"
        return "IVQR" if self.endog else "QR"

    @property
    def slopes(self) -> list[str]:
        """The controls other than the intercept."""
        return [name for name in self.controls if name != self.constant]

    @property
    def clusters(self) -> str:
        """The number of clusters in each way, as it is printed."""
        return " and ".join(f"{count:,}" for count in self.cluster_counts)

    def require_instruments(self, what: str) -> None:
        if not self.endog:
            raise OptionError(
                f"Only a model with instruments has {what}. Add a block [d ~ z] to the formula."
            )

    def named_endog(self, name: str | None) -> str:
        return options.one_of(name, self.endog, "endog")

    def named_instruments(self, given: object = None) -> list[str]:
        return named_instruments(given, self.instruments, self.terms)

    def lacks_instruments(self, tested: int) -> bool:
        """Whether a test of that many instruments leaves out too few to identify the model."""
        return len(self.instruments) - tested < len(self.endog)


class Estimates(NamedTuple):
    """Named estimates, with their standard errors and the reference distribution of tests."""

    names: Sequence[object] | pd.Index
    values: np.ndarray
    errors: np.ndarray
    reference: Reference

    def frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each name: estimate, std_error, pvalue, lower and upper."""
        margin = self.critical_value(level) * self.errors
        with np.errstate(divide="ignore", invalid="ignore"):
            pvalues = self.reference.pvalue((self.values / self.errors) ** 2, 1)
        columns = [self.values, self.errors, pvalues, self.values - margin, self.values + margin]
        labels = ["estimate", "std_error", "pvalue", "lower", "upper"]
        return pd.DataFrame(np.column_stack(columns), self.names, labels)

    def critical_value(self, level: float) -> float:
        """The critical value c of the confidence interval, estimate ± c * standard error."""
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
        values = self.distribution.values(self.combination)
        errors = self.distribution.errors(self.combination)
        return Estimates(self.names, values, errors, self.reference)

    def cov(self) -> np.ndarray:
        return self.distribution.cov(self.combination)

    def of(self, quantity: Quantity) -> Estimates:
        """Linear combinations ``R b + c``, with covariance ``R V R'``, or a function ``g(b)``.

        For a function, R is the gradient (the delta method). After a bootstrap, its standard error
        comes from ``g`` at each draw instead.
        """
        with np.errstate(all="ignore"):  # The caller reports a function that is not defined.
            values, combination = tangent(quantity, self.combination, self.distribution)
            errors = self.distribution.errors(combination)
        return Estimates(quantity.labels, values, errors, self.reference)


def tangent(
    quantity: Quantity, named: Combination, distribution: Distribution
) -> tuple[np.ndarray, Combination]:
    """A quantity's values, and the linear combination that has their sampling error."""
    if isinstance(quantity, Linear):
        combination = named.combined(quantity.rows)
        return distribution.values(combination) + quantity.constants, combination
    picker = 1.0 * np.equal.outer(quantity.places, np.arange(len(named.slopes)))
    return distribution.tangent(quantity.values, named.combined(picker))


class StageEquation(NamedTuple):
    """The first stage of one endogenous regressor."""

    estimates: Estimates  # Of the controls, and then the instruments.
    instrument_cov: np.ndarray
    saved_tests: Mapping[str, TestStatistic] = {}  # Format version 1 showed these p-values.

    def wald_test(self, instruments: Sequence[str]) -> TestStatistic:
        """The statistic ``d' V^-1 d``, for those instruments' coefficients d and covariance V."""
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


class StageDetails(NamedTuple):
    """The first-stage diagnostics that need another pass over the data."""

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
