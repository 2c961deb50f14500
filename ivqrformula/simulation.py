"""The paper's Monte Carlo designs, and a runner for the size and power of first-stage tests."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from . import options
from .errors import EstimationError, OptionError
from .fit_options import FitOptions
from .model import IVQR, design_of
from .parallel import in_jobs
from .results.first_stage import QuantileFirstStage
from .results.fit import IVQRResults
from .results.record import fit_records
from .results.stage import mean_stage

__all__ = ["Design", "appendix_example", "location_scale", "rejection_rates"]

_ESTIMATED: dict[str, dict[str, Any]] = {
    "sparsity": {"cap": None},
    "capped": {},
    "kernel": {"density": "kernel"},
}
_DRAWS_PER_TASK = 10


@dataclass(frozen=True)
class Design:
    """A way to draw data, and the first-stage hypothesis to test on them.

    Attributes
    ----------
    formula : str
        The model to fit. It may use the columns drawn and the built-in transforms.
    draw : callable
        ``draw(nobs, rng)`` returns a data frame, given a NumPy generator.
    instruments : str or sequence of str
        The instruments whose first-stage coefficients are zero under the null.
    known_weights : mapping
        For each name, ``weights(data, tau)`` returns a first-stage weight for each row.
    endog : str, optional
        Whose first stage to test, when there are several.
    """

    formula: str
    draw: Callable[[int, np.random.Generator], pd.DataFrame]
    instruments: str | Sequence[str]
    known_weights: Mapping[str, Callable[[pd.DataFrame, float], Any]] = field(default_factory=dict)
    endog: str | None = None


@options.known_keywords
def location_scale(a: float = 0, b: float = 0, phi: float = 1, rho: float = 0.5) -> Design:
    """The design of the paper's Tables 1 and 2. The instrument under test is ``z1``.

    Notes
    -----
    ``y = d + x + (1 + d) u`` and ``d = 10 + a z1 + phi z2 + (1 + b z1) v``, with x, z1 and z2
    uniform on (0, 1), and (u, v) standard normal with correlation `rho`.
    """
    _check_correlation(rho)

    def draw(nobs: int, rng: np.random.Generator) -> pd.DataFrame:
        (x, z1, z2), (u, v) = rng.random((3, nobs)), _errors(nobs, rho, rng)
        d = 10 + a * z1 + phi * z2 + (1 + b * z1) * v
        return pd.DataFrame({"y": d + x + (1 + d) * u, "d": d, "x": x, "z1": z1, "z2": z2, "v": v})

    return Design("y ~ x + [d ~ z1 + z2]", draw, "z1", _known_weights(1, rho))


@options.known_keywords
def appendix_example(
    number: int, *, a: float = 1, b: float = 1, c: float = 0.1, rho: float = 0.5
) -> Design:
    """One of the three examples in the paper's Appendix B. The instrument under test is ``z``.

    Notes
    -----
    ``y = d + (1 + c d) u`` and ``d = a z + (1 + b z) v``. Example 1 sets b and c to zero, and
    example 2 sets b to zero. z is standard normal, or a fair coin in example 3.
    """
    if number not in (1, 2, 3):
        raise OptionError(f"Appendix B has examples 1, 2 and 3, not {number!r}.")
    _check_correlation(rho)
    b, c = b * (number == 3), c * (number > 1)

    def draw(nobs: int, rng: np.random.Generator) -> pd.DataFrame:
        z = 1.0 * rng.integers(2, size=nobs) if number == 3 else rng.standard_normal(nobs)
        u, v = _errors(nobs, rho, rng)
        d = a * z + (1 + b * z) * v
        return pd.DataFrame({"y": d + (1 + c * d) * u, "d": d, "z": z, "v": v})

    return Design("y ~ [d ~ z]", draw, "z", _known_weights(c, rho))


def rejection_rates(
    design: Design,
    nobs: int = 1000,
    *,
    taus: Sequence[float] = (0.25, 0.5, 0.75),
    levels: Sequence[float] = (0.1, 0.05, 0.01),
    tests: Sequence[str] | None = None,
    draws: int = 1000,
    seed: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    **fit_options: Any,
) -> pd.DataFrame:
    """How often each first-stage test rejects, over repeated samples from a design.

    Parameters
    ----------
    design : Design
    nobs, draws : int
        The size of a sample, and the number of samples.
    taus, levels : sequence of float
        The quantiles, and the nominal sizes of the tests.
    tests : sequence of str, optional
        Any of "2sls", "sparsity" (the paper's, with no cap), "capped" (the package's default),
        "kernel" and the design's known weights. The default is all of them.
    seed, n_jobs, progress
        Each draw has a seed of its own, so the rates do not depend on the joblib workers.
    **fit_options
        Passed to `IVQR.fit`.

    Returns
    -------
    DataFrame
        A row for each tau, test and level, with the rejection `rate`, its `mc_error`, and the
        number of `draws` in which the test could be computed.
    """
    if not isinstance(design, Design):
        raise OptionError("design must be a Design, such as location_scale(a=0.5).")
    known = ["2sls", *design.known_weights, *_ESTIMATED]
    chosen = known if tests is None else np.atleast_1d(np.array(tests, dtype=object))
    names = [options.choice(name, "tests", known) for name in chosen]
    quantiles, nobs = options.quantiles(taus), options.count(nobs, "nobs", 2)
    sizes = [options.fraction(level, "level") for level in np.atleast_1d(levels)]
    seeds = options.seed_sequence(seed).spawn(options.count(draws, "draws", 1))
    tasks = [
        (design, nobs, quantiles, names, fit_options, seeds[at : at + _DRAWS_PER_TASK])
        for at in range(0, len(seeds), _DRAWS_PER_TASK)
    ]
    label = "Simulation" if progress else None
    pvalues = np.concatenate(in_jobs(_pvalues, tasks, options.workers(n_jobs), label))

    rows = []
    for at_tau, at_test in np.ndindex(pvalues.shape[1:]):
        found = pd.Series(pvalues[:, at_tau, at_test]).dropna()
        for size in sizes:
            rate = (found < size).mean()
            error = np.sqrt(rate * (1 - rate) / max(len(found), 1))
            rows.append((nobs, quantiles[at_tau], names[at_test], size, rate, error, len(found)))
    return pd.DataFrame(rows, columns=["nobs", "tau", "test", "level", "rate", "mc_error", "draws"])


def _pvalues(
    design: Design,
    nobs: int,
    taus: list[float],
    tests: list[str],
    fit_options: dict[str, Any],
    seeds: list[np.random.SeedSequence],
) -> np.ndarray:
    """P-values by draw, quantile and test; NaN where the estimate does not exist."""
    out = np.full((len(seeds), len(taus), len(tests)), np.nan)
    for seed, pvalues in zip(seeds, out, strict=True):
        data = design.draw(nobs, np.random.default_rng(seed))
        model = IVQR.from_formula(design.formula, data, context={})
        built = design_of(model)
        for tau, row in zip(taus, pvalues, strict=True):
            try:
                record = fit_records(built, [tau], FitOptions.from_keywords(fit_options))[0]
                fit = IVQRResults(model, record)
            except EstimationError:
                continue
            for at, name in enumerate(tests):
                try:
                    if name in design.known_weights:
                        stage = fit.fit_first_stage(design.known_weights[name](data, tau))
                    elif name == "2sls":
                        stage = QuantileFirstStage(mean_stage(built, record.clusters))
                    else:
                        stage = fit.fit_first_stage(**_ESTIMATED[name])
                except EstimationError:
                    continue
                row[at] = stage.test(design.instruments, endog=design.endog).pval
    return out


def _check_correlation(rho: float) -> None:
    if not -1 < rho < 1:
        raise OptionError(f"rho is a correlation. Give a number between -1 and 1, not {rho!r}.")


def _errors(nobs: int, rho: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    v, other = rng.standard_normal((2, nobs))
    return rho * v + np.sqrt(1 - rho**2) * other, v


def _known_weights(c: float, rho: float) -> dict[str, Callable[[pd.DataFrame, float], Any]]:
    return {"true": partial(_density, c, rho, True), "appendix": partial(_density, c, rho, False)}


def _density(c: float, rho: float, structural: bool, data: pd.DataFrame, tau: float) -> np.ndarray:
    """The density of y given (d, x, z), at the structural quantile or at its own quantile."""
    sd = np.sqrt(1 - rho**2)
    score = (ndtri(tau) - rho * data["v"].to_numpy()) / sd if structural else ndtri(tau)
    return np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / sd / np.abs(1 + c * data["d"].to_numpy())
