"""Other minima of the objective that fit about as well as the estimate."""

from __future__ import annotations

import numpy as np

from ..estimation.estimate import Trace
from ..estimation.search_line import RIVAL_GAP


def rival_points(trace: Trace, alpha_cov: np.ndarray) -> list[int]:
    """The lowest point of each other basin that fits about as well as the estimate.

    A basin is another one if the standard errors say the objective should be far higher there, or
    if it all but ties with the estimate and a ridge parts it from every better one.
    """
    alphas, excess = trace.alphas, (trace.values - trace.values[trace.best]) / trace.noise
    scale = np.sqrt(np.diag(alpha_cov)) + 1e-300
    precision = np.linalg.pinv(alpha_cov / scale / scale[:, None])

    def separate(at: int, other: int) -> bool:
        step = (alphas[at] - alphas[other]) / scale
        if np.abs(step).max() > 1e6 or step @ precision @ step > excess[at] + 4 * len(step):
            return True
        low, high = sorted((alphas[at, 0], alphas[other, 0]))
        between = (alphas[:, 0] >= low) & (alphas[:, 0] <= high)
        ridge = len(step) == 1 and excess[between].max() > excess[at] + 1
        return bool(ridge and excess[at] < RIVAL_GAP / 4)

    found = [trace.best]
    for at in np.argsort(excess, kind="stable"):
        if excess[at] > RIVAL_GAP:
            break
        if all(separate(at, other) for other in found):
            found.append(int(at))
    return found[1:]
