"""A formula means what it says: its code gives what the same code gives on the user's frame."""

import io
import warnings

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from models import SIMPLE, TWO, simulate, simulate_panel

from ivqrformula import (
    IVQR,
    CollinearityWarning,
    DataError,
    DataWarning,
    FormulaError,
    FormulaWarning,
    OptionError,
)


def control(term, frame, **context):
    model = IVQR.from_formula(f"y ~ {term} + [d ~ z1]", frame, context=context)
    return model.exog.pandas.iloc[:, 1:]


@pytest.fixture
def panel():
    frame = simulate(240).assign(id=np.arange(240) // 8, t=2000 + 2 * (np.arange(240) % 8))
    return frame.sample(200, random_state=0).set_index(["id", "t"])


DTYPES = ["int8", "int64", "uint16", "Int32", "int64[pyarrow]", "float32", "float64"]
# A term, and the same column computed beforehand from exact Python numbers.
TERMS = {
    "I(n**2)": lambda f: f.n**2,
    "I(n**12 / 1e20)": lambda f: f.n**12 / 1e20,
    "I(n ** -1)": lambda f: 1 / f.n,
    "np.log(n**11 + 1)": lambda f: np.log(f.n**11 + 1),
    "I(n - 100)": lambda f: f.n - 100,
    "I(n // 7 % 3 + x)": lambda f: f.n // 7 % 3 + f.x,
    "I(n > 60)": lambda f: (f.n > 60).where(f.n.notna()),
    "x.where(b, 0)": lambda f: f.x.where(f.b, 0).where(f.x.notna()),
    "I(b + b * (n > 60))": lambda f: (f.b * (1 + (f.n > 60))).where(f.n.notna()),
    "I(~b * x)": lambda f: ~f.b * f.x,
    "I(b * outer.x)": lambda f: f.b * f.x,
    "I(x.groupby(g).transform('mean'))": lambda f: (
        f.x.groupby(f.g).transform("mean").where(f.x.notna())
    ),
    "I(x.shift(1) > 0)": lambda f: (f.x.shift(1) > 0).where(f.x.shift(1).notna()),
    "lag(x > 0)": lambda f: (f.x > 0).where(f.x.notna()).shift(1),
    "I(n - lag(n, 2))": lambda f: f.n - f.n.shift(2),
}


@pytest.mark.filterwarnings("ignore:.*outer.x.* is undefined")
@pytest.mark.parametrize("seed", range(60))
def test_a_term_is_the_column_computed_beforehand(seed):
    rng = np.random.default_rng(seed)
    term, compute = list(TERMS.items())[seed % len(TERMS)]
    plain = simulate(120, seed).assign(n=1.0 * rng.integers(1, 120, 120), b=rng.random(120) < 0.5)
    plain["g"] %= 9
    dtype = rng.choice(DTYPES)
    allows_missing = dtype in ("Int32", "int64[pyarrow]", "float32", "float64")
    for name in ["x", "y", "n"] if allows_missing else ["x", "y"]:
        plain[name] = plain[name].mask(rng.random(120) < 0.1 * rng.integers(2))
    indexes = [
        plain.index,
        rng.permutation(120),
        [f"r{at}" for at in rng.permutation(120)],
        plain.index // 3,
    ]
    plain.index = indexes[rng.integers(4)]
    frame = plain.astype({"n": dtype, "b": rng.choice(["bool", "boolean", "object"])})
    expected = control("made", plain.assign(made=compute(plain).astype(float).to_numpy()))
    found = control(term, frame, outer=frame)
    assert found.index.equals(expected.index)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_code_sees_the_users_index(panel):
    found = control('I(x.groupby(level=0).transform("mean"))', panel)
    np.testing.assert_allclose(found.iloc[:, 0], panel.x.groupby("id").transform("mean"))
    unsorted = simulate(100)
    frame = unsorted.sort_values("z2")
    for source in (frame, unsorted):
        found = control("I(z2 * df.x)", frame, df=source)
        np.testing.assert_allclose(found, control("I(z2 * x)", frame))
    wrapped = control("wrap(x)", frame, wrap=lambda values: pd.Series(values.to_numpy()))
    np.testing.assert_allclose(wrapped.iloc[:, 0], frame.x)


def test_code_sees_integers_and_booleans(data):
    data = data.assign(sic=np.where(data.g < 2, 111, 1111), b=data.x > 0, big=2**60 + data.g)
    term = "C(sic.astype(str).str.zfill(4).str[:2])"
    for frame in (data, data.assign(sic=data.sic.astype("Int64").mask(data.g == 0))):
        assert control(term, frame).columns[0].endswith("[T.11]")
    assert control("C(b, levels=[True, False])", data).columns[0].endswith("[T.False]")
    assert control("C(b)", data).columns[0] == "C(b)[T.1]"
    np.testing.assert_array_equal(control("I(big % 4)", data).iloc[:, 0], data.g)
    with pytest.warns(DataWarning, match="gives no column"):
        control(term, data.astype({"sic": float}).assign(sic=lambda f: f.sic % 1000))


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + x**2 + [d ~ z1]", r"I\(x\*\*2\)"),
        ("y ~ x^3 + [d ~ z1]", r"I\(x\*\*3\)"),
        ("y ~ x:x + [d ~ z1]", r"I\(x\*\*2\)"),
        ("y ~ x*g*x + [d ~ z1]", r"I\(x\*\*2\)"),
        ("y ~ (x)**2 + [d ~ z1]", r"I\(x\*\*2\)"),
        ("y ~ [d + d**2 ~ z1 + z1**2]", r"I\((d|z1)\*\*2\)"),
        ("y ~ x - g + [d ~ z1]", r"I\(x - g\)"),
        ("y ~ x + [d ~ d + z1]", "its own instrument"),
        ("y ~ x + [d ~ I(d > 0)]", "computed from the endogenous"),
    ],
)
def test_operators_that_do_not_do_arithmetic_warn(data, formula, advice):
    with pytest.warns(FormulaWarning, match=advice) as caught:
        model = IVQR.from_formula(formula, data)
    assert str(caught[0].message) in model.fit().notes


