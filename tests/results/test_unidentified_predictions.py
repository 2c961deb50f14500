"""A prediction that the estimation sample cannot identify is NaN, with a warning."""

import numpy as np
import pandas as pd
import pytest
from models import simulate, simulate_panel

from ivqrformula import IVQR, DataError, DataWarning

# The fits have warnings of their own.
pytestmark = pytest.mark.filterwarnings("ignore::ivqrformula.IVQRWarning")


@pytest.mark.parametrize(("k", "f"), [(2, 1), (0, 0), (0, 1)])
def test_an_empty_cell_has_no_prediction(k, f):
    data = simulate(600).assign(k=np.arange(600) % 3, f=np.arange(600) % 2)
    data = data[(data.k != k) | (data.f != f)]
    fit = IVQR.from_formula("y ~ x + C(k) * f + [d ~ z1]", data).fit()
    new = data.head(10).copy()
    new.loc[new.index[0], ["k", "f"]] = k, f
    with pytest.warns(DataWarning, match="1 of 10 observations.*collinear"):
        found = fit.predict(data=new, level=0.9)
    assert found.iloc[0].isna().all()
    np.testing.assert_allclose(found.iloc[1:], fit.predict(level=0.9).iloc[1:10])


def test_a_dropped_control_matters_only_where_the_new_data_break_the_collinearity():
    data = simulate(400).assign(year=1990 + np.arange(400) % 20)
    data["both"] = (0.1 * data.x + data.year).astype("float32")
    model = IVQR.from_formula("y ~ x + year + I(year**2) + both + [d ~ z1]", data)
    process = model.fit_process([0.3, 0.6])
    new = pd.DataFrame({"x": 5.0, "year": 2030, "both": [2030.5, np.nan, 2030.6], "d": 1.0})
    with pytest.warns(DataWarning, match="both") as seen:
        found = process.predict(data=new, missing=True, rearrange=True)
    assert len(seen) == 1
    assert found.notna().all(axis=1).tolist() == [True, False, False]


@pytest.mark.parametrize(
    "rest", ["[d ~ z1] | firm", "x + [d ~ z1] | firm + year", "x + C(firm) + [d ~ z1]"]
)
def test_a_control_that_the_effects_absorb_cannot_be_changed(rest):
    data = simulate_panel(505, 4).assign(size=lambda frame: frame.firm % 7)
    data = data.iloc[:-3]  # The last firm has one observation.
    fit = IVQR.from_formula(f"y ~ size + {rest}", data).fit(method="smoothed")
    new = data.head(3).assign(size=[0, 1, 0])
    with pytest.warns(DataWarning, match="size"):
        found = fit.predict(data=new).predictions
    expected = fit.fitted_values.to_numpy()[:3, 0] * [1, np.nan, 1]
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_effects_from_two_unconnected_panels_cannot_be_added():
    data = simulate_panel(20, 10)
    data["year"] += 10 * (data.firm >= 10)
    fit = IVQR.from_formula("y ~ x + [d ~ z1] | firm + year", data).fit(method="smoothed")
    new = pd.DataFrame({"x": 0, "d": 0, "firm": [0, 0, 15, 15], "year": [3, 13, 3, 13]})
    with pytest.warns(DataWarning, match="2 of 4 observations"):
        found = fit.predict(data=new).predictions
    assert found.notna().tolist() == [True, False, False, True]


def test_the_estimation_frame_can_be_predicted_though_singletons_were_dropped():
    data = simulate_panel(20, 10)
    data.loc[[0, 50], "firm"] = [98, 99]
    data.loc[7, "x"] = np.nan
    fit = IVQR.from_formula("y ~ x + [d ~ z1] | firm + year", data).fit(method="smoothed")
    with pytest.warns(DataWarning, match="2 of 199 observations.*no effect for: 98, 99"):
        found = fit.predict(data=data, level=0.9, missing=True)
    assert found.index[found.predictions.isna()].tolist() == [0, 7, 50]
    np.testing.assert_allclose(found, fit.predict(level=0.9, missing=True), atol=1e-8)
    with pytest.raises(DataError, match="no effect for: 98"):
        fit.predict(data=data.head(1))


def test_a_model_from_arrays_says_that_it_cannot_check_a_dropped_control():
    data = simulate(300).assign(const=1.0, twice=lambda frame: 2 * frame.x)
    exog, endog = data[["const", "x", "twice"]], data[["d"]]
    fit = IVQR(data.y, exog, endog, data[["z1"]]).fit()
    with pytest.warns(DataWarning, match="dropped twice as collinear"):
        found = fit.predict(exog, endog)
    np.testing.assert_allclose(found, fit.fitted_values)
