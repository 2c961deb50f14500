"""Frames as they come from Stata, Excel and CSV files give the clean result, or a warning."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from models import SIMPLE, simulate, simulate_panel

from ivqrformula import IVQR, CollinearityWarning, DataError, DataWarning

FORMULA = "y ~ age + I(age**2) + flag + C(g) + [d ~ z1 + z2]"


@pytest.fixture(scope="module")
def clean():
    data = (simulate(400) * 64).round() / 64  # Exact in float32.
    return data.assign(age=(40 + 8 * data.x).round(), flag=1.0 * (data.g % 3 == 0), g=data.g % 4)


def numbers(frame, formula=FORMULA, **options):
    fit = IVQR.from_formula(formula, frame, **options).fit(0.4)
    return np.r_[fit.params, fit.std_errors, fit.first_stage.params.to_numpy().ravel()]


def with_empty_rows(frame):
    return frame.reindex(np.arange(0, len(frame), 0.5))


VARIANTS = {
    "nullable": lambda f: with_empty_rows(f).convert_dtypes(),
    "arrow": lambda f: with_empty_rows(f).convert_dtypes(dtype_backend="pyarrow"),
    "boolean": lambda f: f.astype({"flag": bool}),
    "nullable boolean": lambda f: with_empty_rows(f).astype({"flag": "boolean"}),
    "categorical": lambda f: f.astype({"g": "category"}),
    "unused levels": lambda f: f.assign(g=pd.Categorical(f.g, [-1, 0, 1, 2, 3, 9])),
    "emptied level": lambda f: pd.concat([f, f.head(3).assign(g=-1, y=np.nan)]).astype(
        {"g": "category"}
    ),
    "text levels": lambda f: f.assign(g=f.g.astype(int).map("abcd".__getitem__).astype("string")),
    "blank text": lambda f: pd.concat(
        [f.assign(g=f.g.astype(int).map("abcd".__getitem__)), f.head(3).assign(g=" ")]
    ),
    "float32": lambda f: f.astype("float32"),
    "int8": lambda f: f.astype({"age": "int8", "g": "uint8", "flag": "int8"}),
    "objects": lambda f: with_empty_rows(f).astype(object).where(lambda o: o.notna(), None),
    "decimals": lambda f: f.assign(y=f.y.map(Decimal)),
    "sparse": lambda f: f.astype({"flag": "Sparse[float]"}),
    "polars": lambda f: pl.from_pandas(with_empty_rows(f)),
    "arrow table": lambda f: pa.Table.from_pandas(with_empty_rows(f)),
    "polars lazy": lambda f: pl.from_pandas(f).with_columns(pl.col("flag") > 0).lazy(),
    "dict": lambda f: {name: f[name].to_numpy() for name in f},
    "repeated index": lambda f: with_empty_rows(f).set_axis([7] * 800),
    "unsorted index": lambda f: f.set_axis(f.index[::-1]),
    "multi-level index": lambda f: with_empty_rows(f).set_index(["g", "age"], drop=False),
    "missing and repeated elsewhere": lambda f: f.assign(a=np.nan, b="1,5").rename(
        columns={"b": "a"}
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_same_result_as_the_clean_frame(clean, variant):
    frame = VARIANTS[variant](clean)
    before = frame.copy(deep=True) if isinstance(frame, pd.DataFrame) else None
    np.testing.assert_allclose(numbers(frame), numbers(clean), rtol=1e-9)
    if before is not None:
        pd.testing.assert_frame_equal(frame, before)


def test_a_stata_file(clean, tmp_path):
    labelled = clean.astype({"age": "int8", "y": "float32", "g": "int8"})
    labels = {"g": dict(enumerate(["west", "south", "north", "east"]))}
    labelled.to_stata(tmp_path / "data.dta", value_labels=labels, write_index=False)
    np.testing.assert_allclose(numbers(pd.read_stata(tmp_path / "data.dta")), numbers(clean))


def test_logic_on_boolean_columns(clean):
    frame = clean.assign(a=clean.flag > 0, b=clean.x > 0)
    model = IVQR.from_formula("y ~ I(~a & b) + I(a + b) + [d ~ z1]", frame)
    expected = np.column_stack([~frame.a & frame.b, 1 * frame.a + frame.b])
    np.testing.assert_array_equal(model.exog.ndarray[:, 1:], expected)


def test_very_different_scales(clean):
    formula = "y ~ x + age + [d ~ z1 + z2]"
    rescaled = clean.assign(x=clean.x * 1e-8, age=clean.age * 1e9, z1=clean.z1 * 1e9)
    base = IVQR.from_formula(formula, clean)
    scaled = IVQR.from_formula(formula, rescaled)

    def pvalues(model):
        return model.compare([0.4]).to_frame().xs("pvalue", axis=1, level=1)

    np.testing.assert_allclose(pvalues(base), pvalues(scaled), rtol=1e-6)

    base_fit = base.fit(0.4)
    scaled_fit = scaled.fit(0.4)
    np.testing.assert_allclose(base_fit.params, scaled_fit.params * [1, 1e-8, 1e9, 1], rtol=1e-8)

    base_stage = base_fit.first_stage.individual["d"]
    scaled_stage = scaled_fit.first_stage.individual["d"]
    np.testing.assert_allclose(base_stage.tstats, scaled_stage.tstats, rtol=1e-6)


@pytest.mark.parametrize("method", ["inverse", "smoothed"])
def test_a_calendar_year_and_its_square(clean, method):
    formula = "y ~ t + I(t**2) + [d ~ z1 + z2]"
    near = IVQR.from_formula(formula, clean.assign(t=clean.g)).fit(0.4037, method=method)
    far = IVQR.from_formula(formula, clean.assign(t=clean.g + 2017)).fit(0.4037, method=method)
    np.testing.assert_allclose(far.params[2:], near.params[2:], rtol=1e-6)
    np.testing.assert_allclose(far.std_errors[2:], near.std_errors[2:], rtol=1e-6)
    np.testing.assert_allclose(far.fitted_values, near.fitted_values, atol=1e-6)


def test_weights_and_clusters_follow_the_estimation_sample():
    data = simulate(400, clusters=40).assign(w=lambda frame: 1 + frame.g % 3)
    data.loc[:9, "x"] = np.nan
    kept, shuffled = data[10:], data.sample(frac=1, random_state=0)

    def std_errors(frame, weights, clusters):
        model = IVQR.from_formula(SIMPLE, frame, weights=weights)
        return model.fit(cov_type="clustered", clusters=clusters).std_errors

    expected = std_errors(kept, "w", "g")
    for weights, clusters in [
        ("w", "g"),
        (data.w.to_numpy(), kept.g.to_numpy()),
        (data.w, kept.g),
        (list(data.w), [f"firm {g}" for g in data.g]),
        (shuffled.w, shuffled.g),
        (data[["w"]], data.g + 2**60),
    ]:
        np.testing.assert_allclose(std_errors(data, weights, clusters), expected)


def test_collinear_columns_are_dropped_with_a_warning(clean):
    frame = pd.concat([clean, pd.get_dummies(clean.g.astype(int), prefix="g")], axis=1)
    frame["twice"] = 2 * frame.z1
    with pytest.warns(CollinearityWarning, match="g_3, twice") as caught:
        found = numbers(frame, "y ~ g_0 + g_1 + g_2 + g_3 + [d ~ z1 + twice]")
    expected = numbers(frame, "y ~ g_0 + g_1 + g_2 + [d ~ z1]")
    np.testing.assert_allclose(found, expected)
    assert caught[0].filename == __file__


def test_fixed_effects_nested_in_instrument_dummies(clean):
    frame = clean.assign(cell=2 * clean.g + (clean.z1 > 0))
    with pytest.warns(CollinearityWarning, match=r"C\(cell\)\[T.7\]"):
        model = IVQR.from_formula("y ~ C(g) + [d ~ C(cell)]", frame)
    same = IVQR.from_formula("y ~ C(g) + [d ~ C(g):I(z1 > 0)]", frame)
    assert model.fit(0.405).params.d == pytest.approx(same.fit(0.405).params.d)


def test_a_count_of_one_observation_is_singular():
    data = simulate_panel(20, 4)
    data.loc[data.index[0], "firm"] = 99
    with pytest.warns(DataWarning):  # The panel is short.
        fit = IVQR.from_formula(f"{SIMPLE} | firm", data).fit()
    assert fit.notes[0].startswith("Dropped 1 singleton observation.")


@pytest.mark.parametrize("level", [-1, 9])
def test_a_category_with_one_observation(clean, level):
    frame = clean.assign(g=np.r_[level, clean.g[1:]])
    with pytest.warns(DataWarning, match=rf"single observation \(1\): C\(g\)\[T.{level}\]"):
        model = IVQR.from_formula(FORMULA, frame)
    assert np.isfinite(model.fit().std_errors).all()


def test_an_undefined_transform_warns(clean):
    negative = (clean.x < 0).sum()
    with pytest.warns(DataWarning, match=rf"Dropped {negative} observations .*log\(x\)"):
        IVQR.from_formula("y ~ log(x) + [d ~ z1]", clean[clean.x != 0])


@pytest.mark.parametrize(
    ("floor", "options", "message"),
    [
        (1, {"tau": 0.25}, r"looks censored: \d+ observations are at its lowest value, 1,"),
        (None, {"tau": 0.01}, "about 4 observations"),
        (None, {"cov_type": "clustered", "clusters": "g"}, "only 4 clusters"),
    ],
)
def test_fits_warn_at_the_users_line(clean, floor, options, message):
    model = IVQR.from_formula(SIMPLE, clean.assign(y=clean.y.clip(lower=floor)))
    with pytest.warns(DataWarning, match=message) as caught:
        fit = model.fit(**options)
    assert caught[0].filename == __file__
    assert str(caught[0].message) in fit.notes


@pytest.mark.parametrize("code", [-2147483648, 32767, -999, 9998, -99])
def test_a_missing_value_code_is_reported(data, code):
    data.loc[:4, "x"] = code
    with pytest.warns(DataWarning, match=f"'x' is {code} in 5 of the observations"):
        IVQR.from_formula("y ~ np.abs(x) + [d ~ z1]", data)
    with pytest.warns(DataWarning, match=f"'x' is {code} in 5 of the observations"):
        IVQR(data.y, data.x, data.d, data.z1)


def test_a_top_code_or_a_category_is_no_missing_value_code(data):
    data = data.assign(age=(60 + 20 * data.x).clip(0, 99), g=data.g.replace(3, 999))
    assert not IVQR.from_formula("y ~ age + C(g) + [d ~ z1]", data).fit().notes


WITHOUT_INDEX = {
    "polars": pl.Series,
    "polars frame": lambda values: pl.DataFrame({"v": values}),
    "arrow": pa.array,
    "chunked arrow": lambda values: pa.chunked_array([values]),
    "arrow table": lambda values: pa.table({"v": values}),
}


@pytest.mark.parametrize("container", WITHOUT_INDEX)
def test_a_column_without_an_index_is_read_by_position(container):
    data = simulate(400, clusters=40).sort_values("x")
    data = data.assign(w=1.0 + data.g % 3, floor=-1 - data.g / 40)
    data["y"] = np.maximum(data.y, data.floor)

    def given(name):
        return WITHOUT_INDEX[container](data[name].to_numpy())

    expected = IVQR.from_formula(SIMPLE, data, weights="w", censored=("floor", None))
    expected = expected.fit(0.7, cov_type="clustered", clusters="g")
    found = IVQR.from_formula(SIMPLE, data, weights=given("w"), censored=(given("floor"), None))
    found = found.fit(0.7, cov_type="clustered", clusters=given("g"))
    pd.testing.assert_frame_equal(found.cov, expected.cov)

    found_stage = found.fit_first_stage(given("w"))
    expected_stage = expected.fit_first_stage(data.w)
    pd.testing.assert_frame_equal(found_stage.params, expected_stage.params)

    from_arrays = IVQR(data.y, given("x"), data.d, data.z1, weights=given("w"))
    np.testing.assert_array_equal(from_arrays.exog.ndarray[:, 0], data.x)
    np.testing.assert_allclose(from_arrays.weights.ndarray[:, 0], data.w / data.w.mean())


def test_a_series_is_not_matched_to_data_without_an_index(data):
    data = data.sort_values("x")
    weights = 1.0 + data.g
    for frame in (pl.from_pandas(data), {name: data[name].to_numpy() for name in data}):
        with pytest.raises(DataError, match=r"the data have none.*to_numpy"):
            IVQR.from_formula(SIMPLE, frame, weights=weights)
    with pytest.raises(DataError, match="the data have none"):
        IVQR(data.y.to_numpy(), data.x.to_numpy(), weights=weights)


def test_masked_weights_are_missing(data):
    weights = np.ma.masked_equal(1.0 + data.g.to_numpy(), 4)
    assert IVQR.from_formula(SIMPLE, data, weights=weights).fit().nobs == 300


@pytest.mark.parametrize("levels", [[3, 1, 2, 0], ["low", "mid", "high", "top"]])
def test_an_ordered_arrow_category_keeps_its_order(data, levels):
    data["k"] = pd.Categorical.from_codes(data.g, levels, ordered=True)
    table = pa.Table.from_pandas(data)
    for frame in (table, table.to_batches()[0], table.to_pandas(types_mapper=pd.ArrowDtype)):
        model = IVQR.from_formula("y ~ C(k)", frame)
        assert model.exog.cols[1:] == [f"C(k)[T.{level}]" for level in levels[1:]]


def test_arrow_string_views_are_text(data):
    text = pa.array([None, *np.array(list("abcd"))[data.g[1:]]], pa.string_view())
    in_pandas = data.assign(k=pd.arrays.ArrowExtensionArray(text))
    in_arrow = pa.Table.from_pandas(data).append_column("k", text)
    for frame in (in_pandas, in_arrow):
        exog = IVQR.from_formula("y ~ k", frame).exog.pandas
        np.testing.assert_array_equal(exog["k[T.c]"], data.g[1:] == 2)


def test_a_label_stored_as_a_number_and_as_text_is_refused():
    data = simulate(400, clusters=40).assign(t=np.arange(400) // 40)
    mixed = pd.concat([data[:200], data[200:].astype({"g": str})])
    message = "both as a number and as text, such as '0'"
    for terms in (
        "C(g) + [d ~ z1]",
        "I(g == 1)",
        "[d ~ z1] | g",
        "lag(x, unit=g, period=t) + [d ~ z1]",
    ):
        with pytest.raises(DataError, match=message):
            IVQR.from_formula(f"y ~ {terms}", mixed)
    with pytest.raises(DataError, match=message):
        IVQR.from_formula(SIMPLE, mixed).fit(cov_type="clustered", clusters="g")
    assert IVQR.from_formula("y ~ C(g.astype(str))", mixed).exog.shape[1] == 40
    with_one_name = data.assign(g=data.g.astype(object).mask(data.g == 0, "other"))
    assert IVQR.from_formula("y ~ C(g)", with_one_name).exog.shape[1] == 40


def split_panel(frame, periods, formula=SIMPLE):
    model = IVQR.from_formula(f"{formula} | firm", frame)
    fit = model.fit(0.4, method="smoothed", bias_correction="split-panel", periods=periods)
    return np.r_[fit.params.d, fit.std_errors.d]


def test_periods_are_split_in_the_order_of_time():
    data = simulate_panel(20, 12).sort_values("x")
    months = pd.date_range("2019-05", periods=12, freq="MS")
    names, dates = months.month_name(), months[data.year]
    expected = split_panel(data, "year")
    for periods in [
        [f"wave{year + 1}" for year in data.year],
        pd.Categorical([f"wave{year + 1}" for year in data.year]),
        [str(year - 6) for year in data.year],
        [f"{date.year}m{date.month}" for date in dates],
        dates.strftime("%Y-%m-%d"),
        dates.date,
        pd.Categorical(names[data.year], names, ordered=True),
        pl.Series(list(names[data.year]), dtype=pl.Enum(list(names))),
        pl.Series(data.year.to_numpy()),
    ]:
        np.testing.assert_allclose(split_panel(data, periods), expected)
    for periods in [
        names[data.year],
        pd.Categorical(names[data.year]),
        dates.strftime("%d/%m/%Y"),
        dates.strftime("%m.%Y"),
        dates.strftime("%m%Y"),
        [f"{(95 + year) % 100:02}" for year in data.year],
        [f"FY{(95 + year) % 100:02}" for year in data.year],
    ]:
        with pytest.raises(DataError, match="order in time is not certain"):
            split_panel(data, periods)


def test_an_odd_number_of_periods_is_split_alike_however_the_panel_is_written():
    data = simulate_panel(30, 9)
    expected = split_panel(data, "year")
    renamed = data.assign(firm=np.random.default_rng(0).permutation(30)[data.firm])
    for frame in (renamed, data.astype({"firm": str}), data.sample(frac=1, random_state=0)):
        np.testing.assert_allclose(split_panel(frame, "year"), expected, rtol=1e-6)
    recoded = data.assign(y=10 * data.y + data.x, x=5 - data.x)
    np.testing.assert_allclose(split_panel(recoded, "year"), 10 * expected, rtol=1e-6)


def test_small_negative_codes_are_reported(data):
    income = (3000 * np.exp(data.x)).round().mask(data.g == 0, 0)
    schooling = (12 + 4 * data.x).round().clip(0, 20)
    for values, codes in [
        (income, [-9, -8, -1]),
        (income, [-99]),
        (schooling, [-9]),
        (data.g % 2, [-8]),
    ]:
        coded = values.mask(data.index % 10 == 1, np.resize(codes, 400))
        message = f"is {' or '.join(map(str, codes))} in 40 of the observations"
        with pytest.warns(DataWarning, match=message):
            IVQR.from_formula("y ~ v + [d ~ z1]", data.assign(v=coded))


def test_small_negative_values_are_no_codes(data):
    for values in [
        np.resize(np.arange(-9, 3), 400),
        np.resize([-4, -3, -2, *range(20)], 400),
        np.resize([-5, 0, 5, 10], 400),
        np.resize([-1, 0, 1], 400),
        np.resize([*range(-3, 22), *[-1] * 10], 400),  # Event time, with the untreated at -1.
        (2 * data.x).round(),
    ]:
        assert not IVQR.from_formula("y ~ v + [d ~ z1]", data.assign(v=values)).fit().notes


def test_amounts_do_not_become_dummies_in_silence(data):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.g, "D")
    for values, message in [
        (days.dt.date, "holds dates"),
        (days.dt.to_period("D"), "holds dates"),
        (days.dt.strftime("%Y-%m-%d"), "holds dates"),
        (days.dt.strftime("%d/%m/%Y"), "holds dates"),
        (pd.Categorical(8.0 + data.g, ordered=True), "convert_categoricals=False"),
    ]:
        frame = data.assign(v=values)
        with pytest.warns(DataWarning, match=message):
            IVQR.from_formula("y ~ v + [d ~ z1]", frame)
        with pytest.warns(DataWarning, match=message):
            IVQR(frame.y, frame[["v"]], frame.d, frame.z1)
        assert not IVQR.from_formula("y ~ C(v) + [d ~ z1]", frame).fit().notes


def test_a_lag_that_always_falls_in_a_gap_blames_the_periods():
    data = simulate_panel(20, 4)
    data["day"] = np.array([17532, 17898, 18263, 18628])[data.year]  # New Year's Days in Stata.
    with pytest.raises(DataError, match="periods have gaps"):
        IVQR.from_formula("y ~ lag(x, unit=firm, period=day) + [d ~ z1]", data)
