"""The view as a file, or as a still picture for a saved notebook."""

from __future__ import annotations

import base64
import html
import json
import os
from pathlib import Path

import vl_convert

from ..errors import OptionError
from .chart import description
from .still import still_spec
from .view import View

_PAGE = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Quantile first stage</title>
<style>
body {{font-family: sans-serif; background: white; color: #222; max-width: 900px; margin: 1em auto}}
svg {{max-width: 100%; height: auto}}
input {{width: 60%; vertical-align: middle}}
#chart {{display: block}}
</style>
<div id="chart" aria-label="{description}"></div>
<script>{script}</script>
<script>vegaEmbed("#chart", {spec}, {{renderer: "svg", actions: false}});</script>
</html>
"""
_GLOBALS = "window.vegaEmbed = vegaEmbed;"
_SUFFIXES = (".html", ".svg", ".png", ".pdf")


def checked_path(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise OptionError(
            f"End the file's name with one of {', '.join(_SUFFIXES)}, not {str(path)!r}."
        )
    return Path(path).expanduser()


def contents(view: View, suffix: str) -> bytes:
    spec = still_spec(view, with_slider=suffix == ".html")
    if suffix == ".png":
        return vl_convert.vegalite_to_png(spec, scale=2)
    if suffix == ".pdf":
        return vl_convert.vegalite_to_pdf(spec)
    if suffix == ".svg":
        return vl_convert.vegalite_to_svg(spec).encode()
    text = json.dumps(spec).replace("<", r"\u003c")  # Or a name could close the script.
    script = vl_convert.javascript_bundle(_GLOBALS)
    return _PAGE.format(
        description=html.escape(description(view)), script=script, spec=text
    ).encode()


def still(view: View, css_class: str) -> dict[str, str]:
    """A display bundle. Its HTML has a class, so that a live explorer can hide it."""
    png = base64.b64encode(contents(view, ".png")).decode()
    attributes = f'class="{css_class}" alt="{html.escape(description(view))}" width="860"'
    # In a reopened notebook the widget above it has no kernel, and would show only an error.
    dead_widget = f".jp-OutputArea-child:has(+ * .{css_class}):not(:has(.ivqr-explorer))"
    return {
        "text/html": f"<style>{dead_widget} {{display: none}}</style>"
        f'<img {attributes} src="data:image/png;base64,{png}">',
        "image/png": png,
        "text/plain": description(view),
    }
