"""A new variance needs to say only which observations may be correlated."""

import numpy as np
import pytest
from models import SIMPLE, simulate

from ivqrformula import IVQR, fit_options
from ivqrformula.sampling.schemes import Sampling


class Overlapping(Sampling):
    """Bartlett's kernel in the order of the data, whose neighbourhoods are no disjoint groups."""

    name = "robust"

    def __init__(self, times, lags):
        self.times, self.lags = times, lags

    def neighbour_sums(self, scores):
        distances = np.abs(np.subtract.outer(self.times, self.times))
        return np.maximum(1 - distances / (self.lags + 1), 0) @ scores

    def among(self, rows):
        return Overlapping(self.times[rows], self.lags)


def test_a_kernel_reaches_both_stages_the_intervals_and_2sls(monkeypatch):
    data = simulate(500, clusters=50).sort_values("g")
    model = IVQR.from_formula(SIMPLE, data)
    plain = model.fit(0.4)
    expected = model.to_2sls().fit(cov_type="kernel", kernel="bartlett", bandwidth=12)

    monkeypatch.setattr(fit_options, "read_sampling", lambda *_: Overlapping(np.arange(500), 12))
    comparison = model.compare([0.4, 0.6])
    fit = comparison.process[0.4]

    found = comparison.to_frame().loc[("Second stage", "d"), ("2SLS", "std_error")]
    assert found == pytest.approx(expected.std_errors.d)
    assert fit.std_errors.d > 1.2 * plain.std_errors.d
    assert fit.first_stage.f_statistic < 0.8 * plain.first_stage.f_statistic
    assert np.ptp(fit.weak_iv_conf_int().loc["d"]) > 1.2 * np.ptp(plain.weak_iv_conf_int().loc["d"])
    assert comparison.process.conf_band().lower[0.4] < fit.conf_int().lower.d