def test_ordinary_operators_do_not_warn(data):
    assert control("(x + g)**2 - x:g + (z2 + bs(np.abs(x), df=4))", data).shape[1] == 7


@pytest.mark.parametrize("clock", [int, float, "date", "period"])
def test_lags_stay_in_the_unit_and_respect_gaps(panel, clock):
    expected = lagged_by_hand(panel)
    years = panel.index.levels[1]
    dates = pd.to_datetime(years.astype(str))
    if clock == "date":
        times = dates
    elif clock == "period":
        times = dates.to_period("Y")
    else:
        times = years.astype(clock)
    panel.index = panel.index.set_levels(times, level=1)
    np.testing.assert_array_equal(control("lag(x)", panel).iloc[:, 0], expected)
    centered = control("center(lag(x))", panel)
    np.testing.assert_allclose(centered.iloc[:, 0], expected - expected.mean())
    np.testing.assert_array_equal(control("I(lag(x) > 0)", panel).iloc[:, 0], expected > 0)
    assert len(control("I(lag(x).fillna(0))", panel)) == len(panel)


def test_ambiguous_lags_are_refused_or_reported(panel):
    with pytest.raises(DataError, match="repeated"):
        control("lag(x)", pd.concat([panel, panel]))
    with pytest.warns(FormulaWarning, match="one unit into the next"):
        control("x.shift(1)", panel)
    assert len(control("I(x.groupby(level=0).shift(1))", panel)) == 200 - 30


def test_index_levels_are_variables_weights_and_clusters(panel):
    def covariance(frame):
        model = IVQR.from_formula("y ~ x + t + [d ~ z1]", frame, weights="t")
        return model.fit(cov_type="clustered", clusters="id").cov

    np.testing.assert_allclose(covariance(panel), covariance(panel.reset_index()))
    weighted = IVQR.from_formula(
        "np.exp(y) ~ . + [d ~ z1]", panel.assign(g=1 + panel.g), weights="g"
    )
    assert weighted.exog.cols == ["Intercept", "x", "z2"]


