"""The density-weighted first stage of Alejo, Galvao and Montes-Rojas."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..errors import EstimationError
from ..estimation.density import kernel_bandwidth
from ..estimation.influence import Influence, summed_influence
from ..estimation.problem import Problem
from ..estimation.selection import EVERY_ROW, Selection
from ..sampling.laws import CHI_SQUARE, Hotelling, Law, TestStatistic
from ..sampling.scheme import Sampling
from ..solver.matrices import wald_statistic
from .fit import Fit
from .posterior import quasi_posterior
from .relevance import relevance_statistic
from .sparsity import Sparsity, capped
from .weighted_regression import (
    Weigh,
    WeightedRegression,
    adjusted_influences,
    effective_sample_size,
    quantile_slopes,
    recentred_kernel,
    require_enough_weight,
    weakest_combination,
    weighted_regression,
)
from .window import Window


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The weighted regression of each endogenous column on [X Z].

    With several, `regression` and `all_covs` have one more, last: their weakest combination.
    Its tests take `positions` among the columns of W, and the endogenous `column`.
    """

    problem: Problem
    whole_sampling: Sampling  # Of all the model's rows.
    selection: Selection  # Those of them that `problem` has.
    tau: float
    density: str  # "window", "kernel", "sparsity" or "given".
    weights: np.ndarray
    regression: WeightedRegression
    all_covs: list[np.ndarray]
    law: Law
    bandwidth: float | None = None
    cap: float | None = None
    at_edge: bool = False  # Whether a fit behind the weights ended at the edge of its search.
    allows_for_effect: bool = False  # Whether the covariance allows for the estimated effect.
    is_combined: bool = False  # Whether the estimator combined the instruments by the jackknife.
    parts: tuple[FirstStage, ...] = ()  # Those that a split-panel correction combines.
    _robust_tests: dict[tuple[int, ...], TestStatistic] = field(default_factory=dict)

    @cached_property
    def sampling(self) -> Sampling:
        return self.selection.sampling(self.whole_sampling)

    @cached_property
    def supported(self) -> np.ndarray:
        """The columns that the rows with weight can tell apart."""
        supported = self.regression.supported
        return supported & ~self.selection.misses_columns(len(supported))

    @cached_property
    def params(self) -> np.ndarray:
        """A column for each endogenous regressor; NaN where the weighted rows cannot tell."""
        params = self.regression.params[:, : self.problem.nendog]
        params = np.where(self.is_exact & (np.abs(params) < self._rounding), 0.0, params)
        return np.where(self.supported[:, None], params, np.nan)

    @cached_property
    def is_exact(self) -> np.ndarray:
        """The coefficients that the rows fix without error, as when nobody is treated at z = 0."""
        return np.column_stack([np.diag(cov) for cov in self.covs]) < self._rounding**2

    @property
    def _rounding(self) -> np.ndarray:
        """A tiny share of the error that each coefficient would have if W explained nothing."""
        transform = self.problem.transform
        variances = np.diag(transform @ np.linalg.solve(self.problem.design.cross, transform.T))
        return 1e-6 * np.outer(np.sqrt(variances), self.problem.endog_variation.std(axis=0))

    @cached_property
    def covs(self) -> list[np.ndarray]:
        """NaN for a column that is fitted without error, whose sandwich would be zero."""
        gaps = np.where(self.is_resolved & ~self.fitted_exactly, 0, np.nan)
        return [self.all_covs[at] + gap for at, gap in enumerate(gaps)]

    @property
    def fitted_exactly(self) -> np.ndarray:
        return self.regression.exact[: self.problem.nendog]

    @cached_property
    def f_statistic(self) -> float:
        """The instruments' Wald statistic over p - r + 1, for the weakest combination of the r
        regressors (as in Sanderson and Windmeijer 2016). With one of each, it is t².

        Instruments that do not vary among the observations with weight are left out.
        """
        problem, k = self.problem, self.problem.nexog
        places = k + np.flatnonzero(self.supported[k:])
        spare = len(places) - problem.nendog + 1
        if not (self.is_resolved and self.law.can_test(len(places))):
            return np.nan
        if spare < 1:
            return 0.0
        if self.regression.exact[-1]:  # The instruments explain all of D, or there is nothing to.
            sizes = np.abs(self.regression.coefs[k:, -1])
            return (
                np.inf if sizes.max() > 1e-6 * np.abs(self.regression.coefs[:, -1]).max() else 0.0
            )
        cov = self.all_covs[-1][np.ix_(places, places)]
        wald = wald_statistic(self.regression.params[places, -1], cov)
        return TestStatistic(wald, len(places), self.law).per_restriction * len(places) / spare

    @property
    def is_resolved(self) -> bool:
        """Weights that are given do not rest on the fit."""
        is_given = self.density == "given" and self.problem.is_identified
        return is_given or self.problem.resolves(self.tau)

    @cached_property
    def effective_nobs(self) -> float:
        weights = self.weights * self.problem.weights
        return effective_sample_size(weights) if self.problem.is_identified else 0.0

    @property
    def crossing_share(self) -> float:
        return float(np.mean(self.weights == 0)) if self.density == "sparsity" else 0.0

    def robust_test(self, positions: np.ndarray, column: int) -> TestStatistic:
        key, problem, law = (column, *positions), self.problem, self.sampling.law
        df = problem.ninstr + len(positions) - problem.nendog
        is_lost = self.selection.misses_columns(problem.design.ncols)[positions].any()
        if not (problem.resolves(self.tau) and law.can_test(df)) or is_lost:
            return TestStatistic(np.nan, df)
        if key not in self._robust_tests:
            stat = relevance_statistic(problem, self.tau, self.sampling, positions, column)
            self._robust_tests[key] = TestStatistic(stat, df, law)
        return self._robust_tests[key]


