"""The compiled simplex for weighted quantile regression.

A solution is a plane through k rows, the basis. A pivot lets go of one of them and slides the
plane until the check loss stops falling, where it meets the row that takes its place (Barrodale
and Roberts). Only rows near the starting plane take part; the answer is then checked on all rows,
and the working set grows until the check passes (after Portnoy and Koenker).

Ties would let pivots go round in circles, so they run on outcomes shaken by a tiny fixed pattern.
The plane returned goes through the unshaken basis rows, and is checked against unshaken data.

Every compiled function that the simplex calls lives in this file, because numba's disk cache
notices changes to one file only. numba also compiles a helper anew inside each of its callers, so
the calls are kept shallow.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .compiling import compiled, helper, inlined

PINNED = -1  # A basis slot that holds a coefficient at its starting value instead of a row.
LANES = 32  # Dense columns are padded to a multiple of this, so vector loops have no remainder.
MANY_ROWS = 20_000
_IN_BASIS = 2  # A side that marks the basis rows while the working set is gathered.
_SOLVED, _UNFINISHED, _SET_TOO_SMALL = 0, 1, 2
_EVERY_CELL = np.int64(-1)  # For a plain integer, numba would compile a second copy.
_ANY_STEP = 1e200  # Not infinite, because it multiplies zeros.
_BAND_SAMPLES = 16
_SHAKE = 1e-10  # Both are relative to the typical residual.
_SIGN_TOLERANCE = 1e-9
_VANISHED = 1e-100  # Where most outcomes are zero, each round leaves a smaller rounding error.
_DRIFT = 1e-7  # An inverse basis that misses by more is spoiled by rounding.
_WORK_PER_CALL = 1e8  # Multiplications, roughly, before Python gets to see an interrupt.


class Sparse(NamedTuple):
    """The design's distinct rows, compressed, and which of those cells each row is."""

    values: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    cells: np.ndarray


class DesignRows(NamedTuple):
    """The design, with what the simplex needs to know of each row."""

    sparse: Sparse
    dense: np.ndarray  # The cells by columns, which vectorises. Empty if it would not pay.
    weights: np.ndarray
    reach: np.ndarray  # The row's length: how far its residual moves when the plane does.
    pattern: np.ndarray  # The row's share of the shake.


class Basis(NamedTuple):
    """The rows that the plane goes through."""

    rows: np.ndarray
    edges: np.ndarray  # The inverse basis. Row j moves the plane off basis row j alone.
    lengths: np.ndarray  # How far each edge moves the fitted values, squared.
    metric: np.ndarray  # The mean cross product of the design's rows, which gives those lengths.
    shift: np.ndarray  # Scratch space, like the next.
    pushed: np.ndarray


class Sides(NamedTuple):
    """Where the rows lie."""

    side: np.ndarray  # +1 above the plane, -1 below, 0 in the basis or not yet placed.
    gradient: np.ndarray  # Sum of weight * (tau - below) * row, over the rows that have a side.


class Working(NamedTuple):
    """Scratch space for the rows near the plane."""

    rows: np.ndarray
    tile: np.ndarray  # Their dense columns, if there is room.
    gaps: np.ndarray  # Their shaken residuals.
    rates: np.ndarray  # How fast those move.
    moves: np.ndarray  # How far every cell moves.


class Queue(NamedTuple):
    """Scratch space for rows that are to be put in order."""

    keys: np.ndarray
    masses: np.ndarray
    owners: np.ndarray


@inlined
def _dot(sparse: Sparse, cell: Any, vector: np.ndarray) -> float:
    total, other, one = 0.0, 0.0, np.uint64(1)
    at, end = np.uint64(sparse.starts[cell]), np.uint64(sparse.starts[cell + one])
    while at + one < end:  # Two sums, so that one addition need not wait for the last.
        total += sparse.values[at] * vector[sparse.columns[at]]
        other += sparse.values[at + one] * vector[sparse.columns[at + one]]
        at += one + one
    if at < end:
        total += sparse.values[at] * vector[sparse.columns[at]]
    return total + other


