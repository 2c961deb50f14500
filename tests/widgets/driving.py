"""Work an explorer without a browser, and read what it shows."""

import html
import re

import ipywidgets
import pandas as pd


def descendants(widget):
    return [
        widget,
        *(each for child in getattr(widget, "children", ()) for each in descendants(child)),
    ]


def control(ui, description):
    return next(each for each in descendants(ui) if getattr(each, "description", "") == description)


def text(ui):
    return " ".join(each.value for each in descendants(ui) if isinstance(each, ipywidgets.HTML))


def marks(ui, panel="first"):
    return pd.DataFrame(ui._chart.picture["marks"]).query("panel == @panel")


def change(ui, description, value):
    control(ui, description).value = value
    ui.wait()


def exported(ui, folder):
    """The words of the saved picture."""
    ui.save(folder / "view.svg")
    texts = re.findall(r">([^<]+)</t", (folder / "view.svg").read_text(encoding="utf-8"))
    return html.unescape(" ".join(texts))