@pytest.mark.parametrize("scale", [1, 0.02])
def test_the_tolerance_follows_the_stored_precision(data, scale):
    raw = 1 + scale * np.random.default_rng(0).random((400, 3))
    data[["a", "b", "c"]] = (raw / raw.sum(axis=1, keepdims=True)).astype("float32")
    for frame, terms in ((data, "a + b + c"), (data.astype(float), "a + b + I(100 * c)")):
        with pytest.warns(CollinearityWarning):
            assert control(terms, frame).shape[1] == 2
    with pytest.raises(DataError, match="after dropping the collinear c"):
        IVQR.from_formula("y ~ a + b + [d ~ c]", data)
    with pytest.raises(DataError, match="'c' is constant or collinear"):
        IVQR.from_formula("y ~ a + b + [c ~ z1]", data)
    data["t"] = (2017 + data.g).astype("float32")
    assert control("t + I(t**2)", data).shape[1] == 2


def test_predict_warns_where_a_term_depends_on_other_observations(data):
    for term in ("I(x - x.mean())", "C(x > x.median())", "x.rank()"):
        fit = IVQR.from_formula(f"y ~ {term} + [d ~ z1]", data).fit()
        np.testing.assert_allclose(fit.predict(data=data), fit.fitted_values)
        with pytest.warns(FormulaWarning, match=r"center\(x\)"):
            fit.predict(data=data.nlargest(9, "x"))


def test_levels_are_kept_apart_and_near_twins_reported(data):
    data["r"] = data.g.map({0: "North", 1: "north ", 2: "S", 3: "W"})
    with pytest.warns(DataWarning, match="'North' and 'north '"):
        control("r", data)

    data["r"] = data.g.map({0: "A", 1: "__other__", 2: "1) a", 3: "b]"})
    np.testing.assert_array_equal(control("r", data)["r[T.__other__]"], data.g == 1)
    for base in ("__other__", "1) a"):
        names = control(f'C(r, Treatment("{base}"))', data).columns
        assert len(names) == 3
        for name in names:
            assert repr(base) in name
            assert f"T.{base}" not in name


def test_the_micro_sign_works_inside_code(data):
    data["\xb5g"] = data.x
    found = control("I(µg**2)", data)
    np.testing.assert_allclose(found.iloc[:, 0], data.x**2)


def test_labels_and_lists_have_one_reading(data):
    model = IVQR.from_formula(SIMPLE, data)
    matrix = pd.DataFrame([[9, 1], [1, 2]], ["z1", "z2"], ["z1", "z2"])
    expected = model.fit(weighting=matrix.to_numpy()).params
    assert model.fit(weighting=matrix.iloc[::-1, ::-1]).params.equals(expected)
    with pytest.raises(OptionError, match="z1, z2"):
        model.fit(weighting=matrix.rename(columns={"z1": "a"}))
    two = IVQR.from_formula(TWO, data)
    assert list(two.fit(grid=[[1, 0], [2, 5]]).profile.index) == [(1, 0), (2, 5)]
    assert len(two.fit(grid=[[1, 2, 3], [0, 5]]).profile) == 6


def test_every_printed_name_works_in_a_restriction(data):
    frame = data.rename(columns={"x": "a b"})
    frame["r"] = data.g.map({0: "a", 1: "b=1", 2: "c, d", 3: "-"})
    frame["g"] = data.z2
    formula = "y ~ r + I(`a b` ** 2) + bs(z2, df=3) + [d + d:g ~ z1 + z1:g]"
    fit = IVQR.from_formula(formula, frame).fit(method="smoothed")
    for name in fit.params.index:
        assert fit.wald_test(formula=f"{name} = 0").stat == pytest.approx(fit.tstats[name] ** 2)
    row = 1.0 * fit.params.index.isin(["d", "d:g"])
    from_text = fit.wald_test(formula="d + d:g = 1")
    from_matrix = fit.wald_test(row, [1])
    assert from_text.stat == pytest.approx(from_matrix.stat)
    assert fit.wald_test("2 * (d - 1) = -d:g / 0.5, r[T.c, d] = 0").df == 2