@helper
def _fitted(
    sparse: Sparse, dense: np.ndarray, working: Working, size: Any, vector: np.ndarray
) -> None:
    """Multiply the `size` working rows by `vector`, into `rates`; or every cell, into `moves`."""
    ncells, last = len(sparse.starts) - 1, len(vector) - 1
    by_cell = size == _EVERY_CELL or size > ncells
    out, dense = (working.moves, dense) if by_cell else (working.rates, working.tile)
    count = ncells if by_cell else size
    width = count + -count % LANES
    if width > dense.shape[1]:
        for at in range(count):
            cell = np.uint32(at) if by_cell else sparse.cells[working.rows[at]]
            out[at] = _dot(sparse, cell, vector)
    else:
        for first in range(0, last + 1, 3):  # Three at a time, to write `out` less often.
            second, third = min(first + 1, last), min(first + 2, last)
            a, b, c = dense[first], dense[second], dense[third]
            u, v = vector[first], vector[second] * (first < last)
            w = vector[third] * (second < last)
            for at in range(width):
                out[at] = (out[at] if first else 0.0) + u * a[at] + v * b[at] + w * c[at]
    for at in range(size if by_cell else 0):
        working.rates[at] = out[sparse.cells[working.rows[at]]]


@inlined
def _move_row(
    sparse: Sparse, weights: np.ndarray, sides: Sides, row: Any, side: Any, tau: float
) -> None:
    """Put a row on a side of the plane, keeping the gradient in step."""
    old, cell = sides.side[row], sparse.cells[row]
    change = weights[row] * (tau * (side * side - old * old) - (side < 0) + (old < 0))
    for at in range(np.uint64(sparse.starts[cell]), np.uint64(sparse.starts[cell + 1])):
        sides.gradient[sparse.columns[at]] += change * sparse.values[at]
    sides.side[row] = side


@helper
def _select(queue: Queue, count: int, needed: float) -> Any:
    """Order the first `count` keys just enough to find where their masses add up to `needed`.

    Returns that position, with all smaller keys before it, or `count` if the masses fall short.
    """
    keys, masses, owners = queue
    low: Any = 0
    high: Any = count
    while low < high:
        middle, last = np.uint64((low + high) >> 1), np.uint64(high - 1)
        pivot, split, below = keys[middle], np.uint64(low), 0.0
        keys[middle], keys[last] = keys[last], pivot
        masses[middle], masses[last] = masses[last], masses[middle]
        owners[middle], owners[last] = owners[last], owners[middle]
        for at in range(split, last + np.uint64(1)):  # Every key is swapped, to spare a branch.
            key, mass = keys[at], masses[at]
            keys[at], keys[split] = keys[split], key
            masses[at], masses[split] = masses[split], mass
            owners[at], owners[split] = owners[split], owners[at]
            # Equal keys alternate sides, or a mass point would take quadratic time.
            is_below = (key < pivot) | ((key == pivot) & (at < last) & (at % np.uint64(2) == 0))
            below += mass * is_below
            split += np.uint64(is_below)
        if below >= needed:
            high = np.int64(split)
        elif below + masses[split] >= needed:
            return np.int64(split)
        else:
            needed -= below + masses[split]
            low = np.int64(split) + 1
    return high


@inlined
def _scattered(number: int, nobs: int) -> Any:
    """A row of a sample that no period in the data can fool: steps of the golden ratio."""
    return (number * 2654435769 & 0xFFFFFFFF) * nobs >> 32


@helper
def _typical_size(queue: Queue, resid: np.ndarray) -> float:
    """A scale for the residuals that neither outliers nor a mass at zero can fool."""
    count = min(len(resid), 19)
    for at in range(count):
        row = at if count == len(resid) else _scattered(at, len(resid))
        queue.keys[at], queue.masses[at] = abs(resid[row]), 1.0
    size = queue.keys[_select(queue, count, 0.9 * count)]
    if size < _VANISHED:
        for value in resid:
            size = abs(value) if abs(value) > size else size
    return size if size >= _VANISHED else 1.0


@helper
def _band(resid: np.ndarray, reach: np.ndarray, share: float) -> float:
    """About how far the plane must move to meet `share` of the rows: the mean of a few minima."""
    total, count = 0.0, np.int64(1 / share)
    for sample in range(_BAND_SAMPLES):
        nearest = np.inf
        for at in range(sample * count, (sample + 1) * count):
            row = np.uint64(_scattered(at, len(resid)))
            distance = abs(resid[row]) / reach[row]
            nearest = distance if distance < nearest else nearest
        total += nearest
    return total / _BAND_SAMPLES * share * (count + 1)