def given_stage(fit: Fit, weights: np.ndarray, adjust: bool = True) -> FirstStage:
    """The first stage with weights that are taken as known."""
    stage = _known_weights(fit.problem, fit.whole_sampling, fit.selection, fit.tau, weights)
    stage = replace(stage, is_combined=_is_combined(fit))
    # Only the clusters with an observation that has weight count.
    return replace(stage, law=fit.sampling.among(stage.weights > 0).law) if adjust else stage


def _is_combined(fit: Fit) -> bool:
    return fit.estimate.estimator.projection.kind == "jackknife"


def mean_stage(problem: Problem, sampling: Sampling) -> FirstStage:
    """The first stage of 2SLS, which is the one with constant weights."""
    return _known_weights(problem, sampling, EVERY_ROW, np.nan, np.ones(problem.nobs))


def _known_weights(
    problem: Problem,
    sampling: Sampling,
    selection: Selection,
    tau: float,
    weights: np.ndarray,
    regressors: Problem | None = None,
) -> FirstStage:
    """Weighted least squares with the plain sandwich, as in linearmodels."""
    if not problem.is_identified:  # Every number will be NaN, so any weights that work serve.
        weights = np.ones(problem.nobs)
    require_enough_weight(problem, weights)
    regression = weighted_regression(
        regressors or _with(problem, _weakest(problem, weights)), weights
    )
    covs = [each.cov(selection.sampling(sampling)) for each in regression.influences]
    return FirstStage(
        problem, sampling, selection, tau, "given", weights, regression, covs, CHI_SQUARE
    )


def _weakest(problem: Problem, weights: np.ndarray) -> np.ndarray:
    """A column for the weakest combination of several regressors; none for one."""
    if problem.nendog == 1:
        return np.empty((1, 0))
    return weakest_combination(problem, weights)[:, None]


def _with(problem: Problem, combinations: np.ndarray) -> Problem:
    """The problem with those combinations of D as further endogenous columns."""
    if not combinations.size:
        return problem
    mix = np.hstack([np.eye(problem.nendog), combinations])
    return replace(problem, endog=problem.endog @ mix, net_endog=problem.net_endog @ mix)


def default_stage(fit: Fit) -> FirstStage:
    """The first stage in the default window, which the notes and the outputs share."""
    if "first stage" not in fit.memo:
        fit.memo["first stage"] = local_stage(fit, "window", None, adjust=True)
    return fit.memo["first stage"]


def first_stage_if_any(fit: Fit) -> FirstStage | None:
    """The default first stage, unless the fit has no instruments or too few observations."""
    if not (fit.problem.nendog and fit.is_resolved):
        return None
    try:
        return default_stage(fit)
    except EstimationError:
        return None


