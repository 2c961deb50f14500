"""The part of a quantile estimate that its influence function leaves out.

It is small, but each estimate has its own, so it stands out in a difference between close ones.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..sampling.independent import INDEPENDENT
from .fit import Fit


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
