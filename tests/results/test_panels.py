"""Absorbed effects and two-way clusters."""

import by_hand
import numpy as np
import pandas as pd
import pytest
from models import PANEL, SIMPLE, simulate, simulate_panel
from scipy.stats import t

from ivqrformula import IVQR, CollinearityWarning, DataError, DataWarning, FormulaError, explore

DUMMIES = "y ~ x + C(firm) + C(year) + [d ~ z1 + z2]"
TWO_WAY = {"cov_type": "clustered", "clusters": ["a", "b"]}
short = pytest.mark.filterwarnings("ignore:The typical group has only")


@pytest.fixture(scope="module")
def panel():
    return simulate_panel(25, 24).sample(frac=0.95, random_state=0)


@short
@pytest.mark.filterwarnings("ignore:.*(mass point|looks censored|rows lie beyond)")
@pytest.mark.parametrize("seed", range(24))
def test_the_loss_is_that_of_highs_on_dummies(seed):
    rng = np.random.default_rng(seed)
    data = simulate_panel(rng.integers(8, 40), rng.integers(4, 11), seed)
    data = data.sample(frac=rng.choice([0.7, 1]), random_state=seed)
    if seed % 3 == 0:
        data = data.round()
    if seed % 4 == 1:
        data["y"] = 1e4 * (data.y + rng.standard_cauchy(len(data)))
    data["w"] = rng.integers(1, 5, len(data)) if seed % 2 else 1
    tau, alpha = rng.choice([0.1, 0.25, 0.5, 0.5, 0.83]), rng.choice([0, 1, 0.37])
    model = IVQR.from_formula(PANEL, data, weights="w")
    fit, used = model.fit(tau, grid=[alpha]), data.loc[model.dependent.pandas.index]
    columns = pd.get_dummies(
        used[["x", "z1", "z2", "firm", "year"]], columns=["firm", "year"]
    ).to_numpy(float)
    outcome, w = (used.y - alpha * used.d).to_numpy(), used.w.to_numpy()
    best = by_hand.check_loss(outcome - columns @ by_hand.highs(columns, outcome, tau, w), tau, w)
    ours = fit._fit.estimate.inner_residuals(fit._fit.problem)
    assert by_hand.check_loss(ours, tau, w) == pytest.approx(best, rel=1e-9)
    assert (
        np.abs(
            ours - outcome + columns @ np.linalg.lstsq(columns, outcome - ours, rcond=None)[0]
        ).max()
        < 1e-8 * np.abs(outcome).max()
    )


@short
def test_a_period_with_no_row_near_the_plane_does_not_derail_the_solver():
    data = simulate_panel(16, 24).query("year < 24 - 2 * (firm % 4)").sample(frac=1, random_state=0)
    data["w"] = np.random.default_rng(0).uniform(0.5, 2, len(data))
    data = data[data.year >= 12 - data.firm % 4]
    fit = IVQR.from_formula("y ~ x + d", data, weights="w", absorb=["firm", "year"]).fit(0.4)
    columns = pd.get_dummies(data[["x", "d", "firm", "year"]], columns=["firm", "year"])
    expected = by_hand.highs(columns.to_numpy(float), data.y, 0.4, data.w.to_numpy())[:2]
    np.testing.assert_allclose(fit.params, expected, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"method": "smoothed", "bandwidth": 1.5}])
def test_estimates_effects_and_predictions_are_those_of_dummies(panel, options):
    ours, theirs = (
        IVQR.from_formula(each.replace(" + z2", ""), panel).fit(0.4137, **options)
        for each in (PANEL, DUMMIES)
    )
    assert list(ours.params.index) == ["x", "d"]
    assert "firm (25), year (24)" in str(ours)
    np.testing.assert_allclose(ours.params, theirs.params[["x", "d"]], rtol=1e-5)
    np.testing.assert_allclose(ours.std_errors, theirs.std_errors[["x", "d"]], rtol=0.05)
    effects = sum(ours.fixed_effects[name][panel[name]].to_numpy() for name in ("firm", "year"))
    np.testing.assert_allclose(
        ours.fitted_values.iloc[:, 0], panel[["x", "d"]] @ ours.params + effects, atol=1e-9
    )
    new = ours.predict(data=panel.head(30), level=0.9)
    np.testing.assert_allclose(new.predictions, ours.fitted_values.iloc[:30, 0])
    # With two sets the optimum can be flat in a few effects.
    assert (ours.resids - theirs.resids).abs().quantile(0.75) < 1e-4
    assert (new.upper - new.lower).median() == pytest.approx(
        2 * 1.645 * 1.27 * np.sqrt(2 / 23), rel=0.3
    )
    with pytest.raises(DataError, match="no effect for: 99"):
        ours.predict(data=panel.assign(firm=99))
    with pytest.raises(DataError, match=r"no column 'firm'. A prediction needs"):
        ours.predict(data=panel.drop(columns="firm"))


