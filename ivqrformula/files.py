"""Write a file whole or not at all."""

from __future__ import annotations

import functools
import os
import secrets
import shutil
from collections.abc import Collection
from pathlib import Path

from .errors import OptionError


def checked_path(path: str | os.PathLike[str], suffixes: Collection[str] = ()) -> Path:
    """The path, with any ~ expanded. If `suffixes` are given, it must end in one of them."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must name a file, not {type(path).__name__}.")
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise OptionError(
            f"End the file's name with one of {', '.join(suffixes)}, not {str(path)!r}."
        )
    try:
        return Path(path).expanduser()
    except RuntimeError:  # A name such as "~fit.json" is nobody's home folder.
        return Path(path)


def write(path: str | os.PathLike[str], content: bytes) -> None:
    """A failure leaves an existing file intact, and success keeps that file's permissions."""
    file = checked_path(path).resolve()  # Through a link, to the file itself.
    if not file.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(file.parent)!r} does not exist. Create it first.")
    if file.exists() and not file.is_file():
        raise OSError(f"{str(path)!r} is not a file. Give the name of a file.")
    # Renaming a draft needs only the folder's permission, and os.access lets root write anything.
    if file.exists() and not (os.access(file, os.W_OK) and file.stat().st_mode & 0o222):
        raise PermissionError(
            f"{str(path)!r} is write-protected. Make the file writable, or save under another name."
        )
    try:
        _replace(file, content)
    except OSError as error:
        if error.filename is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None  # It named the draft.


def _replace(file: Path, content: bytes) -> None:
    draft = file.with_name(f".{secrets.token_hex(8)}.tmp")
    # The file may be private, so its draft is too. A new file gets the usual permissions.
    opener = functools.partial(os.open, mode=0o600 if file.exists() else 0o666)
    try:
        with open(draft, "xb", opener=opener) as out:
            out.write(content)
            out.flush()
            os.fsync(out.fileno())
        if file.exists():
            shutil.copymode(file, draft)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
