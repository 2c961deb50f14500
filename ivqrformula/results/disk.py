"""Write a file whole or not at all, and read one with a clear error for whatever is wrong."""

from __future__ import annotations

import functools
import json
import os
import secrets
import shutil
from pathlib import Path

from ..errors import DataError, OptionError
from . import reading, writing
from .archive import SavedFit, SavedProcess
from .numbers import read_count

FORMAT, VERSION = "ivqrformula", 2


def write_file(saved: SavedFit | SavedProcess, path: str | os.PathLike[str]) -> None:
    document = {"format": FORMAT, "version": VERSION, **writing.document(saved)}
    text = json.dumps(document, allow_nan=False, separators=(",", ":"))
    file = _checked(path).resolve()  # Through a link, to the file itself.
    if not file.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(file.parent)!r} does not exist. Create it first.")
    if file.exists() and not file.is_file():
        raise OSError(f"{str(path)!r} is not a file. Give the name of one, such as 'fit.json'.")
    # Renaming a draft needs only the folder's permission, and os.access lets root write anything.
    if file.exists() and not (os.access(file, os.W_OK) and file.stat().st_mode & 0o222):
        raise PermissionError(
            f"{str(path)!r} is write-protected. Make the file writable, or save under another name."
        )
    try:
        _replace(file, text + "\n")
    except OSError as error:
        if error.filename is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None  # It named the draft.


def _replace(file: Path, text: str) -> None:
    draft = file.with_name(f".{secrets.token_hex(8)}.tmp")
    # The file may be private, so its draft is too. A new file gets the usual permissions.
    opener = functools.partial(os.open, mode=0o600 if file.exists() else 0o666)
    try:
        with open(draft, "x", encoding="ascii", opener=opener) as out:
            out.write(text)
            out.flush()
            os.fsync(out.fileno())
        if file.exists():
            shutil.copymode(file, draft)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def read_file(path: str | os.PathLike[str]) -> SavedFit | SavedProcess:
    content, name = _checked(path).read_bytes(), repr(str(path))
    foreign = DataError(f"{name} is not a result that ivqrformula saved. Write one with save().")
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        if content and FORMAT.encode() not in content[:40].partition(b'"format"')[2]:
            raise foreign from None
        raise DataError(f"{name} is cut short or damaged. Copy it again, or refit.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise foreign
    try:
        if (version := read_count(document["version"], 1)) <= VERSION:
            return reading.document(document)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DataError(f"{name} is damaged: {fault}. Copy it again, or refit.") from None
    raise DataError(
        f"{name} has format version {version}, and this release reads up to version {VERSION}. "
        "Upgrade ivqrformula."
    )


def _checked(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must name a file, such as 'fit.json', not {type(path).__name__}.")
    try:
        return Path(path).expanduser()
    except RuntimeError:  # A name such as "~fit.json" is nobody's home folder.
        return Path(path)
