"""Wald tests of restrictions, uniform confidence bands, and tests across quantiles."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from linearmodels.iv.results import OLSResults
from linearmodels.shared.hypotheses import WaldTestStatistic
from numpy.typing import ArrayLike

from .. import options
from ..errors import EstimationError, OptionError, listing
from ..inference.process import JointEstimates
from ..options import Seed
from ..sampling.reference import Reference, TestStatistic
from ..solver.matrices import wald_statistic
from .estimates import Estimates
from .restrictions import Combinations, read_restrictions


class WaldResults(OLSResults):
    """A linearmodels result whose p-values, intervals and tests use a `reference` distribution."""

    def __init__(self, results: dict[str, Any], model: Any, reference: Reference) -> None:
        super().__init__(results, model)
        self._reference = reference

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, or with clusters from a t distribution."""
        return self._tidy(0.95)["pvalue"]

    @options.known_keywords
    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Wald confidence intervals."""
        return self._tidy(level)[["lower", "upper"]]

    def wald_test(  # type: ignore[override]
        self,
        restriction: ArrayLike | Combinations | None = None,
        value: ArrayLike | None = None,
        *,
        formula: Combinations | None = None,
    ) -> WaldTestStatistic:
        """Test linear restrictions on the coefficients.

        Parameters
        ----------
        restriction : array_like or str, optional
            A matrix with a row for each restriction, or anything that `formula` takes.
        value : array_like, optional
            What the restrictions equal under the null: one number, or one for each. The default
            is zero. Leave it out if the restrictions are written with an equals sign.
        formula : str, list or dict, optional
            Such as ``"black = 0, exp = 0"`` or ``"black = exp = 0"``. A term, such as
            ``"C(region)"``, stands for each of its coefficients.

        Notes
        -----
        For the q restrictions ``R b = r``, the statistic is ``(R b - r)' (R V R')^-1 (R b - r)``,
        which is chi2(q) under the null (Wooldridge 2010, chapter 3). With G clusters it is scaled
        to an F(q, G - q) statistic.
        """
        written: Any = formula
        if formula is None and _is_text(restriction):
            restriction, written = None, restriction
        if (restriction is None) == (written is None):
            raise OptionError("Give either a restriction matrix or formula='a = 0, b = 1'.")
        if written is not None:
            rows, constants, _ = read_restrictions(written, list(self.params.index), value)
        else:
            rows, constants = self._matrix(restriction, value)
        values, cov = self._combined(rows)
        stat = wald_statistic(values + constants, cov)
        if np.linalg.matrix_rank(rows / (np.abs(rows).max(axis=0) + 1e-300)) < len(rows):
            raise OptionError(
                "These restrictions repeat each other: they are linearly dependent. Drop the "
                "redundant restrictions."
            )
        null, name = "Linear equality constraint is valid", "Linear Equality Hypothesis Test"
        test = wald_test(TestStatistic(stat, len(rows), self._reference), null, name)
        if np.isnan(stat) and (lost := self.params.isna() & rows.any(axis=0)).any():
            raise EstimationError(f"There is no estimate to test of {listing(lost.index[lost])}.")
        if np.isnan(stat):
            raise EstimationError(
                f"The covariance of these {len(rows)} restrictions is singular, so they cannot be "
                "tested. Use more bootstrap draws or clusters, or test fewer restrictions."
            )
        return test

    def _matrix(self, restriction: Any, value: Any) -> tuple[np.ndarray, np.ndarray]:
        names = self.params.index
        if isinstance(restriction, pd.DataFrame) and restriction.columns.isin(names).any():
            for name in restriction.columns:
                options.choice(name, "A column of restriction", list(names))
            restriction = restriction.reindex(columns=names, fill_value=0)
        rows = np.atleast_2d(options.floats(restriction, "restriction"))
        values = np.zeros(len(rows)) if value is None else options.floats(value, "value").ravel()
        if rows.shape[1:] != (len(names),) or len(values) not in (1, len(rows)):
            raise OptionError(
                f"restriction needs a column for each of {listing(names)}, and value an entry for "
                "each of its rows."
            )
        return rows, -values

    def _combined(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the covariance of combinations of the coefficients."""
        return rows @ self.params.to_numpy(), rows @ self.cov.to_numpy() @ rows.T

    def _tidy(self, level: float) -> pd.DataFrame:
        return self._estimates().frame(level)

    def _estimates(self) -> Estimates:
        values, errors = self.params.to_numpy(), self.std_errors.to_numpy()
        return Estimates(self.params.index, values, errors, self._reference)


def _is_text(restriction: object) -> bool:
    if isinstance(restriction, list | tuple):
        return any(isinstance(each, str) for each in restriction)
    return isinstance(restriction, str | Mapping)


def wald_test(test: TestStatistic, null: str, name: str) -> WaldTestStatistic:
    return WaldTestStatistic(test.printed, null, test.df, test.denominator_df, name=name)


class SimulatedTestStatistic(WaldTestStatistic):
    """Has the `stat`, `pval`, `critical_values` and `null` of linearmodels' tests."""

    def __init__(self, stat: float, draws: np.ndarray, null: str, name: str) -> None:
        super().__init__(stat, null, 1, name=name)
        self._draws = draws
        self.df, self.dist = None, None  # type: ignore[assignment]
        self.dist_name = f"simulated, {len(draws):,} draws"

    @property
    def pval(self) -> float:
        """The share of draws at least as large, counting the statistic itself as one."""
        return float((1 + (self._draws >= self.stat).sum()) / (1 + len(self._draws)))

    @property
    def critical_values(self) -> dict[str, float]:
        """Critical values at 10%, 5% and 1%."""
        return {f"{size}%": float(np.quantile(self._draws, 1 - size / 100)) for size in (10, 5, 1)}


# --------------------------------------------------------------------------------------------------
# Uniform bands and sup tests, for a process and for the explorer.


def band_critical_value(joint: JointEstimates, level: float, reps: int, seed: Seed) -> float:
    """The critical value c of a uniform band: the `level` quantile of ``max_tau |t(tau)|``.

    The distribution of the maximum is simulated from the joint covariance of the estimates.
    """
    return float(np.quantile(_draws(joint, reps, seed), options.fraction(level, "level")))


def band(
    joint: JointEstimates, level: float, reps: int, seed: Seed, index: pd.Index
) -> pd.DataFrame:
    """The sup-t band ``b(tau) ± c se(tau)`` (Montiel Olea and Plagborg-Møller 2019)."""
    margin = band_critical_value(joint, level, reps, seed) * np.sqrt(np.diag(joint.cov))
    return pd.DataFrame({"lower": joint.values - margin, "upper": joint.values + margin}, index)


def sup_test(
    joint: JointEstimates, reps: int, seed: Seed, null: str, title: str, one_sided: bool = False
) -> SimulatedTestStatistic:
    """The Kolmogorov-Smirnov test ``max_tau |t(tau)|`` (Chernozhukov and Hansen 2006).

    A one-sided test uses ``max_tau max(t(tau), 0)``.
    """
    stat = joint.largest_t(one_sided)
    return SimulatedTestStatistic(stat, _draws(joint, reps, seed, one_sided), null, title)


def _draws(joint: JointEstimates, reps: int, seed: Seed, one_sided: bool = False) -> np.ndarray:
    return joint.null_draws(options.count(reps, "reps", 19), options.seed_sequence(seed), one_sided)