@pytest.mark.parametrize("options", [{}, {"cov_type": "clustered", "clusters": ["a"]}, TWO_WAY])
@pytest.mark.parametrize("formula", [PANEL, SIMPLE])
def test_2sls_and_constant_weights_match_linearmodels(formula, options):
    data = simulate_panel(30, 20, shocks=True)
    model = IVQR.from_formula(formula, data, weights=1 + data.a % 3)
    theirs = model.to_2sls().fit(
        **(options | {"clusters": data[options["clusters"]]} if options else {})
    )
    table = model.compare([0.5], method="smoothed", **options)
    first, second = theirs.first_stage.individual["d"], table.to_frame().loc["Second stage", "2SLS"]
    np.testing.assert_allclose(
        second[["estimate", "std_error"]],
        np.c_[theirs.params[second.index], theirs.std_errors[second.index]],
    )
    stage = table.process[0.5].fit_first_stage(np.ones(len(data))).individual["d"]
    np.testing.assert_allclose(
        np.c_[stage.params, stage.std_errors],
        np.c_[first.params[stage.params.index], first.std_errors[stage.params.index]],
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        TWO_WAY,
        {"cov_type": "bootstrap", "clusters": ["a", "b"], "reps": 20, "method": "smoothed"},
    ],
)
def test_everything_works_with_effects(panel, options):
    fits = IVQR.from_formula(PANEL, panel).fit_process([0.3, 0.7], progress=False, **options)
    fit = fits[0.3]
    assert 1 in fit.robust_conf_set(0.999)
    assert 0.5 not in fit.robust_conf_set()
    assert fit.j_stat.pval > 0.001
    assert fit.first_stage.robust_test().pval < 0.01
    assert "Absorbed" in str(fit.first_stage)
    for density in ("window", "kernel", "sparsity"):
        stage = fit.fit_first_stage(density)
        assert abs(stage.params.d.z2 - 1) < 3.5 * stage.std_errors.d.z2
    assert fits.test("no_effect").pval < 0.001 < fits.test("constant").pval
    assert fits.test("exogeneity").stat > 1
    assert fits.first_stage_test("z2", hypothesis="constant").pval > 0.001
    np.testing.assert_allclose(np.diag(fits.cov), fits.std_errors.to_numpy().ravel() ** 2)
    assert fit.lincom("d").std_error.item() == pytest.approx(fit.std_errors.d)


def test_the_explorer_absorbs(panel):
    ui = explore("y ~ [d ~ z1 + z2] | firm", panel.eval("y = y - x"), taus=[0.5])
    ui.wait()
    assert f"{ui.results.params.d:.3f}" in ui._details.value
    assert "firm (25)" in ui._details.value
    ui.close()


def test_two_way_tests_use_the_smaller_number_of_clusters(panel):
    fit = IVQR.from_formula(SIMPLE, panel.set_index(["firm", "year"])).fit(
        cov_type="clustered", clusters=["firm", "year"], cov_density="kernel"
    )
    np.testing.assert_allclose(fit.pvalues, 2 * t.sf(abs(fit.tstats) * np.sqrt(23 / 24), 23))
    ways = [
        fit.model.fit(cov_type="clustered", clusters=each, cov_density="kernel").cov
        for each in ("firm", "year", np.arange(len(panel)))
    ]
    np.testing.assert_allclose(np.diag(fit.cov), np.diag(ways[0] + ways[1] - ways[2]))
    assert np.linalg.eigvalsh(fit.cov).min() > 0


