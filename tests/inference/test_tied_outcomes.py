"""An outcome with few values may get a refusal or a note, but never a raw NumPy warning."""

import numpy as np
import pandas as pd
import pytest

from ivqrformula import IVQR
from ivqrformula.solver.matrices import inverse_root, wald_statistic

pytestmark = pytest.mark.filterwarnings("ignore::ivqrformula.IVQRWarning")


def binary_design(seed, nobs):
    _, z, _, u, e = np.random.default_rng(seed).normal(size=(5, nobs))
    z = 1.0 * (z > 0)
    d = z + 0.5 * u + 0.5 * e
    return pd.DataFrame({"d": d, "u": u, "z": z, "g": np.arange(nobs) % 20})


def test_the_intervals_of_a_rounded_outcome_do_not_overflow():
    data = binary_design(11, 600)
    data["y"] = np.round(data.d + data.u)
    process = IVQR.from_formula("y ~ [d ~ z] | g", data).fit_process([0.2, 0.5])
    band = process.robust_band()
    assert (band.lower <= process.params.d).all()
    assert (process.params.d <= band.upper).all()


def test_a_kernel_that_holds_one_observation_of_each_group():
    data = binary_design(177, 60)
    data["d"] = 1.0 * (data.d > 0.3)
    data["y"] = np.maximum(np.round(data.d + data.u - 1), 0)
    process = IVQR.from_formula("y ~ [d ~ z] | g", data).fit_process([0.2, 0.5])
    assert np.isfinite(process[0.2].profile).all()


def test_a_variance_that_rounding_left_negative_is_singular():
    cov = np.diag([4.0, -1e-30])
    assert np.isnan(wald_statistic(np.ones(2), cov))
    np.testing.assert_allclose(inverse_root(cov), np.diag([0.5, 0]))
