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


def canvas(right: float = 0.98) -> Axes:
    """Axes with fixed margins. Finding them by a layout engine takes longer than the drawing."""
    ax = Figure(figsize=style.SIZE, layout="none").add_axes((0.15, 0.14, right - 0.15, 0.77))
    ax.xaxis.set_label_coords(0.5, -0.1)
    ax.yaxis.set_label_coords(-0.12 / (right - 0.15), 0.5)
    return style.axes(ax)


def picture(figure: Figure, caption: str) -> Picture:
    """The figure as SVG, with its coordinates rounded to a tenth of a point."""
    with matplotlib.rc_context(_SVG), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text := io.StringIO(), format="svg", dpi=100, metadata=metadata)
    svg = text.getvalue()[text.getvalue().index("<svg") :]
    svg = re.sub(r"<(?:path|use|text|g) [^>]*>", _shortened, re.sub(r">\s*\n\s*<", "><", svg))
    return Picture("data:image/svg+xml," + quote(svg, safe=" /:=;,()<>'"), caption)


def _shortened(tag: re.Match[str]) -> str:
    text = re.sub(r"(?<=\d\.\d)\d{4,5}\b(?![^\"]*\))", "", tag[0])
    return re.sub(r"\s+", " ", re.sub(r"'DejaVu Sans'[^;\"]*", "sans-serif", text)).replace('"', "'")
