import pickle
import re
from pathlib import Path

import pytest
from models import SIMPLE, simulate

import ivqrformula
from ivqrformula import IVQR


def test_a_note_is_a_string_with_a_code():
    data = simulate(500, strength=0.05)
    fit = IVQR.from_formula(SIMPLE, data.assign(x=data.x.mask(data.index < 3))).fit(
        method="smoothed"
    )
    for notes in (fit.notes, pickle.loads(pickle.dumps(fit)).notes):
        found = [(note.code, note.is_doubt) for note in notes]
        assert found == [("dropped-rows", False), ("weak-instruments", True)]
        assert notes[0] == "Dropped 3 of 500 rows for a missing value." and type(notes) is list


@pytest.mark.parametrize("pattern", [r'@check\("([a-z-]+)"', r'Warning,\s+"([a-z-]+)",'])
def test_the_manual_lists_every_code(pattern):
    source = "".join(
        path.read_text("utf-8") for path in Path(ivqrformula.__file__).parent.rglob("*.py")
    )
    manual = (Path(__file__).parents[2] / "docs" / "notes.md").read_text("utf-8")
    codes = re.findall(pattern, source)
    assert len(codes) > 8 and [code for code in codes if f"`{code}`" not in manual] == []
