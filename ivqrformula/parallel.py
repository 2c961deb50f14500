"""Threads, joblib's workers, and the progress bar."""

from __future__ import annotations

import contextlib
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

# --------------------------------------------------------------------------------------------------
# A bar that appears only when work turns out to be long.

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


# --------------------------------------------------------------------------------------------------
# Spread work over two threads within a fit, or over joblib's workers across fits.

Task = TypeVar("Task")
Result = TypeVar("Result")

_this_thread = threading.local()


class Cancelled(BaseException):
    """Raised inside work that nobody wants any more. Like an interrupt, no handler swallows it."""


class _Limits(NamedTuple):
    single_threaded: bool = False
    cancellations: tuple[Callable[[], bool], ...] = ()
    progress: Progress | None = None


@contextlib.contextmanager
def _under(limits: _Limits) -> Iterator[None]:
    before, _this_thread.limits = _limits(), limits
    try:
        yield
    finally:
        _this_thread.limits = before


def limited(
    single_threaded: bool = False, cancelled: Callable[[], bool] | None = None
) -> contextlib.AbstractContextManager[None]:
    """In this block, start no threads if `single_threaded`, and stop once `cancelled()`."""
    is_single, others, progress = _limits()
    cancellations = (*others, cancelled) if cancelled else others
    return _under(_Limits(is_single or single_threaded, cancellations, progress))


@contextlib.contextmanager
def showing_progress(label: str | None, total: int | None = None) -> Iterator[Progress]:
    """A bar for this block, unless an enclosing one has its own."""
    outer = _limits().progress
    bar = Progress(None if outer else label, None if total == 1 else total)
    with contextlib.closing(bar), _under(_limits()._replace(progress=outer or bar)):
        yield bar


def checkpoint() -> None:
    """A place where long work may be stopped, and shows that it is alive."""
    _, cancellations, progress = _limits()
    if any(cancelled() for cancelled in cancellations):
        raise Cancelled
    if progress is not None:
        progress.refresh()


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
    with showing_progress(progress, len(tasks)) as bar:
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
        self._turns = iter(range(len(tasks)))

    def work(self) -> None:
        for at in self._turns:
            self.results[at] = self.function(self.tasks[at])
            self.done()

    def work_with_helper(self) -> None:
        errors: list[BaseException] = []
        outer = _limits()

        def attempt() -> None:
            try:
                with _under(outer), limited(True, lambda: bool(errors)):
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


def _limits() -> _Limits:
    return getattr(_this_thread, "limits", _Limits())


def _configured_jobs() -> int | None:
    """The n_jobs of an enclosing joblib.parallel_config. There is none unless joblib is loaded."""
    if "joblib" not in sys.modules:
        return None
    backend, n_jobs = sys.modules["joblib"].parallel.get_active_backend()
    return n_jobs or (backend.default_n_jobs if backend.default_n_jobs != 1 else None)


def _has_spare_core() -> bool:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return not _limits().single_threaded and cores != 1 and _configured_jobs() != 1


def _single_threaded(function: Callable[..., Result], *arguments: Any) -> Result:
    """Run a worker's task without extra threads: other workers already fill the cores."""
    with limited(single_threaded=True):
        return function(*arguments)
