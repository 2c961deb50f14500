"""nlcom, difference, to_frame and robust_band, and the warnings printed with them."""

import maketables
import numpy as np
import pytest
from models import SIMPLE, simulate
from stargazer.stargazer import Stargazer

from ivqrformula import IVQR, EstimationError, OptionError

INTERACTION = "lwage ~ exp + black + [educ + educ:black ~ nearc4 + nearc4:black]"


@pytest.fixture(scope="module")
def process(example):
    return example.fit_process([0.1, 0.25, 0.75])


def test_nlcom_is_the_delta_method(process):
    fit = process[0.25]
    educ, exp = fit.params[["educ", "exp"]]
    gradient = np.array([np.exp(educ) / exp**2, -2 * np.exp(educ) / exp**3])
    error = np.sqrt(gradient @ fit.cov.loc[["educ", "exp"], ["educ", "exp"]] @ gradient)
    found = fit.nlcom("exp(educ) / exp^2, log(sqrt(educ ** 2))")
    np.testing.assert_allclose(found.iloc[0, :2], [np.exp(educ) / exp**2, error], rtol=1e-10)
    assert found.std_error.iloc[1] == pytest.approx(fit.std_errors.educ / educ)
    np.testing.assert_allclose(process.nlcom("2 * educ - 1"), process.lincom("2 * educ - 1"))


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("exp(edu)", OptionError, "Did you mean 'educ'"),
        ("__import__('os')", OptionError, "not a coefficient"),
        ("exp(1)", OptionError, "Cannot read"),
        ("educ(2)", OptionError, "not a coefficient|Cannot read"),
        ("log(-educ)", EstimationError, "not defined at the estimates"),
    ],
)
def test_nlcom_refuses(process, text, error, message):
    with pytest.raises(error, match=message):
        process[0.25].nlcom(text)


def test_a_difference_allows_for_the_correlation(process):
    found, cov = process.difference(0.75, 0.25), process.cov
    np.testing.assert_allclose(found.estimate, process.params.loc[0.75] - process.params.loc[0.25])
    variances = np.diag(cov.loc[0.75][0.75] + cov.loc[0.25][0.25] - 2 * cov.loc[0.75][0.25])
    np.testing.assert_allclose(found.std_error**2, variances)
    assert found.std_error.educ < 0.9 * np.hypot(*process.std_errors.educ[[0.25, 0.75]])
    with pytest.raises(OptionError, match="two different"):
        process.difference(0.25, 0.25)


def test_after_a_bootstrap_both_use_the_draws(data):
    process = IVQR.from_formula(SIMPLE, data).fit_process([0.3, 0.7], cov_type="bootstrap", reps=40)
    low, high = (fit._fit.draws.values[:, -1] for fit in process)
    for found, draws in (
        (process.difference(0.7, 0.3).std_error.d, high - low),
        (process[0.3].nlcom("exp(20 * d)").std_error.item(), np.exp(20 * low)),
    ):
        assert found == pytest.approx(np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.34898, rel=1e-5)


def test_to_frame_has_both_stages_and_the_codes(process):
    frame, fit = process.to_frame(0.9), process[0.1]
    assert frame.index.names == ["tau", "stage", "term"]
    assert frame.loc[0.1].equals(fit.to_frame(0.9))
    second, first = frame.loc[0.1].loc["Second stage"], frame.loc[0.1].loc["First stage: educ"]
    np.testing.assert_allclose(second[["lower", "upper"]], fit.conf_int(0.9))
    np.testing.assert_allclose(first.std_error, fit.first_stage.std_errors.educ)
    assert set(second.notes) == {"weak-instruments"}
    assert set(frame.loc[0.25].notes) == {""}


def test_a_warning_is_printed_with_the_number(card, process):
    fit = IVQR.from_formula(INTERACTION, card).fit(0.25)
    for frame in (fit.lincom("educ:black").round(3), fit.nlcom("exp(educ)")):
        assert "second local minimum" in str(frame)
        assert "second local minimum" in frame._repr_html_()
        assert frame.to_numpy().dtype == float
        assert frame.attrs["notes"]
    for frame in (process.lincom("educ"), process.difference(0.75, 0.1)):
        assert "Warning at tau = 0.1: The instruments are weak" in str(frame)
    assert "Warning" not in str(process.difference(0.75, 0.25))
    assert "second local minimum" in maketables.ETable([fit]).make("tex")


def test_the_robust_band_has_each_sets_ends(process):
    conditional = [fit.robust_conf_set(0.9, statistic="conditional").hull for fit in process]
    np.testing.assert_array_equal(process.robust_band(0.9), conditional)
    score = [fit.robust_conf_set().hull for fit in process]
    np.testing.assert_array_equal(process.robust_band(statistic="score"), score)
    weak = IVQR.from_formula(SIMPLE, simulate(300, strength=0)).fit_process([0.3, 0.6])
    assert weak.robust_band().loc[0.6].tolist() == [-np.inf, np.inf]


def test_who_is_at_the_quantile(process, card):
    first = process[0.25].first_stage
    expected = np.average(card[["educ", "exp", "black"]], axis=0, weights=first.weights)
    np.testing.assert_allclose(first.means.at_quantile, expected)
    np.testing.assert_allclose(first.means["sample"], card[["educ", "exp", "black"]].mean())


def test_stargazer_prints_no_least_squares_statistic(process):
    fit = process[0.25]
    text = Stargazer([fit]).render_latex()
    assert f"{fit.params.educ:.3f}$^{{***}}$" in text
    assert f"({fit.std_errors.educ:.3f})" in text
    assert "nan" not in text
    assert "F Statistic" not in text
    assert "3010" in text
