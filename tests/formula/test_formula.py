import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from linearmodels.iv import IV2SLS
from models import EXAMPLE, SIMPLE

from ivqrformula import IVQR, DataError


def columns(formula, data):
    model = IVQR.from_formula(formula, data)
    return model.exog.cols, model.endog.cols, model.instruments.cols


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ [d ~ z1 + z2] + x",
        "y~1+x+[d~z1+z2]",
        "y ~ x + [d ~ 1 + z1 + z2]",
        "y ~ x + [d ~ x + z1 + z2]",
        "\n  y ~ x\n  + [d ~\n z1 +\n z2]\n",
        "`y` ~ Q('x') + [`d` ~ z1 + z2]",
        "y ~ x + g + [d ~ z1 + z2] - g",
        "y ~ . - g + [d ~ z1 + z2]",
    ],
)
def test_spellings_of_one_model(data, formula):
    assert columns(formula, data) == (["Intercept", "x"], ["d"], ["z1", "z2"])


@pytest.mark.parametrize(
    "formula", ["y ~ 0 + x + [d ~ z1]", "y ~ x + [d ~ z1] - 1", "y ~ -1 + [d ~ z1] + x"]
)
def test_the_intercept_can_be_removed(data, formula):
    assert columns(formula, data) == (["x"], ["d"], ["z1"])


def test_categoricals_are_coded_to_full_rank_together(data):
    data = data.assign(k=np.where(data.d > 0, "hi", "lo"), m=np.where(data.z1 > 0, "a", "b"))

    _, endog, instruments = columns("y ~ C(g) + [k ~ m]", data)
    assert endog == ["k[T.lo]"]
    assert instruments == ["m[T.b]"]

    exog, endog, instruments = columns("y ~ 0 + C(g) + [k ~ m:C(g)]", data)
    assert len(exog) == 4
    assert endog == ["k[T.lo]"]
    assert len(instruments) == 4

    exog, endog, instruments = columns("y ~ 0 + [k ~ m]", data)
    assert exog == []
    assert endog == ["k[hi]", "k[lo]"]
    assert instruments == ["m[a]", "m[b]"]

    exog, _, _ = columns("y ~ C(g, levels=[3, 2, 1, 0]) + [d ~ z1]", data)
    assert exog[1].endswith("[T.2]")


@pytest.mark.parametrize(
    "terms",
    [
        "np.log(x + 9) + I(x**2)",
        "x*C(g)",
        "bs(x, df=4)",
        "poly(x, 3)",
        "cr(x, df=3, constraints='center')",
        "center(x):z2 + scale(x)",
        "C(g, contr.sum)",
        "C(g, contr.treatment(2))",
        "{x * z2}",
    ],
)
def test_transforms_match_formulaic_and_predict_reuses_them(data, terms):
    fit = IVQR.from_formula(f"y ~ {terms} + [d ~ z1]", data).fit()
    expected = model_matrix(terms, data)
    assert fit.model.exog.cols == list(expected.columns)
    np.testing.assert_allclose(fit.model.exog.ndarray, expected)
    new = data[data.g == 2].drop(columns=["y", "z1"]).head(7)
    predicted = fit.predict(data=new)
    np.testing.assert_allclose(predicted, fit.fitted_values.loc[new.index])
    assert predicted.index.equals(new.index)


def test_the_callers_functions_and_constants(data):
    def cube(values):
        values **= power
        return values

    power, x = 3, "shadowed by the column"  # noqa: F841
    before = data.copy()
    model = IVQR.from_formula("y ~ cube(x) + I(x / power) + [d ~ z1]", data)
    np.testing.assert_allclose(model.exog.ndarray[:, 1:], np.column_stack([data.x**3, data.x / 3]))
    pd.testing.assert_frame_equal(data, before)


def test_a_column_wins_over_a_function_unless_it_is_called(card):
    model = IVQR.from_formula("lwage ~ exp + I(exp**2) + exp(black) + [educ ~ nearc4]", card)
    expected = np.column_stack([card.exper, card.exper**2, np.exp(card.black)])
    np.testing.assert_allclose(model.exog.ndarray[:, 1:], expected)


