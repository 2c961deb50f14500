"""Combinations of coefficients that take in absorbed effects, as a prediction or a dummy does.

An effect is its group's fitted value at the group's mean regressors, less what the slopes make of
those means. To first order that fitted value is independent of the slopes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..sampling.scheme import Sampling
from ..solver.effects import Effects


class GroupFits(NamedTuple):
    """Each group's fitted value at its own mean regressors, and the error of that value."""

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
        """The values and their errors, given the slopes' estimates and covariance."""
        variances = np.einsum("nk,nk->n", self.slopes @ cov, self.slopes)
        errors = np.sqrt(np.maximum(variances, 0) + self.group_variances(fits))
        return self.slopes @ params + self.groups @ fits.values, errors

    def group_variances(self, fits: GroupFits) -> np.ndarray:
        if not self.groups.nnz:  # Sparse arithmetic is slow even on nothing.
            return np.zeros(len(self.slopes))
        return self.groups.power(2) @ fits.errors**2

    def group_cov(self, one: GroupFits, other: GroupFits) -> np.ndarray:
        """What the groups add to the covariance of two fits, if their errors move as one."""
        if not self.groups.nnz:
            return np.zeros((len(self.slopes), len(self.slopes)))
        return (self.groups.multiply(one.errors * other.errors) @ self.groups.T).toarray()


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
    variances, groups = effects.totals(summands**2), effects.by_row(np.arange(effects.count))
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
