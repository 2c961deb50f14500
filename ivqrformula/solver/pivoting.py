"""Drive the compiled simplex over successive outcomes on one design."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..errors import EstimationError
from ..parallel import checkpoint
from .compiling import aligned, writable
from .regression import Regression
from .simplex import LANES, MANY_ROWS, PINNED, Basis, DesignRows, Queue, Sides, Working, advance


class SimplexSolver:
    """Each regression starts from the one before, so similar outcomes belong side by side.

    Within a call the basis carries over, and between calls the side that each row lies on. The
    order and the guesses affect only the speed.
    """

    def __init__(self, design: Regression, tau: float, highest: bool) -> None:
        self.design, self.tau = design, float(tau)
        self._corner = 1 if highest else -1

    def solve(self, outcomes: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.design.ncols:
            return guesses, outcomes
        outcomes = writable(outcomes)
        design, storage = self.design, self.design.storage
        weights = writable(design.weights)
        sides = self._sides
        basis = self._pinned_basis()
        data = DesignRows(
            storage.cells, storage.dense_cells, weights, storage.reach, storage.pattern
        )
        coefs = np.array(guesses, dtype=float, order="C")
        resids = np.empty_like(outcomes)
        coefs[1:] -= guesses[:-1]
        progress, share = np.zeros(2, np.int64), np.sqrt(design.ncols / design.nobs)
        while progress[0] < len(outcomes):
            checkpoint()
            share, is_stale = advance(
                data,
                basis,
                sides,
                *self._scratch(),
                progress,
                share,
                outcomes,
                self.tau,
                coefs,
                resids,
            )
            at, rounds = progress
            if rounds == 1 and design.nobs > MANY_ROWS:
                coefs[at], is_stale = self._newton(outcomes[at], coefs[at]), True
            if is_stale:
                basis = self._pinned_basis()
            if rounds > 500 + 2 * design.ncols:
                raise EstimationError(
                    "The quantile regression did not reach its optimum. Look for extreme values "
                    "and for columns that are almost copies of each other."
                )
        return coefs, resids

    @cached_property
    def _sides(self) -> Sides:
        return Sides(np.zeros(self.design.nobs, np.int8), self._corner * self.design.tie_break)

    def _pinned_basis(self) -> Basis:
        """A basis from which the simplex can start at any plane."""
        metric, ncols = self.design.metric, self.design.ncols
        rows, lengths = np.full(ncols, PINNED, np.int64), metric.diagonal().copy()
        return Basis(rows, np.eye(ncols), lengths, metric, np.empty(ncols), np.empty(ncols))

    def _scratch(self) -> tuple[Working, Queue]:
        storage, (nobs, ncols) = self.design.storage, self.design.matrix.shape
        width, ncells = nobs + -nobs % LANES, len(storage.cells.starts) - 1
        gaps, rates, keys, masses = aligned(4, width)
        # If each row is its own cell, the two are never in use together.
        moves = rates if ncells == nobs else aligned(ncells + LANES)
        rows, owners = np.empty((2, nobs), np.uint32)
        tile = aligned(ncols, min(width, storage.dense_room))
        return Working(rows, tile, gaps, rates, moves), Queue(keys, masses, owners)

    def _newton(self, outcome: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """A better guess. With many rows the loss is nearly smooth, and far pivots are slow."""
        design, tau = self.design, self.tau
        resid = outcome - design.matrix @ coef
        share = min(0.3, max(0.03, 500 * design.ncols / design.nobs))
        band = np.quantile(np.abs(resid[:: 1 + design.nobs // 5000]), share) + 1e-100
        near = design.weights * (np.abs(resid) <= band)
        hessian = design.gram(near) + 0.02 * share * design.cross
        scores = design.weights * (tau - (resid < 0))
        loss = np.einsum("n,n", scores, resid)
        for _ in range(8):
            trial = coef + 2 * band * np.linalg.solve(hessian, design.transposed @ scores)
            resid, before = outcome - design.matrix @ trial, scores
            scores = design.weights * (tau - (resid < 0))
            if (lower := np.einsum("n,n", scores, resid)) >= loss:
                break
            coef, loss = trial, lower
            if np.count_nonzero(scores != before) < 3 * np.sqrt(design.nobs * design.ncols):
                break
        return coef
