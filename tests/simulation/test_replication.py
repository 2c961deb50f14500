import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from studies import table3

from ivqrformula import IVQR, OptionError
from ivqrformula.simulation import Design, appendix_example, location_scale, rejection_rates


def test_table_3(paper):
    table, stages = table3.reproduce(paper)
    size = table.estimate.abs()
    last_digit = 10 ** (np.floor(np.log10(size)) - 2 - (size > 1))
    miss = (table.our_estimate - table.estimate).abs() / last_digit
    first = (table.stage == "first") & (table.column != "2sls")
    assert miss[~first].max() <= 0.5
    assert miss[first].max() <= 1
    errors = (table.our_std_error / table.std_error - 1).abs()
    assert errors[first].max() < 0.005
    assert errors[table.term == "educ"].max() < 0.02
    assert stages[0.5].diagnostics["eff.nobs"].item() == pytest.approx(4.5, abs=0.05)
    assert "Do not trust" in stages[0.5].notes[0]


def test_size_and_power():
    options = {"taus": [0.25], "levels": [0.05], "progress": False}
    size = rejection_rates(location_scale(), 500, draws=200, **options).set_index("test")
    assert size.rate.drop("sparsity").between(0.005, 0.1).all()
    np.testing.assert_allclose(size.mc_error, np.sqrt(size.rate * (1 - size.rate) / 200))
    mean = rejection_rates(location_scale(a=1), 500, draws=10, **options)
    assert mean.rate.min() >= 0.7
    spread = rejection_rates(location_scale(b=1), 1000, draws=80, **options).set_index("test").rate
    assert spread["2sls"] < 0.15
    assert spread["capped"] > 0.35


@pytest.mark.parametrize("design", [location_scale(b=0.5), *map(appendix_example, (1, 2, 3))])
def test_known_weights_are_densities(design):
    """Among rows with low and with high weight, count those that fall near the quantile."""
    data, tau = design.draw(1_000_000, np.random.default_rng(0)), 0.3
    c = 1 if "x" in data else 0.1 * (design.known_weights["appendix"](data, tau).std() > 1e-9)
    error, scale = data.y - data.d - data.get("x", 0), 1 + c * data.d
    own = 0.5 * data.v + np.sqrt(0.75) * norm.ppf(tau)
    for name, quantile in (("true", norm.ppf(tau)), ("appendix", own)):
        weights, window = design.known_weights[name](data, tau), 0.05 * scale.mean()
        near = (error - scale * quantile).abs() < window
        for rows in (data.d < data.d.median(), data.d > data.d.median()):
            assert near[rows].mean() / (2 * window) == pytest.approx(weights[rows].mean(), rel=0.03)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_sparsity_recovers_the_appendix_weights(number):
    design = appendix_example(number, rho=0)
    data = design.draw(30_000, np.random.default_rng(0))
    weights = IVQR.from_formula(design.formula, data).fit(0.5).fit_first_stage("sparsity").weights
    assert np.median(np.abs(weights / design.known_weights["appendix"](data, 0.5) - 1)) < 0.1


def test_a_users_design():
    def draw(nobs, rng):
        frame = pd.DataFrame(rng.standard_normal((nobs, 4)), columns=["a", "b", "u", "v"])
        return frame.eval("d = a + b + v").eval("y = d + u + v")

    design = Design("y ~ [d ~ a + b]", draw, ["b"], {"flat": lambda data, tau: np.ones(len(data))})
    rates = rejection_rates(
        design, 200, taus=[0.5], levels=[0.05], tests=["flat", "kernel"], draws=5
    )
    assert rates[["test", "rate", "draws"]].to_numpy().tolist() == [
        ["flat", 1, 5],
        ["kernel", 1, 5],
    ]
    with pytest.raises(OptionError, match="kernel"):
        rejection_rates(design, tests=["kernal"])
