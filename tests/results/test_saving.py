import errno
import json
import os
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import compare
from models import SAVINGS, SIMPLE, TWO, simulate, simulate_censored, simulate_panel

import ivqrformula
from ivqrformula import IVQR, DataError, OptionError, load

pytestmark = pytest.mark.filterwarnings("ignore::ivqrformula.DataWarning")
VERSION_1 = Path(__file__).parents[1] / "reference"
DRAWS = {"cov_type": "bootstrap", "reps": 25, "progress": False}


def censored():
    data = simulate_censored(1500, bound=0.0).assign(g=np.resize(list("abc"), 1500))
    data.loc[data.g == "c", "y"] = 0
    return IVQR.from_formula("y ~ x + g + [d ~ z]", data, censored=(0, None)).fit_process(
        [0.01, 0.8]
    )


PROCESSES = {
    "weak": lambda: IVQR.from_formula(SIMPLE, simulate(300, strength=0)).fit_process([0.3, 0.6]),
    "two-way bootstrap": lambda: IVQR.from_formula(
        f"{SIMPLE} | year", simulate_panel(30, 8, shocks=True)
    ).fit_process([0.02, 0.4, 0.6], method="smoothed", clusters=["a", "b"], **DRAWS),
    "two effects": lambda: IVQR.from_formula(TWO, simulate(300)).fit_process(
        0.5, method="smoothed"
    ),
    "censored": censored,
}


def drawn(ax):
    lines = [np.asarray(line.get_xydata()).tobytes() for line in ax.lines]
    shapes = [path.vertices.tobytes() for each in ax.collections for path in each.get_paths()]
    return lines, shapes, [text.get_text() for text in ax.get_legend().get_texts()]


def fit_outputs(fit):
    first = fit.first_stage
    frames = [fit.params, fit.cov, fit.conf_int(), fit.to_frame(), fit.lincom("d + 2 * x = 1")]
    frames += [
        fit.nlcom("exp(d) / x"),
        first.params,
        first.std_errors,
        first.diagnostics,
        first.means,
    ]
    texts = [fit.summary.as_latex(), str(first), fit.bandwidth, fit.df_resid, fit.cov_type]
    texts += [(note, note.code, note.is_doubt, note.brief) for note in fit.notes]
    if fit.std_errors.notna().any():
        texts += [fit.robust_conf_set(endog="d"), fit.wald_test(formula="d = 0, x = 0").stat]
        texts += [first.test(endog="d").stat, first.robust_test(endog="d").stat]
    if fit.bandwidth is None and fit.params.notna().any():
        texts += [drawn(fit.plot_profile(statistic=each)) for each in ("score", "objective")]
    return [frame.to_csv(float_format="%r") for frame in frames] + texts


def process_outputs(process):
    frames = [process.cov, process.to_frame(), process.robust_band(endog="d")]
    frames += [process.lincom("d", uniform=True), process.nlcom("d ** 2")]
    plots = [process.plot("d", uniform=True, robust=True)]
    plots += [process.plot_first_stage(endog="d", uniform=each) for each in (False, True)]
    table = ivqrformula.table({"a": process}, first_stage=True).as_html()
    return [
        *(each.to_csv(float_format="%r") for each in frames),
        *map(drawn, plots),
        table,
        str(process),
    ]


@pytest.mark.parametrize("name", PROCESSES)
def test_what_is_loaded_is_what_was_saved(name, tmp_path):
    process, path = PROCESSES[name](), tmp_path / "saved.json"
    process.save(path)
    loaded, text = load(path), path.read_text()
    json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))
    assert process_outputs(loaded) == process_outputs(process)
    for fit in process:
        fit.save(path)
        assert fit_outputs(load(path)) == fit_outputs(loaded[fit.tau]) == fit_outputs(fit)
    pickle.loads(pickle.dumps(loaded)).save(path)
    assert path.read_text() == text
    assert name != "weak" or np.isinf(loaded.robust_band()).any(axis=None)


def test_the_dummies_of_a_large_factor_keep_their_names(tmp_path):
    model = IVQR.from_formula("y ~ x + C(firm) + [d ~ z1]", simulate_panel(505, 3))
    (fit := model.fit(method="smoothed")).save(tmp_path / "fit.json")
    loaded, gap = load(tmp_path / "fit.json"), "C(firm)[T.7] - C(firm)[T.9]"
    assert loaded.cov.equals(fit.cov)
    assert loaded.lincom(gap).equals(fit.lincom(gap))
    assert (
        tmp_path / "fit.json"
    ).stat().st_size < 200_000  # The fit and its 2SLS, with no matrix of dummies.


