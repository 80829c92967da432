"""Pieces of HTML. A plain string is escaped wherever it goes; only `Markup` is not."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Markup(str):
    """Text that is HTML already."""


def join(*parts: Any) -> Markup:
    return Markup("".join(p if isinstance(p, Markup) else escape(str(p)) for p in parts))


def tag(name: str, *children: Any, **attributes: Any) -> Markup:
    """Return an element. ``class_`` and ``data_time`` stand for ``class`` and ``data-time``."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
    )
    closing = "" if name in ("img", "br") else f"{join(*children)}</{name}>"
    return Markup(f"<{name}{pairs}>{closing}")


def note(*text: Any) -> Markup:
    return tag("p", *text, class_="note")


def section(name: str, heading: str, *content: Any) -> Markup:
    return tag("section", tag("h2", heading), *content, id=name)


class Number(NamedTuple):
    """A cell that shows a rounded number, and gives the whole one to sorting and to CSV."""

    value: float
    text: str


def _cell(content: Any) -> Markup:
    if isinstance(content, Number):
        return tag("td", content.text, data_value=f"{content.value:.6g}")
    return tag("td", content)


def expandable(items: Sequence[Any], shown: int) -> Markup:
    """Return lines, of which all but the first few open on request."""
    lines = [tag("div", item) for item in items]
    rest = tag("details", tag("summary", f"{len(lines) - shown:,} more"), *lines[shown:])
    return join(*lines[:shown], rest if len(lines) > shown else "")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Markup:
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    body = tag("tbody", *(tag("tr", *map(_cell, row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scroll")


def picture(draw: Callable[[Axes], Any], size: tuple[float, float], description: str) -> Markup:
    """Return a plot as an embedded image, without touching pyplot or the user's style."""
    from matplotlib import style
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "ltgl"}
    with style.context(["default", settings]), warnings.catch_warnings():
        # The browser sets the text, with fonts that matplotlib need not have.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=size, layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    # On a narrow screen a wide plot scrolls, so that its labels stay legible.
    image = tag("img", src=source, alt=description, class_="wide" if size[0] > 7 else "half")
    return tag("div", image, class_="scroll")
