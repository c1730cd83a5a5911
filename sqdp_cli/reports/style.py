"""One look for all figures, and one colour a method throughout."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from sqdp_cli.core.arrays import Array
from sqdp_cli.core.files import write_atomically

# Mostly Okabe and Ito's palette, which people with colour blindness can tell apart.
_COLOURS = {
    "qcsc": "#D55E00",
    "proximal-qcsc": "#882255",
    "kelley": "#000000",
    "level-bundle": "#0072B2",
    "proximal-bundle": "#009E73",
    "u-pb": "#CC79A7",
    "restarted-subgradient": "#E69F00",
    "sddp": "#0072B2",
    "sqdp": "#D55E00",
    "sqdp matrix": "#009E73",
    "extensive-form": "#000000",
    "stochastic-decomposition": "#0072B2",
    "stochastic-decomposition quadratic": "#D55E00",
}
_DASHES = ["-", "--", ":", "-.", (0, (7, 2)), (0, (3, 1, 1, 1, 1, 1))]
_MARKERS = "os^DvPX*<>p"
_SHADES = [0.0, -0.45, 0.35]  # the share of white that is mixed in, or of black
_MARKERS_A_LINE = 4
_CHARACTERS_AN_INCH = 11
_TITLE_WIDTH = 45  # characters above a panel
_SETTINGS: dict[Any, Any] = {"axes.grid": True, "grid.alpha": 0.25, "axes.formatter.useoffset": False}
_FILES: dict[Any, Any] = {"pdf.fonttype": 42, "svg.hashsalt": "sqdp"}  # fonts that journals take, and steady names
_NO_STAMPS: dict[str, Any] = {".png": {"Software": None}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
_LEGEND: dict[Any, Any] = {"legend.frameon": False, "legend.handlelength": 4}

Styles = dict[str, dict[str, Any]]  # the arguments of `plot`, by label


def colour(method: str, parameters: Mapping[str, Any]) -> str:
    variant = parameters.get("curvature") or parameters.get("cuts")
    return _COLOURS.get(f"{method} {variant}") or _COLOURS.get(method, "#777777")


def line_styles(colours: dict[str, str]) -> Styles:
    """Each label has its own marker. Variants of one method also differ in their dashes and their shade."""
    styles: Styles = {}
    for number, (label, own) in enumerate(colours.items()):
        variant = list(colours.values())[:number].count(own)
        styles[label] = {
            "color": _shaded(own, _SHADES[variant % len(_SHADES)]),
            "linestyle": _DASHES[variant % len(_DASHES)],
            "marker": _MARKERS[number % len(_MARKERS)],
            "markersize": 6,
            "markerfacecolor": "none",  # so that lines that coincide all show
            "label": literal(label),
        }
    return styles


def _shaded(own: str, shade: float) -> tuple[float, ...]:
    return tuple((1 - abs(shade)) * part + max(shade, 0.0) for part in to_rgb(own))


def spaced_markers(iterations: Array) -> list[int]:
    """A few of a line's points, the last among them, evenly spread on a log axis."""
    if len(iterations) == 0:
        return []
    wanted = np.geomspace(iterations[0], iterations[-1], _MARKERS_A_LINE + 1)[1:]
    return sorted({int(np.abs(iterations - each).argmin()) for each in wanted})


def literal(text: str) -> str:
    """Matplotlib reads dollar signs as formulas, and hides a label that starts with an underscore."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def set_title(axes: Axes, title: str) -> None:
    """A title is broken between parameters where it is long, or would run over the figure's edge."""
    glued = title.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    axes.set_title(literal(textwrap.fill(glued, _TITLE_WIDTH, max_lines=3)), fontsize=10, wrap=True)


@contextmanager
def panels(path: Path, count: int, title: str, dpi: int = 100) -> Iterator[list[Axes]]:
    """Axes to draw on. The figure gets one legend, and is saved when the block ends, as the path's ending says."""
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    with matplotlib.rc_context(_SETTINGS | _LEGEND | _FILES), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of empty axes and missing glyphs
        height = 1.2 + (3.6 if rows == 1 else 2.9) * rows
        figure = Figure(figsize=(max(4.3 * columns, 7.5), height), layout="constrained")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        yield axes
        entries = {label: line for each in axes for line, label in zip(*each.get_legend_handles_labels(), strict=True)}
        characters = int(figure.get_figwidth() * _CHARACTERS_AN_INCH)
        if entries:
            fitting = max(1, characters // (8 + max(map(len, entries))))
            further_rows = math.ceil(len(entries) / fitting) - 1
            figure.set_figheight(figure.get_figheight() + 0.22 * further_rows)  # or a long legend squashes the axes
            figure.legend(entries.values(), entries, loc="outside lower center", ncols=min(len(entries), fitting))
        figure.suptitle(literal(textwrap.fill(title, characters)), wrap=True)
        image = io.BytesIO()
        figure.savefig(image, format=path.suffix[1:], dpi=dpi, metadata=_NO_STAMPS[path.suffix])
    write_atomically(path, image.getvalue())
