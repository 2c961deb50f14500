"""A quantile that censoring hides leaves a gap in each report, and the others stay as they are."""

import numpy as np
import pandas as pd
import pytest

from ivqrformula import IVQR, EstimationError, load, table

pytestmark = pytest.mark.filterwarnings("ignore::ivqrformula.DataWarning")
HIDDEN, VISIBLE = 0.05, [0.5, 0.75]


@pytest.fixture(scope="module")
def model():
    """So many outcomes tie at the bound that a window around tau = 0.05 is almost empty."""
    x, z, u, e = np.random.default_rng(30).normal(size=(4, 320))
    d = z + 0.5 * u + 0.5 * e
    data = pd.DataFrame({"y": np.maximum(1 + d + x + 1.5 * u, 0), "x": x, "d": d, "z": z})
    return IVQR.from_formula("y ~ x + [d ~ z]", data, censored=(0, None))


@pytest.fixture(scope="module")
def without(model):
    return model.fit_process(VISIBLE)


@pytest.fixture(scope="module", params=["fitted", "loaded"])
def process(request, model, tmp_path_factory):
    fitted = model.fit_process([HIDDEN, *VISIBLE])
    if request.param == "fitted":
        return fitted
    path = tmp_path_factory.mktemp("hidden") / "process.json"
    fitted.save(path)
    return load(path)


@pytest.mark.parametrize("name", ["to_frame", "conf_band", "robust_band", "first_stage_band"])
def test_frames_and_bands_have_a_gap(process, without, name):
    found = getattr(process, name)().select_dtypes("number")
    assert found.loc[HIDDEN].isna().all(axis=None)
    expected = getattr(without, name)().select_dtypes("number")
    np.testing.assert_allclose(found.loc[VISIBLE], expected)


def test_tables_say_why_there_is_a_gap(process):
    summaries = [process.summary, table(process, first_stage=True)]
    summaries += [process[HIDDEN].summary, process[HIDDEN].first_stage.summary]
    for summary in summaries:
        assert "Censoring" in summary.as_text()
        assert "nan" not in summary.as_text().split()


@pytest.mark.parametrize("name", ["plot", "plot_first_stage"])
@pytest.mark.parametrize("uniform", [False, True])
def test_curves_have_a_gap(process, without, name, uniform):
    found = getattr(process, name)(uniform=uniform).lines[0].get_ydata()
    expected = getattr(without, name)(uniform=uniform).lines[0].get_ydata()
    np.testing.assert_allclose(found, [np.nan, *expected])


def test_the_profile_plot_names_the_cause(process):
    with pytest.raises(EstimationError, match="Censoring hides"):
        process[HIDDEN].plot_profile()


@pytest.mark.parametrize("density", ["window", "kernel", "sparsity"])
def test_a_comparison_has_an_empty_column(model, density):
    comparison = model.compare([HIDDEN, *VISIBLE], density=density)
    found, expected = comparison.to_frame(), model.compare(VISIBLE, density=density).to_frame()
    np.testing.assert_allclose(found[expected.columns], expected)
    assert found.drop(columns=expected.columns).isna().all(axis=None)
    assert "Censoring" in comparison.summary.as_text()
