"""Everything that rests on the inside of Altair's JupyterChart."""

from __future__ import annotations

import functools
import re
from importlib import resources
from typing import Any

import altair as alt
import traitlets
import vl_convert
from altair.jupyter.jupyter_chart import load_js_src

EMBED_CALL = "await vegaEmbed("


class LiveChart(alt.JupyterChart):  # type: ignore[misc]
    """A JupyterChart that works offline, and takes new marks without being built again."""

    positions: Any = traitlets.List().tag(sync=True)  # The quantiles that the slider can take.
    position = traitlets.Int().tag(sync=True)
    picture: Any = traitlets.Dict({"marks": [], "limits": {}}).tag(sync=True)
    description = traitlets.Unicode().tag(sync=True)

    def __init__(self, positions: list[float], position: int) -> None:
        self._esm = _offline_script()  # enable_offline() would change the user's own charts too.
        options = {"renderer": "svg", "actions": False}
        super().__init__(None, embed_options=options, positions=positions, position=position)  # type: ignore[arg-type]


@functools.cache
def _offline_script() -> str:
    folder = resources.files(__package__)
    ours = "".join(folder.joinpath(name).read_text("utf-8") for name in ("page.js", "follow.js"))
    theirs = re.sub(r"(?m)^import .*$", "", load_js_src())
    return vl_convert.javascript_bundle(
        ours + theirs.replace(EMBED_CALL, "await embedAndFollow(model, ")
    )
