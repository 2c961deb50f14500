"""The size and power of first-stage tests, over repeated samples."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import Unpack

from .. import options
from ..errors import EstimationError, OptionError
from ..fit_options import SharedOptions, plan_fit
from ..formula.specification import from_formula
from ..options import Seed
from ..parallel import in_jobs
from ..results.first_stage import QuantileFirstStage
from ..results.fit import IVQRResults
from ..results.state import fit_states, least_squares_state
from .designs import Design

_ESTIMATED: dict[str, dict[str, Any]] = {
    "sparsity": {"cap": None},
    "capped": {"density": "sparsity"},
    "kernel": {"density": "kernel"},
    "window": {},
}
_DRAWS_PER_TASK = 10  # Samples sent to a worker at once, to spread the cost of sending the design.


def rejection_rates(
    design: Design,
    nobs: int = 1000,
    *,
    taus: Sequence[float] = (0.25, 0.5, 0.75),
    levels: Sequence[float] = (0.1, 0.05, 0.01),
    tests: Sequence[str] | None = None,
    draws: int = 1000,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    **fit_options: Unpack[SharedOptions],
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
        Any of "2sls", "window" (the package's default), "kernel", "sparsity" (the paper's, with
        no cap), "capped", the design's known weights, and "robust", for `robust_test`. The
        default is all but the last.
    seed, n_jobs, progress
        Each draw has a seed of its own, so the rates do not depend on the joblib workers.
    **fit_options
        Passed to `IVQR.fit`.

    Returns
    -------
    DataFrame
        A row for each tau, test and level, with the rejection `rate`, its `mc_error`, and the
        number of `draws` in which the test could be computed.

    Notes
    -----
    The rate r is the share of those R draws whose p-value is below the level. It estimates the
    test's size if the null is true in the design, and its power otherwise. Its Monte Carlo
    standard error is the binomial one, ``sqrt(r (1 - r) / R)``.
    """
    if not isinstance(design, Design):
        raise OptionError("design must be a Design, such as location_scale(a=0.5).")
    known = ["2sls", *design.known_weights, *_ESTIMATED]
    chosen = known if tests is None else np.atleast_1d(np.array(tests, dtype=object))
    names = [options.choice(name, "tests", [*known, "robust"]) for name in chosen]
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
    fit_options: SharedOptions,
    seeds: list[np.random.SeedSequence],
) -> np.ndarray:
    """P-values by draw, quantile and test; NaN where the estimate does not exist."""
    out = np.full((len(seeds), len(taus), len(tests)), np.nan)
    for seed, pvalues in zip(seeds, out, strict=True):
        data = design.draw(nobs, np.random.default_rng(seed))
        built = from_formula(design.formula, data, None, {})
        for tau, row in zip(taus, pvalues, strict=True):
            try:
                plan = plan_fit(built, fit_options)
                fit = IVQRResults(None, fit_states(built, [tau], plan)[0])
            except EstimationError:
                continue
            for at, name in enumerate(tests):
                try:
                    if name in design.known_weights:
                        stage = fit.fit_first_stage(design.known_weights[name](data, tau))
                    elif name == "2sls":
                        stage = QuantileFirstStage(least_squares_state(built, plan).stage())
                    else:
                        stage = fit.fit_first_stage(**_ESTIMATED.get(name, {}))
                    test = stage.robust_test if name == "robust" else stage.test
                    row[at] = test(design.instruments, endog=design.endog).pval
                except EstimationError:
                    continue
    return out
