"""How the text of a restriction or a combination is read."""

import numpy as np
import pandas as pd
import pytest
from models import simulate, simulate_panel

from ivqrformula import IVQR, FormulaWarning, OptionError, load


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, 600))
    times = rng.choice(["08:00", "12:30", "(0, 1]"], 600)
    return simulate(600).assign(a=a, b=b, t=rng.integers(1, 4, 600), time=times)


@pytest.fixture(scope="module")
def fit(sample):
    return IVQR.from_formula("y ~ x + a + b + [d ~ z1]", sample).fit()


def wald_by_hand(fit, names, values=0):
    gaps = fit.params[names].to_numpy() - values
    return gaps @ np.linalg.solve(fit.cov.loc[names, names], gaps)


@pytest.mark.parametrize(
    ("text", "value", "names", "values"),
    [
        ("d", 1, ["d"], 1),
        ("d - 1", 0.5, ["d"], 1.5),
        ("d, x", 1, ["d", "x"], 1),
        (["d", "a"], [1, 0], ["d", "a"], [1, 0]),
        ("d, a", pd.Series({"a": 0, "d": 1}), ["d", "a"], [1, 0]),
    ],
)
def test_a_value_beside_a_restriction_is_used(fit, text, value, names, values):
    expected = wald_by_hand(fit, names, values)
    assert fit.wald_test(text, value).stat == pytest.approx(expected)
    assert fit.wald_test(formula=text, value=value).stat == pytest.approx(expected)


def test_a_value_that_does_not_fit_the_restrictions_is_refused(fit):
    with pytest.raises(OptionError, match="already states its value"):
        fit.wald_test("d = 1", 2)
    with pytest.raises(OptionError, match="one for each of: d, x"):
        fit.wald_test("d, x", [1, 2, 3])


@pytest.mark.parametrize(
    ("formula", "matrix", "values"),
    [  # The columns are Intercept, x, a, b and d.
        ("x = d = 1", [[0, 1, 0, 0, 0], [0, 0, 0, 0, 1]], [1, 1]),
        ("x = d = a + 1 = 1, b = 0", np.eye(5)[1:], [1, 0, 0, 1]),
        ("(x + d) - (a + b) = 2", [[0, 1, -1, -1, 1]], [2]),
        ("(x) - (d) = (a) - (b)", [[0, 1, -1, 1, -1]], [0]),
    ],
)
def test_restrictions_mean_what_they_say(fit, formula, matrix, values):
    found, expected = fit.wald_test(formula=formula), fit.wald_test(matrix, values)
    assert found.stat == pytest.approx(expected.stat)
    assert found.df == expected.df


@pytest.mark.parametrize(
    "text",
    [
        "-d ** 2",
        "2 ** -d",
        "d ** 2 ** x",
        "d / x / 2",
        "d - x - 1",
        "(d) - (x) - -a * exp(-b) ** 2",
    ],
)
def test_the_order_of_operations_is_pythons(fit, text):
    expected = eval(text, {"exp": np.exp}, dict(fit.params))
    assert fit.nlcom(text).estimate.item() == pytest.approx(expected)


@pytest.mark.parametrize("text", ["", "d +", "(d", "d)", "d = ", "= d", "d,", "(d) (x)", "2 (d)"])
def test_bad_grammar_is_refused(fit, text):
    for method in (fit.lincom, fit.nlcom, fit.wald_test):
        with pytest.raises(OptionError, match="Cannot read"):
            method(text)


def test_a_sum_may_have_any_length(fit):
    text = f"({' + '.join(['d', 'x'] * 3000)}) / 6000"
    expected = fit.lincom("(d + x) / 2").to_numpy()
    np.testing.assert_allclose(fit.lincom(text), expected)
    np.testing.assert_allclose(fit.nlcom(text), expected)


@pytest.fixture(scope="module")
def numbered(sample):
    """Its controls are named -1 and 1, as the dummies of an event study are."""
    exog = pd.get_dummies(sample.t - 2, dtype=float).drop(columns=0).assign(const=1.0)
    return IVQR(sample.y, exog, sample[["d"]], sample[["z1"]]).fit()


@pytest.mark.parametrize("text", ["d - 1", "d -1", "-1 + d", "d = 1"])
def test_beside_a_coefficient_a_number_is_a_number(numbered, text):
    for method in (numbered.lincom, numbered.nlcom):
        with pytest.warns(FormulaWarning, match="was read as the number"):
            found = method(text)
        assert found.estimate.item() == pytest.approx(numbered.params["d"] - 1)


def test_a_coefficient_that_is_named_by_a_number_can_be_reached(numbered):
    params = numbered.params
    found = numbered.lincom(["1", "-1 = 0", "d - `1` - 1.0"]).estimate
    np.testing.assert_allclose(found, [params["1"], params["-1"], params["d"] - params["1"] - 1])
    with pytest.raises(OptionError, match="Write `1` for the coefficient"):
        numbered.wald_test("1 = -1")


@pytest.mark.parametrize(
    ("controls", "text", "start", "count"),
    [
        ("C(t)", "C(t)", "C(t)[", 2),
        ("C(t) * x", "C(t) = 0", "C(t)[", 2),
        ("x + x:C(t)", "x:C(t)", "x:C(t)[", 2),
        ("time", "time", "time[", 2),
        ("C(t, levels=[3, 2, 1])", "C(t,levels=[3,2,1])", "C(t, ", 2),
        ("bs(x, df=4)", "bs(x, df=4)", "bs(", 4),
    ],
)
def test_a_term_stands_for_its_coefficients(sample, tmp_path, controls, text, start, count):
    fit = IVQR.from_formula(f"y ~ {controls} + [d ~ z1]", sample).fit()
    names = [name for name in fit.params.index if name.startswith(start) and name.endswith("]")]
    fit.save(tmp_path / "fit.json")
    for result in (fit, load(tmp_path / "fit.json")):
        found = result.wald_test(text)
        assert found.df == count
        assert found.stat == pytest.approx(wald_by_hand(fit, names))


def test_a_term_goes_beside_other_restrictions_but_not_into_a_sum():
    data = simulate_panel(firms=40, years=3)
    fit = IVQR.from_formula("y ~ x + C(year) + [d ~ z1]", data).fit()
    names = ["C(year)[T.1]", "C(year)[T.2]", "x"]
    found = fit.wald_test("C(year), x = 1")
    assert found.stat == pytest.approx(wald_by_hand(fit, names, [0, 0, 1]))
    with pytest.raises(OptionError, match="must stand alone"):
        fit.wald_test("C(year) + x = 0")
