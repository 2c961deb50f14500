"""What a quantile fit and a least-squares fit share: coefficients, and inference on them."""

from __future__ import annotations

from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd
from linearmodels.shared.hypotheses import InvalidTestStatistic, WaldTestStatistic

from .. import options
from ..errors import EstimationError
from ..notes import Note
from ..tables.summary import Summarised, Summary
from .hypotheses import WaldResults
from .interop import MaketablesPlugin, register_with_stargazer
from .linearmodels_adapter import cluster_config, result_fields
from .restrictions import Combinations, read_combinations, read_functions
from .state import FitState, prepare_summaries
from .summaries import fit_summary, quantity_frame, tidy_frame, with_warnings


class CoefficientResults(Summarised, MaketablesPlugin, WaldResults):
    """A fit's state, as a linearmodels result."""

    def __init__(self, model: object, fit: FitState) -> None:
        register_with_stargazer(type(self))
        self._state, self._facts, self._coefficients = fit, fit.model, fit.coefficients
        config: dict[str, object] = {"debiased": False}
        if draws := fit.tuning.get("Bootstrap Draws"):
            config["reps"] = int(draws)
        if (data := fit.cache.data) is not None:
            config |= {"debiased": data.plan.debiased, **cluster_config(data.plan.sampling)}
        fields = result_fields(
            pd.Series(fit.estimates.values, fit.coefficients.names, name="parameter", copy=True),
            fit.cov_type,
            config,
            fit.estimator,
            pd.RangeIndex(0) if data is None else data.spec.source.index,
        )
        super().__init__(fields, model, fit.coefficients.reference)

    def __setstate__(self, state: dict[str, object]) -> None:
        register_with_stargazer(type(self))  # This process may never have fitted anything.
        self.__dict__.update(state)

    @cached_property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates. With thousands of dummies it is large, so it waits."""
        return pd.DataFrame(
            self._coefficients.cov(), self.params.index, self.params.index, copy=True
        )

    @cached_property
    def std_errors(self) -> pd.Series:
        """The standard errors of the estimates."""
        return pd.Series(self._state.estimates.errors, self.params.index, name="stderr", copy=True)

    @property
    def notes(self) -> list[Note]:
        """Notes on this fit. Each is a str with a `code`, and `is_doubt` is true for a warning."""
        return list(self._state.notes)

    @property
    def nobs(self) -> int:
        """The number of observations in the estimation sample."""
        return self._facts.nobs

    @property
    def df_model(self) -> int:
        """The number of coefficients, absorbed effects included."""
        return self._facts.df_model

    @property
    def df_resid(self) -> int:
        """The number of observations less `df_model`."""
        return self.nobs - self.df_model

    @property
    def f_statistic(self) -> WaldTestStatistic:
        """Not computed. Use `wald_test`."""
        return InvalidTestStatistic("This result has no model F statistic. Use wald_test.")

    @property
    def rsquared_adj(self) -> float:
        """NaN, like `rsquared`."""
        return np.nan

    @options.known_keywords
    def lincom(self, combination: Combinations, level: float = 0.95) -> pd.DataFrame:
        """Linear combinations of the coefficients: estimate, std_error, pvalue, lower and upper.

        Any warnings about the fit are printed under the frame, and kept in ``attrs["notes"]``.

        Examples
        --------
        >>> from ivqrformula import IVQR
        >>> from ivqrformula.datasets import load_card
        >>> formula = "lwage ~ exp + black + [educ + educ:black ~ nearc4 + nearc4:black]"
        >>> res = IVQR.from_formula(formula, load_card()).fit(0.5, method="smoothed")
        >>> list(res.lincom(["educ", "educ + educ:black"]).index)
        ['educ', 'educ + educ:black']
        """
        linear = read_combinations(combination, self._coefficients.names)
        return with_warnings(self._coefficients.of(linear).frame(level), [self._state])

    @options.known_keywords
    def nlcom(self, expression: Combinations, level: float = 0.95) -> pd.DataFrame:
        """Functions of the coefficients, such as ``"exp(educ) - 1"``, in the frame of `lincom`.

        An expression may use arithmetic, ``exp``, ``log`` and ``sqrt``.

        Notes
        -----
        Standard errors are by the delta method: the variance of ``g(b)`` is ``G V G'``, where
        ``G`` is the gradient of ``g`` at the estimates and ``V`` is their covariance (Wooldridge
        2010, chapter 3). After a bootstrap, they come from ``g`` at each draw instead.
        """
        functions = read_functions(expression, self._coefficients.names)
        frames = [quantity_frame(self._state, each, level) for each in functions]
        return with_warnings(pd.concat(frames), [self._state])

    @options.known_keywords
    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Both stages, with a row for each (stage, term).

        The columns are those of `lincom`, and `notes`: the space-separated codes of any warnings.
        """
        return tidy_frame(self._state, level)

    @property
    def summary(self) -> Summary:
        """The estimates, as a table that prints in any format."""
        prepare_summaries([self._state])
        return fit_summary(self._state)

    def _combined(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self._state.has_std_errors:
            raise EstimationError(self._state.why_unidentified)
        combination = self._coefficients.combination.combined(rows)
        distribution = self._coefficients.distribution
        return distribution.values(combination), distribution.cov(combination)


class LeastSquaresResults(CoefficientResults):
    """2SLS or OLS with a quantile fit's sample, weights, fixed effects and kind of standard errors.

    It is a column for `table`. It has `params`, `std_errors`, `tstats`, `pvalues`, `cov`,
    `conf_int`, `wald_test`, `lincom`, `nlcom`, `to_frame`, `nobs` and `summary`. For residuals,
    R-squared and other diagnostics, use ``IVQR.to_2sls``.
    """

    def _from_linearmodels(self, *_: object, **__: object) -> NoReturn:
        raise AttributeError(
            "least_squares() gives coefficients and their inference. For residuals, predictions "
            "and diagnostics, use mod.to_2sls().fit(). The first stage is in to_frame()."
        )

    resids = wresids = fitted_values = first_stage = property(_from_linearmodels)  # type: ignore[assignment]
    predict = _from_linearmodels


def state_of(result: CoefficientResults) -> FitState:
    return result._state  # noqa: SLF001
