"""A linearmodels result whose Wald tests and intervals allow for few clusters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from linearmodels.iv.results import OLSResults
from linearmodels.shared.hypotheses import WaldTestStatistic
from numpy.typing import ArrayLike

from ..errors import OptionError, listing
from .statistics import wald_test
from .tidy import tidy


class WaldResults(OLSResults):
    """With G clusters the reference is Hotelling's law; without, the normal."""

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, or with clusters from a t distribution."""
        return self._tidy(0.95)["pvalue"]

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Wald confidence intervals."""
        return self._tidy(level)[["lower", "upper"]]

    def wald_test(  # type: ignore[override]
        self,
        restriction: ArrayLike | str | None = None,
        value: ArrayLike | None = None,
        *,
        formula: str | Sequence[str] | Mapping[str, float] | None = None,
    ) -> WaldTestStatistic:
        """Test linear restrictions, given as a matrix or as ``formula="black = 0"``."""
        if isinstance(restriction, str) and formula is None:
            restriction, formula = None, restriction
        try:
            test = super().wald_test(restriction, value, formula=formula)  # type: ignore[arg-type]
        except Exception as error:  # linearmodels and formulaic raise several kinds.
            raise OptionError(
                f"Cannot test that restriction ({type(error).__name__}: {error}). Write distinct "
                f"restrictions like formula='a = 0, b = 1' on: {listing(self.params.index)}."
            ) from None
        name = "Linear Equality Hypothesis Test"
        return wald_test(test.stat, test.null, test.df, self._cluster_codes, name)

    @property
    def _cluster_codes(self) -> np.ndarray | None:
        return self.cov_config.get("clusters")

    def _tidy(self, level: float) -> pd.DataFrame:
        values, errors = self.params.to_numpy(), self.std_errors.to_numpy()
        return tidy(values, errors, self.params.index, self._cluster_codes, level)