@helper
def _fit_basis(
    sparse: Sparse, basis: Basis, resid: np.ndarray, pattern: np.ndarray, shake: float
) -> float:
    """Set `shift` to the move that puts the plane through the basis rows; return the miss."""
    shift, ncols, miss = basis.shift, len(basis.shift), 0.0
    for column in range(ncols):
        shift[column] = 0.0
    for turn in range(2 * ncols):  # The second pass removes the rounding left by the first.
        slot = turn - ncols * (turn >= ncols)
        row = basis.rows[slot]
        if row != PINNED:
            gap = resid[row] + shake * pattern[row] - _dot(sparse, sparse.cells[row], shift)
            miss += abs(gap) * (turn >= ncols)
            for column in range(ncols):
                shift[column] += gap * basis.edges[slot, column]
    return miss


@helper
def _steepest_edge(
    basis: Basis, gradient: np.ndarray, weights: np.ndarray, tau: float
) -> tuple[int, int, float, float]:
    """The slot to let go of (-1 at the optimum), its direction, rate of descent and length."""
    best, choice = 2e-14 * len(weights), (-1, 0, 0.0, 0.0)
    for slot in range(len(gradient)):
        pull = 0.0
        for column in range(len(gradient)):
            pull += basis.edges[slot, column] * gradient[column]
        row, length = basis.rows[slot], np.sqrt(basis.lengths[slot])
        weight = 0.0 if row == PINNED else weights[row]
        descent = pull - weight * (1 - tau) if pull > 0 else -pull - weight * tau
        if descent > best * length:
            best, choice = descent / length, (slot, 1 if pull > 0 else -1, descent, length)
    return choice


@helper
def _line_up(
    data: DesignRows,
    side: np.ndarray,
    working: Working,
    queue: Queue,
    size: int,
    step: float,
    least_rate: float,
) -> int:
    """Queue the working rows that the plane meets within a signed `step`, and count them."""
    near, count, sign = np.uint64(0), 0, 1.0 if step > 0 else -1.0
    for at in range(size):  # Each is written and only some are kept, to spare a branch.
        queue.owners[near] = at
        near += np.uint64(
            side[working.rows[at]] * (working.gaps[at] - step * working.rates[at]) < 0
        )
    for place in range(near):
        at = queue.owners[place]
        row, rate = working.rows[at], sign * working.rates[at]
        if side[row] * rate > least_rate * data.reach[row]:
            queue.keys[count], queue.owners[count] = working.gaps[at] / rate, row
            queue.masses[count] = data.weights[row] * abs(rate)
            count += 1
    return count


@helper
def _push(basis: Basis, edge: np.ndarray) -> float:
    """Set `pushed` to metric @ edge, and return the edge's squared length in that metric."""
    square = 0.0
    for column in range(len(edge)):
        basis.pushed[column] = 0.0
    for other in range(len(edge)):
        if edge[other] != 0.0:  # Among dummies most are zero.
            for column in range(len(edge)):
                basis.pushed[column] += edge[other] * basis.metric[other, column]
    for column in range(len(edge)):
        square += edge[column] * basis.pushed[column]
    return square


@helper
def _exchange(sparse: Sparse, basis: Basis, slot: int, row: Any) -> None:
    """Put `row` into the basis at `slot`, by a rank-one update of the inverse."""
    edges, ncols, cell = basis.edges, len(basis.rows), sparse.cells[row]
    scale = 1.0 / _dot(sparse, cell, edges[slot])
    for column in range(ncols):
        basis.shift[column] = edges[slot, column] * scale
    square = _push(basis, basis.shift)
    for other in range(ncols):
        overlap = _dot(sparse, cell, edges[other]) - (other == slot)
        if overlap != 0.0:
            along = 0.0
            for column in range(ncols):
                along += edges[other, column] * basis.pushed[column]
                edges[other, column] -= overlap * basis.shift[column]
            length = basis.lengths[other] + overlap * (overlap * square - 2 * along)
            lost_digits = length < 1e-4 * basis.lengths[other]
            basis.lengths[other] = -1.0 if lost_digits else length
    for other in range(ncols):
        if basis.lengths[other] < 0.0:
            basis.lengths[other] = _push(basis, edges[other])
    basis.rows[slot] = row


