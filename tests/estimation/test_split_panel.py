"""The split-panel jackknife, against three separate fits."""

import numpy as np
import pandas as pd
import pytest
from models import PANEL, SIMPLE, simulate_panel

from ivqrformula import IVQR, DataError, DataWarning, EstimationError, OptionError

SPLIT = {"bias_correction": "split-panel", "periods": "year"}
pytestmark = pytest.mark.filterwarnings("ignore:The typical group has only")


def jackknife(whole, first, second):
    return 2 * whole - (first + second) / 2


@pytest.mark.parametrize("method", ["inverse", "smoothed"])
@pytest.mark.parametrize("formula", [PANEL, f"{SIMPLE} | firm"])
def test_both_stages_combine_three_fits(formula, method):
    """The panel is unbalanced, weighted and shuffled, and has more years than firms."""
    data = simulate_panel(16, 24).query("year < 24 - 2 * (firm % 4)").sample(frac=1, random_state=0)
    data["w"] = np.random.default_rng(0).uniform(0.5, 2, len(data))
    is_early = data.year < 12 - data.firm % 4
    formula = formula.replace(" + z2", "")
    parts = [
        IVQR.from_formula(formula, rows, weights="w").fit(0.4, method=method)
        for rows in (data, data[is_early], data[~is_early])
    ]
    fit = parts[0].model.fit(0.4, method=method, **SPLIT)

    np.testing.assert_allclose(fit.params, jackknife(*(each.params for each in parts)), atol=1e-4)
    stages = [each.first_stage.params for each in parts]
    np.testing.assert_allclose(fit.first_stage.params, jackknife(*stages), atol=1e-3)
    np.testing.assert_allclose(fit.predict(data=data), fit.fitted_values, atol=1e-9)
    assert [note.code for note in fit.notes] == ["split-panel"]
    assert "split-panel" in str(fit.summary)


def test_errors_come_from_all_three_fits():
    data, clustered = simulate_panel(40, 12), {"cov_type": "clustered", "clusters": "firm"}
    parts = [
        IVQR.from_formula(f"{SIMPLE} | firm", rows).fit(0.4, **clustered)
        for rows in (data, data[data.year < 6], data[data.year >= 6])
    ]
    sums = jackknife(
        *(each._fit.sampling.totals(each._fit.influence.contributions()) for each in parts)
    )
    fit = parts[0].model.fit(0.4, **clustered, **SPLIT)
    np.testing.assert_allclose(fit.cov, sums.T @ sums, rtol=1e-3)
    assert fit.std_errors.d > 1.1 * parts[0].std_errors.d


def test_an_odd_middle_period_goes_each_way_in_turn():
    data = simulate_panel(10, 9).set_index(["firm", "year"])
    fit = IVQR.from_formula(f"{SIMPLE} | firm", data).fit(grid=[1.0], **SPLIT)
    early = pd.Series(fit._fit.estimate.estimator.is_early, data.index).groupby("year").mean()
    assert early.tolist() == [1, 1, 1, 1, 0.5, 0, 0, 0, 0]


@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "reps": 8, "clusters": "firm"}])
def test_processes_and_tables_follow(options):
    model = IVQR.from_formula(f"{SIMPLE} | firm", simulate_panel(20, 14))
    table = model.compare([0.4, 0.6], method="smoothed", progress=False, **SPLIT, **options)
    fits = table.process
    single = model.fit(0.4, method="smoothed", **SPLIT)

    assert fits.params.loc[0.4].equals(single.params.rename(0.4))
    np.testing.assert_allclose(np.diag(fits.cov), fits.std_errors.to_numpy().ravel() ** 2)
    assert fits.test("no_effect").pval < 0.01
    assert fits.test("constant").pval > 0.01
    assert fits.test("exogeneity").stat > 0
    assert "split-panel bias correction" in " ".join(table.summary.notes)
    assert (fits.first_stage_band("z1").lower > 0).all()


def test_what_cannot_be_corrected_is_explained():
    data = simulate_panel(20, 8)
    model = IVQR.from_formula(PANEL, data)
    with pytest.warns(DataWarning, match="bias_correction='split-panel'"):
        model.fit(0.25, grid=[1.0])
    with pytest.raises(EstimationError, match=r"each half.*between 0\.25 and 0\.75"):
        model.fit(0.25, **SPLIT)
    with pytest.raises(OptionError, match="needs periods"):
        model.fit(bias_correction="split-panel")
    with pytest.raises(OptionError, match="belongs to bias_correction"):
        model.fit(periods="year")
    with pytest.raises(OptionError, match="has none"):
        IVQR.from_formula(SIMPLE, data).fit(**SPLIT)
    with pytest.raises(DataError, match="never changes within a group"):
        IVQR.from_formula(f"{SIMPLE} | firm", data).fit(**SPLIT | {"periods": "firm"})
    for formula in (f"{SIMPLE} + C(year) | firm", "y ~ [d ~ I(z1 * (year > 3))] | firm"):
        with pytest.raises(EstimationError, match="no variation left"):
            IVQR.from_formula(formula, data).fit(**SPLIT)


def test_a_half_of_the_panel_with_weak_instruments_is_named():
    data = simulate_panel(40, 24)
    noise = np.random.default_rng(1).normal(size=len(data))
    data["z1"] = data.z1.where(data.year < 12, 0.1 * noise)
    model = IVQR.from_formula("y ~ x + [d ~ z1] | firm + year", data)
    assert model.fit().notes == []

    notes = model.fit(bias_correction="split-panel", periods="year").notes
    assert any(note.is_doubt and "weak in the late half" in note for note in notes)
