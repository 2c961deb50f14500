"""The labelled quantile first stage."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from linearmodels.iv.results import OLSResults
from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic

from .. import options
from ..diagnostics.checks import first_stage_notes
from ..diagnostics.first_stage import USE_ROBUST
from ..diagnostics.sample import unresolved_words
from ..errors import listing
from ..inference.first_stage import FirstStage
from ..inference.weighted_regression import r_squareds
from ..kinds import Names
from ..report.summaries import first_stage_summary
from ..report.tables.summary import Summarised, Summary
from .counterparts import PointsToCounterparts
from .linearmodels_adapter import regression_results
from .record import Record
from .snapshots import stage_coefficients, stage_estimates, stage_snapshot
from .statistics import wald_test


class QuantileFirstStage(Summarised, PointsToCounterparts):
    """The regression of each endogenous column on [X Z], weighted by the error density at tau.

    Attributes
    ----------
    tau : float
    density : {"window", "kernel", "sparsity", "given"}
    bandwidth, cap : float or None
    notes : list of str
        Reasons not to trust the tests.

    Notes
    -----
    ``mu = (W'FW)^-1 W'F d`` with ``F = diag(f)``, and the robust or clustered sandwich. Window
    and kernel errors also allow for the estimated second stage. Sampling weights multiply `f`.
    """

    def __init__(self, record: Record, stage: FirstStage) -> None:
        self._record, self._spec, self._stage = record, record.spec, stage
        self.tau, self.density, self.cap = stage.tau, stage.density, stage.cap
        self.bandwidth = stage.bandwidth
        self.notes = [
            note for note in first_stage_notes(stage, record.spec.labels) if note.is_doubt
        ]

    @cached_property
    def params(self) -> pd.DataFrame:
        """A row for each control and instrument, and a column for each endogenous regressor."""
        return self._by_endog("estimate")

    @cached_property
    def std_errors(self) -> pd.DataFrame:
        """Laid out like `params`."""
        return self._by_endog("std_error")

    @cached_property
    def pvalues(self) -> pd.DataFrame:
        """The p-value of each coefficient's own Wald test."""
        return self._by_endog("pvalue")

    @property
    def weights(self) -> pd.Series:
        """The density weight of each row, after the cap and before any sampling weight."""
        weights = self._stage.selection.padded(self._stage.weights)
        return pd.Series(weights, self._spec.index, name="weight", copy=True)

    @options.known_keywords
    def conf_int(self, level: float = 0.95, *, endog: str | None = None) -> pd.DataFrame:
        """Pointwise confidence intervals for one endogenous regressor's first stage."""
        estimates = stage_estimates(self._spec, self._stage, self._spec.endog_column(endog))
        return estimates.frame(level)[["lower", "upper"]]

    @options.known_keywords
    def test(
        self, instruments: Names | None = None, *, endog: str | None = None
    ) -> WaldTestStatistic:
        """The Wald test that the named instruments (by default, all) have zero coefficients.

        A term's name, such as ``"C(qob)"``, stands for all its columns. `endog` names the first
        stage when there are several. The instruments left out must identify the model; if they
        may not, use `robust_test`.
        """
        positions = self._spec.instrument_positions(instruments)
        column = self._spec.endog_column(endog)
        title = f"First-stage Wald test at tau = {self.tau:g}"
        if self.density != "given" and self._stage.lacks_instruments(len(positions)):
            title += f"\nNote: {USE_ROBUST}"
        test = self._stage.wald_test(positions, column)
        return wald_test(test, self._null(positions, column), title)

    @options.known_keywords
    def robust_test(
        self, instruments: Names | None = None, *, endog: str | None = None
    ) -> WaldTestStatistic:
        """Test the same null as `test`, even if no other instrument identifies the model.

        Notes
        -----
        The statistic is the minimum over alpha of the score statistic of the exclusion
        restrictions plus the window's Wald statistic at that alpha. It is compared with
        chi2(p + q - r), for q of p instruments and r endogenous columns. It uses neither the
        point estimate nor this stage's weights.
        """
        positions = self._spec.instrument_positions(instruments)
        column = self._spec.endog_column(endog)
        problem = self._stage.problem
        title = f"Identification-robust first-stage test at tau = {self.tau:g}"
        if not problem.resolves(self.tau):
            return InvalidTestStatistic(unresolved_words(problem), name=title)
        with self._record.threads():
            test = self._stage.robust_test(positions, column)
        self._stage.sampling.law.require(test.df)
        return wald_test(test, self._null(positions, column), title)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """linearmodels' first-stage diagnostics, plus ``eff.nobs`` and ``crossing.share``."""
        tests = [self.test(endog=name) for name in self.params]
        plain, partial, shea = r_squareds(
            self._stage.problem, self._stage.weights, self._stage.regression
        )
        columns = {
            "rsquared": plain,
            "partial.rsquared": partial,
            "shea.rsquared": shea,
            "f.stat": [test.stat for test in tests],
            "f.pval": [test.pval for test in tests],
            "f.dist": [test.dist_name for test in tests],
            "eff.nobs": self._stage.effective_nobs,
            "crossing.share": self._stage.crossing_share,
        }
        return pd.DataFrame(columns, self.params.columns)

    @cached_property
    def individual(self) -> dict[str, OLSResults]:
        """Each weighted regression as a linearmodels result, on the rows that have weight."""
        names = enumerate(self._spec.endog_names)
        return {name: self._regression(column) for column, name in names}

    def _regression(self, column: int) -> OLSResults:
        stage, spec, effects = self._stage, self._spec, self._spec.problem.effects
        params = self.params.iloc[:, column].dropna()
        weights = self.weights.to_numpy() * spec.problem.weights
        outcome = spec.endog.iloc[:, column]
        regressors = pd.concat([spec.listed_exog(), spec.instruments], axis=1)[params.index]
        if effects.count and spec.listed_names is None:  # It is of what the effects leave.
            regressors = pd.DataFrame(
                effects.demeaned(regressors.to_numpy(), weights), spec.index, params.index
            )
            outcome = (regressors @ params + stage.regression.resids[:, column]).rename(
                outcome.name
            )
        each, groups = stage_coefficients(spec, stage, column)
        cov = each.slopes @ stage.covs[column] @ each.slopes.T + each.group_cov(groups, groups)
        rows, shown = weights > 0, self.params.index.isin(params.index)
        return regression_results(
            outcome[rows],
            regressors[rows],
            weights[rows],
            params.to_numpy(),
            cov[np.ix_(shown, shown)],
            stage.whole_sampling.among(rows).cov_config,
            stage.law,
        )

    @property
    def summary(self) -> Summary:
        """The diagnostics and coefficients, with `as_text`, `as_html`, `as_latex` and `as_csv`."""
        spec, stage = self._spec, self._stage
        # A test of all instruments leaves none out to identify the model.
        test = stage.wald_test if self.density == "given" else stage.robust_test
        with self._record.threads():
            joint = [test(spec.instrument_positions(), at) for at in range(spec.problem.nendog)]
            return first_stage_summary(stage_snapshot(spec, stage), self.diagnostics, joint)

    def _null(self, positions: np.ndarray, column: int) -> str:
        names = listing(self._spec.instruments_at(positions))
        return f"No effect on {self._spec.endog_names[column]} of {names}"

    def _by_endog(self, statistic: str) -> pd.DataFrame:
        frames = {
            name: stage_estimates(self._spec, self._stage, column).frame()[statistic]
            for column, name in enumerate(self._spec.endog_names)
        }
        return pd.DataFrame(frames)