@pytest.mark.parametrize(
    "name", ["a b", "é", "教育", "शिक्षा", "µ", "a~[b]", "it's", "2010", "class", "a+b"]
)
def test_any_name_in_backticks(data, name):
    renamed = data.rename(columns={"x": name, "d": name + " d"})
    model = IVQR.from_formula(f"y ~ `{name}` + np.abs(`{name}`) + [`{name} d` ~ z1]", renamed)
    assert model.exog.cols[1] == name
    assert model.endog.cols == [name + " d"]
    np.testing.assert_allclose(model.exog.ndarray[:, 2], data.x.abs())


def test_a_column_named_1_is_not_the_intercept(data):
    exog, _, _ = columns("y ~ `1` + [d ~ z1]", data.rename(columns={"x": 1}))
    assert exog == ["Intercept", "`1`"]


def test_incomplete_observations_are_dropped_once_and_counted(data):
    data.index = [f"row{number}" for number in data.index]
    data["unused"] = np.nan
    for at, name in enumerate(["y", "x", "d", "z1", "g"]):
        data.loc[data.index[at], name] = np.nan
    formula = "y ~ center(x) + C(g) + [d ~ I(z1 > 0) + z2]"
    fit = IVQR.from_formula(formula, data).fit()
    clean = IVQR.from_formula(formula, data[5:]).fit()
    pd.testing.assert_series_equal(fit.params, clean.params)
    assert fit.resids.index.equals(data.index[5:])
    assert fit.notes[0] == "Dropped 5 of 400 observations because of missing values."
    assert fit.predict(missing=True).isna().sum().item() == 5
    assert fit.predict(data=data, missing=True).isna().sum().item() == 3


def test_a_lag_sees_the_observations_that_are_dropped(data):
    data.loc[10, "d"] = np.nan
    model = IVQR.from_formula("y ~ lag(y) + [d ~ z1]", data)
    assert model.exog.pandas.loc[11, "lag(y)"] == data.y[10]


def test_arrays_match_iv2sls(data):
    exog = np.column_stack([np.ones(len(data)), data.x])
    frame = data[["x"]].assign(
        one=1, g=data.g.astype("category"), s=np.where(data.z2 > 0, "u", "v")
    )
    for inputs in [
        (data.y.to_numpy(), exog, data.d.to_numpy(), data[["z1", "z2"]].to_numpy()),
        (data.y, frame, data.d, data[["z1"]]),
        (data.y, None, data.d, data.z1),
    ]:
        model, theirs = IVQR(*inputs), IV2SLS(*inputs)
        pd.testing.assert_series_equal(model.to_2sls().fit().params, theirs.fit().params)
        fit = model.fit()
        np.testing.assert_allclose(fit.predict(inputs[1], inputs[2]), fit.fitted_values)
    from_arrays = IVQR(data.y, exog, data.d, data[["z1", "z2"]]).fit()
    from_formula = IVQR.from_formula(SIMPLE, data).fit()
    np.testing.assert_allclose(from_arrays.params, from_formula.params)


def test_the_intercept_is_ours_alone(example, card):
    with_intercept = example.to_2sls().fit()
    without_intercept = IV2SLS.from_formula(EXAMPLE, card).fit()
    assert with_intercept.params.educ == pytest.approx(0.278, abs=5e-4)
    assert without_intercept.params.educ == pytest.approx(0.363, abs=5e-4)


@pytest.mark.parametrize("term", ["C(g)", "label"])
def test_predict_refuses_an_unseen_category(data, term):
    data["label"] = "g" + data.g.astype(str)
    fit = IVQR.from_formula(f"y ~ {term} + [d ~ z1]", data[data.g < 3]).fit()
    with pytest.raises(DataError, match=r"not in the estimation sample: '?g?3"):
        fit.predict(data=data)
