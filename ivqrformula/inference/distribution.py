"""Estimates with their uncertainty, as plain numbers: enough for any combination of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..estimation.influence import brownian_bridge
from .groups import Combination, GroupFits
from .spread import Spread

_ROUNDING = 1e-7
_IMAGINARY_STEP = 1e-100


class Distribution(NamedTuple):
    params: np.ndarray
    spread: Spread
    groups: GroupFits
    lost: np.ndarray  # A column for each direction of `params` that the fit's rows cannot tell.

    def take(self, places: np.ndarray) -> Distribution:
        """That of some of the params."""
        return Distribution(
            self.params[places], self.spread.take(places), self.groups, self.lost[places]
        )

    def values(self, combination: Combination) -> np.ndarray:
        slopes, groups = combination
        return slopes @ self.params + groups @ self.groups.values + self.gaps(combination)

    def cov(self, combination: Combination) -> np.ndarray:
        cov = self.spread.cov(combination.slopes) + combination.group_cov(self.groups, self.groups)
        gaps = self.gaps(combination)
        return cov + gaps + gaps[:, None]

    def errors(self, combination: Combination) -> np.ndarray:
        added = combination.group_variances(self.groups)
        return np.sqrt(self.spread.variances(combination.slopes) + added) + self.gaps(combination)

    def gaps(self, combination: Combination) -> np.ndarray:
        """NaN for each combination that leans on a lost direction, and zero for the others."""
        slopes = combination.slopes
        leans = np.abs(slopes @ self.lost) > _ROUNDING * (np.abs(slopes) @ np.abs(self.lost))
        return np.where(leans.any(axis=1), np.nan, 0.0)

    def nonlinear(
        self, function: Callable[[np.ndarray], np.ndarray], inputs: Combination
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and errors of a function, which takes a row of the `inputs` for each point."""
        if np.isnan(self.gaps(inputs)).any():
            return np.array([np.nan]), np.array([np.nan])
        fixed = inputs.groups @ self.groups.values
        point = inputs.slopes @ self.params + fixed
        # A complex step gives a derivative with no loss of digits.
        stepped = function(point + 1j * _IMAGINARY_STEP * np.eye(len(point)))
        tangent = inputs.combined(stepped.imag.T / _IMAGINARY_STEP)
        variances = self.spread.nonlinear_variances(
            lambda params: function(params @ inputs.slopes.T + fixed), tangent.slopes
        )
        return function(point[None])[0], np.sqrt(variances + tangent.group_variances(self.groups))


class JointDistribution(NamedTuple):
    """The fits of a process."""

    taus: Sequence[float]
    fits: Sequence[Distribution]
    spread: Spread  # Of the params of each in turn.

    def cov(self, combination: Combination, weights: np.ndarray) -> np.ndarray:
        """Of weighted sums of the fits' combinations. `weights` has a row for each sum."""
        rows = sparse.csr_array(sparse.kron(weights, sparse.csr_array(combination.slopes)))
        cov = self.spread.cov(rows)
        if combination.groups.nnz:
            change = sparse.kron(weights, sparse.eye_array(len(combination.slopes)), format="csr")
            cov += change @ group_cov(self.taus, self.fits, combination) @ change.T
        is_lost = np.isnan([each.gaps(combination) for each in self.fits])
        gaps = np.where((weights != 0) @ is_lost, np.nan, 0).ravel()
        return cov + gaps + gaps[:, None]


def group_cov(
    taus: Sequence[float], fits: Sequence[Distribution], combination: Combination
) -> np.ndarray:
    """What absorbed effects add. Each is a sample quantile, correlated over tau as those are."""
    size = len(combination.slopes)
    cov = np.zeros((len(taus), size, len(taus), size))
    if combination.groups.nnz:
        bridge = brownian_bridge(np.array(taus))
        correlation = bridge / np.sqrt(np.outer(np.diag(bridge), np.diag(bridge)))
        for one, other in np.ndindex(bridge.shape):
            pair = fits[one].groups, fits[other].groups
            cov[one, :, other] = correlation[one, other] * combination.group_cov(*pair)
    return cov.reshape(len(taus) * size, -1)
