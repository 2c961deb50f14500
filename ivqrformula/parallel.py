"""Spread work over two threads within a fit, or over joblib's workers across fits."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_this_thread = threading.local()
_QUIET_SECONDS = 2  # Work that ends sooner shows no progress bar.


class Cancelled(BaseException):
    """Raised inside work that nobody wants any more. Like an interrupt, no handler swallows it."""


@contextlib.contextmanager
def limited(
    single_threaded: bool = False, cancelled: Callable[[], bool] | None = None
) -> Iterator[None]:
    """In this block, start no threads if `single_threaded`, and stop once `cancelled()`."""
    before = _limits()
    _this_thread.limits = (
        before[0] or single_threaded,
        (*before[1], cancelled) if cancelled else before[1],
    )
    try:
        yield
    finally:
        _this_thread.limits = before


def checkpoint() -> None:
    """A place where long work may be stopped."""
    if any(cancelled() for cancelled in _limits()[1]):
        raise Cancelled


def in_threads(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    done: Callable[[], None] = lambda: None,
) -> list[Result]:
    """`function` of each task, here and on one more thread. If either fails, both stop."""
    queue = _Queue(function, tasks, done)
    if len(tasks) < 2 or not _has_spare_core():
        queue.work()
    else:
        queue.work_with_helper()
    return [queue.results[at] for at in range(len(tasks))]


def in_threads_with_bar(
    function: Callable[[Task], Result], tasks: Sequence[Task], progress: str | None
) -> list[Result]:
    """`progress` labels a bar that appears once the work has taken a while."""
    with contextlib.closing(_Progress(progress, len(tasks))) as bar:
        return in_threads(function, tasks, bar.advance)


def in_jobs(
    function: Callable[..., Result],
    tasks: Iterable[tuple[Any, ...]],
    n_jobs: int | None,
    progress: str | None,
) -> list[Result]:
    """`function(*task)` for each task, in order: on joblib's workers if asked, else on threads.

    `progress` labels a bar that appears once the work has taken a while.
    """
    tasks = list(tasks)
    with contextlib.closing(_Progress(progress, len(tasks))) as bar:
        if len(tasks) == 1 or (n_jobs or _configured_jobs()) in (None, 1):
            with limited(single_threaded=n_jobs == 1):
                return in_threads(lambda task: function(*task), tasks, bar.advance)
        import joblib

        streams = joblib.parallel.get_active_backend()[0].supports_return_generator
        workers = joblib.Parallel(n_jobs, return_as="generator" if streams else "list")
        results = []
        for result in workers(joblib.delayed(_single_threaded)(function, *task) for task in tasks):
            results.append(result)
            bar.advance()
        return results


class _Queue(Generic[Task, Result]):
    """Tasks that threads take in turn."""

    def __init__(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], done: Callable[[], None]
    ) -> None:
        self.function, self.tasks, self.done = function, tasks, done
        self.results: dict[int, Result] = {}
        self._turns, self._lock = iter(range(len(tasks))), threading.Lock()

    def work(self) -> None:
        for at in self._turns:
            self.results[at] = self.function(self.tasks[at])
            with self._lock:
                self.done()

    def work_with_helper(self) -> None:
        errors: list[BaseException] = []
        outer = _limits()[1]

        def attempt() -> None:
            try:
                with limited(True, lambda: bool(errors) or any(each() for each in outer)):
                    self.work()
            except BaseException as error:  # Raised again below, in the caller's thread.
                errors.append(error)

        helper = threading.Thread(target=attempt, name="ivqr-helper")
        with contextlib.suppress(RuntimeError):  # Python starts no thread while it shuts down.
            helper.start()
        attempt()
        try:
            if helper.ident is not None and not errors:
                helper.join()
        except KeyboardInterrupt as error:
            errors.append(error)
        if errors:
            raise errors[0]


class _Progress:
    """A bar that is made only when the work turns out to be long."""

    def __init__(self, label: str | None, total: int) -> None:
        self._label = label
        self._total = total
        self._count = 0
        self._start = time.monotonic()
        self._bar: Any = None

    def advance(self) -> None:
        self._count += 1
        if self._bar is not None:
            self._bar.update()
        elif self._label and sys.stderr and time.monotonic() - self._start >= _QUIET_SECONDS:
            from tqdm.auto import tqdm  # In a notebook this is a widget.

            unwatched = type("Bar", (tqdm,), {"monitor_interval": 0})  # Or it starts a thread.
            self._bar = unwatched(
                desc=self._label, total=self._total, initial=self._count, leave=False
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _limits() -> tuple[bool, tuple[Callable[[], bool], ...]]:
    return getattr(_this_thread, "limits", (False, ()))


def _configured_jobs() -> int | None:
    """The n_jobs of an enclosing joblib.parallel_config. There is none unless joblib is loaded."""
    if "joblib" not in sys.modules:
        return None
    backend, n_jobs = sys.modules["joblib"].parallel.get_active_backend()
    return n_jobs or (backend.default_n_jobs if backend.default_n_jobs != 1 else None)


def _has_spare_core() -> bool:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return not _limits()[0] and cores != 1 and _configured_jobs() != 1


def _single_threaded(function: Callable[..., Result], *arguments: Any) -> Result:
    """Run a worker's task without extra threads: other workers already fill the cores."""
    with limited(single_threaded=True):
        return function(*arguments)
