"""Uniform bands and tests across quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..errors import EstimationError
from ..sampling.reference import Reference, most_cautious
from ..solver.matrices import inverse_root, rescaling
from .distribution import Combination, group_cov, symmetric
from .first_stage import FirstStage
from .fit import Measured

# --------------------------------------------------------------------------------------------------
# Inference that holds at every quantile at once: the largest t statistic and its distribution.
#
# A coefficient's path has one value for each quantile. A term's has a block of `size` values for
# each, and the root of the block's Wald statistic stands in for |t|.

REPS = 10_000


class JointEstimates(NamedTuple):
    """`size` values for each quantile in turn: the source of every uniform band and sup test."""

    values: np.ndarray
    cov: np.ndarray
    reference: Reference
    size: int = 1
    noise: np.ndarray | None = None  # The covariance of the log standard errors.

    def largest_t(self, one_sided: bool = False) -> float:
        white = whitener(self.cov, self.size)
        if not np.allclose(np.diag(white.T @ self.cov @ white), 1, atol=1e-3):
            raise EstimationError(
                "The covariance of these estimates is singular, so they cannot be tested. Test "
                "fewer columns, or use more clusters or bootstrap draws."
            )
        return float(_largest(self.values @ white, self.size, one_sided))

    def null_draws(
        self, reps: int, seed: np.random.SeedSequence, one_sided: bool = False
    ) -> np.ndarray:
        """Draws of `largest_t` where the true values are zero."""
        white, rng = whitener(self.cov, self.size), np.random.default_rng(seed)
        root = _root(white.T @ self.cov @ white)
        draws = rng.standard_normal((reps, len(root))) @ root
        draws /= self.reference.standard_error_draws(root, self.size, reps, rng)
        if self.noise is not None:
            draws *= np.exp(rng.standard_normal(draws.shape) @ _root(self.noise))
        return _largest(draws, self.size, one_sided)


def whitener(cov: np.ndarray, size: int) -> np.ndarray:
    """The matrix that gives each block unit covariance."""
    blocks = [slice(at, at + size) for at in range(0, len(cov), size)]
    return linalg.block_diag(*(inverse_root(cov[block, block]) for block in blocks))


def _largest(ratios: np.ndarray, size: int, one_sided: bool) -> np.ndarray:
    """The largest statistic along the last axis of whitened values."""
    if one_sided:
        return np.maximum(ratios.max(axis=-1), 0)
    return np.linalg.norm(ratios.reshape(*ratios.shape[:-1], -1, size), axis=-1).max(axis=-1)


def _root(cov: np.ndarray) -> np.ndarray:
    """The symmetric root, which does not depend on the signs that LAPACK gives eigenvectors."""
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


# --------------------------------------------------------------------------------------------------
# Estimates along the quantiles, of either stage, with their joint covariance.


def under_null(
    process: Sequence[Measured], combination: Combination, constants: np.ndarray, hypothesis: str
) -> JointEstimates:
    """The values that a hypothesis says are zero, or for "dominance" not positive."""
    size = len(combination.slopes)
    change = np.eye(len(process) * size)
    if hypothesis == "constant":
        change = _about_the_mean(len(process), size)
    elif hypothesis == "dominance":
        change = -change
    elif hypothesis == "exogeneity":
        process = [*process, *process[0].repeated([each.fit.exogenous() for each in process])]
        change = np.hstack([change, -change])
    first, rows = process[0], combination.slopes
    fits = [each.distribution(combination) for each in process]
    values = np.concatenate([each.values(combination) + constants for each in fits])
    cov, noise = first.for_sup_test(process, rows, change)
    cov += change @ group_cov([each.fit.tau for each in process], fits, combination) @ change.T
    reference = most_cautious([each.fit.sampling.reference for each in process])
    return JointEstimates(change @ values, symmetric(cov), reference, noise=noise)


def first_stage_process(
    stages: Sequence[FirstStage], positions: np.ndarray, column: int, centred: bool = False
) -> JointEstimates:
    """The first-stage coefficients at `positions`, less their mean over tau if `centred`."""
    sampling = stages[0].whole_sampling
    values = np.array([stage.params[positions, column] for stage in stages])
    picker = np.eye(len(stages[0].params))[positions]
    rows = [stage.regression.influences[column].of(picker).contributions() for stage in stages]
    rows = [stage.selection.padded(each) for stage, each in zip(stages, rows, strict=True)]
    # The influence functions give the correlations, and each stage its own covariance.
    cov, size = sampling.meat(np.hstack(rows)), len(positions)
    blocks = [slice(at * size, (at + 1) * size) for at in range(len(stages))]
    scales = linalg.block_diag(
        *(
            rescaling(cov[block, block], stage.covs[column][np.ix_(positions, positions)])
            for block, stage in zip(blocks, stages, strict=True)
        )
    )
    cov = scales @ cov @ scales.T
    change = _about_the_mean(*values.shape) if centred else np.eye(values.size)
    reference = most_cautious([stage.reference for stage in stages])
    return JointEstimates(
        change @ values.ravel(), symmetric(change @ cov @ change), reference, len(picker)
    )


def _about_the_mean(count: int, size: int) -> np.ndarray:
    """The matrix that takes from each of `count` blocks the mean of them all."""
    return np.kron(np.eye(count) - 1 / count, np.eye(size))
