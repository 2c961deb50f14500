"""Effects that a regression absorbs instead of giving each a column: none, or one large set."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse

from .storage import Storage

# Takes how far an effect lies above each row. Gives the rows' terms in its equation, and slopes.
Equation = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Effects(ABC):
    """What absorbing does to a regression. Values by group have an entry for each effect."""

    stacks: bool  # Whether regressions under several weights can share one design.

    @property
    @abstractmethod
    def count(self) -> int:
        """How many parameters the effects use."""

    @property
    def columns(self) -> int:
        """How many of the design's first columns stand for smaller sets of effects."""
        return 0

    @abstractmethod
    def take(self, rows: np.ndarray) -> Effects:
        """The effects of some rows."""

    @abstractmethod
    def totals(self, values: np.ndarray) -> np.ndarray:
        """Each group's sum."""

    @abstractmethod
    def means(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each group's weighted mean; zero for a group with no weight."""

    @abstractmethod
    def by_row(self, values: np.ndarray) -> np.ndarray | float:
        """For each row, the value of its group."""

    @abstractmethod
    def demeaned(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The columns with the effects partialled out."""

    @abstractmethod
    def demeaned_design(self, storage: Storage, weights: np.ndarray) -> sparse.csr_array:
        """The same, for a design."""

    @abstractmethod
    def leverage(self, weights: np.ndarray) -> np.ndarray | float:
        """One over the weight of each row's group: what its effect adds to w' (W'FW)⁻¹ w."""

    @abstractmethod
    def cluster_shift(
        self, summands: np.ndarray, weights: np.ndarray, clusters: np.ndarray
    ) -> np.ndarray | float:
        """How far each row's effect is moved by the `summands` of the row's own cluster."""

    @abstractmethod
    def imbalance(
        self, scores: np.ndarray, weights: np.ndarray, rows: np.ndarray
    ) -> np.ndarray | float:
        """What those `rows` must each give up for their group's scores to sum to zero."""

    @abstractmethod
    def quantiles(self, values: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
        """Each group's tau quantile. Where that is an interval, its midpoint."""

    @abstractmethod
    def roots(
        self, equation: Equation, values: np.ndarray, weights: np.ndarray, tau: float, reach: float
    ) -> np.ndarray:
        """The root of each group's equation that lies within `reach` of its tau quantile."""

    @abstractmethod
    def subsample(self, chances: np.ndarray, luck: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some rows, drawn by their uniform `luck`, and the chance that each had."""


class NoEffects(Effects):
    """No groups at all."""

    stacks = True

    @property
    def count(self) -> int:
        return 0

    def take(self, rows: np.ndarray) -> Effects:
        return self

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.empty(0)

    def means(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return columns[:0]

    def by_row(self, values: np.ndarray) -> float:
        return 0.0

    def demeaned(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return columns

    def demeaned_design(self, storage: Storage, weights: np.ndarray) -> sparse.csr_array:
        return storage.matrix

    def leverage(self, weights: np.ndarray) -> float:
        return 0.0

    def cluster_shift(
        self, summands: np.ndarray, weights: np.ndarray, clusters: np.ndarray
    ) -> float:
        return 0.0

    def imbalance(self, scores: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> float:
        return 0.0

    def quantiles(self, values: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
        return np.empty(0)

    def roots(
        self, equation: Equation, values: np.ndarray, weights: np.ndarray, tau: float, reach: float
    ) -> np.ndarray:
        return np.empty(0)

    def subsample(self, chances: np.ndarray, luck: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(luck < chances)
        return rows, chances[rows]


NO_EFFECTS = NoEffects()
