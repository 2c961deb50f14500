"""The labelled quantile first stage."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from linearmodels.iv.results import OLSResults
from linearmodels.shared.hypotheses import WaldTestStatistic

from .. import options
from ..errors import EstimationError
from ..estimation.clusters import renumbered
from ..inference.first_stage import r_squareds
from ..kinds import Names
from ..tables.cells import Entry, Name, Number, percent
from ..tables.summary import Summarised, Summary, Table
from . import stage_notes
from .counterparts import PointsToCounterparts
from .fit_summary import absorbed_lines
from .linearmodels_adapter import regression_results
from .stage import Stage, endog_column, instrument_positions
from .tidy import wide_rows
from .wald import WaldResults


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
    ``mu = (W'FW)^-1 W'F d`` with ``F = diag(f)``, and the HC0 or clustered sandwich. Window
    and kernel errors also allow for the estimated second stage. Sampling weights multiply `f`.
    """

    def __init__(self, stage: Stage) -> None:
        self._stage, self._design = stage, stage.design
        self.tau, self.density, self.cap = stage.tau, stage.density, stage.cap
        self.bandwidth = stage.bandwidth
        self.notes = stage_notes.first_stage_notes(stage)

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
        return pd.Series(self._stage.weights, self._design.index, name="weight", copy=True)

    @options.known_keywords
    def conf_int(self, level: float = 0.95, *, endog: str | None = None) -> pd.DataFrame:
        """Pointwise confidence intervals for one endogenous regressor's first stage."""
        return self._stage.frame(endog_column(self._design, endog), level)[["lower", "upper"]]

    @options.known_keywords
    def test(
        self, instruments: Names | None = None, *, endog: str | None = None
    ) -> WaldTestStatistic:
        """The Wald test that the named instruments (by default, all) have zero coefficients.

        A term's name, such as ``"C(qob)"``, stands for all its columns. `endog` names the first
        stage when there are several. The instruments left out must identify the model; if they
        may not, use `robust_test`.
        """
        design = self._design
        positions, column = instrument_positions(design, instruments), endog_column(design, endog)
        lacking = self.density != "given" and self._stage.lacks_instruments(len(positions))
        return self._stage.wald_test(
            positions, column, f"\nNote: {stage_notes.USE_ROBUST}" if lacking else ""
        )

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
        design = self._design
        positions, column = instrument_positions(design, instruments), endog_column(design, endog)
        return self._stage.robust_test(positions, column)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """linearmodels' first-stage diagnostics, plus ``eff.nobs`` and ``crossing.share``."""
        tests = [self.test(endog=name) for name in self.params]
        plain, partial, shea = r_squareds(
            self._design.problem, self._stage.weights, self._stage.fit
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
        names = enumerate(self._design.endog_names)
        return {name: self._regression(column) for column, name in names}

    def _regression(self, column: int) -> OLSResults:
        stage, design, effects = self._stage, self._design, self._design.problem.effects
        params = self.params.iloc[:, column].dropna()
        weights, outcome = stage.weights * design.problem.weights, design.endog.iloc[:, column]
        regressors = pd.concat([design.listed_exog(), design.instruments], axis=1)[params.index]
        if effects.count and design.listed_names is None:  # It is of what the effects leave.
            regressors = pd.DataFrame(
                effects.demeaned(regressors.to_numpy(), weights), design.index, params.index
            )
            outcome = (regressors @ params + stage.fit.resids[:, column]).rename(outcome.name)
        each, groups = stage.coefficients(column)
        cov = each.slopes @ stage.covs[column] @ each.slopes.T + each.group_cov(groups, groups)
        rows, shown = weights > 0, self.params.index.isin(params.index)
        return regression_results(
            outcome[rows],
            regressors[rows],
            weights[rows],
            params.to_numpy(),
            cov[np.ix_(shown, shown)],
            None if stage.clusters is None else renumbered(stage.clusters[rows]),
            OLSResults if stage.reference_clusters is None else WaldResults,
        )

    @property
    def summary(self) -> Summary:
        """The diagnostics and coefficients, with `as_text`, `as_html`, `as_latex` and `as_csv`."""
        stage, design, diagnostics = self._stage, self._design, self.diagnostics
        facts: list[list[Entry]] = [
            ["Partial R-squared", *map(Number, diagnostics["partial.rsquared"])],
            ["Shea's R-squared", *map(Number, diagnostics["shea.rsquared"])],
            *self._joint_tests(),
            ["Effective sample size", *(f"{size:,.1f}" for size in diagnostics["eff.nobs"])],
        ]
        if self.density == "sparsity":
            facts.append(["Crossing share", *map(percent, diagnostics["crossing.share"])])
        rows: list[list[Entry]] = []
        for column, endog in enumerate(design.endog_names):
            frame = stage.trusted_frame(column).loc[[*design.instruments, *design.exog]]
            rows += [
                [Name(endog, "First stage of {}")],
                *(row[:5] for row in wide_rows(frame, endog)),
            ]
        weights = f"Weights: {self.density}"
        weights += f", bandwidth {self.bandwidth:.4g}" if self.bandwidth else ""
        weights += f", capped at {self.cap:g} times the median" if self.cap else ""
        errors = "robust" if stage.clusters is None else "clustered"
        lines = [f"{weights}. Standard errors: {errors}. Rows: {design.problem.nobs:,}."]
        tables = [
            Table(
                facts, ["", *map(Name, self.params)], f"Quantile First Stage at tau = {self.tau:g}"
            ),
            Table(rows, ["", "Parameter", "Std. Err.", "T-stat", "P-value"]),
        ]
        lines += [*absorbed_lines(design), *stage_notes.reading_guide(stage)]
        return Summary(tables, lines + [f"Note: {note}" for note in self.notes])

    def _joint_tests(self) -> list[list[Entry]]:
        """Rows for the test of all instruments, which leaves none out to identify the model."""
        label, test = "Robust test", self.robust_test
        if self.density == "given":
            label, test = "Wald", self.test
        try:
            tests = [test(endog=name) for name in self._design.endog_names]
        except EstimationError:  # More instruments than clusters.
            return []
        return [
            [f"{label}, all instruments", *(Number(each.stat) for each in tests)],
            ["P-value", *(Number(each.pval) for each in tests)],
            ["Distribution", *(each.dist_name for each in tests)],
        ]

    def _by_endog(self, statistic: str) -> pd.DataFrame:
        names = enumerate(self._design.endog_names)
        return pd.DataFrame({name: self._stage.frame(at)[statistic] for at, name in names})
