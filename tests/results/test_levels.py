"""In statsmodels conf_int(0.05) is the 95% interval. Here it is the 5% one, with a warning."""

import inspect

import pytest
from models import simulate

from ivqrformula import IVQR, IVQRWarning

ARGUMENTS = {
    "lincom": ["d"],
    "nlcom": ["exp(d)"],
    "difference": [0.6, 0.4],
    "plot_distributions": [[0, 1]],
}


@pytest.fixture(scope="module")
def process():
    """Unconditional effects have every method that conditional ones have, and one more."""
    model = IVQR.from_formula("y ~ x + [d ~ z1]", simulate(300), unconditional=True)
    return model.fit_process([0.4, 0.6])


def methods_with_a_level(result):
    for name, function in inspect.getmembers(type(result), inspect.isfunction):
        if not name.startswith("_") and "level" in inspect.signature(function).parameters:
            yield getattr(result, name)


def test_every_method_questions_a_low_level_once(process):
    results = [process, process[0.4], process[0.4].first_stage]
    methods = [method for result in results for method in methods_with_a_level(result)]
    assert len(methods) >= 18
    for method in methods:
        arguments = ARGUMENTS.get(method.__name__, [])
        # A uniform band makes one of these methods call another.
        more = {"uniform": True} if "uniform" in inspect.signature(method).parameters else {}
        with pytest.warns(IVQRWarning, match=r"level=0\.95") as seen:
            method(*arguments, level=0.05, **more)
        assert [each.filename for each in seen if each.category is IVQRWarning] == [__file__]


def test_a_level_given_by_position_is_questioned_and_still_used(process):
    fit = process[0.4]
    with pytest.warns(IVQRWarning, match=r"a 10% confidence interval.*level=0\.9\b"):
        interval = fit.conf_int(0.1).loc["d"]
    assert interval.upper - fit.params["d"] == pytest.approx(0.125661 * fit.std_errors["d"], 1e-5)
    fit.conf_int(0.5)  # Any warning would fail the test.
