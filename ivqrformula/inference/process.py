"""Estimates along the quantiles, of either stage, with their joint covariance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ..sampling.laws import Law
from ..sampling.scheme import Sampling
from ..solver.matrices import rescaling
from .distribution import group_cov
from .first_stage import FirstStage
from .groups import Combination
from .spread import symmetric
from .uncertainty import Measured
from .uniform import JointEstimates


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
    law = _joint_law([each.fit.sampling for each in process])
    return JointEstimates(change @ values, symmetric(cov), law, noise=noise)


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
    cov, size = sampling.variance(np.hstack(rows)), len(positions)
    blocks = [slice(at * size, (at + 1) * size) for at in range(len(stages))]
    scales = linalg.block_diag(
        *(
            rescaling(cov[block, block], stage.covs[column][np.ix_(positions, positions)])
            for block, stage in zip(blocks, stages, strict=True)
        )
    )
    cov = scales @ cov @ scales.T
    change = _about_the_mean(*values.shape) if centred else np.eye(values.size)
    law = min(stages, key=lambda stage: getattr(stage.law, "count", 0)).law
    return JointEstimates(
        change @ values.ravel(), symmetric(change @ cov @ change), law, len(picker)
    )


def _joint_law(samplings: Sequence[Sampling]) -> Law:
    """That of the fit with the fewest clusters."""
    return min(samplings, key=lambda each: min(each.cluster_counts, default=0)).law


def _about_the_mean(count: int, size: int) -> np.ndarray:
    """The matrix that takes from each of `count` blocks the mean of them all."""
    return np.kron(np.eye(count) - 1 / count, np.eye(size))
