"""Estimates with their covariance or bootstrap draws, as plain numbers without the data.

These are what a saved result keeps. They give the standard error of any linear combination of the
estimates, sqrt(r' V r), and of a nonlinear one by the delta method.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri
from scipy.stats import rankdata

from ..estimation.estimator import brownian_bridge
from ..sampling.schemes import Sampling
from ..solver.effects import Effects

# --------------------------------------------------------------------------------------------------
# Combinations of coefficients that take in absorbed effects, as a prediction or a dummy does.
#
# An effect is its group's fitted value at the group's mean regressors, less what the slopes make of
# those means. To first order that fitted value is independent of the slopes.


class GroupFits(NamedTuple):
    """Each group's fitted value at its own mean regressors, and that value's standard error."""

    values: np.ndarray
    errors: np.ndarray


class Combination(NamedTuple):
    """`slopes @ params + groups @ (the groups' fitted values)`, with a row for each combination."""

    slopes: np.ndarray
    groups: sparse.csr_array

    @classmethod
    def of_slopes(cls, slopes: np.ndarray) -> Combination:
        return cls(slopes, sparse.csr_array((len(slopes), 0)))

    def combined(self, rows: np.ndarray) -> Combination:
        return Combination(rows @ self.slopes, sparse.csr_array(rows @ self.groups))

    def estimates(
        self, params: np.ndarray, cov: np.ndarray, fits: GroupFits
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and their standard errors, given the slopes' estimates and covariance."""
        variances = np.einsum("nk,nk->n", self.slopes @ cov, self.slopes)
        errors = np.sqrt(np.maximum(variances, 0) + self.group_variances(fits))
        return self.slopes @ params + self.groups @ fits.values, errors

    def group_variances(self, fits: GroupFits) -> np.ndarray:
        if not self.groups.nnz:  # Sparse arithmetic is slow even on nothing.
            return np.zeros(len(self.slopes))
        return self.groups.power(2) @ fits.errors**2

    def group_cov(self, fits: GroupFits) -> np.ndarray:
        """What the groups add to the covariance."""
        if not self.groups.nnz:
            return np.zeros((len(self.slopes), len(self.slopes)))
        return (self.groups.multiply(fits.errors**2) @ self.groups.T).toarray()


NO_GROUPS = GroupFits(np.empty(0), np.empty(0))


def dummy_coefficients(is_slope: np.ndarray, means: np.ndarray) -> Combination:
    """The slopes, among an intercept and a dummy for each group but the first."""
    count, places = len(means), np.flatnonzero(~is_slope)
    groups = sparse.lil_array((len(is_slope), count))
    groups[places, np.arange(count)] = 1
    groups[places[1:], 0] = -1
    slopes = -(groups @ means)
    slopes[is_slope] = np.eye(means.shape[1])
    return Combination(slopes, sparse.csr_array(groups))


def group_variances(effects: Effects, summands: np.ndarray, sampling: Sampling) -> np.ndarray:
    """The variance of each group's sum: the largest of those without and with each clustering.

    A group that lies within one cluster sums to zero there, so only the first says anything of it.
    """
    variances, groups = (
        effects.totals(summands**2),
        effects.by_observation(np.arange(effects.count)),
    )
    for way in sampling.ways if effects.count else ():
        cells = sparse.csr_array((summands, (groups, way.codes)), (effects.count, way.count))
        variances = np.maximum(variances, cells.power(2).sum(axis=1))
    return variances


def least_squares_groups(
    effects: Effects,
    weights: np.ndarray,
    outcome: np.ndarray,
    resids: np.ndarray,
    sampling: Sampling,
) -> GroupFits:
    """The groups' means of an outcome; NaN for a group without weight."""
    values = np.where(effects.totals(weights) > 0, effects.means(outcome, weights), np.nan)
    variances = group_variances(effects, weights * effects.leverage(weights) * resids, sampling)
    return GroupFits(values, np.sqrt(variances) + 0 * values)


# --------------------------------------------------------------------------------------------------
# How estimates vary, as plain numbers: a covariance matrix, or bootstrap draws.

_ROWS_AT_ONCE = 10_000  # Combinations. Each takes a number in memory for every draw.
_NORMAL_IQR = 2 * ndtri(0.75)  # 1.349, the interquartile range of a standard normal.


@dataclass(frozen=True)
class Resampling:
    """How to bootstrap. Each draw has a seed of its own, and serves all the quantiles."""

    seeds: Sequence[np.random.SeedSequence]
    errors: str  # "iqr" or "sd".
    n_jobs: int | None
    progress: bool


