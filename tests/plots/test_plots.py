import matplotlib.pyplot as plt
import numpy as np
import pytest
from models import SIMPLE, TWO, simulate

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
    assert list(hollow.get_xdata()) == weak
    assert 0 < len(weak) < 3
    assert hollow.get_markerfacecolor() == "white" != filled.get_markerfacecolor()


def test_profile_plot_shades_the_robust_set(process):
    spans = [path.vertices[:, 0] for path in process[0.5].plot_profile().collections[0].get_paths()]
    np.testing.assert_allclose(
        [(x.min(), x.max()) for x in spans], process[0.5].robust_conf_set().intervals
    )


@pytest.mark.parametrize("statistic", ["score", "wald", "conditional"])
def test_profile_plot_shows_the_curve_that_the_set_was_cut_from(data, statistic):
    fit = IVQR.from_formula(SIMPLE, data).fit(grid=np.linspace(0, 2, 21), weighting="identity")
    curve, _, critical = fit.plot_profile(statistic=statistic).lines
    found = fit.robust_conf_set(statistic=statistic)
    assert [alpha in found for alpha in curve.get_xdata()] == list(
        curve.get_ydata() <= critical.get_ydata()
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
        assert ax.get_legend().get_window_extent().x1 <= figure.bbox.x1
        assert ax.get_position().width > 0.7


def legend(ax):
    return {text.get_text() for text in ax.get_legend().get_texts()}


def test_fits_with_warnings_are_crosses_and_every_marker_is_in_the_legend(example):
    process = example.fit_process([0.1, 0.25, 0.55])
    ax = process.plot()
    (crosses,) = (line for line in ax.lines if line.get_marker() == "x")
    assert list(crosses.get_xdata()) == [0.1, 0.55]
    assert legend(ax) == {"IVQR", "p < 0.05", "has a warning", "95% CI", "2SLS"}


def test_unbounded_robust_sets_end_in_arrows():
    process = IVQR.from_formula(SIMPLE, simulate(300, strength=0)).fit_process([0.3, 0.6])
    ax, band = process.plot(robust=True), process.robust_band()
    arrows = {line.get_marker(): list(line.get_xdata()) for line in ax.lines}
    assert arrows["^"] == list(band.index[band.upper == np.inf]) != []
    assert {"unbounded", "95% weak-IV-robust CI"} <= legend(ax)
    assert np.ptp(ax.get_ylim()) < 2 * np.ptp(process.plot().get_ylim())


def test_two_subsamples_share_axes(data):
    men, women = (IVQR.from_formula(SIMPLE, data[at::2]).fit_process([0.4, 0.6]) for at in (0, 1))
    ax = women.plot(ax=men.plot(label="Men"), label="Women", labels={"d": "school"})
    curves = {line.get_label(): line.get_color() for line in ax.lines}
    assert curves["Men"] != curves["Women"]
    assert {"Men", "Women"} < legend(ax)
    assert ax.get_ylabel() == "Effect of school"
    ax = men.plot_first_stage(color=["red", "blue"], label="Men", labels={"z1": "Near"})
    assert {"Men: Near", "Men: z2"} < legend(ax)
    assert ax.lines[0].get_color() == "red"


def test_the_legend_is_low_in_a_journals_column(process):
    figure, ax = plt.subplots(figsize=(3.5, 2.6), layout="constrained")
    process.plot_first_stage(ax=ax)
    figure.canvas.draw()
    assert ax.get_legend().get_window_extent().height < 0.15 * figure.bbox.height
