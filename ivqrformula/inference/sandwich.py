"""Analytic covariances, from the influence function."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..estimation.influence import joint_cov
from ..sampling.laws import MANY_CLUSTERS
from ..sampling.scheme import Sampling
from .error_density import WindowDensity
from .error_noise import process_noise
from .fit import Fit
from .remainder import with_remainders
from .spread import Normal
from .uncertainty import Measured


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
    return sampling.with_blocks(joint, blocks)


def one_way_covs(fits: Sequence[Fit], rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """With two-way clusters, what `joint_sandwich` is under each way alone."""
    by_way = zip(*(fit.one_way_fits for fit in fits), strict=True)
    return tuple(joint_sandwich(each, rows, each[0].whole_sampling) for each in by_way)