class Draws(NamedTuple):
    """A fit's bootstrap: a row of (beta, alpha) for each seed of the `resampling`."""

    values: np.ndarray
    resampling: Resampling
    failed: int = 0


@dataclass(frozen=True, eq=False)
class Normal:
    """A covariance matrix. Each of `rows` below is a linear combination of the estimates."""

    matrix: np.ndarray
    # With two-way clusters, each way's own covariance. No combination's variance is below theirs.
    floors: tuple[np.ndarray, ...] = ()

    def cov(self, rows: np.ndarray) -> np.ndarray:
        cov = rows @ self.matrix @ rows.T
        if not self.floors:
            return cov
        scale = np.sqrt(self.variances(rows) / np.maximum(np.diag(cov), 1e-300))
        return cov * np.outer(scale, scale)

    def variances(self, rows: np.ndarray) -> np.ndarray:
        return _largest_variances(rows, [self.matrix, *self.floors])

    def matching(
        self, function: Callable[[np.ndarray], np.ndarray], gradients: np.ndarray
    ) -> np.ndarray:
        """The combinations that have a function's variance: by the delta method, its gradients."""
        return gradients

    def take(self, places: np.ndarray) -> Normal:
        matrix, *floors = _blocks([self.matrix, *self.floors], places)
        return Normal(matrix, tuple(floors))


@dataclass(frozen=True, eq=False)
class Drawn:
    """The covariance that bootstrap draws give. It answers what `Normal` does."""

    draws: np.ndarray  # A row for each.
    errors: str  # "iqr" or "sd".
    rescale: tuple[np.ndarray, ...] = ()  # The covariance that is wanted, and the weights' own.
    floors: tuple[np.ndarray, ...] = ()  # Of the covariance that is wanted.

    def cov(self, rows: np.ndarray) -> np.ndarray:
        return drawn_cov(self.draws @ rows.T * self._scale(rows), self.errors)

    def variances(self, rows: np.ndarray) -> np.ndarray:
        parts = np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE)
        errors = [
            drawn_std_errors(self.draws @ each.T, self.errors) * self._scale(each) for each in parts
        ]
        return np.concatenate(errors) ** 2

    def take(self, places: np.ndarray) -> Drawn:
        draws = np.ascontiguousarray(self.draws[:, places])
        return Drawn(
            draws, self.errors, _blocks(self.rescale, places), _blocks(self.floors, places)
        )

    def matching(
        self, function: Callable[[np.ndarray], np.ndarray], gradients: np.ndarray
    ) -> np.ndarray:
        exact = drawn_std_errors(function(self.draws), self.errors)
        linear = drawn_std_errors(self.draws @ gradients.T, self.errors)
        return gradients * (exact / (linear + 1e-300))[:, None]

    def _scale(self, rows: np.ndarray) -> np.ndarray | float:
        if not self.rescale:
            return 1.0
        wanted = _largest_variances(rows, [self.rescale[0], *self.floors])
        return np.sqrt(wanted / np.maximum(_largest_variances(rows, self.rescale[1:]), 1e-300))


Covariance = Normal | Drawn


def _largest_variances(rows: np.ndarray, covs: Sequence[np.ndarray]) -> np.ndarray:
    return np.max([(rows * (rows @ cov)).sum(axis=1) for cov in covs], axis=0, initial=0)


