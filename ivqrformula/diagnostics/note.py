"""A note, and the check that gives it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple


class Note(str):
    """A sentence for the user.

    Attributes
    ----------
    code : str
        It names the kind of note, and stays the same when the words change.
    is_doubt : bool
        Whether it casts doubt on the estimate or its interval.
    brief : str
        The same in one short sentence, for the foot of a table.
    """

    code: str
    is_doubt: bool
    brief: str

    def __new__(cls, text: str, code: str = "", is_doubt: bool = False, brief: str = "") -> Note:
        note = super().__new__(cls, text)
        note.code, note.is_doubt, note.brief = code, is_doubt, brief or str(text)
        return note


class Labels(NamedTuple):
    """The names that notes use. A column that stands for absorbed effects has an empty one."""

    outcome: str
    exog: list[str]
    endog: list[str]
    instruments: list[str]


class Check(NamedTuple):
    code: str
    is_doubt: bool
    brief: str
    about: type
    words: Callable[[Any, Labels], str | None]

    def note(self, text: str) -> Note:
        if isinstance(text, Note):  # It has a brief form of its own.
            return text
        return Note(text, self.code, self.is_doubt, self.brief)


def check(
    code: str, about: type, brief: str = "", is_doubt: bool = True
) -> Callable[[Callable[[Any, Labels], str | None]], Check]:
    """Declare a note. Its function returns the words, or None where there is nothing to say.

    The function runs on fits, uncertainties or first stages of the kind that it is `about`.
    """
    return lambda words: Check(code, is_doubt, brief, about, words)


def run(checks: Iterable[Check], subjects: Sequence[object], labels: Labels) -> list[Note]:
    """Run each check on the subjects of its kind."""
    notes = []
    for each in checks:
        for subject in subjects:
            if isinstance(subject, each.about) and (text := each.words(subject, labels)):
                notes.append(each.note(text))
    return notes
