"""Other minima of the objective that fit about as well as the estimate."""

from __future__ import annotations

import numpy as np

from ..estimation.inverse import Trace
from ..estimation.problem import Problem
from ..estimation.search_line import RIVAL_GAP
from ..solver.matrices import inverse_root
from .score import ScoreProfile

_MOST = 8  # Basins that are looked at.
_APART = 2  # In standard errors, beyond where they would put a point that fits as well.


def rival_points(problem: Problem, tau: float, trace: Trace, alpha_cov: np.ndarray) -> list[int]:
    """The lowest point of each other basin that fits about as well as the estimate.

    A basin is another one if the standard errors say the objective should be far higher there,
    which puts it at least two of them away. The objective's scale rests on a kernel and can be
    far off, so the score statistic must agree that the point fits.
    """
    alphas, values = trace.points.alphas, trace.points.values
    excess = np.maximum(values - values[trace.best], 0) / trace.points.noise
    whitened, found = (alphas - alphas[trace.best]) @ inverse_root(alpha_cov), [trace.best]
    for at in np.argsort(excess, kind="stable"):
        if excess[at] > RIVAL_GAP or len(found) > _MOST:
            break
        distances = np.linalg.norm(whitened[at] - whitened[found], axis=1)
        if distances.min() > np.sqrt(excess[at]) + _APART * np.sqrt(alphas.shape[1]):
            found.append(int(at))
    if len(found) == 1:
        return []
    scores = ScoreProfile(problem, tau).evaluate(alphas[found]).values
    pairs = zip(found[1:], scores[1:], strict=True)
    return [at for at, score in pairs if score <= scores[0] + RIVAL_GAP]
