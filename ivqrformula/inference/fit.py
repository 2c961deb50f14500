"""A fit with its data, and its standard errors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ..estimation.censoring import EVERY_ROW, Selection
from ..estimation.density import kernel_bandwidth, rank_scores
from ..estimation.estimator import Estimate, Influence, brownian_bridge, summed_influence
from ..estimation.inverse import InverseEstimator
from ..estimation.problem import Problem
from ..estimation.search import SearchRange, search_range_for
from ..sampling.reference import MANY_CLUSTERS
from ..sampling.schemes import INDEPENDENT, Sampling
from ..solver.quantile import quantile_fit
from .density import DensityRule, Plane, Window, WindowDensity, copies_on_plane, mid_ranks
from .distribution import (
    NO_GROUPS,
    Combination,
    Distribution,
    GroupFits,
    Normal,
    Spread,
    group_variances,
    symmetric,
)
from .score import ScoreProfile, trace_line

# --------------------------------------------------------------------------------------------------
# An estimate with its data: the residuals and influence that inference rests on.


@dataclass(frozen=True, eq=False)
class Fit:
    """One fit at one quantile. What follows from its fields is computed on first use."""

    problem: Problem
    estimate: Estimate
    whole_sampling: Sampling  # Of all the model's rows.
    density: DensityRule
    selection: Selection = EVERY_ROW  # Those of them that `problem` has.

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
    def is_resolved(self) -> bool:
        """If not, nothing has an error."""
        return self.problem.resolves(self.tau)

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
        """The weight, the rows and the fit of each that a corrected estimate combines."""
        return [
            (weight, rows, Fit(problem, estimate, self.sampling.among(rows), self.density))
            for weight, rows, problem, estimate in self.estimate.parts(self.problem)
        ]

    @property
    def uncorrected(self) -> Fit:
        return self.parts[0][2] if self.parts else self

    @cached_property
    def influence(self) -> Influence:
        """Of (beta, alpha)."""
        if self.parts:
            parts = [(weight, rows, fit.influence) for weight, rows, fit in self.parts]
            return summed_influence(parts, len(self.estimate.params) - self.problem.effects.columns)
        plane = self._plane()
        scores = rank_scores(plane.design, plane.resids[None], self.tau)[0]
        density = self.density.estimate(plane, self.resids)
        influence = self.estimate.influence(self.problem, density, scores)
        return self.density.adjusted(influence, plane.design, self.sampling)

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
        """The score statistic of one effect, which the sets, the J test and the notes share.

        They extend forks of it, so no number depends on what else was asked for.
        """
        if self.parts:
            return self.uncorrected.score_profile
        profile = ScoreProfile(self.problem, self.tau, self.sampling)
        trace_line(profile, self.search_range, self.alpha)
        return profile

    @cached_property
    def memo(self) -> dict[object, Any]:
        """Costly results that other modules keep with the fit, such as its robust sets."""
        return {}

    @cached_property
    def group_fits(self) -> GroupFits:
        """Each is a sample quantile, whose density is taken to be the common one."""
        effects, weights, tau = self.problem.effects, self.problem.weights, self.tau
        values = effects.means(self.problem.outcome, weights) + self.estimate.structural.effects
        shares, plane = weights * effects.leverage(weights), self._plane()
        variances = tau * (1 - tau) * effects.totals(shares**2) * plane.copies
        if self.sampling.ways:
            summands = shares * self.uncorrected.influence.scores
            variances = np.maximum(variances, group_variances(effects, summands, self.sampling))
        return GroupFits(values, np.sqrt(variances) / WindowDensity().mean(plane))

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
        return replace(self, problem=problem, estimate=estimate)

    def _plane(self) -> Plane:
        """The quantile regression of y - D alpha, however the estimate was found."""
        problem = self.problem
        design = solved = self.estimate.moment_design(problem)
        if problem.has_many_effects:
            solved = design.reweighted(problem.untied_weights())
        outcome, start = self.estimate.inner_residuals(problem), np.zeros(design.ncols)
        resids = quantile_fit(solved, outcome, self.tau, start, problem.is_right_skewed)[1]
        return Plane(design, resids, self.tau, copies_on_plane(design, resids, self.sampling))


# --------------------------------------------------------------------------------------------------
# Standard errors: the covariance of estimates, within and across quantiles.

# --------------------------------------------------------------------------------------------------
# The part of a quantile estimate that its influence function leaves out.
#
# It is small, but each estimate has its own, so it stands out in a difference between close ones.


def with_remainders(cov: np.ndarray, fits: Sequence[Fit], rows: np.ndarray) -> np.ndarray:
    """The joint `cov` of each fit's combinations, with the remainders' share made each fit's own.

    No variance changes: a sample quantile's is right to that order, remainder included.
    """
    variances = np.diag(cov).reshape(len(fits), -1)
    shares = np.concatenate(
        [remainder_share(fit, rows, each) for fit, each in zip(fits, variances, strict=True)]
    )
    same_fit = np.kron(np.eye(len(fits)), np.ones((len(rows), len(rows))))
    common, own = np.sqrt(1 - shares), np.sqrt(shares)
    return cov * (np.outer(common, common) + same_fit * np.outer(own, own))


def remainder_share(fit: Fit, rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Of the variance: sqrt(2 / pi) / sqrt(n tau (1 - tau)) for independent rows (Duttweiler 1973).

    The remainder counts the rows between the estimate and the truth, so its variance goes with the
    standard error, and not with its square. Clusters therefore lower its share.
    """
    independent = np.diag(fit.influence.of(rows).cov(INDEPENDENT))
    count = fit.problem.design.effective_nobs * fit.tau * (1 - fit.tau)
    return np.minimum(np.sqrt(2 / np.pi / count * independent / (variances + 1e-300)), 1)