def test_polars_ids_stay_exact_and_unused_columns_are_not_read(data):
    ids = pl.Series([None, *(2**60 + np.arange(1, 400) % 30)], dtype=pl.Int64)
    frame = pl.from_pandas(data.assign(y=data.y.mask(data.index == 0))).with_columns(c=ids)
    if hasattr(pl, "Int128"):
        frame = frame.with_columns(unused=pl.lit(1, pl.Int128))
    fit = IVQR.from_formula(SIMPLE, frame).fit(cov_type="clustered", clusters="c")
    assert fit.cov_config["clusters"].max() + 1 == 30


def test_categories_from_polars_and_arrow(data):
    kinds = np.array(["low", "mid", "high", "top"])[data.g]
    ordered = pd.Categorical(kinds, ["low", "mid", "high", "top"])
    enum = pl.from_pandas(data).with_columns(k=pl.Series(kinds, dtype=pl.Enum(ordered.categories)))
    table = pa.Table.from_pandas(data.assign(k=ordered))
    for other, same in ((enum, ordered), (table, kinds)):
        found = IVQR.from_formula("y ~ k + x", other)
        expected = IVQR.from_formula("y ~ k + x", data.assign(k=same))
        pd.testing.assert_frame_equal(found.exog.pandas, expected.exog.pandas)
    model = IVQR(table["y"], table.select(["x"]), weights=pa.chunked_array([1.0 + data.g]))
    assert model.exog.cols == ["x"]
    assert model.weights.ndarray.max() == 1.6


def test_later_edits_do_not_reach_the_clusters():
    data = simulate(400, clusters=40)
    model = IVQR.from_formula(SIMPLE, data)
    data.loc[:, "g"] = data.g % 2
    fit = model.fit(cov_type="clustered", clusters="g")
    assert fit.cov_config["clusters"].max() == 39


def test_misread_files_get_their_real_cause(data, tmp_path):
    def refused(frame, message, formula=SIMPLE):
        with pytest.raises((DataError, FormulaError), match=message), warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            IVQR.from_formula(formula, frame)

    refused(pd.read_csv(io.StringIO(data.to_csv(sep=";"))), "sep=';'")
    refused(pd.read_csv(io.StringIO(data.to_csv(sep="\t"))), "wrong separator")
    for title in ("Wages,,,,,\n", "Wages\n"):
        refused(pd.read_csv(io.StringIO(title + data.to_csv(index=False))), "title row")
    refused(data.assign(x=data.x.astype(str).mask(data.g == 0, ".a")), "extended missing")
    with_missing = data.assign(x=data.x.mask(data.g == 0))
    with_missing.to_stata(tmp_path / "a.dta", value_labels={"g": {3: "top"}})
    refused(pd.read_stata(tmp_path / "a.dta", convert_missing=True), "extended missing")
    labelled = pd.read_stata(tmp_path / "a.dta")
    for formula in ("g ~ [d ~ z1]", "y ~ [g ~ z1]", "y ~ I(g**2) + [d ~ z1]"):
        refused(labelled, "convert_categoricals=False", formula)
    with pytest.warns(DataWarning, match="mixes numbers and text"):
        control("g", labelled)


def lagged_by_hand(panel):
    return pd.Series([panel.x.get((unit, t - 2), np.nan) for unit, t in panel.index]).dropna()


@pytest.mark.parametrize("names", ["unit=id, period=t", "period='t', unit='id'"])
def test_a_lag_can_name_its_unit_and_period(panel, names):
    for frame in (panel, panel.reset_index(), panel.swaplevel()):
        found = control(f"lag(x, {names})", frame)
        np.testing.assert_array_equal(found.iloc[:, 0], lagged_by_hand(panel))
    series = simulate(60).assign(t=np.arange(60))
    found = control("lag(x, 2, period=t)", series.sample(frac=1, random_state=0)).sort_index()
    np.testing.assert_array_equal(found.iloc[:, 0], series.x[:-2])


