"""Each adapter's assumptions about a library's private names. A failure here names the adapter."""

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS
from numba.core import cpu, event

from ivqrformula.formula import formulaic_adapter
from ivqrformula.results import linearmodels_adapter
from ivqrformula.solver import compiling
from ivqrformula.widgets import altair_adapter


def test_linearmodels_adapter(data):
    for hook in ("_validate_inputs", "_f_statistic", "_post_estimation"):
        assert hasattr(IV2SLS, hook), f"linearmodels dropped {hook}: mend linearmodels_adapter.py"
    params = pd.Series([1.0], ["x"])
    fields = linearmodels_adapter.result_fields(params, "robust", {}, "QR", data.index)
    try:
        result = linearmodels_adapter.OLSResults(fields | {"cov": np.eye(1)}, None)
    except KeyError as error:
        raise AssertionError(
            f"OLSResults now needs {error}: mend linearmodels_adapter.py"
        ) from None
    assert result.std_errors.x == 1


def test_formulaic_adapter():
    adapter, advice = formulaic_adapter, "formulaic changed: mend formulaic_adapter.py"
    kinds = [token.kind for token in adapter.tokens("(a + f(b)) - 1")]
    assert kinds == ["context", "name", "operator", "python", "context", "operator", "value"], (
        advice
    )
    assert adapter.is_stateful(adapter.TRANSFORMS["center"]), advice
    state = {}
    for values, expected in (([0, 2], [-1, 1]), ([5], [4])):
        assert (
            list(adapter.run_code("center(x)", {**adapter.TRANSFORMS, "x": values}, state))
            == expected
        ), advice
    factor = adapter.categorical_factor(pd.Categorical(["A", "__b"]), None, True)
    names = adapter.encode(
        adapter.specify(adapter.read_terms("g", True), {"g": "G"}), {"G": factor}, 2
    )[1]
    assert names == [["Intercept"], ["G[T.__b]"]], advice


def test_numba_adapter():
    advice = "numba changed: mend compiling.py"
    for name in compiling._HELPER_OPTIONS:
        assert hasattr(cpu.CPUTargetOptions, name), f"{advice} ({name})"
    with event.install_recorder("numba:compile") as recorder:
        assert compiling.numba.njit(lambda: 1)() == 1
    assert hasattr(recorder.buffer[0][1].data["dispatcher"], "py_func"), advice


def test_altair_adapter():
    script = altair_adapter.load_js_src()
    assert script.count(altair_adapter.EMBED_CALL) == 1, "Altair changed: mend altair_adapter.py"