# --------------------------------------------------------------------------------------------------
# The sampling error of the standard errors themselves, by the delta method.
#
# At 1,000 rows and tau = 0.1 the window leaves a standard error uncertain by a sixth. One interval
# hardly suffers. The largest of 17 t ratios finds the error that came out smallest.

# It is about 1/sqrt(F), so this is reached only where a note calls the instruments weak. The delta
# method fails there, and one such quantile would widen the band at all the others without limit.
_MOST_NOISE = 0.5


def process_noise(
    fits: Sequence[Fit], rows: np.ndarray, cov: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """The covariance of the log errors of `change @` the combinations `rows` of each fit."""
    noises = [fit.selection.padded(error_noise(fit.uncorrected, rows)) for fit in fits]
    return noise_cov(fits[0].whole_sampling.meat(np.hstack(noises)), cov, change)


def error_noise(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """What each row takes off the log standard error of each combination in `rows`.

    That error is inversely proportional to the mean density, which counts the rows within h of
    tau, and to the window's Jacobian in the combination's own direction.
    """
    problem, influence, resids = fit.problem, fit.influence, fit.resids
    window = Window(problem.design, fit.tau, fit.density.width)
    weights, h = problem.weights, window.spacing
    counted = weights * (
        np.abs(mid_ranks(resids, weights, window.tau - h, window.tau + h) - window.tau) <= h
    )
    shape = weights * window.relative_density(resids)
    moves = np.column_stack(
        [problem.structural_fit(step) for step in rows @ influence.cov(INDEPENDENT)]
    )
    jacobian = shape[:, None] * moves * (influence.design.matrix @ (rows @ influence.bread).T)
    mean_density = counted / max(counted.sum(), 1) - weights / problem.nobs
    return (
        jacobian / (jacobian.sum(axis=0) + 1e-300) + (mean_density - shape / shape.sum())[:, None]
    )


def noise_cov(square: np.ndarray, cov: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The covariance of the log standard errors of `change @ estimates`.

    `square` is that of the estimates' own, and `cov` that of the estimates. Each enters by its
    share of the variance.
    """
    shares = change * (change @ cov)
    shares /= shares.sum(axis=1, keepdims=True) + 1e-300
    noise = shares @ square @ shares.T
    scale = _MOST_NOISE / np.sqrt(np.maximum(np.diag(noise), _MOST_NOISE**2))
    return symmetric(noise * np.outer(scale, scale))


# --------------------------------------------------------------------------------------------------
# What every source of uncertainty answers: the covariance of combinations of estimates.


class Uncertainty(ABC):
    """That of one fit. Each of `rows` is a linear combination of its (beta, alpha)."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @property
    def cov_config(self) -> dict[str, Any]:
        """What a result keeps of it."""
        return {}

    @property
    def tuning(self) -> dict[str, float]:
        """Constants that a summary prints, by name."""
        return {}

    @property
    @abstractmethod
    def spread(self) -> Spread: ...

    def distribution(self, combination: Combination) -> Distribution:
        """With the absorbed effects, if the combination takes them in."""
        fit, params = self.fit, self.fit.estimate.params
        groups = fit.group_fits if combination.groups.shape[1] else NO_GROUPS
        return Distribution(params, self.spread, groups, fit.selection.lost_params(len(params)))


class Unresolved(Uncertainty):
    """A quantile that short groups or censoring hide has no errors."""

    @property
    def spread(self) -> Normal:
        return Normal(np.full([len(self.fit.estimate.params)] * 2, np.nan))


class Measured(Uncertainty):
    """An uncertainty that also spans quantiles. `process` holds one of its kind for each."""

    @abstractmethod
    def joint_spread(self, process: Sequence[Any], rows: np.ndarray) -> Spread:
        """That of the combinations of each fit in turn."""

    @abstractmethod
    def repeated(self, fits: Sequence[Fit]) -> Sequence[Measured]:
        """The same measurement of other fits on these rows, so that it can be joined to this."""

    def for_sup_test(
        self, process: Sequence[Any], rows: np.ndarray, change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The covariance of `change @` those, and of its log standard errors if they are noisy."""
        return self.joint_spread(process, rows).cov(change), None


class Measurement(Protocol):
    def __call__(self, fits: Sequence[Fit]) -> Sequence[Measured]:
        """Measure the uncertainty of fits at several quantiles."""


def uncertainties(fits: Sequence[Fit], measurement: Measurement) -> list[Uncertainty]:
    resolved = [fit for fit in fits if fit.is_resolved]
    measured = iter(measurement(resolved) if resolved else ())
    return [next(measured) if fit.is_resolved else Unresolved(fit) for fit in fits]


# --------------------------------------------------------------------------------------------------
# Analytic covariances, from the influence function.


class Sandwich(Measured):
    @cached_property
    def spread(self) -> Normal:
        cov = self.fit.influence.cov(self.fit.sampling)
        return Normal(cov, one_way_covs([self.fit], np.eye(len(cov))))

    def joint_spread(self, process: Sequence[Sandwich], rows: np.ndarray) -> Normal:
        fits = [each.fit for each in process]
        return Normal(joint_sandwich(fits, rows, self.fit.whole_sampling), one_way_covs(fits, rows))

    def repeated(self, fits: Sequence[Fit]) -> list[Sandwich]:
        return sandwiches(fits)

    def for_sup_test(
        self, process: Sequence[Sandwich], rows: np.ndarray, change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        # One estimate is left to its ordinary interval.
        if len(change) == 1 or not isinstance(self.fit.density, WindowDensity):
            return super().for_sup_test(process, rows, change)
        fits = [each.fit for each in process]
        cov = self.joint_spread(process, rows).cov(np.eye(change.shape[1]))
        cov = with_remainders(cov, fits, rows)
        # With few clusters the reference distribution already allows for noisy standard errors.
        has_few = any(way.count <= MANY_CLUSTERS for way in self.fit.whole_sampling.ways)
        return change @ cov @ change.T, None if has_few else process_noise(fits, rows, cov, change)


def sandwiches(fits: Sequence[Fit]) -> list[Sandwich]:
    return [Sandwich(fit) for fit in fits]


def joint_sandwich(fits: Sequence[Fit], rows: np.ndarray, sampling: Sampling) -> np.ndarray:
    """The covariance of the combinations `rows` of each fit in turn."""
    influences = [fit.influence.of(rows) for fit in fits]
    joint = joint_cov(influences, [fit.selection for fit in fits], sampling)
    blocks = (rows @ fit.influence.cov(fit.selection.sampling(sampling)) @ rows.T for fit in fits)
    # Making a two-way matrix positive definite differs from doing so to each of its blocks.
    return _with_blocks(joint, blocks) if len(sampling.ways) == 2 else joint


def one_way_covs(fits: Sequence[Fit], rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """With two-way clusters, what `joint_sandwich` is under each way alone."""
    by_way = zip(*(fit.one_way_fits for fit in fits), strict=True)
    return tuple(joint_sandwich(each, rows, each[0].whole_sampling) for each in by_way)


def joint_cov(
    influences: Sequence[Influence], selections: Sequence[Selection], sampling: Sampling
) -> np.ndarray:
    """The covariance of several fits' estimates, stacked. Each has its `selection` of the rows."""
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