def local_stage(
    fit: Fit,
    density: str,
    bandwidth: float | None,
    adjust: bool,
    weakest: np.ndarray | None = None,
) -> FirstStage:
    """The first stage among the observations whose residuals lie near the quantile."""
    own = fit.uncorrected
    problem, tau, resids = own.problem, own.tau, own.resids
    weigh: Weigh
    if density == "window":
        window = Window(problem.design, tau, bandwidth)
        weigh, width = window.weights, window.width
    else:
        width = bandwidth or kernel_bandwidth(resids[None], problem.weights, tau).item()
        weigh = recentred_kernel(resids, problem.weights, tau, width)
    weights = weigh(resids, tau)
    if weakest is None:
        weakest = _weakest(problem, weights)
    if fit.parts:
        parts = [local_stage(each, density, bandwidth, adjust, weakest) for _, _, each in fit.parts]
        return _split_panel_stage(fit, parts)

    regressors = _with(problem, weakest)
    stage = _known_weights(problem, fit.whole_sampling, fit.selection, tau, weights, regressors)
    stage = replace(stage, density=density, bandwidth=width, is_combined=_is_combined(fit))
    if not adjust:
        return stage
    law = fit.sampling.among(stage.weights > 0).law
    if not fit.is_resolved:
        return replace(stage, law=law, allows_for_effect=True)
    regression, covs = _averaged_over_effects(fit, regressors, stage.regression, weigh)
    if isinstance(law, Hotelling) and law.count > 1:  # Then t has G - 1 degrees of freedom.
        covs = [cov * law.count / (law.count - 1) for cov in covs]
        law = Hotelling(law.count, is_unbiased=True)
    return replace(stage, regression=regression, all_covs=covs, law=law, allows_for_effect=True)


def _averaged_over_effects(
    fit: Fit, regressors: Problem, at_estimate: WeightedRegression, weigh: Weigh
) -> tuple[WeightedRegression, list[np.ndarray]]:
    """The covariance of mu, given that the effect alpha, which places the weights, is uncertain.

        Var = sum over alpha of pi(alpha) [V(alpha) + (mu(alpha) - mu̅)(mu(alpha) - mu̅)']

    pi is the quasi-posterior, V the weighted regression's own sandwich at alpha, and mu̅ the
    estimate. The estimate of alpha is a root of a noisy curve whose slope is the first stage, and
    such roots fall where the curve is steep. So a derivative at the estimate would miss the bias
    away from zero that this average sees. The construction is our own, and rests on simulations.
    """
    tau, sampling = fit.tau, fit.sampling
    slopes = quantile_slopes(regressors, at_estimate, weigh, fit.resids, tau, sampling)
    covs = np.zeros((regressors.nendog, *at_estimate.gram.shape))
    for alpha, probability in zip(*quasi_posterior(fit), strict=True):
        # As alpha moves, beta takes up what the controls explain of D.
        resids = fit.resids - fit.problem.endog_variation @ (alpha - fit.alpha)
        there = weighted_regression(regressors, weigh(resids, tau), at_estimate.coefs)
        influences = adjusted_influences(regressors, there, slopes, resids, tau, sampling)
        for column, move in enumerate((there.params - at_estimate.params).T):
            covs[column] += probability * (influences[column].cov(sampling) + np.outer(move, move))
    influences = adjusted_influences(regressors, at_estimate, slopes, fit.resids, tau, sampling)
    return at_estimate._replace(influences=influences), list(covs)


def _split_panel_stage(fit: Fit, stages: list[FirstStage]) -> FirstStage:
    """The first stages of a fit's parts, combined as their estimates are."""
    whole, shared = stages[0].regression, len(stages[0].params) - fit.problem.effects.columns
    pairs = list(zip(fit.parts, stages, strict=True))
    params, supported = whole.params.copy(), whole.supported.copy()
    params[-shared:] = sum(
        weight * stage.regression.params[-shared:] for (weight, _, _), stage in pairs
    )
    supported[-shared:] = np.all([each.regression.supported[-shared:] for each in stages], axis=0)
    influences = [
        summed_influence(
            [(weight, rows, _scaled_influence(stage, at)) for (weight, rows, _), stage in pairs],
            shared,
        )
        for at in range(len(whole.influences))
    ]
    return replace(
        stages[0],
        regression=whole._replace(params=params, influences=influences, supported=supported),
        all_covs=[each.cov(fit.sampling) for each in influences],
        parts=tuple(stages),
    )


def _scaled_influence(stage: FirstStage, column: int) -> Influence:
    """The influence at the estimate, scaled to the stage's standard errors."""
    influence = stage.regression.influences[column]
    ratios = np.diag(stage.all_covs[column]) / (np.diag(influence.cov(stage.sampling)) + 1e-300)
    return influence.of(np.diag(np.sqrt(ratios)))


def sparsity_stage(fit: Fit, found: Sparsity, cap: float | None, adjust: bool) -> FirstStage:
    """The first stage with the paper's weights."""
    stage = given_stage(fit, capped(found.values, fit.problem.weights, cap), adjust)
    return replace(
        stage, density="sparsity", bandwidth=found.bandwidth, cap=cap, at_edge=found.at_edge
    )
