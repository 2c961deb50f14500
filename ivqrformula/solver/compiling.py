"""Compile with numba once, keep the result on disk, and tell the user about the wait.

Everything that rests on numba's private options and events is here.
"""

from __future__ import annotations

import math
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event

from ..parallel import Progress

# Reordering lets sums vectorise. The flags that assume away NaN and infinity stay off.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
}
_HELPER_OPTIONS: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "_nrt": False}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    try:
        # The name is the cache's. numba unpickles a cache before it asks whether it is stale, and
        # one left by another release can name classes that are gone.
        source = Path(function.__code__.co_filename).read_bytes()
        function.__qualname__ += f"_{zlib.crc32(source):x}"
        return numba.njit(cache=True, **_OPTIONS)(function)
    except (OSError, RuntimeError):  # Neither the install nor the user's cache folder is writable.
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls, and that allocates nothing."""
    return numba.njit(**_HELPER_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper so hot that the cost of calling it would show."""
    return numba.njit(forceinline=True, **_HELPER_OPTIONS)(function)


def writable(array: np.ndarray, dtype: type = float) -> np.ndarray:
    """The one array type the solver is compiled for; read-only input would compile it again."""
    if array.flags.carray and array.dtype == dtype:
        return np.asarray(array)
    return np.array(array, dtype=dtype, order="C")


def aligned(*shape: int) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    buffer = np.empty(math.prod(shape) + 7)
    start = -buffer.ctypes.data // 8 % 8
    return buffer[start : start + len(buffer) - 7].reshape(shape)


class _Announcer(event.Listener):
    announced = False
    depth = 0  # One compilation starts others.

    def on_start(self, started: Any) -> None:
        self.depth += 1
        Progress.set_compiling(True)
        # Other people's compilations come through here too, and some have no function or module.
        function = getattr(started.data.get("dispatcher"), "py_func", None)
        ours = str(getattr(function, "__module__", "")).startswith(f"{__package__}.")
        if ours and sys.stderr and not self.announced:
            self.announced = True
            print("ivqrformula: compiling the solver for its first use...", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        self.depth -= 1
        Progress.set_compiling(self.depth > 0)


event.register("numba:compile", _Announcer())
