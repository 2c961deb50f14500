"""Uniform bands and tests across quantiles (Chernozhukov and Hansen 2006).

Both rest on the largest t ratio over the quantiles,

    T = max over tau of |estimate(tau) - null(tau)| / se(tau)

whose distribution is simulated from the estimates' joint covariance. A uniform band is the estimate
plus or minus a quantile of T times the standard error (Montiel Olea and Plagborg-Møller 2019). For
a term with several coefficients, the root of their Wald statistic stands in for |t|.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..errors import EstimationError
from ..sampling.reference import MANY_CLUSTERS, Reference, most_cautious
from ..sampling.schemes import INDEPENDENT
from ..solver.matrices import inverse_root, rescaling
from .bootstrap import draw
from .density import Window, WindowDensity, mid_ranks
from .distribution import Combination, Draws, group_cov, symmetric
from .first_stage import FirstStage
from .fit import Fit, joint_covariance

REPS = 10_000  # Draws of T. A p-value near 0.05 is then right to about 0.002.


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
    fits: Sequence[Fit], tangent: Callable[[Fit], tuple[np.ndarray, Combination]], hypothesis: str
) -> JointEstimates:
    """The values that a hypothesis says are zero, or for "dominance" not positive.

    `tangent` gives a fit's values of interest, and the linear combination of its coefficients that
    has their sampling error.
    """
    tangents = list(map(tangent, fits))
    size = len(tangents[0][0])
    change = np.eye(len(fits) * size)
    if hypothesis == "constant":
        change = _about_the_mean(len(fits), size)
    elif hypothesis == "dominance":
        change = -change
    elif hypothesis == "exogeneity":
        plain = _plain_quantile_regressions(fits)
        fits, tangents = [*fits, *plain], [*tangents, *map(tangent, plain)]
        change = np.hstack([change, -change])
    found, combinations = zip(*tangents, strict=True)
    values = np.concatenate(found)
    distributions = [fit.distribution(each) for fit, each in zip(fits, combinations, strict=True)]
    cov, noise = _cov_and_noise(fits, [each.slopes for each in combinations], change)
    cov += change @ group_cov([fit.tau for fit in fits], distributions, combinations) @ change.T
    reference = most_cautious([fit.sampling.reference for fit in fits])
    return JointEstimates(change @ values, symmetric(cov), reference, noise=noise)


def _plain_quantile_regressions(fits: Sequence[Fit]) -> list[Fit]:
    """After a bootstrap they get the same draws, so that the two can be compared."""
    plain = [fit.exogenous() for fit in fits]
    if fits[0].draws is None:
        return plain
    resampling = fits[0].draws.resampling
    values = draw(plain, resampling)
    return [replace(fit, draws=Draws(values[:, at], resampling)) for at, fit in enumerate(plain)]


def _cov_and_noise(
    fits: Sequence[Fit], rows: Sequence[np.ndarray], change: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The covariance of `change @` the fits' combinations, and that of its log standard errors.

    Only the default sandwich gets the two allowances below. One estimate is left to its ordinary
    interval.
    """
    joint, first = joint_covariance(fits, rows), fits[0]
    if len(change) == 1 or first.draws is not None or not isinstance(first.density, WindowDensity):
        return joint.cov(change), None
    cov = with_remainders(joint.cov(np.eye(change.shape[1])), fits, rows)
    # With few clusters the reference distribution already allows for noisy standard errors.
    has_few = (first.whole_sampling.reference.clusters or np.inf) <= MANY_CLUSTERS
    return change @ cov @ change.T, None if has_few else process_noise(fits, rows, cov, change)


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


# --------------------------------------------------------------------------------------------------
# The part of a quantile estimate that its influence function leaves out. It is small, but each
# estimate has its own, so it stands out in a difference between close ones.


def with_remainders(cov: np.ndarray, fits: Sequence[Fit], rows: Sequence[np.ndarray]) -> np.ndarray:
    """The joint `cov` of each fit's combinations, with the remainders' share made each fit's own.

    No variance changes: a sample quantile's is right to that order, remainder included.
    """
    variances = np.diag(cov).reshape(len(fits), -1)
    shares = np.concatenate(list(map(remainder_share, fits, rows, variances)))
    same_fit = np.kron(np.eye(len(fits)), np.ones((len(rows[0]), len(rows[0]))))
    common, own = np.sqrt(1 - shares), np.sqrt(shares)
    return cov * (np.outer(common, common) + same_fit * np.outer(own, own))


def remainder_share(fit: Fit, rows: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The share of an estimate's variance that its influence function leaves out.

    For independent observations it is sqrt(2 / pi) / sqrt(n tau (1 - tau)) (Duttweiler 1973). The
    remainder counts the observations between the estimate and the truth, so its variance goes with
    the standard error, and not with its square. Clusters therefore lower its share.
    """
    independent = np.diag(fit.influence.of(rows).cov(INDEPENDENT))
    count = fit.problem.design.effective_nobs * fit.tau * (1 - fit.tau)
    return np.minimum(np.sqrt(2 / np.pi / count * independent / (variances + 1e-300)), 1)


# --------------------------------------------------------------------------------------------------
# The sampling error of the standard errors themselves, by the delta method. With 1,000 observations
# at tau = 0.1 a standard error is uncertain by a sixth. One interval hardly suffers, but the
# largest of 17 t ratios finds the standard error that came out smallest.

# The noise is about 1/sqrt(F), so this cap binds only where the instruments are weak. The delta
# method fails there, and one such quantile would widen the band at all the others without limit.
_MOST_NOISE = 0.5  # The standard deviation of a log standard error.


def process_noise(
    fits: Sequence[Fit], rows: Sequence[np.ndarray], cov: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """The covariance of the log standard errors of `change @` each fit's combinations."""
    noises = [
        fit.selection.padded(error_noise(fit.uncorrected, own))
        for fit, own in zip(fits, rows, strict=True)
    ]
    return noise_cov(fits[0].whole_sampling.meat(np.hstack(noises)), cov, change)


def error_noise(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """What each observation takes off the log standard error of each combination in `rows`.

    The standard error is inversely proportional to the mean density, which counts the observations
    within h of tau, and to the window's Jacobian in the combination's own direction.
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
