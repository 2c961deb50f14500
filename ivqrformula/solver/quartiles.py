"""Exact quartiles from a histogram; sorting the residuals would be a quarter of a fit's time."""

from __future__ import annotations

import numpy as np

from .compiling import compiled, writable

_MOST_NEIGHBOURS = 256


def sd_and_quartiles(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The standard deviation and the two quartiles of each row, for weights of mean one.

    A quartile is NaN where ties or outliers crowd its bin, and only sorting will find it.
    """
    values, weights, out = writable(values), writable(weights), np.empty((len(values), 3))
    # A value stands at the middle of its weight, and levels run from the first one to the last.
    first = last = weights[:1, None] / 2
    if (weights != weights[0]).any():
        first, last = (
            weights[values.argmin(axis=1), None] / 2,
            weights[values.argmax(axis=1), None] / 2,
        )
    out[:, 1:] = first + (len(weights) - first - last) * (0.25, 0.75)
    bins, masses = np.empty(len(weights), np.uint32), np.empty(len(weights) // 4 + 2)
    _fill(values, weights, out, bins, masses, np.empty(_MOST_NEIGHBOURS, np.uint32))
    return out.T


@compiled
def _fill(
    stack: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    bins: np.ndarray,
    masses: np.ndarray,
    near: np.ndarray,
) -> None:
    """`out[:, 1:]` comes in holding the weight below each quartile."""
    nobs, top = len(weights), len(masses) - 1
    for layer in range(len(stack)):
        values, mean, squares = stack[layer], 0.0, 0.0
        for row in range(nobs):
            mean += weights[row] * values[row]
        mean /= nobs
        for row in range(nobs):
            squares += weights[row] * (values[row] - mean) * (values[row] - mean)
        out[layer, 0] = sd = np.sqrt(squares / (nobs - 1))
        scale = top / (4 * sd + 1e-300)  # No quartile is two standard deviations from the mean.
        for row in range(nobs):
            place = (values[row] - mean) * scale + top / 2
            bins[row] = np.int32((place if place < top else top) if place > 0.0 else 0.0)
        for at in range(top + 1):
            masses[at] = 0.0
        for row in range(nobs):
            masses[bins[row]] += weights[row]

        # The bins from `low` to `high` hold each quartile, with a neighbour on either side.
        low, at, below, upto = 0, 0, 0.0, 0.0
        for which in range(1, 3):
            target, out[layer, which] = out[layer, which], np.nan
            while at < top and upto + masses[at] < target:
                if masses[at] > 0.0:
                    low, below = at, upto
                upto, at = upto + masses[at], at + 1
            high, count = at + 1, 0
            while high < top and masses[high] == 0.0:
                high += 1
            for row in range(nobs):
                if np.uint64(bins[row] - low) <= np.uint64(high - low) and count < len(near):
                    slot, count = count, count + 1
                    while slot and values[near[slot - 1]] > values[row]:
                        near[slot], slot = near[slot - 1], slot - 1
                    near[slot] = row
            middle = below + weights[near[0]] / 2
            for slot in range(count - 1 if count < len(near) else 0):
                left, right = near[slot], near[slot + 1]
                step = (weights[left] + weights[right]) / 2
                if middle + step >= target:
                    share = (target - middle) / step
                    out[layer, which] = values[left] + share * (values[right] - values[left])
                    break
                middle += step
