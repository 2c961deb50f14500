"""The labelled quantile first stage."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from linearmodels.iv.results import OLSResults
from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic

from .. import options
from ..errors import EstimationError, listing
from ..notes import USE_ROBUST
from ..options import Names
from ..tables.summary import Summarised, Summary
from .hypotheses import wald_test
from .interop import PointsToCounterparts
from .linearmodels_adapter import cluster_config, regression_results
from .state import StageState, stage_coefficients
from .summaries import first_stage_summary


class QuantileFirstStage(Summarised, PointsToCounterparts):
    """The regression of each endogenous column on [X Z], weighted by the error density at tau.

    Attributes
    ----------
    tau : float
    density : {"window", "kernel", "sparsity", "given"}
    bandwidth, cap : float or None
    f_statistic : float
        The first-stage F that every output prints. With one instrument it is t². With several
        endogenous regressors it is that of the combination which the instruments move least.
    notes : list of str
        Warnings about the first-stage tests.

    Notes
    -----
    The coefficients are ``mu = (W'FW)^-1 W'F d``, where ``W = [X Z]`` and ``F = diag(f)`` holds
    the density of the error term at the tau-th quantile (Alejo, Galvao and Montes-Rojas).
    Sampling weights multiply `f`. The covariance is the robust or clustered sandwich. With window
    and kernel weights, that covariance is averaged over the values of the endogenous coefficients
    that are consistent with the data, because the weights depend on those coefficients.
    """

    def __init__(self, stage: StageState) -> None:
        self._state = stage
        self._facts, self._equations = stage.model, stage.equations
        self.tau, self.density, self.cap = stage.tau, stage.density, stage.cap
        self.bandwidth, self.f_statistic = stage.bandwidth, float(stage.f_statistic)
        self.notes = [note for note in stage.notes if note.is_doubt]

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
        """The density weight of each observation, after the cap and before any sampling weight."""
        spec, _, stage = self._state.cache.require_data()
        weights = stage.selection.padded(stage.weights) * stage.problem.is_identified
        return pd.Series(weights, spec.index, name="weight")

    @property
    def means(self) -> pd.DataFrame:
        """Who is at this quantile: the means of the regressors and the controls.

        `at_quantile` is under the first stage's weights, and `sample` is over all the observations.
        """
        return self._state.details.means_frame(self._facts)

    @options.known_keywords
    def conf_int(self, level: float = 0.95, *, endog: str | None = None) -> pd.DataFrame:
        """Pointwise confidence intervals for one endogenous regressor's first stage."""
        estimates = self._equations[self._facts.named_endog(endog)].estimates
        return estimates.frame(level)[["lower", "upper"]]

    @options.known_keywords
    def test(
        self, instruments: Names | None = None, *, endog: str | None = None
    ) -> WaldTestStatistic:
        """The Wald test that the named instruments (by default, all) have zero coefficients.

        A term's name, such as ``"C(qob)"``, stands for all its columns. `endog` names the first
        stage when there are several.
        """
        names, endog = self._facts.named_instruments(instruments), self._facts.named_endog(endog)
        title = f"First-stage Wald test at tau = {self.tau:g}"
        if self._state.rejects_too_often(len(names)):
            title += f"\nNote: {USE_ROBUST}"
        return wald_test(self._equations[endog].wald_test(names), _null(names, endog), title)

    @options.known_keywords
    def robust_test(
        self, instruments: Names | None = None, *, endog: str | None = None
    ) -> WaldTestStatistic:
        """Test the null hypothesis of `test` by a more conservative method, as a check.

        Notes
        -----
        The statistic is the minimum over alpha of the score statistic of the exclusion
        restrictions plus the window's Wald statistic at that alpha. It is compared with
        chi2(p + q - r), for q of p instruments and r endogenous columns. It uses neither the
        point estimate nor this stage's weights.
        """
        names, endog = self._facts.named_instruments(instruments), self._facts.named_endog(endog)
        title = f"Identification-robust first-stage test at tau = {self.tau:g}"
        test = self._state.robust_test(names, endog)
        if np.isnan(test.value):
            self._equations[endog].estimates.reference.require(test.df)
            reason = self.notes[0] if self.notes else "The groups are too small for this quantile."
            return InvalidTestStatistic(reason, name=title)
        return wald_test(test, _null(names, endog), title)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """linearmodels' first-stage diagnostics, plus ``eff.nobs`` and ``crossing.share``."""
        tests = [self.test(endog=name) for name in self.params]
        plain, partial, shea = self._state.details.r_squareds
        columns = {
            "rsquared": plain,
            "partial.rsquared": partial,
            "shea.rsquared": shea,
            "f.stat": [test.stat for test in tests],
            "f.pval": [test.pval for test in tests],
            "f.dist": [test.dist_name for test in tests],
            "eff.nobs": self._state.effective_nobs,
            "crossing.share": self._state.crossing_share,
        }
        return pd.DataFrame(columns, self.params.columns)

    @cached_property
    def individual(self) -> dict[str, OLSResults]:
        """Each regression as a linearmodels result, on the observations with positive weight."""
        if not self._state.cache.require_data().fitted.problem.is_identified:
            raise EstimationError(self.notes[0])
        names = enumerate(self._facts.endog)
        return {name: self._regression(column) for column, name in names}

    def _regression(self, column: int) -> OLSResults:
        spec, _, stage = self._state.cache.require_data()
        effects = spec.problem.effects
        params = self.params.iloc[:, column].dropna()
        weights = self.weights.to_numpy() * spec.problem.weights
        outcome = spec.endog.iloc[:, column]
        regressors = pd.concat([spec.listed_exog(), spec.instruments], axis=1)[params.index]
        if effects.count and spec.listed_names is None:  # Partial out the fixed effects.
            regressors = pd.DataFrame(
                effects.demeaned(regressors.to_numpy(), weights), spec.index, params.index
            )
            outcome = (regressors @ params + stage.regression.resids[:, column]).rename(
                outcome.name
            )
        each, groups = stage_coefficients(spec, stage, column)
        cov = each.slopes @ stage.covs[column] @ each.slopes.T + each.group_cov(groups)
        used, shown = weights > 0, self.params.index.isin(params.index)
        return regression_results(
            outcome[used],
            regressors[used],
            weights[used],
            params.to_numpy(),
            cov[np.ix_(shown, shown)],
            cluster_config(stage.whole_sampling.among(used)),
            stage.reference,
        )

    @property
    def summary(self) -> Summary:
        """The diagnostics and coefficients, as a table that prints in any format."""
        stage, instruments = self._state, self._facts.instruments
        if any(each.saved_tests for each in self._equations.values()):  # Format version 1.
            joint = [stage.robust_test(instruments, endog) for endog in self._facts.endog]
            return first_stage_summary(stage, self.diagnostics, joint)
        return first_stage_summary(stage, self.diagnostics)

    def _by_endog(self, statistic: str) -> pd.DataFrame:
        equations = self._equations.items()
        return pd.DataFrame({name: each.estimates.frame()[statistic] for name, each in equations})


def _null(instruments: list[str], endog: str) -> str:
    return f"No effect on {endog} of {listing(instruments)}"
