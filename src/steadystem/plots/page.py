"""A figure laid out in millimetres, so that it has its true size and its text is never rescaled."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, fontManager
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D

from steadystem.plots.style import FigureStyle

MM_PER_INCH = 25.4
MM_PER_POINT = MM_PER_INCH / 72
THIN = 0.5  # points: the thinnest line that journals print
MARGIN = 0.5  # mm around everything, so that no stroke is cut off


class Box(NamedTuple):
    """A rectangle in mm from the page's upper left corner."""

    left: float
    top: float
    width: float
    height: float

    @property
    def right(self) -> float:
        return self.left + self.width

    @property
    def bottom(self) -> float:
        return self.top + self.height


@cache
def fonts() -> list[str]:
    """What journals ask for, if it is installed; then Matplotlib's own, which has every symbol."""
    installed = {font.name for font in fontManager.ttflist}
    wanted = [name for name in ("Arial", "Helvetica", "Liberation Sans") if name in installed]
    return [*wanted[:1], "DejaVu Sans"]


class Page:
    """A figure of a given width, filled from the top. Its height is known when it is `finish`ed.

    Attributes
    ----------
    em : the font size in mm, in which the room for text is reckoned
    mm : the transform for artists whose points are (x, y) in mm, with y down
    top : the y of the page's upper edge
    """

    def __init__(self, style: FigureStyle) -> None:
        self.width, self.font_size = style.width_mm, style.font_size
        self.em = style.font_size * MM_PER_POINT
        self.figure = Figure(facecolor="white")
        self.figure.set_layout_engine("none")  # whatever the user's Matplotlib settings say
        self._to_figure = Affine2D()
        self.mm = self._to_figure + self.figure.transFigure
        self.top = 0.0
        self._boxes: dict[Axes, Box] = {}

    def axes(self, box: Box) -> Axes:
        """New axes in the page's font, with thin lines."""
        axes = self.figure.add_axes((0, 0, 1, 1), facecolor="white")
        self._boxes[axes] = box
        axes.spines[:].set(linewidth=THIN, color="black")
        axes.grid(False)
        axes.tick_params(colors="black", width=THIN, length=2, pad=1.5, direction="out")
        axes.tick_params(labelsize=self.font_size, labelfontfamily=fonts())
        for axis in (axes.xaxis, axes.yaxis):
            axis.labelpad = 2
            for text in (axis.label, axis.get_offset_text()):
                text.set(color="black", fontsize=self.font_size)
        return axes

    def text(self, at: complex, text: str, **look: Any) -> None:
        """Write at x + iy mm."""
        look = {"size": self.font_size, "color": "black", "va": "center_baseline", **look}
        self.figure.text(at.real, at.imag, text, transform=self.mm, **look)

    def add(self, artist: Any) -> None:
        """Put on top an artist whose points are in mm."""
        artist.set(transform=self.mm, zorder=2)
        self.figure.add_artist(artist)

    def width_of(self, text: str) -> float:
        """Of the longest line of a text, in mm."""
        font = FontProperties(family=fonts(), size=self.font_size)
        measure = text_to_path.get_text_width_height_descent
        return MM_PER_POINT * max(measure(line, font, False)[0] for line in text.split("\n"))

    def wrapped(self, text: str, width: float) -> str:
        """The text in lines of at most this width, as far as its spaces allow."""
        lines = [""]
        for word in text.split(" "):
            longer = f"{lines[-1]} {word}".strip()
            fits = not lines[-1] or self.width_of(longer) <= width
            lines[-1:] = [longer] if fits else [lines[-1], word]
        return "\n".join(lines)

    def two_lines_wide(self, text: str) -> float:
        """The least width at which the text is `wrapped` into two lines at most."""
        words = text.split(" ")
        halves = (f"{' '.join(words[:k])}\n{' '.join(words[k:])}" for k in range(len(words)))
        return min(map(self.width_of, halves))

    def height_of(self, text: str) -> float:
        """The room that its lines need, in mm."""
        return 1.25 * self.em * len(text.splitlines())

    def finish(self, bottom: float) -> Figure:
        """Cut the page beneath ``bottom``."""
        size = np.array([self.width, bottom + MARGIN - self.top])
        self.figure.set_size_inches(*size / MM_PER_INCH)
        self._to_figure.translate(0, -self.top).scale(1 / size[0], -1 / size[1]).translate(0, 1)
        for axes, box in self._boxes.items():
            corner = self._to_figure.transform((box.left, box.bottom))
            axes.set_position((*corner, *np.divide((box.width, box.height), size)))
        for text in self.figure.findobj(Text):
            text.set(fontfamily=fonts(), parse_math=False)
        return self.figure
