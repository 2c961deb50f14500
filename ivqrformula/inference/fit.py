"""A fit with its data, and its standard errors.

Every analytic covariance is a sandwich, built in three steps:

1. `Fit.influence` gets the quantile scores and an estimate of the error density (`density.py`). The
   estimator turns them into an influence function, estimate - truth ≈ bread @ sum(w_i score_i).
2. `covariance` sums the scores as the sampling scheme says: Var = bread @ meat @ bread'.
3. `joint_covariance` does the same for several fits at once, for bands and tests across quantiles.

After a bootstrap, the draws take the place of the sandwich.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..estimation.censoring import ALL_OBSERVATIONS, Selection
from ..estimation.density import kernel_bandwidth, rank_scores
from ..estimation.estimator import Estimate, Influence, brownian_bridge, summed_influence
from ..estimation.inverse import InverseEstimator
from ..estimation.problem import Problem
from ..estimation.search import SearchRange, search_range_for
from ..sampling.schemes import Sampling
from ..solver.quantile import quantile_fit
from .density import (
    DensityRule,
    ExactFit,
    WindowDensity,
    copies_fitted_exactly,
    with_constant_density,
)
from .distribution import (
    NO_GROUPS,
    Combination,
    Covariance,
    Distribution,
    Drawn,
    Draws,
    GroupFits,
    Normal,
    group_variances,
)
from .score import ScoreProfile, trace_line


@dataclass(frozen=True, eq=False)
class Fit:
    """One fit at one quantile. What follows from its fields is computed on first use."""

    problem: Problem
    estimate: Estimate
    whole_sampling: Sampling  # Of all the model's observations.
    density: DensityRule
    selection: Selection = ALL_OBSERVATIONS  # Those of them that `problem` has.
    draws: Draws | None = None  # Set if the standard errors are bootstrapped.

    @cached_property
    def sampling(self) -> Sampling:
        return self.selection.sampling(self.whole_sampling)

    @property
    def tau(self) -> float:
        return self.estimate.tau

    @property
    def alpha(self) -> np.ndarray:
        return self.estimate.alpha(self.problem)

    @property
    def has_std_errors(self) -> bool:
        """Whether the sample identifies this quantile. If not, there are no standard errors."""
        return self.problem.identifies(self.tau)

    @cached_property
    def resids(self) -> np.ndarray:
        """u = y - D alpha - X beta.

        Without a refit of the controls, an instrument far from zero can shift beta so far that u
        leaves the kernel. Then u is moved back.
        """
        problem, resids = self.problem, self.estimate.residuals(self.problem)
        estimator = self.estimate.uncorrected.estimator
        if not isinstance(estimator, InverseEstimator) or estimator.refit_controls:
            return resids
        offset = problem.explained_by_exog(resids - self.estimate.inner_residuals(problem))
        bandwidth = kernel_bandwidth((resids - offset)[None], problem.weights, self.tau).item()
        is_off_centre = problem.weights @ offset**2 / problem.nobs > (bandwidth / 2) ** 2
        return resids - offset if is_off_centre else resids

    @cached_property
    def parts(self) -> list[tuple[float, np.ndarray, Fit]]:
        """The whole panel and its halves, under a split-panel correction: (weight, mask, fit)."""
        return [
            (weight, rows, Fit(problem, estimate, self.sampling.among(rows), self.density))
            for weight, rows, problem, estimate in self.estimate.parts(self.problem)
        ]

    @property
    def uncorrected(self) -> Fit:
        return self.parts[0][2] if self.parts else self

    @cached_property
    def influence(self) -> Influence:
        """The influence function of (beta, alpha), as in Chernozhukov and Hansen (2006).

        The scores are tau - 1{u < 0}, and the bread inverts the Jacobian sum(f_i w_i w_i').
        """
        if self.parts:
            parts = [(weight, rows, fit.influence) for weight, rows, fit in self.parts]
            return summed_influence(parts, len(self.estimate.params) - self.problem.effects.columns)
        exact = self._exact_fit()
        scores = rank_scores(exact.design, exact.resids[None], self.tau)[0]
        density = self.density.estimate(exact, self.resids)
        influence = self.estimate.influence(self.problem, density, scores)
        if self.density.is_constant:
            influence = with_constant_density(influence)
        influence = self.density.adjusted(influence, exact.design, self.sampling)
        return influence.with_first_step(self.problem, self.sampling)

    @cached_property
    def one_way_fits(self) -> list[Fit]:
        """With two-way clusters, the same fit under each way alone, whose variance is a floor."""
        ways = self.whole_sampling.ways
        if len(ways) < 2 or not isinstance(self.density, WindowDensity):
            return []
        return [replace(self, whole_sampling=way) for way in ways]

    @cached_property
    def search_range(self) -> SearchRange:
        return search_range_for(self.problem, self.tau)

    @cached_property
    def score_profile(self) -> ScoreProfile:
        """The score statistic of one effect, which tests, notes and the first stage share.

        They extend copies of it, so no number depends on what else was asked for.
        """
        if self.parts:
            return self.uncorrected.score_profile
        profile = ScoreProfile(self.problem, self.tau, self.sampling)
        trace_line(profile, self.search_range, self.alpha)
        return profile

    @cached_property
    def memo(self) -> dict[object, Any]:
        """Costly results that other modules keep with the fit, such as its first stage."""
        return {}

    @cached_property
    def group_fits(self) -> GroupFits:
        """The fitted value of each group with an absorbed effect, and its standard error.

        Each is a sample quantile, with variance tau (1 - tau) / (n_g f²). The density f is taken to
        be the same in all groups.
        """
        effects, weights, tau = self.problem.effects, self.problem.weights, self.tau
        values = effects.means(self.problem.outcome, weights) + self.estimate.structural.effects
        shares, exact = weights * effects.leverage(weights), self._exact_fit()
        variances = tau * (1 - tau) * effects.totals(shares**2) * exact.copies
        if self.sampling.ways:
            summands = shares * self.uncorrected.influence.scores
            variances = np.maximum(variances, group_variances(effects, summands, self.sampling))
        return GroupFits(values, np.sqrt(variances) / WindowDensity().mean(exact))

    @cached_property
    def covariance(self) -> Covariance:
        return covariance(self)

    def distribution(self, combination: Combination) -> Distribution:
        """The estimates with their covariance, and any absorbed effects that are combined."""
        params = self.estimate.params
        groups = self.group_fits if combination.groups.shape[1] else NO_GROUPS
        return Distribution(
            params, self.covariance, groups, self.selection.lost_params(len(params))
        )

    def instrument_params(self) -> np.ndarray:
        """gamma, for the instruments that the user asked for."""
        problem = self.estimate.estimator.as_asked().projection.applied(self.problem)
        outcome, highest = problem.shifted_outcomes(self.alpha), problem.is_right_skewed
        coefs = quantile_fit(problem.design, outcome, self.tau, highest=highest)[0]
        is_unknown = self.selection.misses_columns(self.problem.design.ncols)[problem.nexog :]
        gamma = (problem.transform @ coefs)[problem.nexog :]
        return np.where(is_unknown if problem is self.problem else is_unknown.all(), np.nan, gamma)

    def exogenous(self) -> Fit:
        """The plain quantile regression of y on [X D], by the same method."""
        problem = self.problem.exogenous
        estimate = self.estimate.exogenous_estimator().fit(problem, self.tau)
        return replace(self, problem=problem, estimate=estimate, draws=None)

    def _exact_fit(self) -> ExactFit:
        """The quantile regression of y - D alpha, however the estimate was found."""
        problem = self.problem
        design = solved = self.estimate.moment_design(problem)
        if problem.has_many_effects:
            solved = design.reweighted(problem.untied_weights())
        outcome, start = self.estimate.inner_residuals(problem), np.zeros(design.ncols)
        resids = quantile_fit(solved, outcome, self.tau, start, problem.is_right_skewed)[1]
        return ExactFit(
            design, resids, self.tau, copies_fitted_exactly(design, resids, self.sampling)
        )


def covariance(fit: Fit) -> Covariance:
    """The covariance of (beta, alpha), which is NaN if the quantile is not identified.

    With two-way clusters, no variance is below either one-way variance (MacKinnon, Nielsen and Webb
    2024).
    """
    everything = np.eye(len(fit.estimate.params))
    if not fit.has_std_errors:
        return Normal(np.full_like(everything, np.nan))
    floors = _one_way_sandwiches([fit], [everything])
    if fit.draws is None:
        return Normal(fit.influence.cov(fit.sampling), floors)
    rescale = _two_way_rescaling(fit.sampling, fit.influence.cov)
    return Drawn(fit.draws.values, fit.draws.resampling.errors, rescale, floors)


def joint_covariance(fits: Sequence[Fit], rows: Sequence[np.ndarray]) -> Covariance:
    """The covariance of linear combinations of each fit's (beta, alpha), with `rows` for each."""
    sampling, floors = fits[0].whole_sampling, _one_way_sandwiches(fits, rows)
    sandwich = partial(_joint_sandwich, fits, rows)
    drawn = [fit.draws for fit in fits if fit.draws is not None]
    if not drawn:
        return Normal(sandwich(sampling), floors)
    values = np.hstack([each.values @ own.T for each, own in zip(drawn, rows, strict=True)])
    return Drawn(values, drawn[0].resampling.errors, _two_way_rescaling(sampling, sandwich), floors)


def _joint_sandwich(
    fits: Sequence[Fit], rows: Sequence[np.ndarray], sampling: Sampling
) -> np.ndarray:
    """The covariance of the combinations `rows` of each fit in turn."""
    pairs = list(zip(fits, rows, strict=True))
    influences = [fit.influence.of(own) for fit, own in pairs]
    joint = _stacked_sandwich(influences, [fit.selection for fit in fits], sampling)
    blocks = (
        own @ fit.influence.cov(fit.selection.sampling(sampling)) @ own.T for fit, own in pairs
    )
    # Making a two-way matrix positive definite differs from doing so to each of its blocks.
    return _with_blocks(joint, blocks) if len(sampling.ways) == 2 else joint


def _one_way_sandwiches(fits: Sequence[Fit], rows: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """With two-way clusters, what `_joint_sandwich` is under each way alone."""
    by_way = zip(*(fit.one_way_fits for fit in fits), strict=True)
    return tuple(_joint_sandwich(each, rows, each[0].whole_sampling) for each in by_way)


def _stacked_sandwich(
    influences: Sequence[Influence], selections: Sequence[Selection], sampling: Sampling
) -> np.ndarray:
    """The covariance of several fits' estimates, stacked.

    For independent observations the scores at two quantiles have the known covariance
    min(tau, tau') - tau tau' (Koenker and Bassett 1978). Otherwise the meat estimates it.
    """
    taus = np.array([each.indicator_tau or np.nan for each in influences])
    pairs, design = list(zip(influences, selections, strict=True)), influences[0].design
    is_known = all(sampling.knows_variance(each.design) for each in influences)
    if np.isnan(taus).any() or not is_known:
        return sampling.meat(np.hstack([own.padded(each.contributions()) for each, own in pairs]))
    bridge = brownian_bridge(np.repeat(taus, [len(each.bread) for each in influences]))
    if all(each.design is design for each in influences):
        bread = np.vstack([each.bread for each in influences])
        return bridge * (bread @ design.cross @ bread.T)
    rows = np.hstack([own.padded(each.design.matrix @ each.bread.T) for each, own in pairs])
    return bridge * (rows.T @ rows)


def _with_blocks(joint: np.ndarray, blocks: Iterable[np.ndarray]) -> np.ndarray:
    """A covariance with `blocks` on its diagonal, and between them the correlations of `joint`.

    Each block of rows of the matrix's root is turned into a root of the given block.
    """
    root = _correlation_root(joint)
    rows = []
    first = 0
    for block in blocks:
        left, _, right = np.linalg.svd(root[first : first + len(block)], full_matrices=False)
        rows.append(np.sqrt(np.diag(block))[:, None] * _correlation_root(block) @ left @ right)
        first += len(block)
    return np.vstack(rows) @ np.vstack(rows).T


def _correlation_root(cov: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(cov)) + 1e-150
    values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _two_way_rescaling(
    sampling: Sampling, sandwich: Callable[[Sampling], np.ndarray]
) -> tuple[np.ndarray, ...]:
    """The two-way sandwich, V1 + V2 - V12, and what the bootstrap reproduces, (V1 + V2) / 2.

    No bootstrap weights have the first variance. So the draws are scaled by the ratio of the two,
    in which the density cancels.
    """
    if len(sampling.ways) < 2:
        return ()
    first, second = map(sandwich, sampling.ways)
    return sandwich(sampling), (first + second) / 2