@short
def test_interacted_effects_singletons_and_explained_variables(panel):
    data = panel.assign(half=panel.year // 12, size=panel.firm**2, trend=2 * panel.year)
    data.loc[data.index[:2], "firm"] = [98, 99]
    data["size"] = data.firm**2
    with pytest.warns(CollinearityWarning, match="fixed effects or earlier variables: size, trend"):
        fit = IVQR.from_formula("y ~ x + size + trend + [d ~ z1] | firm^half + year", data).fit(
            0.41
        )
    same = IVQR.from_formula(
        "y ~ x + [d ~ z1] | C(cell) + year", data[2:].eval("cell = 2 * firm + half")
    ).fit(0.41)
    np.testing.assert_allclose(fit.params, same.params, rtol=1e-6)
    assert fit.notes[0].startswith("Dropped 2 singleton observations")
    assert fit.nobs == len(data) - 2
    assert fit.fixed_effects["firm^half"].index.names == ["firm", "half"]
    with pytest.raises(DataError, match="fixed effects"):
        IVQR.from_formula("y ~ x + [size ~ z1] | firm", data)


def test_what_cannot_be_absorbed_is_refused(panel):
    for effects in ("firm[x]", "firm * year", "firm | year", ""):
        with pytest.raises(FormulaError, match=r"\|"):
            IVQR.from_formula(f"{SIMPLE} | {effects}", panel)
    large = simulate_panel(3000, 4).assign(worker=lambda frame: frame.index % 2999)
    with pytest.raises(DataError, match="1,000 levels"):
        IVQR.from_formula(f"{SIMPLE} | firm + worker", large)
    with pytest.raises(DataError, match=r"compare\(\)"):
        IVQR.from_formula(PANEL, large).to_2sls()
    with pytest.warns(DataWarning, match="only 4 observations"):
        IVQR.from_formula(PANEL, large).fit(grid=[1.0])


@short
def test_a_control_with_many_levels_is_absorbed_and_keeps_its_coefficients(monkeypatch):
    data, formula = simulate_panel(30, 25), "y ~ x + C(firm) + z2 + [d ~ z1]"
    monkeypatch.setattr("ivqrformula.formula.encode._MANY_LEVELS", 20)
    dummies = IVQR.from_formula(formula, data, absorb=False).fit(0.41)
    absorbed = IVQR.from_formula(formula, data).fit(0.41)
    assert (
        len(IVQR.from_formula("y ~ C(firm)", data).fit(0.41).params) == 30
    )  # Nothing else is left.
    assert list(absorbed.fixed_effects) == ["C(firm)"]
    assert not dummies.fixed_effects
    pd.testing.assert_series_equal(absorbed.params, dummies.params, atol=1e-5)
    assert (absorbed.std_errors / dummies.std_errors).median() == pytest.approx(1, abs=0.3)
    assert absorbed.wald_test("C(firm)[T.3] = 0").stat == pytest.approx(
        absorbed.tstats["C(firm)[T.3]"] ** 2
    )
    np.testing.assert_allclose(absorbed.predict(data=data), dummies.fitted_values, atol=1e-4)
    model, columns = absorbed.model, dummies.model
    pd.testing.assert_frame_equal(model.exog.pandas, columns.exog.pandas, check_column_type=False)
    pd.testing.assert_series_equal(model.to_2sls().fit().params, columns.to_2sls().fit().params)
    np.testing.assert_allclose(
        absorbed.predict(model.exog.pandas, model.endog.pandas, level=0.9),
        absorbed.predict(data=data, level=0.9),
    )
    np.testing.assert_allclose(
        absorbed.predict(model.exog.pandas, model.endog.pandas), absorbed.predict(data=data)
    )


def test_an_absorbed_dummy_works_wherever_a_name_does(monkeypatch):
    data, formula = simulate_panel(12, 200), "y ~ x + C(firm) + [d ~ z1]"
    monkeypatch.setattr("ivqrformula.formula.encode._MANY_LEVELS", 10)
    name, gap = "C(firm)[T.3]", "C(firm)[T.3] - C(firm)[T.5] + x"
    ours, theirs = (
        IVQR.from_formula(formula, data, absorb=absorb).compare([0.412, 0.612], controls=[name])
        for absorb in (True, False)
    )

    def assert_close(read):
        found, expected = read(ours), read(theirs)
        assert found.index.equals(expected.index)
        np.testing.assert_allclose(found.estimate, expected.estimate, atol=1e-3)
        assert (found.std_error / expected.std_error).median() == pytest.approx(1, abs=0.1)

    assert_close(lambda table: table.process.lincom(gap))
    for model in ("2SLS", "tau=0.412"):
        assert_close(lambda table, model=model: table.to_frame()[model])
    fits, stage = ours.process, ours.process[0.412].first_stage
    assert fits[0.412].fixed_effects
    assert list(fits.cov.loc[0.412].index) == list(fits.params)
    np.testing.assert_allclose(fits.cov.loc[0.612][0.612], fits[0.612].cov, atol=1e-12)
    between = [each.process.cov.loc[(0.412, name), (0.612, name)] for each in (ours, theirs)]
    assert between[0] == pytest.approx(between[1], rel=0.25)
    assert fits.test("no_effect", param=name).stat == pytest.approx(
        (fits.params / fits.std_errors)[name].abs().max()
    )
    assert (fits.conf_band(param=name).upper > fits.lincom(name).upper).all()
    assert fits.plot(name)
    np.testing.assert_allclose(stage.params, theirs.process[0.412].first_stage.params, atol=1e-3)
    np.testing.assert_allclose(stage.individual["d"].std_errors, stage.std_errors.d)


def test_effects_can_be_named_as_an_argument(panel):
    data = panel.assign(half=panel.year // 12).rename(columns={"year": "the year"})
    typed = IVQR.from_formula(f"{SIMPLE} | firm^half + `the year`", data)
    for formula, absorb in (
        (SIMPLE, ["firm^half", "the year"]),
        (f"{SIMPLE} | firm^half", "the year"),
    ):
        named = IVQR.from_formula(formula, data, absorb=absorb)
        np.testing.assert_array_equal(*(each.to_2sls().exog.ndarray for each in (named, typed)))
    with pytest.raises(DataError, match=r"'frim' to absorb. Did you mean 'firm'"):
        IVQR.from_formula(SIMPLE, data, absorb=["frim"])


def test_plain_quantile_regression_takes_effects(panel):
    for formula in ("y ~ x + d | firm", "y ~ d | firm"):
        with pytest.raises(FormulaError, match=r"instruments.*fixed effects.*absorb=\['firm'\]"):
            IVQR.from_formula(formula, panel)
    fit = IVQR.from_formula("y ~ .", panel[["y", "x", "d", "firm"]], absorb=["firm"]).fit(0.41)
    columns = pd.get_dummies(panel[["x", "d", "firm"]], columns=["firm"]).to_numpy(float)
    np.testing.assert_allclose(fit.params, by_hand.highs(columns, panel.y, 0.41)[:2], rtol=1e-6)


def test_clusters_can_be_an_interaction(panel):
    data = panel.assign(half=panel.year // 12)
    model = IVQR.from_formula(SIMPLE, data)
    named, built = (
        model.fit(cov_type="clustered", clusters=each)
        for each in ("firm^half", 2 * data.firm + data.half)
    )
    pd.testing.assert_frame_equal(named.cov, built.cov)
    assert named.cov_config["clusters"].max() == 49


def test_a_prediction_with_absorbed_effects_allows_for_clusters_within_the_groups():
    data = simulate(6000, clusters=240).eval("state = g // 30")
    new, widths = pd.DataFrame({"x": 0.0, "d": 0.0, "state": range(8)}), []
    for formula in (f"{SIMPLE} | state", f"{SIMPLE} + C(state)"):
        fit = IVQR.from_formula(formula, data).fit(cov_type="clustered", clusters="g")
        found = fit.predict(data=new, level=0.95)
        widths.append((found.upper - found.lower).mean())
    assert widths[0] == pytest.approx(widths[1], rel=0.1)


@pytest.mark.parametrize("outlier", [1e9, 1e11, 1e12])
def test_the_size_of_an_outlier_does_not_matter_with_absorbed_effects(outlier):
    data = simulate_panel(40, 21)
    fits = [
        IVQR.from_formula(
            "y ~ x + [d ~ z2] | firm + year", data.assign(y=data.y.mask(data.index == 5, each))
        ).fit()
        for each in (100, outlier)
    ]
    assert fits[1].params.d == pytest.approx(fits[0].params.d, abs=0.002)
    np.testing.assert_allclose(*(fit.weak_iv_conf_int() for fit in fits), atol=0.01)
