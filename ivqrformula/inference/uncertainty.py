"""What every source of uncertainty answers: the covariance of combinations of estimates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from .fit import Fit
from .groups import NO_GROUPS, Combination, GroupFits


class Uncertainty(ABC):
    """That of one fit. Each of `rows` is a linear combination of its (beta, alpha)."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @property
    def cov_config(self) -> dict[str, Any]:
        """What a result keeps of it."""
        return {}

    @property
    def tuning(self) -> dict[str, float]:
        """Constants that a summary prints, by name."""
        return {}

    @abstractmethod
    def slope_cov(self, rows: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slope_variances(self, rows: np.ndarray) -> np.ndarray:
        """The diagonal of `slope_cov`, for any number of rows."""

    def values(self, combination: Combination) -> np.ndarray:
        slopes, groups = combination
        values = slopes @ self.fit.estimate.params + groups @ self.groups_in(combination).values
        return values + self.gaps(combination)

    def cov(self, combination: Combination) -> np.ndarray:
        groups, gaps = self.groups_in(combination), self.gaps(combination)
        cov = self.slope_cov(combination.slopes) + combination.group_cov(groups, groups)
        return cov + gaps + gaps[:, None]

    def errors(self, combination: Combination) -> np.ndarray:
        added = combination.group_variances(self.groups_in(combination))
        return np.sqrt(self.slope_variances(combination.slopes) + added) + self.gaps(combination)

    def gaps(self, combination: Combination) -> np.ndarray:
        """NaN for each combination that the fit's rows cannot tell, and zero for the others."""
        return np.where(self.fit.selection.misses_params(combination.slopes), np.nan, 0.0)

    def groups_in(self, combination: Combination) -> GroupFits:
        return self.fit.group_fits if combination.groups.shape[1] else NO_GROUPS


class Unresolved(Uncertainty):
    """A quantile that short groups or censoring hide has no errors."""

    def slope_cov(self, rows: np.ndarray) -> np.ndarray:
        return np.full((len(rows), len(rows)), np.nan)

    def slope_variances(self, rows: np.ndarray) -> np.ndarray:
        return np.full(len(rows), np.nan)


class Measured(Uncertainty):
    """An uncertainty that also spans quantiles. `process` holds one of its kind for each."""

    @abstractmethod
    def joint_cov(self, process: Sequence[Any], rows: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The covariance of `change @` the combinations of each fit in turn."""

    @abstractmethod
    def repeated(self, fits: Sequence[Fit]) -> Sequence[Measured]:
        """The same measurement of other fits on these rows, so that it can be joined to this."""

    def for_sup_test(
        self, process: Sequence[Any], rows: np.ndarray, change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """`joint_cov`, and the covariance of its log standard errors where those are noisy."""
        return self.joint_cov(process, rows, change), None


class Measurement(Protocol):
    def __call__(self, fits: Sequence[Fit]) -> Sequence[Measured]:
        """Measure the uncertainty of fits at several quantiles."""


def uncertainties(fits: Sequence[Fit], measurement: Measurement) -> list[Uncertainty]:
    resolved = [fit for fit in fits if fit.is_resolved]
    measured = iter(measurement(resolved) if resolved else ())
    return [next(measured) if fit.is_resolved else Unresolved(fit) for fit in fits]
