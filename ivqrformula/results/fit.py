"""The results of one fit, as a linearmodels result."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd
from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic
from numpy.typing import ArrayLike

from .. import options
from ..errors import EstimationError, OptionError
from ..estimation.estimate import fitted_problem
from ..estimation.wald_profile import WaldProfile
from ..formula.columns import nonnegative_numbers
from ..inference.sparsity import DEFAULT_CAP, Sparsity, sparsity_weights
from ..kinds import Columns, DensityName, Frame, Statistic
from ..parallel import limited
from ..tables.summary import Summarised, Summary
from . import notes, robust
from .confidence_set import ConfidenceSet
from .counterparts import PointsToCounterparts
from .effects import fixed_effects
from .first_stage import QuantileFirstStage
from .fit_summary import estimator_name, fit_summary
from .linearmodels_adapter import result_fields
from .maketables import MaketablesPlugin
from .prediction import predicted, rows_to_predict
from .record import Record, coefficients, objective_curve
from .resolution import unresolved
from .restrictions import Combinations, read_combinations
from .stage import given_stage, local_stage, sparsity_stage
from .wald import WaldResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class IVQRResults(Summarised, MaketablesPlugin, PointsToCounterparts, WaldResults):
    """An IVQR fit at one quantile.

    It has the members of a linearmodels result: `params`, `std_errors`, `tstats`, `pvalues`,
    `cov`, `conf_int`, `nobs`, `resids`, `fitted_values`, `predict`, `wald_test` and `summary`.
    Least-squares statistics such as `rsquared` are NaN.
    """

    def __init__(self, model: object, record: Record) -> None:
        self._record, self._design, self._fit = record, record.design, record.estimate
        self._sparsities: dict[float | None, Sparsity] = {}
        self._robust_sets: dict[tuple[float, str], robust.RobustSet] = {}
        config: dict[str, Any] = {"debiased": False}
        if record.draws is not None:
            config["reps"] = len(record.draws)
        if record.clusters is not None:
            config["clusters"] = record.clusters.copy()
        method = estimator_name(record)
        each = coefficients(self._design)
        params = pd.Series(record.values_of(each), self._design.all_names, name="parameter")
        cov = record.cov_of(each)
        cov_type, index = record.options.cov_kind, self._design.source.index
        super().__init__(result_fields(params, cov, cov_type, config, method, index), model)

    @property
    def tau(self) -> float:
        """The quantile."""
        return self._fit.tau

    @property
    def notes(self) -> list[str]:
        """What the user should know about this fit."""
        return list(self._notes)

    @property
    def bandwidth(self) -> float | None:
        """The bandwidth of the smoothed equations; None for the inverse method."""
        return self._fit.bandwidth

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._design.problem.nobs

    @property
    def df_model(self) -> int:
        """The number of coefficients, absorbed effects included."""
        problem = self._design.problem
        return problem.design.rank - problem.ninstr + problem.nendog

    @property
    def df_resid(self) -> int:
        """The number of rows less `df_model`."""
        return self.nobs - self.df_model

    @property
    def f_statistic(self) -> WaldTestStatistic:
        """Not defined for a quantile model. Use `wald_test`."""
        return InvalidTestStatistic("A quantile model has no F statistic. Use wald_test.")

    @cached_property
    def resids(self) -> pd.Series:
        """y - D alpha - X beta."""
        values = self._fit.residuals(self._design.problem)
        return pd.Series(values, self._design.index, name="residual")

    @cached_property
    def wresids(self) -> pd.Series:
        """The residuals times the sampling weights, which is how the check loss weights them."""
        return (self.resids * self._design.problem.weights).rename("weighted residual")

    @cached_property
    def fitted_values(self) -> pd.DataFrame:  # type: ignore[override]
        """D alpha + X beta, as a one-column frame like linearmodels'."""
        return (self._design.dependent.to_numpy()[:, 0] - self.resids).to_frame("fitted_values")

    @cached_property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The absorbed effects at this quantile: a Series for each set, by its name.

        The largest set holds the constant. The others are relative to their first level.
        """
        return fixed_effects(self._record)

    @cached_property
    def instrument_params(self) -> pd.Series:
        """gamma: the instruments' coefficients in the quantile regression of y - D alpha."""
        design, coefs = self._design, self._fit.coefs
        problem = fitted_problem(design.problem, self._fit.settings.as_asked())
        if problem.nendog and (self._fit.bandwidth is not None or self._fit.settings.automatic):
            coefs = WaldProfile(problem, self.tau).evaluate(self._record.alpha[None]).coefs[0]
        names = design.instruments.columns
        if problem is not design.problem:
            names = design.endog.columns + ".fitted"
        return pd.Series((problem.transform @ coefs)[problem.nexog :], names, name="gamma")

    @cached_property
    def profile(self) -> pd.Series:
        """The objective at every trial value of alpha."""
        return objective_curve(self._record)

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
    ) -> pd.DataFrame:
        """The structural quantile D alpha + X beta, in the sample or for new rows.

        Parameters
        ----------
        exog, endog : array_like, optional
            New columns, as in the fit.
        data : DataFrame, optional
            New rows for a formula's model. They get the fitted levels, knots and contrasts.
        fitted, idiosyncratic : bool
            In the sample, whether to return the fitted values and the residuals.
        missing : bool
            Keep the rows that have a missing value, as NaN.
        level : float, optional
            Add `lower` and `upper`: a confidence interval for that quantile, not for an outcome.
        """
        rows = rows_to_predict(self._design, exog, endog, data)
        values = predicted(self._record, rows, level)
        if exog is None and endog is None and data is None:
            values = values.rename(columns={"predictions": "fitted_values"})
            values["fitted_values"] = self.fitted_values.to_numpy()[:, 0]
            if not fitted:
                values = values[[]]
            if idiosyncratic:
                values["residual"] = self.resids.to_numpy()
            if not values.shape[1]:
                raise OptionError("Nothing to return. Set fitted or idiosyncratic to True.")
        return rows.framed(values, missing)

    @options.known_keywords
    def lincom(self, combination: Combinations, level: float = 0.95) -> pd.DataFrame:
        """Linear combinations of the coefficients: estimate, std_error, pvalue, lower and upper.

        Examples
        --------
        >>> from ivqrformula import IVQR
        >>> from ivqrformula.datasets import load_card
        >>> formula = "lwage ~ exp + black + [educ + educ:black ~ nearc4 + nearc4:black]"
        >>> res = IVQR.from_formula(formula, load_card()).fit(0.5, method="smoothed")
        >>> list(res.lincom(["educ", "educ + educ:black"]).index)
        ['educ', 'educ + educ:black']
        """
        return self._record.combined(read_combinations(combination, self._design.all_names), level)

    @cached_property
    def first_stage(self) -> QuantileFirstStage:
        """The quantile first stage with its default weights, computed on first use."""
        return self.fit_first_stage()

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
            How to estimate the weights, or your own weight for each row, used as given. The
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
        record, problem = self._record, self._design.instrumented("a first stage")
        bandwidth, adjust = options.positive(bandwidth, "bandwidth"), options.flag(adjust, "adjust")
        has_cap = not (isinstance(cap, str) and cap == "default")
        limit = options.positive(cap, "cap") if has_cap else DEFAULT_CAP
        if density is None:
            density = "sparsity" if has_cap else "window"
        name = "given"
        if isinstance(density, str):
            name = options.choice(density, "density", get_args(DensityName))
        if name == "sparsity":
            if bandwidth not in self._sparsities:
                with limited(record.single_threaded):
                    self._sparsities[bandwidth] = sparsity_weights(problem, self._fit, bandwidth)
            return QuantileFirstStage(
                sparsity_stage(record, self._sparsities[bandwidth], limit, adjust)
            )
        if limit not in (None, DEFAULT_CAP):
            raise OptionError("cap applies to density='sparsity' only. Leave it out.")
        if name != "given":
            return QuantileFirstStage(local_stage(record, name, bandwidth, adjust))
        values = nonnegative_numbers(self._design.per_row(density, "density"), "density weights")
        if np.isnan(values).any() or bandwidth is not None:
            raise OptionError("Your own density needs a weight in every row, and no bandwidth.")
        return QuantileFirstStage(given_stage(record, values, adjust))

    @options.known_keywords
    def robust_conf_set(
        self, level: float = 0.95, *, statistic: Statistic = "score"
    ) -> ConfidenceSet:
        """The effects that `robust_test` does not reject, whatever gave the point estimate."""
        level = options.fraction(level, "level")
        return ConfidenceSet(list(self._robust(level, statistic).intervals), level)

    @options.known_keywords
    def robust_test(
        self, value: ArrayLike | Mapping[str, float] = 0.0, *, statistic: Statistic = "score"
    ) -> WaldTestStatistic:
        """Test that the endogenous coefficients equal `value`, however weak the instruments.

        Parameters
        ----------
        value : float, sequence or mapping
            One value for all endogenous columns, or one for each, in order or by name.
        statistic : {"score", "wald"}
            "score" asks whether the instruments predict which rows of ``y - D value`` fall below
            their quantile given X. "wald" is Chernozhukov and Hansen's (2008) test of gamma = 0,
            which needs a density and holds its level less well.
        """
        return robust.robust_test(self._record, value, statistic)

    @cached_property
    def j_stat(self) -> WaldTestStatistic:
        """The over-identification test: the minimised score statistic, chi2(p - r)."""
        return self.j_test()

    @options.known_keywords
    def j_test(self, *, statistic: Statistic = "score") -> WaldTestStatistic:
        """`j_stat`, with a choice of the statistic that is minimised."""
        with limited(self._record.single_threaded):
            return robust.j_test(self._record, statistic)

    @options.known_keywords
    def plot_profile(
        self,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        endog: str | None = None,
        statistic: Statistic | Literal["objective"] = "score",
    ) -> Axes:
        """Plot the robust test's statistic against the trial effect, with its set shaded.

        ``statistic="objective"`` plots what the estimate minimised instead. So do models with
        several endogenous regressors, as the points searched against `endog`.
        """
        from ..plots.profile import plot_profile
        from .profile_view import profile_view

        problem, level = self._design.instrumented("a profile"), options.fraction(level, "level")
        name = options.one_of(endog, self._design.endog_names, "endog")
        options.choice(statistic, "statistic", [*get_args(Statistic), "objective"])
        has_set = problem.nendog == 1 and statistic != "objective"
        found = self._robust(level, statistic) if has_set and self._record.is_resolved else None
        return plot_profile(ax, profile_view(self._record, found, level, name))

    @property
    def summary(self) -> Summary:
        """The estimates, with `as_text`, `as_html`, `as_latex` and `as_csv`."""
        found = None
        if self._design.problem.nendog == 1 and notes.WEAK in self._notes:
            with contextlib.suppress(EstimationError):  # More instruments than clusters.
                found = self.robust_conf_set()
        return fit_summary(self._record, self._notes, found)

    @cached_property
    def _notes(self) -> list[str]:
        with limited(self._record.single_threaded):
            return notes.fit_notes(self._record)

    def _cov_of(self, rows: np.ndarray) -> np.ndarray:
        if not self._record.is_resolved:
            raise EstimationError(unresolved(self._design))
        return self._record.cov_of(coefficients(self._design).combined(rows))

    def _robust(self, level: float, statistic: str) -> robust.RobustSet:
        key = (level, options.choice(statistic, "statistic", get_args(Statistic)))
        if key not in self._robust_sets:
            with limited(self._record.single_threaded):
                self._robust_sets[key] = robust.robust_set(self._record, *key)
        return self._robust_sets[key]
