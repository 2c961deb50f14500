"""A bar that appears only when work turns out to be long."""

from __future__ import annotations

import math
import sys
import threading
import time
from typing import Any

_QUIET_SECONDS = 2
_REFRESH_SECONDS = 0.5


class Progress:
    """It counts `total` tasks, or with None shows the time so far. With no `label` it is silent."""

    _compiled_at = -math.inf  # Compiling says so itself, and is no sign that the work is long.

    def __init__(self, label: str | None, total: int | None) -> None:
        self._label, self._total = label, total
        self._count = 0
        self._start = self._shown_at = time.monotonic()
        self._bar: Any = None
        self._lock = threading.Lock()

    @classmethod
    def set_compiling(cls, is_compiling: bool) -> None:
        cls._compiled_at = math.inf if is_compiling else time.monotonic()

    def advance(self) -> None:
        """A task is done."""
        with self._lock:
            self._count += 1
        self.refresh()

    def refresh(self) -> None:
        now = time.monotonic()
        is_long = now - max(self._start, self._compiled_at) >= _QUIET_SECONDS
        if not (is_long and self._label and sys.stderr):
            return
        with self._lock:
            if self._bar is None:
                self._bar = self._new_bar()
            elif now - self._shown_at > _REFRESH_SECONDS:
                self._bar.n, self._shown_at = self._count, now
                self._bar.refresh()

    def close(self) -> None:
        with self._lock:
            self._label = None
            if self._bar is not None:
                self._bar.close()

    def _new_bar(self) -> Any:
        from tqdm.auto import tqdm  # In a notebook this is a widget.

        unwatched = type("Bar", (tqdm,), {"monitor_interval": 0})  # Or it starts a thread.
        look = None if self._total else "{desc}: {elapsed}"
        return unwatched(
            desc=self._label, total=self._total, initial=self._count, leave=False, bar_format=look
        )