def test_a_file_is_small_and_holds_no_observations(savings, tmp_path):
    IVQR.from_formula(SAVINGS, savings).fit_process([0.25, 0.5]).save(tmp_path / "a.json")
    assert (tmp_path / "a.json").stat().st_size < 50_000

    def longest(node):
        children = (
            node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
        )
        return max([len(children), *map(longest, children)])

    assert longest(json.loads((tmp_path / "a.json").read_text())) < 300


def test_version_1_opens():
    """These two files were written by the first release that could save. Never write them again."""
    process = load(VERSION_1 / "process_version_1.json")
    expected = pd.read_csv(VERSION_1 / "process_version_1.csv", index_col=[0, 1, 2]).fillna(
        {"notes": ""}
    )
    pd.testing.assert_frame_equal(
        process.to_frame(), expected, check_dtype=False, check_index_type=False
    )
    assert process.cov.shape == (6, 6)
    assert process.plot(uniform=True, robust=True).lines
    assert "Weak-IV 95% CI" in str(
        ivqrformula.table([process, load(VERSION_1 / "fit_version_1.json")])
    )


@pytest.fixture(scope="module")
def saved():
    return load(VERSION_1 / "process_version_1.json")


@pytest.mark.parametrize(
    "ask",
    [
        lambda each: each[0.6].resids,
        lambda each: each[0.6].predict(),
        lambda each: each[0.6].robust_test(0),
        lambda each: each[0.6].robust_conf_set(0.9),
        lambda each: each[0.6].j_stat,
        lambda each: each[0.6].fit_first_stage("kernel"),
        lambda each: each[0.6].first_stage.weights,
        lambda each: each.test("constant"),
        lambda each: each.conf_band(param="d + x"),
        lambda each: each.plot_first_stage(density="kernel"),
    ],
)
def test_what_needs_the_data_says_so(saved, ask):
    with pytest.raises(OptionError, match="needs the data"):
        ask(saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: "tau,estimate", "not a result"),
        (lambda text: "[1, 2]", "not a result"),
        (lambda text: text.replace('"version":1', '"version":3'), "Upgrade ivqrformula"),
        (lambda text: text.replace('"params":[', '"params":[0,', 1), "is damaged"),
        (lambda text: text.replace('"spread"', '"other"'), "is damaged"),
    ],
)
def test_a_bad_file_gets_a_clear_error(tmp_path, change, message):
    (tmp_path / "a").write_text(change((VERSION_1 / "process_version_1.json").read_text()))
    with pytest.raises(DataError, match=message):
        load(tmp_path / "a")


def test_a_failed_write_leaves_the_old_file(saved, tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    (path := tmp_path / "a.json").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        saved.save(path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_tilde_is_the_home_folder(saved, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    saved.save("~/a.json")
    assert (tmp_path / "a.json").is_file()
    assert load(Path("~/a.json")).params.equals(saved.params)


def test_a_write_protected_file_is_not_replaced(saved, tmp_path):
    path = tmp_path / "a.json"
    path.write_text("old")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=r"a\.json' is write-protected"):
        saved.save(path)
    assert path.read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="It reads POSIX permissions.")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_draft_is_as_private_as_the_file_that_it_replaces(saved, tmp_path, monkeypatch, mode):
    path, drafts = tmp_path / "a.json", []
    path.write_text("old")
    path.chmod(mode)
    monkeypatch.setattr("os.fsync", lambda number: drafts.append(os.fstat(number).st_mode & 0o777))
    saved.save(path)
    assert drafts == [0o600]
    assert path.stat().st_mode & 0o777 == mode


def test_an_error_names_the_users_file_and_not_the_draft(saved, tmp_path, monkeypatch):
    def refuse(draft, file):
        raise PermissionError(errno.EACCES, "Permission denied", str(draft), None, str(file))

    with pytest.raises(OSError, match="is not a file"):
        saved.save(tmp_path)
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(PermissionError, match=r"a\.json") as caught:
        saved.save(tmp_path / "a.json")
    assert ".tmp" not in str(caught.value)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("formula", [SIMPLE, "y ~ x"])
def test_linearmodels_compares_a_loaded_fit_as_it_does_the_original(formula, tmp_path):
    fit = IVQR.from_formula(formula, simulate(200)).fit()
    fit.save(tmp_path / "a.json")
    loaded = load(tmp_path / "a.json")
    assert str(compare({"IVQR": loaded}).summary) == str(compare({"IVQR": fit}).summary)
    with pytest.raises(AttributeError, match=r"model\.dependent\.pandas needs the data"):
        _ = loaded.model.dependent.pandas


def test_loading_many_dummies_takes_memory_in_proportion(tmp_path):
    model = IVQR.from_formula("y ~ x + C(firm) + [d ~ z1]", simulate_panel(2000, 3))
    model.fit(method="smoothed").save(path := tmp_path / "fit.json")
    tracemalloc.start()
    loaded = load(path)
    assert str(loaded) and loaded.conf_int().shape == (2002, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000**2 / 3  # A third of one covariance matrix.
