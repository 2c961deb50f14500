"""The density-weighted first stage of Alejo, Galvao and Montes-Rojas.

At a quantile, the instruments matter through the weighted regression of D on W = [X Z],

    mu = (W'FW)⁻¹ W'F D

where F holds each observation's error density at that quantile. `local_stage` is the default, and
the place to start: it takes the weights from a window of the fit's residuals, runs the regression,
and gets the covariance from `_averaged_over_effects`. The p-values, the intervals, the F statistic
and the warning on weak instruments all come from that one covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..errors import EstimationError
from ..estimation.censoring import ALL_OBSERVATIONS, Selection
from ..estimation.density import kernel_bandwidth, kernel_density, quantiles, residual_scale
from ..estimation.estimator import FirstStep, Influence, summed_influence
from ..estimation.problem import Problem
from ..sampling.reference import CHI_SQUARE, Reference, TestStatistic
from ..sampling.schemes import Sampling
from ..solver.matrices import inverse_gram, inverse_root, supported_columns, wald_statistic
from .density import Sparsity, Window, capped, rank_score
from .fit import Fit
from .score import ScoreProfile, relevance_statistic, trace_line

Weigh = Callable[[np.ndarray, float], np.ndarray]  # From residuals, weights centred on a rank.


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The weighted regression of each endogenous column on [X Z].

    With several, `regression` and `all_covs` have one more, last: their weakest combination.
    Its tests take `positions` among the columns of W, and the endogenous `column`.
    """

    problem: Problem
    whole_sampling: Sampling  # Of all the model's observations.
    selection: Selection  # Those of them that `problem` has.
    tau: float
    density: str  # "window", "kernel", "sparsity" or "given".
    weights: np.ndarray
    regression: WeightedRegression
    all_covs: list[np.ndarray]
    reference: Reference
    bandwidth: float | None = None
    cap: float | None = None
    at_edge: bool = False  # Whether a fit behind the weights ended at the edge of its search.
    allows_for_effect: bool = False  # Whether the covariance allows for the estimated effect.
    is_combined: bool = False  # Whether the estimator combined the instruments by the jackknife.
    parts: tuple[FirstStage, ...] = ()  # Those that a split-panel correction combines.

    @cached_property
    def sampling(self) -> Sampling:
        return self.selection.sampling(self.whole_sampling)

    @cached_property
    def supported(self) -> np.ndarray:
        """The columns that the observations with weight identify."""
        supported = self.regression.supported
        return supported & ~self.selection.misses_columns(len(supported))

    @cached_property
    def params(self) -> np.ndarray:
        """A column for each endogenous regressor; NaN where a coefficient is not identified."""
        params = self.regression.params[:, : self.problem.nendog]
        params = np.where(self.is_exact & (np.abs(params) < self._rounding), 0.0, params)
        return np.where(self.supported[:, None], params, np.nan)

    @cached_property
    def is_exact(self) -> np.ndarray:
        """The coefficients without sampling error, as when nobody is treated at z = 0."""
        return np.column_stack([np.diag(cov) for cov in self.covs]) < self._rounding**2

    @property
    def _rounding(self) -> np.ndarray:
        """A tiny share of each coefficient's standard error if W explained nothing."""
        transform = self.problem.transform
        variances = np.diag(transform @ np.linalg.solve(self.problem.design.cross, transform.T))
        return 1e-6 * np.outer(np.sqrt(variances), self.problem.endog_variation.std(axis=0))

    @cached_property
    def covs(self) -> list[np.ndarray]:
        """NaN for a column that is fitted without error, whose sandwich would be zero."""
        gaps = np.where(self.has_std_errors & ~self.fitted_exactly, 0, np.nan)
        return [self.all_covs[at] + gap for at, gap in enumerate(gaps)]

    @property
    def fitted_exactly(self) -> np.ndarray:
        return self.regression.exact[: self.problem.nendog]

    @cached_property
    def f_statistic(self) -> float:
        """The instruments' Wald statistic, divided by p - r + 1. With one instrument it is t².

        With r endogenous regressors it refers to their weakest combination, as in Sanderson and
        Windmeijer (2016): the one with the lowest partial R², or any single regressor whose
        statistic is lower still. Instruments that do not vary in the window are left out.
        """
        problem, k = self.problem, self.problem.nexog
        places = k + np.flatnonzero(self.supported[k:])
        spare = len(places) - problem.nendog + 1
        if not (self.has_std_errors and self.reference.can_test(len(places))):
            return np.nan
        if spare < 1:
            return 0.0
        if self.regression.exact[-1]:  # The instruments explain all of D, or there is nothing to.
            sizes = np.abs(self.regression.coefs[:, -1])
            return np.inf if sizes[k:].max() > 1e-6 * sizes.max() else 0.0
        wald = min(
            wald_statistic(self.regression.params[places, column], cov[np.ix_(places, places)])
            for column, cov in reversed(list(enumerate(self.all_covs)))
            if not self.regression.exact[column]
        )
        test = TestStatistic(wald, len(places), self.reference)
        return test.per_restriction * len(places) / spare

    @property
    def has_std_errors(self) -> bool:
        """Weights that are given do not rest on the fit."""
        is_given = self.density == "given" and self.problem.is_identified
        return is_given or self.problem.identifies(self.tau)

    @cached_property
    def effective_nobs(self) -> float:
        weights = self.weights * self.problem.weights
        return effective_sample_size(weights) if self.problem.is_identified else 0.0

    @property
    def crossing_share(self) -> float:
        return float(np.mean(self.weights == 0)) if self.density == "sparsity" else 0.0

    def robust_test(self, positions: np.ndarray, column: int) -> TestStatistic:
        """The test of `relevance_statistic`, which needs no standard error."""
        problem, reference = self.problem, self.sampling.reference
        df = problem.ninstr + len(positions) - problem.nendog
        is_lost = self.selection.misses_columns(problem.design.ncols)[positions].any()
        if not (problem.identifies(self.tau) and reference.can_test(df)) or is_lost:
            return TestStatistic(np.nan, df)
        stat = relevance_statistic(problem, self.tau, self.sampling, positions, column)
        return TestStatistic(stat, df, reference)