@helper
def _gather(
    data: DesignRows,
    basis: Basis,
    sides: Sides,
    working: Working,
    resid: np.ndarray,
    tau: float,
    band: float,
    slack: float,
) -> int:
    """Collect the basis rows and those within `band` of the plane. The rest get their sides."""
    sparse, side, rows, tile = data.sparse, sides.side, working.rows, working.tile
    count, size = np.uint64(0), 0
    for row in range(len(resid)):  # Rows that are near, or not on the side where they were.
        rows[count] = row
        count += np.uint64(side[row] * resid[row] <= band * data.reach[row] + slack)
    for row in basis.rows:
        if row != PINNED:
            side[row] = _IN_BASIS
    for place in range(count):
        row = rows[place]
        if abs(resid[row]) <= band * data.reach[row] + slack or side[row] == _IN_BASIS:
            rows[size], size = row, size + 1
        else:
            _move_row(sparse, data.weights, sides, row, 1 if resid[row] > 0 else -1, tau)
    width = size + -size % LANES
    if width <= tile.shape[1] and size < len(sparse.starts):
        for column in range(len(tile)):
            for at in range(width):
                tile[column, at] = 0.0
        for at in range(size):
            cell = sparse.cells[rows[at]]
            for entry in range(np.uint64(sparse.starts[cell]), np.uint64(sparse.starts[cell + 1])):
                tile[sparse.columns[entry], at] += sparse.values[entry]
    return size


@helper
def _place(
    data: DesignRows,
    sides: Sides,
    working: Working,
    size: int,
    resid: np.ndarray,
    tau: float,
    shake: float,
) -> float:
    """Give the working rows their gaps and sides, once the plane has moved by `rates`.

    Returns the usual distance from one gap to the next.
    """
    total = 0.0
    for at in range(size):
        row = working.rows[at]
        gap = working.gaps[at] = resid[row] + shake * data.pattern[row] - working.rates[at]
        side, total = 2 * (gap > 0) - 1, total + abs(gap)
        if sides.side[row] == _IN_BASIS:
            sides.side[row] = 0
        elif sides.side[row] != side:
            _move_row(data.sparse, data.weights, sides, row, side, tau)
    return 4 * total / (size * size) + shake


@helper
def _descend(
    data: DesignRows,
    basis: Basis,
    sides: Sides,
    working: Working,
    queue: Queue,
    size: int,
    tau: float,
    spacing: float,
    most: int,
) -> tuple[int, int]:
    """Pivot among the `size` working rows. Returns the status and the number of pivots."""
    for pivots in range(most):
        slot, sign, descent, length = _steepest_edge(basis, sides.gradient, data.weights, tau)
        if slot < 0:
            return _SOLVED, pivots
        _fitted(data.sparse, data.dense, working, size, basis.edges[slot])
        # Few rows lie within twice the expected step, and they mostly suffice.
        step, count, stop = spacing / length * (2 * descent / length + 6), 0, 0
        while stop == count:
            if step == np.inf:
                return _SET_TOO_SMALL, pivots
            count = _line_up(data, sides.side, working, queue, size, sign * step, 1e-11 * length)
            stop = _select(queue, count, descent * (1 - 1e-12))
            step = _ANY_STEP if step < _ANY_STEP else np.inf
        step = sign * queue.keys[stop] * (queue.keys[stop] > 0)
        for at in range(size + -size % LANES):
            working.gaps[at] -= step * working.rates[at]
        for at in range(stop + 1):
            row = queue.owners[at]
            _move_row(data.sparse, data.weights, sides, row, -sides.side[row] * (at < stop), tau)
        if basis.rows[slot] != PINNED:
            _move_row(data.sparse, data.weights, sides, np.uint32(basis.rows[slot]), -sign, tau)
        _exchange(data.sparse, basis, slot, np.int64(queue.owners[stop]))
    return _UNFINISHED, most


