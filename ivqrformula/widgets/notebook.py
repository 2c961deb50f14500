"""What the explorer asks of the Jupyter kernel, if there is one."""

from __future__ import annotations

import weakref
from typing import NamedTuple

from IPython import get_ipython

from .worker import Worker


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