def test_a_lag_that_might_cross_units_is_refused(panel):
    flat = panel.reset_index()
    for formula, frame in [
        ("y ~ lag(x) + [d ~ z1] | id", flat.drop(columns="t")),
        ("y ~ lag(x) + C(id) + [d ~ z1]", flat),
        ("y ~ lag(x) + [d ~ z1]", flat.set_index("t")),
        ("y ~ lag(x) + [d ~ z1] | id + t", panel.swaplevel()),
        ("y ~ lag(x) + [d ~ z1]", panel.swaplevel().rename_axis([None, None])),
    ]:
        with pytest.raises(DataError, match=r"lag\(x, unit=firm, period=year\)"):
            IVQR.from_formula(formula, frame)
    months = simulate(120).assign(year=2000 + np.arange(120) // 12, month=np.arange(120) % 12)
    with pytest.warns(FormulaWarning, match="single series"):
        np.testing.assert_array_equal(control("lag(x)", months).iloc[:, 0], months.x[:-1])


def test_predict_lags_within_the_units_of_the_fit(panel):
    fit = IVQR.from_formula("y ~ lag(x) + [d ~ z1]", panel).fit()
    for frame in (panel.reset_index(), panel.swaplevel()):
        found = fit.predict(data=frame)
        np.testing.assert_allclose(found, fit.fitted_values)
        assert found.index.isin(frame.index).all()
    with pytest.raises(DataError, match="within units"):
        fit.predict(data=panel.reset_index(drop=True))


def test_what_formulaic_marks_as_categorical_gets_dummies(data):
    def region(values):
        return formulaic.transforms.C(values, levels=[3, 2, 1, 0])

    found = control("region(g)", data, region=region)
    expected = control("C(g, levels=[3, 2, 1, 0])", data)
    np.testing.assert_array_equal(found, expected)

    data["g"] = np.arange(len(data)) % 40
    buckets = np.asarray(formulaic.transforms.hashed(data.g, levels=4))
    np.testing.assert_array_equal(control("hashed(g, levels=4)", data), np.eye(4)[buckets, 1:])


@pytest.mark.parametrize("nullable", [False, True])
def test_later_edits_to_an_array_do_not_reach_the_model(nullable):
    data = simulate(400, clusters=40)
    array = data.to_numpy(copy=True)
    frame = pd.DataFrame(array, columns=data.columns, copy=False)
    if nullable:
        present = np.zeros(len(data), dtype=bool)
        columns = [pd.arrays.FloatingArray(column, present) for column in array.T]
        frame = pd.DataFrame(dict(zip(data, columns, strict=True)), copy=False)
    models = [IVQR.from_formula(SIMPLE, frame), IVQR(frame.y, frame.x, frame.d, frame.z1)]
    before = [model.fit().cov for model in models]
    array %= 2
    assert frame.g.max() == 1
    for model, cov in zip(models, before, strict=True):
        pd.testing.assert_frame_equal(model.fit().cov, cov)
    fit = models[0].fit(cov_type="clustered", clusters="g")
    assert fit.cov_config["clusters"].max() == 39


@pytest.mark.parametrize(
    "term", ["I(df.x > 0)", "I(0 < 2 * df['x'])", "df.x.gt(0)", "np.where(column > 0, 1, 0)"]
)
def test_comparing_a_missing_outside_value_drops_the_observation(data, term):
    other = data.assign(x=data.x.mask(data.g == 0)).iloc[::-1]
    found = control(term, data, df=other, column=other.x.sort_index().to_numpy())
    np.testing.assert_array_equal(found.iloc[:, 0], data.x[data.g > 0] > 0)
    summary = control("I(x > df.x[df.x > 0].mean())", data, df=other)
    np.testing.assert_array_equal(summary.iloc[:, 0], data.x > other.x[other.x > 0].mean())


@pytest.mark.parametrize("dtype", ["int64", "float64", "bool", "Int64"])
def test_logic_and_sums_mix(data, dtype):
    a, b, c = 1 * (data.x > 0), 1 * (data.z2 > 0), data.g % 2
    frame = data.assign(a=a.astype(dtype), b=b.astype(dtype), c=c.astype(dtype))
    for term, expected in {
        "I(c + a + (a & b))": c + a + a * b,
        "I((a & b) + (a | c))": a * b + np.maximum(a, c),
        "I(~a - b)": 1 - a - b,
        "I((x > 0) + (z2 > 0))": a + b,
        "I(-(x > 0))": -a,
        "I((g & 2) + a)": (data.g & 2) + a,
    }.items():
        np.testing.assert_array_equal(control(term, frame).iloc[:, 0], expected, term)


def test_exp10_is_ten_to_the_power(data):
    np.testing.assert_allclose(control("exp10(g - 2)", data).iloc[:, 0], 10.0 ** (data.g - 2))


WEEKDAYS = pd.bdate_range("2019-12-23", periods=12)
MONTHS = pd.date_range("2019-08", periods=12, freq="MS")
CALENDARS = {
    "weekdays": WEEKDAYS,
    "weekdays as periods": WEEKDAYS.to_period("D"),
    "yyyymmdd": WEEKDAYS.strftime("%Y%m%d").astype(int),
    "yyyymm": MONTHS.strftime("%Y%m").astype(int),
    "yyyymm as floats": MONTHS.strftime("%Y%m").astype(float),
    "yyyyq": np.array([10 * year + q for year in (2018, 2019, 2020) for q in (1, 2, 3, 4)]),
    "Stata's days": np.arange(20191, 20203),
    "every third day": pd.date_range("2020-01-07", periods=12, freq="3D"),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_a_lag_follows_the_calendar(calendar):
    unit, step = np.divmod(np.arange(240), 12)
    frame = simulate(240).assign(id=unit, t=CALENDARS[calendar][step])
    fit = IVQR.from_formula("y ~ lag(x, unit=id, period=t) + [d ~ z1]", frame).fit()
    np.testing.assert_array_equal(fit.model.exog.ndarray[:, 1], frame.x[step < 11])
    new = frame[np.isin(step, [4, 5])]
    np.testing.assert_allclose(fit.predict(data=new), fit.fitted_values[step[step > 0] == 5])


def test_a_gap_in_the_calendar_is_reported():
    unit, step = np.divmod(np.arange(220), 11)
    frame = simulate(220).assign(id=unit, t=WEEKDAYS.drop("2019-12-25")[step])
    with pytest.warns(FormulaWarning, match="20 observations.*gaps.*2019-12-24.* and 2019-12-26"):
        assert len(control("lag(x, unit=id, period=t)", frame)) == 180
    advised = control("lag(x, unit=id, period=t.rank(method='dense'))", frame)
    np.testing.assert_array_equal(advised.iloc[:, 0], frame.x[step < 10])


def test_new_periods_must_fit_the_calendar_of_the_fit():
    for calendar, stranger in (("weekdays", pd.Timestamp("2020-01-11")), ("yyyymm", 202013)):
        frame = simulate(240).assign(id=np.arange(240) // 12, t=np.tile(CALENDARS[calendar], 20))
        fit = IVQR.from_formula("y ~ lag(x, unit=id, period=t) + [d ~ z1]", frame).fit()
        with pytest.raises(DataError, match="the fit"):
            fit.predict(data=frame.assign(t=frame.t.mask(frame.index == 0, stranger)))


@pytest.mark.filterwarnings("ignore::ivqrformula.DataWarning")
@pytest.mark.parametrize("tau", [0.05, 0.43])
def test_the_coding_of_groups_changes_no_warning_and_no_standard_error(tau):
    data = simulate(600).assign(g=np.arange(600) // 15, a=np.arange(600) // 75)
    data["b"] = data.g % 5

    def fitted(terms):
        return IVQR.from_formula(f"y ~ {terms} + [d ~ z1]", data).fit(tau)

    expected = fitted("C(g)")
    assert np.isnan(expected.std_errors.d) == (tau == 0.05)
    for terms in (
        "C(g, contr.helmert)",
        "C(g, contr.diff)",
        "C(a, contr.poly) * C(b, contr.sum)",
        "C(a) * C(b)",
    ):
        found = fitted(terms)
        assert [note.code for note in found.notes] == [note.code for note in expected.notes]
        np.testing.assert_allclose(found.params.d, expected.params.d, atol=1e-4)
        np.testing.assert_allclose(found.std_errors.d, expected.std_errors.d, rtol=1e-2)


@pytest.mark.filterwarnings("ignore::ivqrformula.DataWarning")
def test_the_base_category_is_a_group_like_any_other():
    """The median observation is in the group of 18, whichever group is left out."""
    data = simulate(200).assign(g=np.repeat(np.arange(14), [9] * 10 + [18, 30, 31, 31]))
    dummies = pd.get_dummies(data.g, prefix="g", dtype=float).assign(one=1.0)
    for base in (0, 10):
        from_formula = IVQR.from_formula(f"y ~ C(g, contr.treatment({base})) + [d ~ z1]", data)
        from_arrays = IVQR(data.y, dummies.drop(columns=f"g_{base}"), data.d, data.z1)
        for model in (from_formula, from_arrays):
            assert any("typical group has only 18" in note for note in model.fit().notes)


@pytest.mark.parametrize("contrasts", ["contr.treatment", "contr.helmert"])
def test_a_cell_with_one_observation_is_reported_under_any_contrasts(data, contrasts):
    data["b"] = np.where(data.g == 0, data.index > 0, data.x > 0)
    with pytest.warns(
        DataWarning, match=r"single observation \(1\): the category of observation 1\."
    ):
        control(f"C(g, {contrasts}) * C(b, {contrasts})", data)


EVENTS = "C(year, contr.treatment(base=2))"


@pytest.fixture
def events():
    frame = simulate_panel(40, 5).assign(
        treated=lambda f: f.firm % 2, offered=lambda f: f.firm % 4 == 1
    )
    return frame.assign(y=frame.y + frame.treated * frame.year)


@pytest.mark.parametrize("effects", ["| firm + year", "+ C(firm) + C(year)"])
def test_an_event_study_leaves_out_the_stated_base(events, effects):
    model = IVQR.from_formula(f"y ~ treated:{EVENTS} + [d ~ z1] {effects}", events)
    found = model.exog.pandas.filter(like="treated")
    assert list(found) == [f"treated:{EVENTS}[{year}]" for year in (0, 1, 3, 4)]
    expected = [events.treated * (events.year == year) for year in (0, 1, 3, 4)]
    np.testing.assert_array_equal(found.T, expected)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The panel is short.
        fit = model.fit()
    np.testing.assert_allclose(fit.predict(data=events), fit.fitted_values, atol=1e-9)


def test_an_instrumented_event_study_leaves_out_the_stated_base(events):
    formula = f"y ~ x + [treated:{EVENTS} ~ offered:{EVENTS}] | firm + year"
    model = IVQR.from_formula(formula, events)
    for names in (model.endog.cols, model.instruments.cols):
        assert [name[-2] for name in names] == ["0", "1", "3", "4"]


def test_a_base_that_has_no_effect_is_reported(events):
    for terms in (f"x:{EVENTS}", f"0 + {EVENTS}"):
        with pytest.warns(FormulaWarning, match="base category in .* has no effect"):
            IVQR.from_formula(f"y ~ {terms} + [d ~ z1]", events)
    assert control(f"{EVENTS} + x:{EVENTS}", events).shape[1] == 4 + 5


def test_labels_are_not_compared_with_numbers(data, tmp_path):
    labels = {"role": dict(enumerate(["clerk", "manager", "owner", "other"])), "g": {3: "top"}}
    data.assign(role=data.g).to_stata(tmp_path / "a.dta", value_labels=labels)
    frame = pd.read_stata(tmp_path / "a.dta").assign(k=data.g)
    for term in (
        "I(role == 1)",
        "I((1 != role) & (x > 0))",
        "role.isin([1, 2])",
        "I(role == code)",
    ):
        with pytest.raises(DataError, match=r"labels: 'clerk', 'manager'.*convert_categoricals"):
            control(term, frame, code=1)
    with pytest.raises(DataError, match="labels: 'top'"):
        control("I(g == 3)", frame)
    with pytest.raises(DataError, match="holds numbers"):
        control("I(k == '1')", frame)
    for term in ("I(role == 'manager')", "I(g == 1)", "I(k == 1)"):
        np.testing.assert_array_equal(control(term, frame).iloc[:, 0], data.g == 1)
