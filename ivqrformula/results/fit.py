"""The results of one fit, as a linearmodels result."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd
from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic
from numpy.typing import ArrayLike

from .. import options
from ..errors import EstimationError, OptionError
from ..fit_options import FitPlan
from ..formula.data import nonnegative_numbers
from ..formula.specification import Specification
from ..inference.density import DEFAULT_CAP
from ..inference.first_stage import given_stage
from ..inference.fit import Fit
from ..inference.robust_sets import (
    SetChoice,
    conditional_test,
    overidentification_test,
    robust_test,
)
from ..notes import why_unidentified
from ..options import Columns, DensityName, Frame, RobustStatistic, Statistic
from ..tables.names import checked_labels
from .coefficients import CoefficientResults, LeastSquaresResults
from .estimates import ConfidenceSet, Objective
from .first_stage import QuantileFirstStage
from .hypotheses import SimulatedTestStatistic, wald_test
from .interop import PointsToCounterparts
from .predictions import named_effects, predicted, predictions
from .restrictions import read_effects
from .state import NOT_CORRECTED, stage_state, working
from .summaries import interval_frame
from .writing import save

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class IVQRResults(PointsToCounterparts, CoefficientResults):
    """An IVQR fit at one quantile.

    It has the members of a linearmodels result: `params`, `std_errors`, `tstats`, `pvalues`,
    `cov`, `conf_int`, `nobs`, `resids`, `fitted_values`, `predict`, `wald_test` and `summary`.
    Least-squares statistics such as `rsquared` are NaN.
    """

    @property
    def tau(self) -> float:
        """The quantile."""
        return self._state.tau

    @property
    def bandwidth(self) -> float | None:
        """The bandwidth of the smoothed equations; None for the inverse method."""
        return self._state.tuning.get("Bandwidth")

    @property
    def informative(self) -> pd.Series:
        """Whether this quantile uses each observation. Only censoring leaves any unused."""
        problem = self._fit.problem
        used = self._fit.selection.padded(np.full(problem.nobs, problem.is_identified))
        return pd.Series(used, self._spec.index, name="informative")

    @cached_property
    def resids(self) -> pd.Series:
        """y - D alpha - X beta."""
        spec = self._spec
        if not spec.bounds.exist:
            resids = self._fit.estimate.residuals(spec.problem)
        else:  # The fitted quantile of a censored outcome stops at the bound.
            fitted = predicted(self._fit, predictions(spec, None, None, None), None)["predictions"]
            resids = spec.problem.outcome - fitted.to_numpy()
        return pd.Series(resids, spec.index, name="residual")

    @cached_property
    def wresids(self) -> pd.Series:
        """The residuals times the root of the sampling weights, as in linearmodels."""
        return (self.resids * np.sqrt(self._spec.problem.weights)).rename("weighted residual")

    @cached_property
    def fitted_values(self) -> pd.DataFrame:  # type: ignore[override]
        """D alpha + X beta, as a one-column frame like linearmodels'."""
        return (self._spec.problem.outcome - self.resids).to_frame("fitted_values")

    @cached_property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The absorbed effects at this quantile: a Series for each set, by its name.

        The largest set holds the constant. The others are relative to their first level.
        """
        return named_effects(self._spec, self._fit.estimate.params, self._fit.group_fits)

    @cached_property
    def instrument_params(self) -> pd.Series:
        """gamma: the instruments' coefficients in the quantile regression of y - D alpha."""
        names = self._spec.instruments.columns
        if self._fit.estimate.estimator.projection.as_asked().kind != "none":
            names = self._spec.endog.columns + ".fitted"
        return pd.Series(self._fit.instrument_params(), names, name="gamma")

    @cached_property
    def profile(self) -> pd.Series:
        """The objective at every trial value of alpha."""
        objective, names = self._objective, self._facts.endog
        index = pd.MultiIndex.from_arrays(list(objective.alphas.T), names=names)
        labels = index.get_level_values(0) if len(names) == 1 else index
        return pd.Series(objective.values, labels, name="objective", copy=True)

    @options.known_keywords
    def predict(
        self,
        exog: Columns | None = None,
        endog: Columns | None = None,
        *,
        data: Frame | None = None,
        fitted: bool = True,
        idiosyncratic: bool = False,
        missing: bool = False,
        level: float | None = None,
        latent: bool = False,
    ) -> pd.DataFrame:
        """The structural quantile D alpha + X beta, in the sample or for new observations.

        Parameters
        ----------
        exog, endog : array_like, optional
            New columns, as in the fit.
        data : DataFrame, optional
            New observations for a formula's model, encoded as the estimation sample was.
        fitted, idiosyncratic : bool
            In the sample, whether to return the fitted values and the residuals.
        missing : bool
            Keep the observations that have a missing value, as NaN.
        level : float, optional
            Add `lower` and `upper`: a confidence interval for that quantile, not for an outcome.
        latent : bool
            For a censored outcome, let the prediction go beyond the bound.
        """
        rows = predictions(self._spec, exog, endog, data, latent)
        values = predicted(self._fit, rows, level)
        if exog is None and endog is None and data is None:
            values = values.rename(columns={"predictions": "fitted_values"})
            if not latent:  # To the last digit.
                values["fitted_values"] = self.fitted_values.to_numpy()[:, 0]
            if not fitted:
                values = values[[]]
            if idiosyncratic:
                values["residual"] = self.resids.to_numpy()
            if not values.shape[1]:
                raise OptionError("Nothing to return. Set fitted or idiosyncratic to True.")
        return rows.framed(values, missing)

    @options.known_keywords
    def least_squares(self, *, instrumented: bool = True) -> LeastSquaresResults:
        """2SLS with this fit's sample, weights, fixed effects and kind of standard errors.

        It is OLS if nothing is endogenous, or with ``instrumented=False``. After a bootstrap, its
        standard errors are the robust or the clustered ones.
        """
        state = self._state.least_squares(options.flag(instrumented, "instrumented"))
        return LeastSquaresResults(self.model, state)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results as JSON, without the data. `ivqrformula.load` reads them back."""
        save(self._state, path)

    @cached_property
    def first_stage(self) -> QuantileFirstStage:
        """The quantile first stage with its default weights, computed on first use."""
        self._facts.require_instruments("a first stage")
        return QuantileFirstStage(self._state.stage())

    @options.known_keywords
    def fit_first_stage(
        self,
        density: DensityName | ArrayLike | None = None,
        *,
        bandwidth: float | None = None,
        cap: float | Literal["default"] | None = "default",
        adjust: bool = True,
    ) -> QuantileFirstStage:
        """Regress each endogenous column on [X Z], weighted by the error density at tau.

        Parameters
        ----------
        density : {"window", "kernel", "sparsity"} or array_like, optional
            How to estimate the weights, or your own weight for each observation. The
            default is "window", or "sparsity" if `cap` is given.
        bandwidth : float, optional
            For "window", its half-width H in quantile units. For "kernel", its width in the
            outcome's units. For "sparsity", the distance H to the neighbouring quantiles.
        cap : float or None
            Limit sparsity weights to this multiple of their median, by default 5. None is the
            paper's rule.
        adjust : bool
            Allow for the estimated second stage, and for few clusters. False gives the plain
            sandwich and chi-square tests of a weighted regression in linearmodels.
        """
        self._facts.require_instruments("a first stage")
        bandwidth = options.positive(bandwidth, "bandwidth")
        adjust = options.flag(adjust, "adjust")
        has_cap = not (isinstance(cap, str) and cap == "default")
        limit = options.positive(cap, "cap") if has_cap else DEFAULT_CAP
        if density is None:
            density = "sparsity" if has_cap else "window"
        name = "given"
        if isinstance(density, str):
            name = options.choice(density, "density", get_args(DensityName))
        if name != "sparsity" and limit not in (None, DEFAULT_CAP):
            raise OptionError("cap applies to density='sparsity' only. Leave cap out.")
        if name != "given":
            return QuantileFirstStage(self._state.custom_stage(name, bandwidth, limit, adjust))
        values = nonnegative_numbers(self._spec.per_row(density, "density"), "density weights")
        if np.isnan(values).any() or bandwidth:
            raise OptionError(
                "Your own density needs a weight for every observation, and no bandwidth."
            )
        stage = given_stage(self._fit, self._fit.selection.taken(values), adjust)
        return QuantileFirstStage(stage_state(self._spec, self._plan, stage))

    @options.known_keywords
    def weak_iv_conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Confidence intervals for the endogenous effects that are valid under weak instruments.

        This is the interval that summaries, tables, plots and the explorer show. It has the
        `lower` and `upper` columns of `conf_int`. An end is infinite if the data cannot bound it,
        and both are NaN if there is no interval.

        Notes
        -----
        The interval runs from the lowest to the highest effect that a test does not reject
        (Chernozhukov and Hansen 2008). With one endogenous regressor and several instruments, the
        test is the conditional test, and otherwise it is the score test. `robust_conf_set` also
        shows any values inside the interval that the test rejects. With several endogenous
        regressors, each interval assumes that the other effects are strongly identified.
        """
        self._facts.require_instruments("weak-IV-robust inference")
        level, names = options.fraction(level, "level"), self._facts.endog
        sets = [self._state.shown_set(level, column) for column in range(len(names))]
        return interval_frame(sets, pd.Index(names))

    @options.known_keywords
    def robust_conf_set(
        self,
        level: float = 0.95,
        *,
        statistic: RobustStatistic = "score",
        endog: str | None = None,
        projected: bool = False,
        seed: int = 0,
    ) -> ConfidenceSet:
        """The weak-IV-robust confidence set: the effects that `robust_test` does not reject.

        Parameters
        ----------
        level : float
        statistic : {"score", "conditional", "wald"}
            See `robust_test`. If overidentified, "conditional" gives a shorter set, never empty.
        endog : str, optional
            Which of several endogenous regressors. The others' effects must be well identified.
        projected : bool
            Drop that assumption, at the price of a longer set.
        seed : int
            For the conditional test's simulated critical values.
        """
        return self._state.robust_set(self._set_choice(level, statistic, endog, projected, seed))

    @options.known_keywords
    def robust_test(
        self,
        value: ArrayLike | Mapping[str, float] = 0.0,
        *,
        statistic: RobustStatistic = "score",
        seed: int = 0,
    ) -> WaldTestStatistic:
        """Test that the endogenous coefficients equal `value`, however weak the instruments.

        Parameters
        ----------
        value : float, sequence or mapping
            One value for all endogenous columns, or one for each, in order or by name.
        statistic : {"score", "conditional", "wald"}
            "score" asks whether the instruments predict which observations of ``y - D value``
            fall below their quantile given X. "conditional" asks whether the instruments predict
            this better than at the best-fitting value (Andrews and Mikusheva 2016). "wald" is
            Chernozhukov and Hansen's (2008) test of gamma = 0, which needs a density estimate and
            has larger size distortions.
        seed : int
            For the conditional test's simulated p-value.
        """
        self._facts.require_instruments("weak-IV-robust inference")
        statistic = options.choice(statistic, "statistic", get_args(RobustStatistic))
        alpha = read_effects(value, self._spec.endog_names, self._spec.all_names)
        title = self._titled(f"Weak-instrument-robust {statistic.replace('wald', 'Wald')} test")
        if not self._fit.has_std_errors:
            return InvalidTestStatistic(why_unidentified(self._fit.problem), name=title)
        pairs = zip(self._spec.endog_names, alpha, strict=True)
        null = ", ".join(f"{name} = {each:g}" for name, each in pairs)
        if statistic == "conditional":
            with working(self._plan, "Weak-IV-robust test"):
                found = conditional_test(self._fit, alpha, options.count(seed, "seed", 0))
            return SimulatedTestStatistic(*found, null, title)
        return wald_test(robust_test(self._fit, alpha, statistic), null, title)

    @cached_property
    def j_stat(self) -> WaldTestStatistic:
        """The over-identification test: the minimised score statistic, chi2(p - r)."""
        return self.j_test()

    @options.known_keywords
    def j_test(self, *, statistic: Statistic = "score") -> WaldTestStatistic:
        """`j_stat`, with a choice of the statistic that is minimised."""
        problem, title = self._fit.problem, self._titled("Over-identification test")
        statistic = options.choice(statistic, "statistic", get_args(Statistic))
        if problem.ninstr == problem.nendog:
            return InvalidTestStatistic(
                "The test needs more instruments than endogenous regressors.", name=title
            )
        if not self._fit.has_std_errors:
            return InvalidTestStatistic(why_unidentified(problem), name=title)
        with working(self._plan, "Over-identification test"):
            test = overidentification_test(self._fit, statistic)
        return wald_test(test, "The over-identifying restrictions hold", title)

    @options.known_keywords
    def plot_profile(
        self,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        endog: str | None = None,
        statistic: RobustStatistic | Literal["objective"] = "score",
        labels: Mapping[str, str] | None = None,
    ) -> Axes:
        """Plot the weak-IV-robust test statistic by effect, and shade the confidence set.

        ``statistic="objective"`` plots what the estimate minimised instead. So do models with
        several endogenous regressors, as the points searched against `endog`.
        """
        from .plots import objective_view, plot_profile, robust_view

        self._facts.require_instruments("a profile")
        level, name = options.fraction(level, "level"), self._facts.named_endog(endog)
        options.choice(statistic, "statistic", [*get_args(RobustStatistic), "objective"])
        fit = self._state
        if len(fit.model.endog) > 1 or statistic == "objective" or not fit.has_std_errors:
            view = objective_view(fit, self.profile, name, self._objective.is_grid)
        else:
            found = self._state.robust_curve(self._set_choice(level, statistic, name))
            view = robust_view(fit, found, level)
        return plot_profile(ax, view, self._facts, checked_labels(labels))

    def _titled(self, test: str) -> str:
        return f"{test}\nNote: {NOT_CORRECTED}" if self._state.is_bias_corrected else test

    def _set_choice(
        self,
        level: float,
        statistic: str,
        endog: str | None,
        projected: bool = False,
        seed: int = 0,
    ) -> SetChoice:
        self._facts.require_instruments("weak-IV-robust inference")
        return SetChoice(
            options.fraction(level, "level"),
            options.choice(statistic, "statistic", get_args(RobustStatistic)),
            self._facts.endog.index(self._facts.named_endog(endog)),
            options.flag(projected, "projected"),
            options.count(seed, "seed", 0),
        )

    @property
    def _spec(self) -> Specification:
        return self._state.cache.require_data().spec

    @property
    def _plan(self) -> FitPlan:
        return self._state.cache.require_data().plan

    @property
    def _fit(self) -> Fit:
        return self._state.cache.require_data().fitted

    @property
    def _objective(self) -> Objective:
        if not self._state.informative:
            raise EstimationError(self._state.why_unidentified)
        if (objective := self._state.objective) is None:
            raise OptionError("Only method='inverse' with an endogenous regressor has a profile.")
        return objective
