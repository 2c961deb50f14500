import matplotlib.pyplot as plt
import numpy as np
import pytest
from models import SIMPLE, TWO

from ivqrformula import IVQR


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def process(example):
    return example.fit_process([0.25, 0.5, 0.75])


def test_effect_plot_draws_the_estimates_and_2sls(process, example):
    ax = plt.subplots()[1]
    assert process.plot(ax=ax, uniform=True) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), process.params.educ)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), example.to_2sls().fit().params.educ)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == process.conf_band().upper.max()
    assert len(plt.get_fignums()) == 1


def test_first_stage_plot_leaves_insignificant_markers_hollow(process):
    filled, hollow = (
        line for line in process.plot_first_stage("nearc2").lines if line.get_marker() == "o"
    )
    weak = [fit.tau for fit in process if fit.first_stage.test("nearc2").pval > 0.05]
    assert list(hollow.get_xdata()) == weak and 0 < len(weak) < 3
    assert hollow.get_markerfacecolor() == "white" != filled.get_markerfacecolor()


def test_profile_plot_shades_the_robust_set(process):
    spans = [path.vertices[:, 0] for path in process[0.5].plot_profile().collections[0].get_paths()]
    np.testing.assert_allclose(
        [(x.min(), x.max()) for x in spans], process[0.5].robust_conf_set().intervals
    )


@pytest.mark.parametrize("statistic", ["score", "wald"])
def test_profile_plot_shows_the_curve_that_the_set_was_cut_from(data, statistic):
    fit = IVQR.from_formula(SIMPLE, data).fit(grid=np.linspace(0, 2, 21), weighting="identity")
    curve, _, critical = fit.plot_profile(statistic=statistic).lines
    found = fit.robust_conf_set(statistic=statistic)
    assert [alpha in found for alpha in curve.get_xdata()] == list(
        curve.get_ydata() <= critical.get_ydata()[0]
    )


def test_profile_plot_shows_the_objective_that_was_minimised(data):
    on_grid = IVQR.from_formula(SIMPLE, data).fit(grid=np.linspace(0, 2, 21), weighting="identity")
    several = IVQR.from_formula(TWO, data).fit()
    for fit in (on_grid, several):
        np.testing.assert_allclose(
            fit.plot_profile(endog="d", statistic="objective").lines[0].get_ydata(), fit.profile
        )


def test_names_stay_text(data):
    renamed = data.rename(columns={"d": r"50%_$\x$", "z1": "_z$^$"})
    process = IVQR.from_formula(r"y ~ [`50%_$\x$` ~ `_z$^$`]", renamed).fit_process([0.4, 0.6])
    axes = [process.plot(), process[0.4].plot_profile(), process.plot_first_stage()]
    for ax in axes:
        ax.figure.canvas.draw()  # Read as mathematics, these names would raise.
    assert axes[2].get_legend().get_texts()[0].get_text() == r"_z\$^\$"


def test_legends_fit_a_narrow_column(data):
    name = "distance to the nearest four-year college in 1966"
    process = IVQR.from_formula(
        f"y ~ [d ~ `{name}` + z2]", data.rename(columns={"z1": name})
    ).fit_process([0.4, 0.6])
    for draw in (process.plot, process.plot_first_stage, process[0.4].plot_profile):
        figure, ax = plt.subplots(figsize=(3.4, 3), layout="constrained")
        draw(ax=ax)
        figure.canvas.draw()
        assert (
            ax.get_legend().get_window_extent().x1 <= figure.bbox.x1
            and ax.get_position().width > 0.7
        )
