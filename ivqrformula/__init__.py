"""Instrumental-variable quantile regression from a formula, with its first stage.

The names below, `ivqrformula.datasets` and `ivqrformula.simulation` are public. Every other module
is private.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from typing_extensions import Unpack

from . import errors
from .errors import (
    CollinearityWarning,
    DataError,
    DataWarning,
    EstimationError,
    FormulaError,
    FormulaWarning,
    IVQRError,
    IVQRWarning,
    OptionError,
)
from .fit_options import FitOptions
from .model import IVQR
from .options import Context, DensityName, Frame, PerRow
from .results.coefficients import LeastSquaresResults
from .results.estimates import ConfidenceSet
from .results.first_stage import QuantileFirstStage
from .results.fit import IVQRResults
from .results.process import IVQRProcess
from .results.reading import load
from .results.table import IVQRComparison, table

if TYPE_CHECKING:
    from .widgets.explorer import Explorer

__version__ = "0.1.0"
__all__ = [
    "IVQR",
    "CollinearityWarning",
    "ConfidenceSet",
    "DataError",
    "DataWarning",
    "EstimationError",
    "FormulaError",
    "FormulaWarning",
    "IVQRComparison",
    "IVQRError",
    "IVQRProcess",
    "IVQRResults",
    "IVQRWarning",
    "LeastSquaresResults",
    "OptionError",
    "QuantileFirstStage",
    "explore",
    "load",
    "table",
]


def explore(
    model: IVQR | str,
    data: Frame | None = None,
    *,
    tau: float | None = None,
    taus: Sequence[float] | None = None,
    weights: PerRow | None = None,
    context: Context | None = None,
    unconditional: bool = False,
    density: DensityName = "window",
    labels: Mapping[str, str] | None = None,
    **fit_options: Unpack[FitOptions],
) -> Explorer:
    """A notebook widget that re-estimates the model as its tau slider is dragged.

    Parameters
    ----------
    model : IVQR or str
        A model, or a formula to go with `data`.
    data, weights, context, unconditional
        As in `IVQR.from_formula`.
    tau : float, optional
        Where the slider starts. The default is the middle of its range.
    taus : sequence of float, optional
        The quantiles the curves pass through. The slider covers their range in steps of 0.01.
        The default is 0.05, 0.10, ..., 0.95.
    density : {"window", "kernel", "sparsity"}
        The first stage's weights to start with.
    labels : mapping, optional
        What to show for each name.
    **fit_options
        Passed to `IVQR.fit`.

    Returns
    -------
    Explorer
        An ipywidgets box. Its `tau` is the slider's quantile, and `results` is the fit there.
        `pin` keeps the curves beside the next `formula`, and `code` reproduces the view.

    Examples
    --------
    >>> from ivqrformula import explore
    >>> from ivqrformula.datasets import load_card
    >>> ui = explore("lwage ~ exp + black + [educ ~ nearc2 + nearc4]", load_card(), tau=0.25)
    >>> ui.results.tau
    0.25
    >>> ui.close()
    """
    from .widgets.explorer import Explorer
    from .widgets.inputs import Inputs

    names = errors.users_names() if context is None else context
    inputs = Inputs(model, data, weights, names, unconditional, fit_options)
    return Explorer(inputs, tau, taus, density, labels)