def _blocks(covs: Sequence[np.ndarray], places: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(symmetric(cov[np.ix_(places, places)]) for cov in covs)


def symmetric(matrix: np.ndarray) -> np.ndarray:
    """To the last digit, so that one triangle holds all of it."""
    return (matrix + matrix.T) / 2


def drawn_std_errors(draws: np.ndarray, errors: str) -> np.ndarray:
    """Each column's standard error: its interquartile range over 1.349, or its sd."""
    sd = draws.std(axis=0, ddof=1)
    scale = np.ptp(np.quantile(draws, [0.25, 0.75], axis=0), axis=0) / _NORMAL_IQR
    return np.where((scale > 1e-9 * sd) & (errors == "iqr"), scale, sd)  # Half the draws can tie.


def drawn_cov(draws: np.ndarray, errors: str) -> np.ndarray:
    """The covariance of the columns of `draws`.

    With "iqr" it is built from interquartile ranges and the correlation of normal scores. An IV
    estimate has no finite variance, and one wild draw would decide the ordinary one.
    """
    draws = draws[np.isfinite(draws).all(axis=1)]
    if errors == "sd":
        return np.atleast_2d(np.cov(draws.T))
    scores = ndtri(rankdata(draws, axis=0) / (len(draws) + 1))
    scores *= drawn_std_errors(draws, errors) / (np.linalg.norm(scores, axis=0) + 1e-300)
    return scores.T @ scores


# --------------------------------------------------------------------------------------------------
# Estimates with their uncertainty, as plain numbers: enough for any combination of them.

_ROUNDING = 1e-7  # Relative. A smaller part of a combination in a lost direction is rounding.
_IMAGINARY_STEP = 1e-100  # So small that the derivative is exact (Squire and Trapp 1998).


class Distribution(NamedTuple):
    """The estimates of one fit, with everything that their standard errors need."""

    params: np.ndarray
    covariance: Covariance
    groups: GroupFits
    lost: np.ndarray  # A column for each direction of `params` that censoring leaves open.

    def take(self, places: np.ndarray) -> Distribution:
        """That of some of the params."""
        return Distribution(
            self.params[places], self.covariance.take(places), self.groups, self.lost[places]
        )

    def values(self, combination: Combination) -> np.ndarray:
        slopes, groups = combination
        return slopes @ self.params + groups @ self.groups.values + self.gaps(combination)

    def cov(self, combination: Combination) -> np.ndarray:
        cov = self.covariance.cov(combination.slopes) + combination.group_cov(self.groups)
        gaps = self.gaps(combination)
        return cov + gaps + gaps[:, None]

    def errors(self, combination: Combination) -> np.ndarray:
        added = combination.group_variances(self.groups)
        return np.sqrt(self.covariance.variances(combination.slopes) + added) + self.gaps(
            combination
        )

    def gaps(self, combination: Combination) -> np.ndarray:
        """NaN for each combination that leans on a lost direction, and zero for the others."""
        slopes = combination.slopes
        leans = np.abs(slopes @ self.lost) > _ROUNDING * (np.abs(slopes) @ np.abs(self.lost))
        return np.where(leans.any(axis=1), np.nan, 0.0)

    def tangent(
        self, function: Callable[[np.ndarray], np.ndarray], inputs: Combination
    ) -> tuple[np.ndarray, Combination]:
        """A function's values, and the linear combination that has the same sampling error.

        The function takes a row of `inputs` for each point. The combination is its gradient, which
        after a bootstrap is scaled to give the variance of the function over the draws.
        """
        fixed = inputs.groups @ self.groups.values
        point = inputs.slopes @ self.params + fixed
        # A complex step gives a derivative with no loss of digits.
        stepped = function(point + 1j * _IMAGINARY_STEP * np.eye(len(point)))
        slopes, groups = inputs.combined(stepped.imag.T / _IMAGINARY_STEP)
        slopes = self.covariance.matching(
            lambda params: function(params @ inputs.slopes.T + fixed), slopes
        )
        gap = self.gaps(inputs).sum()
        return function(point[None])[0] + gap, Combination(slopes + gap, groups)


class JointDistribution(NamedTuple):
    """The fits of a process."""

    taus: Sequence[float]
    fits: Sequence[Distribution]
    covariance: Covariance  # Of the params of each in turn.

    def cov(self, combination: Combination, weights: np.ndarray) -> np.ndarray:
        """Of weighted sums of the fits' combinations. `weights` has a row for each sum."""
        rows = sparse.csr_array(sparse.kron(weights, sparse.csr_array(combination.slopes)))
        cov = self.covariance.cov(rows)
        if combination.groups.nnz:
            change = sparse.kron(weights, sparse.eye_array(len(combination.slopes)), format="csr")
            cov += (
                change @ group_cov(self.taus, self.fits, [combination] * len(self.fits)) @ change.T
            )
        is_lost = np.isnan([each.gaps(combination) for each in self.fits])
        gaps = np.where((weights != 0) @ is_lost, np.nan, 0).ravel()
        return cov + gaps + gaps[:, None]


def group_cov(
    taus: Sequence[float], fits: Sequence[Distribution], combinations: Sequence[Combination]
) -> np.ndarray:
    """What absorbed effects add. Each is a sample quantile, correlated over tau as those are."""
    size = len(combinations[0].slopes)
    cov = np.zeros((len(taus), size, len(taus), size))
    if any(each.groups.nnz for each in combinations):
        scaled = [
            c.groups.multiply(fit.groups.errors) for c, fit in zip(combinations, fits, strict=True)
        ]
        bridge = brownian_bridge(np.array(taus))
        correlation = bridge / np.sqrt(np.outer(np.diag(bridge), np.diag(bridge)))
        for one, other in np.ndindex(bridge.shape):
            cov[one, :, other] = correlation[one, other] * (scaled[one] @ scaled[other].T).toarray()
    return cov.reshape(len(taus) * size, -1)