# --------------------------------------------------------------------------------------------------
# The first stage under each kind of weights.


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
    reference = fit.sampling.among(stage.weights > 0).reference
    if not fit.has_std_errors:
        return replace(stage, reference=reference, allows_for_effect=True)
    regression, covs = _averaged_over_effects(fit, regressors, stage.regression, weigh)
    if (count := reference.clusters or 0) > 1:  # Then t has G - 1 degrees of freedom.
        covs = [cov * count / (count - 1) for cov in covs]
        reference = Reference(count, is_unbiased=True)
    for one_way in fit.one_way_fits:  # No two-way standard error is below a one-way one.
        floors = local_stage(one_way, density, bandwidth, adjust, weakest).all_covs
        covs = [_at_least(cov, floor) for cov, floor in zip(covs, floors, strict=True)]
    return replace(
        stage, regression=regression, all_covs=covs, reference=reference, allows_for_effect=True
    )


def default_stage(fit: Fit) -> FirstStage:
    """The first stage in the default window, which the notes and the outputs share."""
    if "first stage" not in fit.memo:
        fit.memo["first stage"] = local_stage(fit, "window", None, adjust=True)
    return fit.memo["first stage"]


def first_stage_if_any(fit: Fit) -> FirstStage | None:
    """The default first stage, unless the fit has no instruments or too few observations."""
    if not (fit.problem.nendog and fit.has_std_errors):
        return None
    try:
        return default_stage(fit)
    except EstimationError:
        return None


def sparsity_stage(fit: Fit, found: Sparsity, cap: float | None, adjust: bool) -> FirstStage:
    """The first stage with the paper's weights."""
    stage = given_stage(fit, capped(found.values, fit.problem.weights, cap), adjust)
    return replace(
        stage, density="sparsity", bandwidth=found.bandwidth, cap=cap, at_edge=found.at_edge
    )


