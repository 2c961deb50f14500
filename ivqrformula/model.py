"""`IVQR`: takes a formula or arrays, and hands out results."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS
from linearmodels.iv.data import IVData
from typing_extensions import Unpack

from . import options
from .errors import DataWarning, EstimationError, OptionError, listing, users_names, warn
from .fit_options import FitOptions, lists_fit_options, plan_fit
from .formula.sample_options import with_bounds
from .formula.specification import Specification, from_arrays, from_formula
from .formula.unconditional import without_controls
from .notes import UNIDENTIFIED
from .options import Censored, Columns, Context, DensityName, Frame, Names, PerRow
from .parallel import showing_progress
from .results.fit import IVQRResults
from .results.other_packages import Matching2SLS
from .results.process import IVQRProcess
from .results.state import FitState, ProcessState, fit_states
from .results.table import IVQRComparison


class IVQR:
    """Instrumental-variable quantile regression.

    The arguments are those of linearmodels' ``IV2SLS``: no intercept is added to `exog`.

    Parameters
    ----------
    dependent : array_like
        The outcome.
    exog, endog, instruments : array_like or None
        Controls, endogenous regressors and excluded instruments. Without the last two the model
        is plain quantile regression.
    weights : array_like, optional
        Sampling weights. Observations with a missing or zero weight are dropped.
    censored : (lower, upper), optional
        The bounds at which the outcome is cut off. Each is a number, None, or a value for each
        observation.
    unconditional : bool
        Estimate effects on the outcome's own quantiles. See `from_formula`.

    Notes
    -----
    The model is ``P(y <= D alpha(tau) + X beta(tau) | X, Z) = tau``.
    """

    @options.known_keywords
    def __init__(
        self,
        dependent: Columns | Specification,
        exog: Columns | None = None,
        endog: Columns | None = None,
        instruments: Columns | None = None,
        *,
        weights: PerRow | None = None,
        censored: Censored = None,
        unconditional: bool = False,
    ) -> None:
        inputs = {"dependent": dependent, "exog": exog, "endog": endog, "instruments": instruments}
        unconditional = options.flag(unconditional, "unconditional")
        if isinstance(dependent, Specification):  # from_formula hands over a finished one.
            spec = with_bounds(dependent, censored)
        else:
            spec = with_bounds(from_arrays(inputs, weights, unconditional), censored)
        self._spec = without_controls(spec) if unconditional else spec

    @classmethod
    @options.known_keywords
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        *,
        weights: PerRow | None = None,
        context: Context | None = None,
        absorb: bool | Names = True,
        censored: Censored = None,
        unconditional: bool = False,
        progress: bool = True,
    ) -> IVQR:
        """A model from ``"y ~ x + [d ~ z]"``. The intercept is implicit; ``0 +`` removes it.

        ``... | firm + year`` absorbs those effects, and ``a^b`` their interaction.

        A formula runs Python code, so it must come from someone you trust.

        Parameters
        ----------
        formula : str
        data : DataFrame
            pandas, Polars or Arrow. It is never changed.
        weights : str or array_like, optional
            Sampling weights: a column name, or a value for each row of `data`.
        context : mapping, optional
            Functions and constants that the formula may use. The default is the caller's.
        absorb : bool, str or sequence of str
            Columns whose effects to absorb, as after ``|``; ``"a^b"`` is their interaction. True
            absorbs a control such as ``C(firm)``, for speed, above 500 levels, and False keeps
            its dummies as columns.
        censored : (lower, upper), optional
            The bounds at which the outcome is cut off: ``(0, None)`` for hours or spending, or
            ``(None, "topcode")`` for a top code that differs by observation. The coefficients are
            then those of the uncensored outcome.
        unconditional : bool
            Estimate effects on the outcome's own quantiles, such as its poorest tenth, and not
            among observations with the same controls (Powell 2020). The controls and fixed effects
            then serve only to make the instruments as good as random, and have no coefficients.
        progress : bool
            Show the time so far, if preparing a large data set takes over two seconds.

        Examples
        --------
        >>> from ivqrformula import IVQR
        >>> from ivqrformula.datasets import load_card
        >>> mod = IVQR.from_formula("lwage ~ exp + black + [educ ~ nearc2 + nearc4]", load_card())
        >>> mod.instruments.cols
        ['nearc2', 'nearc4']
        """
        if isinstance(data, str):
            raise OptionError("data must be a data frame. The formula comes first, then the data.")
        context = users_names() if context is None else context
        bounds = censored if isinstance(censored, tuple | list) else ()
        reserved = [each for each in bounds if isinstance(each, str)]
        unconditional = options.flag(unconditional, "unconditional")
        absorbed = _absorb(absorb)
        with showing_progress("Preparing the data" if options.flag(progress, "progress") else None):
            spec = from_formula(formula, data, weights, context, absorbed, reserved, unconditional)
            return cls(spec, censored=censored, unconditional=unconditional)

    def __repr__(self) -> str:
        spec = self._spec
        kind = "Unconditional IVQR" if spec.is_unconditional else "IVQR"
        return f"<{kind}: {self.formula or spec.outcome_name}, {len(spec.index):,} observations>"

    @property
    def formula(self) -> str | None:
        """The formula, if the model came from one."""
        return self._spec.source.formula

    @property
    def unconditional(self) -> bool:
        """Whether the effects are on the outcome's own quantiles."""
        return self._spec.is_unconditional

    @cached_property
    def dependent(self) -> IVData:
        """The outcome in the sample. As in linearmodels, see `.pandas` and `.cols`."""
        return IVData(self._spec.dependent.copy())

    @cached_property
    def exog(self) -> IVData:
        """The controls."""
        return IVData(self._spec.as_written.listed_exog())

    @cached_property
    def endog(self) -> IVData:
        """The endogenous regressors."""
        return IVData(self._spec.endog.copy())

    @cached_property
    def instruments(self) -> IVData:
        """The excluded instruments."""
        return IVData(self._spec.as_written.instruments.copy())

    @cached_property
    def weights(self) -> IVData:
        """The sampling weights, scaled to a mean of one."""
        return IVData(
            pd.DataFrame({"weights": self._spec.problem.weights}, self._spec.index, copy=True)
        )

    @property
    def isnull(self) -> np.ndarray:
        """A mask of the input rows that are dropped."""
        return ~self._spec.kept

    @property
    def has_constant(self) -> bool:
        """Whether the controls span a constant."""
        return self._spec.problem.has_constant

    @property
    def notnull(self) -> np.ndarray:
        """A mask of the input rows that are used."""
        return self._spec.kept.copy()

    @options.known_keywords
    @lists_fit_options
    def fit(
        self,
        tau: float = 0.5,
        **fit_options: Unpack[FitOptions],
    ) -> IVQRResults:
        """Estimate the model at one quantile.

        Parameters
        ----------
        tau : float
            The quantile, strictly between 0 and 1.
        method : {"inverse", "smoothed"}
            Inverse quantile regression (Chernozhukov and Hansen) or smoothed estimating equations
            (Kaplan and Sun).
        grid : array_like or dict, optional
            Trial values of alpha, used exactly as given. The default is a global search. With
            several endogenous columns: a dict of values for each, or a 2-D array of points.
        weighting : {"robust", "iid", "identity"} or array_like
            The matrix A in the objective.
        project_instruments : bool, "jackknife" or "row-jackknife", optional
            Replace the instruments by the least-squares fit of D on [X Z]. "jackknife" leaves each
            observation out of its own fit, together with its cluster; "row-jackknife" leaves out
            the observation alone. The default is "jackknife" with more than two overidentifying
            restrictions, unless you choose a `weighting`, and otherwise False.
        refit_controls : bool, optional
            Take the controls' coefficients from the quantile regression of ``y - D alpha`` on X
            alone, so that they do not depend on how the instruments are written. False takes them
            from the regression on [X Z], as the paper does. The default is True, unless you give
            a `grid`. The smoothed method needs no refit, and gives the same either way.
        bandwidth : float or "plug-in", optional
            For ``method="smoothed"``, in the outcome's units. The default is the smaller of Kaplan
            and Sun's plug-in rule and Silverman's; "plug-in" is the first alone.
        bias_correction : "split-panel", optional
            With absorbed effects, take out the bias of a short panel from both stages, by Dhaene
            and Jochmans' jackknife. It fits the early and the late half of each group's periods.
        periods : str or array_like, optional
            For that split, or for HAC standard errors: a column, an index level, or a value for
            each observation.
        cov_type : {"robust", "clustered", "kernel", "unadjusted", "bootstrap"}
            "kernel" or "hac" allows for serial correlation: Newey and West's standard errors, or
            Driscoll and Kraay's if periods repeat. "unadjusted" takes the errors to be independent
            of the controls and instruments.
        kernel, lags
            For "kernel": "bartlett", "parzen" or "qs", and what linearmodels calls the bandwidth.
            The default number of lags is linearmodels'.
        cov_density : {"window", "kernel"}
            The estimate of the error density behind the sandwich.
        cov_bandwidth : float, optional
            The window's half-width in quantile units, or the kernel's width in the outcome's.
        bootstrap_errors : {"iqr", "sd"}
            Whether a standard error is the draws' interquartile range over 1.349, or their
            standard deviation, which a few wild draws can dominate.
        clusters : str or array_like, optional
            For "clustered", or to bootstrap by cluster: a column name, or a value for each
            observation. ``"a^b"`` has a cluster for each pair. A list of two, or a frame of two
            columns, clusters two ways.
        reps, seed
            The bootstrap's number of draws and its seed. ``seed=None`` draws afresh.
        n_jobs : int, optional
            joblib workers for the bootstrap. The numbers do not depend on it.
        progress : bool
            Show a progress bar on long work.
        debiased : bool
            Use t and F distributions with n - k degrees of freedom. The standard errors already
            allow for small samples, and with clusters or HAC so do the tests.

        Notes
        -----
        For a trial alpha, ``(beta(alpha), gamma(alpha))`` is the quantile regression of
        ``y - D alpha`` on ``[X Z]``. The estimate minimises ``gamma(alpha)' A gamma(alpha)``.

        Examples
        --------
        >>> from ivqrformula import IVQR
        >>> from ivqrformula.datasets import load_card
        >>> mod = IVQR.from_formula("lwage ~ exp + black + [educ ~ nearc2 + nearc4]", load_card())
        >>> print(mod.fit(0.25).params["educ"].round(2))
        0.3
        """
        (fit,) = self._fit([options.fraction(tau, "tau")], fit_options)
        return IVQRResults(self, fit)

    @lists_fit_options
    def fit_process(
        self, taus: Sequence[float] | None = None, **fit_options: Unpack[FitOptions]
    ) -> IVQRProcess:
        """Estimate the model at several quantiles, for plots, uniform bands and process tests.

        Parameters
        ----------
        taus : sequence of float, optional
            The default is 0.1, 0.15, ..., 0.9.
        **fit_options
            As in `fit`. `n_jobs` also spreads the quantiles and their first stages over workers.

        Examples
        --------
        >>> from ivqrformula import IVQR
        >>> from ivqrformula.datasets import load_card
        >>> mod = IVQR.from_formula("lwage ~ exp + black + [educ ~ nearc2 + nearc4]", load_card())
        >>> mod.fit_process([0.25, 0.5, 0.75]).test("no_effect").pval < 0.01
        True
        """
        return IVQRProcess(self, ProcessState.of(self._fit(_quantiles(taus), fit_options)))

    @lists_fit_options
    def compare(
        self,
        taus: Sequence[float] = (0.25, 0.5, 0.75),
        *,
        controls: bool | Names = True,
        density: DensityName = "window",
        **fit_options: Unpack[FitOptions],
    ) -> IVQRComparison:
        """2SLS beside IVQR at each quantile, with both stages.

        Parameters
        ----------
        taus : sequence of float
        controls : bool or sequence of str
            Which controls the table shows: all, none, or those named. All are estimated.
        density : {"window", "kernel", "sparsity"}
            The first stage's weights.
        **fit_options
            As in `fit`. The 2SLS standard errors are robust, or clustered if `clusters` is given.

        Examples
        --------
        >>> from ivqrformula import IVQR
        >>> from ivqrformula.datasets import load_card
        >>> mod = IVQR.from_formula("lwage ~ exp + black + [educ ~ nearc2 + nearc4]", load_card())
        >>> mod.compare([0.25, 0.75], controls=False).to_frame().shape
        (3, 9)
        """
        known = list(self._spec.exog.columns)
        if isinstance(controls, bool | np.bool_):
            shown = known if controls else []
        elif self.unconditional:
            raise OptionError(
                "In an unconditional fit the controls have no coefficients. Leave out controls."
            )
        else:
            names = controls if isinstance(controls, list | tuple | pd.Index) else [controls]
            shown = [options.choice(name, "controls", self._spec.control_names) for name in names]
        fits = self._fit(_quantiles(taus), fit_options)
        return IVQRComparison(self, ProcessState.of(fits), shown, density)

    def to_2sls(self) -> IV2SLS:
        """linearmodels' IV2SLS on the same sample and weights. Fixed effects become dummies.

        Its `fit` has linearmodels' options, and `clusters` may also name columns. For a table,
        `IVQRResults.least_squares` is simpler: it takes the standard errors from the quantile fit.
        """
        return Matching2SLS(self._spec.as_written)

    def _fit(self, taus: list[float], given: FitOptions) -> list[FitState]:
        fits = fit_states(self._spec, taus, plan_fit(self._spec, given))
        if not any(fit.informative for fit in fits):
            raise EstimationError(f"At tau = {listing(f'{tau:g}' for tau in taus)}: {UNIDENTIFIED}")
        for note in dict.fromkeys(note for fit in fits for note in fit.sample_notes):
            warn(str(note), DataWarning)
        return fits


def _absorb(absorb: bool | Names) -> bool | list[str]:
    if isinstance(absorb, bool | np.bool_):
        return bool(absorb)
    names = list(absorb) if isinstance(absorb, list | tuple | pd.Index) else [absorb]
    if not all(isinstance(name, str) for name in names):
        raise OptionError("absorb must be True, False, or column names such as ['firm', 'year'].")
    return [str(name) for name in names]


def _quantiles(taus: Sequence[float] | None) -> list[float]:
    return options.quantiles(np.arange(2, 19) / 20 if taus is None else taus)


def specification_of(model: IVQR) -> Specification:
    """A model's specification, for the explorer."""
    return model._spec  # noqa: SLF001
