"""The explorer's background thread, and its life inside a notebook."""

from __future__ import annotations

import atexit
import threading
import time
import weakref
from collections.abc import Callable
from typing import NamedTuple

from IPython import get_ipython

from ..errors import WARNINGS_ARE_SHOWN_AS_NOTES
from ..parallel import Cancelled, checkpoint, limited
from .view import Job

_PATIENCE = 0.05  # Seconds. A job that is nearly done is not worth throwing away.
_WORKERS: weakref.WeakSet[Worker] = weakref.WeakSet()


class Worker:
    """Runs `wanted()` until it gives nothing, calling `done(job, error)` after each.

    A long job gives way when an urgent one turns up.
    """

    def __init__(
        self, wanted: Callable[[], Job | None], done: Callable[[Job, Exception | None], None]
    ) -> None:
        self._wanted = wanted
        self._done = done
        self._lock = threading.RLock()
        self._thread: threading.Thread | None = None
        self._idle, self._is_paused = threading.Event(), False
        self._urgent: Job | None = None
        self._idle.set()
        _WORKERS.add(self)

    def wake(self) -> None:
        """Something else may be wanted now."""
        if threading.current_thread() is self._thread:  # Its own work must not end a pause.
            return
        with self._lock:
            job, self._is_paused = self._wanted(), False
            self._urgent = job if job and job.is_urgent else None
            if job and self._thread is None:
                self._idle.clear()
                self._thread = threading.Thread(
                    target=self._work, name="ivqr-explorer", daemon=True
                )
                self._thread.start()

    def pause(self) -> None:
        """Stop at the solver's next checkpoint, until the next `wake`."""
        self._is_paused = True

    def wait(self, timeout: float | None = None) -> None:
        if threading.current_thread() is not self._thread:
            self._idle.wait(timeout)

    def _work(self) -> None:
        WARNINGS_ARE_SHOWN_AS_NOTES.set(True)
        try:
            while job := self._next():
                self._run(job)
        except BaseException:  # A fault in drawing must not leave wait() hanging.
            self._is_paused = True
            self._next()
            raise

    def _run(self, job: Job) -> None:
        error = None
        try:
            with limited(cancelled=self._gives_way(job)):
                _rest(job.delay)
                job.run()
        except Cancelled:
            return
        except Exception as raised:  # Nobody would see it raised in this thread.
            error = raised
        self._done(job, error)

    def _next(self) -> Job | None:
        with self._lock:
            job, self._urgent = None if self._is_paused else self._wanted(), None
            if job is None:
                self._thread = None
                self._idle.set()
            return job

    def _gives_way(self, job: Job) -> Callable[[], bool]:
        deadline = time.monotonic() + _PATIENCE

        def gives_way() -> bool:
            urgent = self._urgent
            is_overtaken = urgent is not None and urgent.key != job.key
            return self._is_paused or (is_overtaken and time.monotonic() > deadline)

        return gives_way


def _rest(seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(0.005)
        checkpoint()


@atexit.register
def _stop_all() -> None:
    """A thread that Python kills inside compiled code would abort the process."""
    for worker in list(_WORKERS):
        worker.pause()
    for worker in list(_WORKERS):
        worker.wait(60)


# --------------------------------------------------------------------------------------------------
# What the explorer asks of the Jupyter kernel, if there is one.


class Execution(NamedTuple):
    """One run of one cell."""

    cell: str
    message: str
    is_watched: bool  # False under nbconvert and the like, where nobody waits for later output.


_STARTED: weakref.WeakKeyDictionary[Worker, Execution] = weakref.WeakKeyDictionary()


def current_execution() -> Execution | None:
    kernel = getattr(get_ipython(), "kernel", None)
    request = kernel.get_parent() if hasattr(kernel, "get_parent") else {}  # type: ignore[union-attr]
    if "code" not in (content := request.get("content", {})):
        return None
    cell = request.get("metadata", {}).get("cellId") or content["code"]
    return Execution(cell, request["header"]["msg_id"], bool(content.get("allow_stdin")))


def pause_replaced(worker: Worker) -> None:
    """Running a cell again takes its explorers off the page. They resume if they are used."""
    if now := current_execution():
        for old, then in list(_STARTED.items()):
            if then.cell == now.cell and then != now:
                old.pause()
        _STARTED[worker] = now
