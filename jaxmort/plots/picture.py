"""Figures for a web page: quick to draw by the hundred, and small."""

import io
import re
import warnings
from typing import NamedTuple
from urllib.parse import quote

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmort.plots import style

# Text stays text, so that the browser sets names in any script; fixed ids make the page reproducible.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "jaxmort", "svg.image_inline": True}


class Picture(NamedTuple):
    """An image as a data URL, and its caption."""

    source: str
    caption: str


def canvas(right: float = 0.96) -> Axes:
    """Axes with fixed margins, on which to draw one kind of figure for one population after another.

    Building Axes and laying them out takes longer than the drawing itself.
    """
    figure = Figure(figsize=style.SIZE)
    figure.set_layout_engine("none")
    ax = figure.add_axes((0.17, 0.14, right - 0.17, 0.77))
    ax.xaxis.set_label_coords(0.5, -0.1)
    ax.yaxis.set_label_coords(-0.135 / (right - 0.17), 0.5)
    return style.axes(ax)


def picture(figure: Figure, caption: str) -> Picture:
    """The figure as SVG. What was drawn on it is then wiped, ready for the next population."""
    with matplotlib.rc_context(_SVG), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(svg := io.StringIO(), format="svg", dpi=72, metadata=metadata)
    for ax in figure.axes:
        # A colour bar must go before the cells that it explains.
        drawn = [*ax.child_axes, *ax.lines, *ax.collections, *ax.patches, *ax.texts, *ax.images]  # type: ignore[attr-defined]
        for artist in filter(None, [*drawn, ax.get_legend()]):
            artist.remove()
        ax.containers.clear()
        ax.relim()
        ax.set_autoscale_on(True)
    return Picture("data:image/svg+xml," + quote(_shortened(svg.getvalue()), safe=" /:=;,(){}<>'"), caption)


def _shortened(svg: str) -> str:
    """With coordinates cut to a tenth of a point, and each style written once: about half the size."""
    styles: dict[str, int] = {}

    def as_class(style: re.Match[str]) -> str:
        return f'class="s{styles.setdefault(style[1], len(styles))}"'

    def tag(found: re.Match[str]) -> str:
        text = re.sub(r'style="([^"]*)"', as_class, re.sub(r'^<g id="\w+"', "<g", found[0]))
        # Numbers within brackets are scale factors, which need their digits.
        text = re.sub(r'(?<=\d\.\d)\d+(?![^"]*\))', "", text)
        return " ".join(text.split()).replace('"', "'")

    svg = re.sub(r"<(?:path|use|text|g) [^>]*>", tag, re.sub(r">\s*\n\s*<", "><", svg[svg.index("<svg") :]))
    rules = "".join(f".s{number}{{{rule}}}" for rule, number in styles.items())
    return svg.replace("</style>", rules + "</style>", 1)