def given_stage(fit: Fit, weights: np.ndarray, adjust: bool = True) -> FirstStage:
    """The first stage with weights that are taken as known."""
    stage = _known_weights(fit.problem, fit.whole_sampling, fit.selection, fit.tau, weights)
    stage = replace(stage, is_combined=_is_combined(fit))
    # Only the clusters with an observation that has weight count.
    return (
        replace(stage, reference=fit.sampling.among(stage.weights > 0).reference)
        if adjust
        else stage
    )


def mean_stage(problem: Problem, sampling: Sampling) -> FirstStage:
    """The first stage of 2SLS, which is the one with constant weights."""
    return _known_weights(problem, sampling, ALL_OBSERVATIONS, np.nan, np.ones(problem.nobs))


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
    own = selection.sampling(sampling)
    pairs = zip(regression.influences, regression.coefs.T, strict=True)
    influences = [each.with_first_step(problem, own, coefs) for each, coefs in pairs]
    regression = regression._replace(influences=influences)
    covs = [each.cov(own) for each in influences]
    return FirstStage(
        problem, sampling, selection, tau, "given", weights, regression, covs, CHI_SQUARE
    )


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


def _at_least(cov: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The same correlations, with no variance below that of `floor`."""
    scale = np.sqrt(np.maximum(np.diag(floor) / (np.diag(cov) + 1e-300), 1))
    return cov * np.outer(scale, scale)


def _is_combined(fit: Fit) -> bool:
    return fit.estimate.estimator.projection.kind == "jackknife"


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


def recentred_kernel(resids: np.ndarray, weights: np.ndarray, tau: float, width: float) -> Weigh:
    """The Gaussian kernel of `resids`, as a function that follows other residuals' quantile and
    scale."""

    def place(values: np.ndarray, level: float) -> float:
        return quantiles(values[None], weights, np.array([level])).item()

    def weigh(values: np.ndarray, level: float) -> np.ndarray:
        stretch = residual_scale(values[None], weights).item() / scale
        return kernel_density(values - (place(values, level) - start * stretch), width * stretch)

    start, scale = place(resids, tau), residual_scale(resids[None], weights).item()
    return weigh


# --------------------------------------------------------------------------------------------------
# The weighted regression of D on W.

_EXACT = 1e-9  # A first-stage residual below this share of D's scale is rounding.


class WeightedRegression(NamedTuple):
    """mu = (W'FW)⁻¹ W'F d for each endogenous column, on the user's columns."""

    params: np.ndarray  # A column per endogenous regressor.
    influences: list[Influence]
    supported: np.ndarray  # The columns that the observations with weight identify.
    gram: np.ndarray  # W'FW, on the conditioned columns.
    coefs: np.ndarray
    resids: np.ndarray
    exact: np.ndarray  # The endogenous columns that are fitted without error, as a constant is.


def weighted_regression(
    problem: Problem, density: np.ndarray, start: np.ndarray | None = None
) -> WeightedRegression:
    """Weighted least squares of D on W, with the influence that gives the HC0 sandwich.

    A coefficient that these weights cannot identify stays at `start`, by default zero.
    """
    variation = problem.weights @ problem.endog_variation**2
    density = density / (density.mean() or 1.0)
    problem = problem.within(density)
    design, weights = problem.design, problem.weights * density
    gram = design.gram(weights)
    supported, inverse = supported_columns(gram), inverse_gram(gram)
    coefs = np.zeros((design.ncols, problem.nendog)) if start is None else start.copy()
    resids = problem.net_endog - design.matrix @ coefs
    passes = 2 if start is None else 1  # A second pass recovers digits lost to a large mean.
    for _ in range(passes):
        coefs += inverse @ (design.transposed @ (resids * weights[:, None]))
        resids = problem.net_endog - design.matrix @ coefs
    bread = problem.transform @ inverse
    influences = [Influence(design, bread, density * resid, density) for resid in resids.T]
    exact = weights @ resids**2 <= _EXACT**2 * variation
    return WeightedRegression(
        problem.transform @ coefs, influences, supported, gram, coefs, resids, exact
    )


def require_enough_weight(problem: Problem, density: np.ndarray) -> None:
    needed = problem.design.ncols + np.count_nonzero(problem.effects.totals(density))
    if (count := np.count_nonzero(density)) <= needed:
        raise EstimationError(
            f"Only {count} observations get a positive first-stage weight, too few for {needed} "
            "coefficients. Try density='window' with a larger bandwidth, or a tau that is nearer "
            "the median and away from any mass point."
        )


def weakest_combination(problem: Problem, density: np.ndarray) -> np.ndarray:
    """The combination of the endogenous regressors with the smallest weighted partial R²."""
    fit, k = weighted_regression(problem, density), problem.nexog
    partialled = (
        fit.gram[k:, k:] - fit.gram[k:, :k] @ inverse_gram(fit.gram[:k, :k]) @ fit.gram[:k, k:]
    )
    explained = fit.coefs[k:].T @ partialled @ fit.coefs[k:]
    weights = problem.weights * density / density.mean()
    whitener = inverse_root(explained + fit.resids.T @ (fit.resids * weights[:, None]))
    return whitener @ np.linalg.eigh(whitener.T @ explained @ whitener)[1][:, 0]


def r_squareds(problem: Problem, density: np.ndarray, fit: WeightedRegression) -> np.ndarray:
    """The weighted R², partial R² and Shea's R² of each endogenous column, as three rows."""
    problem = problem.within(density)
    matrix, endog = problem.design.matrix, problem.net_endog
    weights = problem.weights * density / density.mean()

    def cross(columns: np.ndarray) -> np.ndarray:
        return columns.T @ (columns * weights[:, None])

    controls = np.flatnonzero(fit.supported[: problem.nexog])
    coefs = fit.coefs[:, : problem.nendog]
    short = np.zeros_like(coefs)
    short[controls] = np.linalg.solve(
        fit.gram[np.ix_(controls, controls)], fit.gram[controls] @ coefs
    )
    left = cross(endog - matrix @ coefs)
    partial_total = cross(endog - matrix @ short)
    centre = weights @ endog / weights.sum() if problem.has_constant else 0
    with np.errstate(divide="ignore", invalid="ignore"):  # D can be constant in the window.
        unit = np.outer(endog.std(axis=0), endog.std(axis=0)) + 1e-300
        explained = np.linalg.pinv((partial_total - left) / unit)
        return np.array(
            [
                1 - np.diag(left) / np.diag(cross(endog - centre)),
                1 - np.diag(left) / np.diag(partial_total),
                np.diag(np.linalg.pinv(partial_total / unit)) / np.diag(explained),
            ]
        )


def effective_sample_size(weights: np.ndarray) -> float:
    """Kish's (1965) effective sample size, (sum f)² / sum f²."""
    return float(weights.sum() ** 2 / (weights**2).sum())


# --------------------------------------------------------------------------------------------------
# Its covariance, which allows for the estimated effect behind the weights.

_NEGLIGIBLE = 1e-3  # A probability. Values below it are left out, to save their regressions.
_POINTS_PER_EFFECT = 64  # With several effects. About a quarter fall near the estimate.
_OVERDISPERSION = 1.5  # In standard errors. Points near the estimate must cover pi's tails.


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


class Posterior(NamedTuple):
    alphas: np.ndarray  # A row for each value of the effects.
    probabilities: np.ndarray


def quasi_posterior(fit: Fit) -> Posterior:
    """The effects that the data leave open, as in Chernozhukov and Hong (2003).

        pi(alpha) ∝ prior(alpha) exp(-S(alpha) / 2)

    S is the score statistic, so pi is as wide as the instruments are weak. The prior is Cauchy,
    with the search's own centre and unit.
    """
    if "posterior" in fit.memo:
        return fit.memo["posterior"]
    problem, reference = fit.problem, fit.sampling.reference
    can_test = reference.can_test(problem.ninstr)
    # With no more clusters than instruments S does not exist, so the instruments are combined.
    profile = ScoreProfile(problem if can_test else problem.projected, fit.tau, fit.sampling)
    if problem.nendog > 1:
        alphas, prior = _importance_sample(fit)
        scores = profile.evaluate(alphas).values
    else:
        if can_test:
            profile = fit.score_profile
        else:
            trace_line(profile, fit.search_range, fit.alpha)
        alphas, scores = profile.points.alphas, profile.points.values
        # A Cauchy prior is uniform in the angle.
        gaps = np.diff(fit.search_range.angles(alphas)[:, 0])
        prior = np.r_[0, gaps] + np.r_[gaps, 0]
    deviances = reference.deviance(scores)
    masses = prior * np.exp((deviances.min() - deviances) / 2)
    kept = masses >= _NEGLIGIBLE * masses.sum()
    fit.memo["posterior"] = Posterior(alphas[kept], masses[kept] / masses[kept].sum())
    return fit.memo["posterior"]


def _importance_sample(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Quasi-random values of several effects, and the prior mass that each stands for.

    Along each principal axis of the estimate's covariance, a point lies either near the estimate
    or anywhere in the prior. So some points follow a ridge on which one combination of the effects
    is identified and another is not. The axes do not depend on the regressors' order or units.
    """
    problem, search_range, count = fit.problem, fit.search_range, fit.problem.nendog
    variation = problem.endog_variation / search_range.scale
    to_units = np.linalg.cholesky(variation.T @ (variation.T * problem.weights).T / problem.nobs).T
    cov = fit.influence.cov(fit.sampling)[-count:, -count:]
    variances, axes = np.linalg.eigh(to_units @ cov @ to_units.T)
    to_units = axes.T @ to_units
    estimate = to_units @ (fit.alpha - search_range.centre)
    to_units, estimate = to_units * np.where(estimate < 0, -1, 1)[:, None], np.abs(estimate)
    near = stats.norm(estimate, _OVERDISPERSION * np.sqrt(np.maximum(variances, 1e-20)))

    levels = stats.qmc.Halton(count, scramble=False).random(_POINTS_PER_EFFECT * count + 1)[1:]
    levels = (levels + 1 / np.pi) % 1  # Off the simple fractions, where quantiles are infinite.
    share = 1 / count  # Of the points that come from the prior, along each axis.
    from_prior = stats.cauchy.ppf(np.minimum(levels / share, 1))
    from_near = near.ppf(np.maximum((levels - share) / (1 - share), 0))
    units = np.where(levels < share, from_prior, from_near)
    prior = stats.cauchy.pdf(units)
    masses = (prior / (share * prior + (1 - share) * near.pdf(units))).prod(axis=1)
    return search_range.centre + np.linalg.solve(to_units, units.T).T, masses


def adjusted_influences(
    problem: Problem,
    fit: WeightedRegression,
    slopes: np.ndarray,
    resids: np.ndarray,
    tau: float,
    sampling: Sampling,
) -> list[Influence]:
    """With leave-out scores (HC2 or CR3), and with the error of the residuals' own quantile."""
    ranks, influences = _rank_influence(problem, resids, tau), []
    for influence, slope, coefs in zip(fit.influences, slopes.T, fit.coefs.T, strict=True):
        scores = sampling.leave_out_scores(problem.design, influence.scores, influence.density)
        first_step = FirstStep(slope[:, None], ranks)
        adjusted = influence._replace(scores=scores, first_step=first_step, adjusted=True)
        influences.append(adjusted.with_first_step(problem, sampling, coefs))
    return influences


def quantile_slopes(
    problem: Problem,
    fit: WeightedRegression,
    weigh: Weigh,
    resids: np.ndarray,
    tau: float,
    sampling: Sampling,
) -> np.ndarray:
    """The derivative of mu in the rank that the weights are centred on.

    The residuals' own tau quantile stands a little off the population's, which moves the weights.
    This is a central difference over one standard error of that rank.
    """
    error = np.sqrt(sampling.meat(_rank_influence(problem, resids, tau))).item()
    step = min(error or 1.0, tau / 2, (1 - tau) / 2)
    up, down = (
        weighted_regression(problem, weigh(resids, level), fit.coefs).params
        for level in (tau + step, tau - step)
    )
    return (up - down) / (2 * step)


def _rank_influence(problem: Problem, resids: np.ndarray, tau: float) -> np.ndarray:
    """What each observation adds to the true rank of the residuals' sample quantile."""
    return (problem.weights * rank_score(resids, problem.weights, tau) / problem.nobs)[:, None]