@helper
def _gain(data: DesignRows, resid: np.ndarray, moves: np.ndarray, tau: float) -> float:
    """How far the loss fell when the cells moved, without the rounding of an outlier's loss."""
    gain = 0.0
    for row in range(len(resid)):
        move, new = moves[data.sparse.cells[row]], resid[row]
        gain += data.weights[row] * (tau * move - (new + move) * (new < -move) + new * (new < 0))
    return gain


@compiled
def advance(
    data: DesignRows,
    basis: Basis,
    sides: Sides,
    working: Working,
    queue: Queue,
    progress: np.ndarray,
    share: float,
    targets: np.ndarray,
    tau: float,
    coefs: np.ndarray,
    trends: np.ndarray,
    resids: np.ndarray,
) -> tuple[float, bool]:
    """Solve successive targets for a fraction of a second.

    `progress` counts the targets solved, and the rounds spent on the current one. `coefs` holds a
    guess for the first target, and for each later one the expected change from the solution before
    it, to which `trends` adds a multiple of the last change. Solutions overwrite them. Returns the
    `share` of the rows for the next working set, and whether rounding has spoiled the basis.
    """
    (sparse, dense, _, reach, pattern), shift = data, basis.shift
    nobs, ncols, work = len(reach), len(shift), 0.0
    per_row = 8 + len(sparse.values) / (len(sparse.starts) - 1)
    while progress[0] < len(targets) and work < _WORK_PER_CALL:
        at, rounds = progress[0], min(progress[1], 40)
        coef, resid = coefs[at], resids[at]

        # Choose the working rows, and start from the plane through the basis.
        _fitted(sparse, dense, working, _EVERY_CELL, coef)
        for row in range(nobs):
            resid[row] = targets[at, row] - working.moves[sparse.cells[row]]
        shake = _SHAKE * _typical_size(queue, resid) / ((1 + rounds) * (1 + rounds))
        band = np.inf if share > 0.7 else _band(resid, reach, share)
        size = _gather(data, basis, sides, working, resid, tau, band, 10 * shake)
        _fit_basis(sparse, basis, resid, pattern, shake)
        _fitted(sparse, dense, working, size, shift)
        spacing = _place(data, sides, working, size, resid, tau, shake)

        # Pivot among them.
        per_pivot = ncols * ncols + size * per_row
        most = min(np.int64(_WORK_PER_CALL / per_pivot) + 2, 1000 + 50 * ncols)
        status, pivots = _descend(data, basis, sides, working, queue, size, tau, spacing, most)
        work += pivots * per_pivot + 4 * nobs * per_row + 1e4
        solved, drifted = False, not _fit_basis(sparse, basis, pattern, pattern, 0.0) < _DRIFT

        # Check every row. A plane that fails is still kept, if it is a better start.
        if status != _SET_TOO_SMALL and not drifted:
            _fit_basis(sparse, basis, resid, pattern, 0.0)
            _fitted(sparse, dense, working, _EVERY_CELL, shift)
            for row in range(nobs):
                resid[row] -= working.moves[sparse.cells[row]]
            tolerance, misplaced = _SIGN_TOLERANCE * _typical_size(queue, resid), 0
            for row in range(nobs):
                misplaced += sides.side[row] * resid[row] < -tolerance
            solved = status == _SOLVED and misplaced == 0
            if solved or size == nobs or _gain(data, resid, working.moves, tau) > 0:
                for column in range(ncols):
                    coef[column] += shift[column]

        progress[0] += solved
        progress[1] = 0 if solved else progress[1] + 1
        # The set shrinks back fast from a hard start, and slowly while small sets keep working.
        # It keeps a row, because finding its band takes 1 / share steps.
        shrunk = max(min(0.96 * share, 2.5 * np.sqrt(ncols / nobs)), 1 / nobs)
        share = shrunk if solved else min(1.0, 2.5 * share)
        if drifted or (not solved and nobs > MANY_ROWS):
            return share, drifted  # The caller may have a cheaper way to get close.
        if solved and at + 1 < len(targets):
            for column in range(ncols):
                last_change = coef[column] - coefs[at - (at > 0), column]
                coefs[at + 1, column] += coef[column] + trends[at + 1] * last_change
    return share, False
