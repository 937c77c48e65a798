"""The keys of a figure for a paper. They stand in rows beside the picture, and cover no data."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon, Rectangle
from matplotlib.ticker import MaxNLocator

from steadystem.plots.keys import paint_wheel, tick_text
from steadystem.plots.page import THIN, Box, Page
from steadystem.plots.units import round_down

_BAR_SHARE = 0.25  # of the picture's width, that a scale bar spans at most
# An arrow's outline from tail to tip, as a share of its length and then in widths of its shaft.
_ALONG = np.array([0, 1, 1, 1, 1, 1, 0])
_OUTLINE = np.array([0.5j, -3 + 0.5j, -3 + 1.6j, 0, -3 - 1.6j, -3 - 0.5j, -0.5j])


class Key(NamedTuple):
    """Its size in mm, and how to draw it with its upper left corner at x + iy mm."""

    width: float
    height: float
    draw: Callable[[complex], object]


def arrange(page: Page, keys: Sequence[Key], corner: complex, width: float) -> float:
    """Draw the keys in rows of this width, and return where they end."""
    for key, place in zip(keys, _places(page, keys, width), strict=True):
        key.draw(corner + place)
    return corner.imag + height_of(page, keys, width)


def height_of(page: Page, keys: Sequence[Key], width: float) -> float:
    """The room that `arrange` takes."""
    places = _places(page, keys, width)
    return max((at.imag + key.height for key, at in zip(keys, places, strict=True)), default=0)


def _places(page: Page, keys: Sequence[Key], width: float) -> list[complex]:
    places, left, top, bottom = [], 0.0, 0.0, 0.0
    for key in keys:
        if not left or left + key.width > width:
            left, top = 0.0, bottom + 0.5 * page.em
        places.append(complex(left, top))
        left, bottom = left + key.width + page.em, max(bottom, top + key.height)
    return places


def arrow_outlines(tails: np.ndarray, tips: np.ndarray, shaft: float) -> np.ndarray:
    """(n, 7, 2) corners (x, y) of arrows between places x + iy. A short one shrinks as a whole."""
    steps = (tips - tails)[:, None]
    thinned = np.minimum(shaft, np.abs(steps) / 4.5) * np.exp(1j * np.angle(steps))
    corners = tails[:, None] + steps * _ALONG + thinned * _OUTLINE
    return np.stack([corners.real, corners.imag], axis=-1)


def scale_bar(page: Page, width: float, span: float, unit: str, colour: str = "black") -> Key:
    """A bar of a round length, for a picture that is ``width`` mm wide and spans so many units."""
    length = round_down(_BAR_SHARE * span)
    bar, text, thickness = width * length / span, f"{length:g} {unit}", 0.3 * page.em
    room = max(bar, page.width_of(text))

    def draw(at: complex) -> None:
        corner = at.real + (room - bar) / 2, at.imag
        page.add(Rectangle(corner, bar, thickness, facecolor=colour, lw=0, gid="scale bar"))
        page.text(
            at + complex(room / 2, thickness + 0.8 * page.em), text, ha="center", color=colour
        )

    return Key(room, thickness + 1.3 * page.em, draw)


def put_in_corner(page: Page, key: Key, picture: Box, corner: str) -> None:
    """Draw a white key on a dark patch within the picture."""
    pad = 0.4 * page.em
    width, height = key.width + 2 * pad, key.height + 1.5 * pad
    left = picture.left if "left" in corner else picture.right - width
    top = picture.top if "upper" in corner else picture.bottom - height
    page.add(Rectangle((left, top), width, height, facecolor=(0, 0, 0, 0.6), lw=0))
    key.draw(complex(left + pad, top + pad))


def compass(page: Page, directions: dict[str, complex]) -> Key:
    """Named arrows from one point, in the directions x + iy."""
    tips = np.array([1.4 * page.em * z / abs(z) for z in directions.values()])
    halves = np.array([complex(page.width_of(name), page.em) / 2 for name in directions])
    clear = np.maximum(abs(tips.real) / halves.real, abs(tips.imag) / halves.imag)
    names = tips * (1.12 + 1 / clear)
    extremes = np.concatenate([[-0.2 - 0.2j], tips, names - halves, names + halves])
    start = complex(extremes.real.min(), extremes.imag.min())

    def draw(at: complex) -> None:
        origin = at - start
        for outline in arrow_outlines(np.full(len(tips), origin), origin + tips, 0.09 * page.em):
            page.add(Polygon(outline, facecolor="black", lw=0))
        for name, place in zip(directions, names, strict=True):
            page.text(origin + place, name, ha="center")

    return Key(np.ptp(extremes.real), np.ptp(extremes.imag), draw)


def key_arrow(page: Page, length: float, shaft: float, text: str) -> Key:
    """An arrow like those of a map, ``length`` mm long, and what it stands for."""
    height = max(3.2 * shaft, 1.1 * page.em)

    def draw(at: complex) -> None:
        tail = np.array([at + 0.5j * height])
        outline = arrow_outlines(tail, tail + length, shaft)[0]
        page.add(Polygon(outline, facecolor="black", lw=0, gid="key arrow"))
        page.text(tail[0] + length + 0.3 * page.em, text)

    return Key(length + 0.3 * page.em + page.width_of(text), height, draw)


def wheel(page: Page, turn: complex, beside: Key) -> Key:
    """The colour of each direction, turned as the picture is, with another key beside it."""
    side, indent = 2.8 * page.em, 3.2 * page.em

    def draw(at: complex) -> None:
        paint_wheel(page.axes(Box(at.real, at.imag, side, side)), turn=turn)
        beside.draw(at + complex(indent, max(side - beside.height, 0) / 2))

    return Key(indent + beside.width, max(side, beside.height), draw)


def column(*keys: Key) -> Key:
    """Several keys, one beneath the other."""
    tops = np.cumsum([0, *(key.height for key in keys)])

    def draw(at: complex) -> None:
        for key, top in zip(keys, tops, strict=False):
            key.draw(at + 1j * top)

    return Key(max(key.width for key in keys), tops[-1], draw)


def words(page: Page, text: str, most: float) -> Key:
    """A text in lines that are at ``most`` so wide."""
    text = page.wrapped(text, most)
    return Key(page.width_of(text), page.height_of(text), lambda at: page.text(at, text, va="top"))


def colour_bar(
    page: Page, scale: ScalarMappable, values: np.ndarray, label: str, most: float, whole: bool
) -> Key:
    """A bar at ``most`` so wide. A pointed end says that some ``values`` lie beyond it."""
    low, high = scale.get_clim()
    beyond = ("neither", "min", "max", "both")[np.any(values < low) + 2 * np.any(values > high)]
    width, thickness = min(max(12 * page.em, page.width_of(label)), most), 0.7 * page.em
    label = page.wrapped(label, width)
    widest = max(page.width_of(tick_text(float(f"{end:.3g}"))) for end in (low, high))
    bins = int(np.clip((width - widest) / (widest + page.em), 2, 5))

    def draw(at: complex) -> None:
        axes = page.axes(Box(at.real + widest / 4, at.imag, width - widest / 2, thickness))
        bar = page.figure.colorbar(scale, axes, orientation="horizontal", extend=beyond)
        bar.set_ticks(MaxNLocator(bins, integer=whole, steps=[1, 2, 2.5, 5, 10]))
        bar.minorticks_off()
        axes.xaxis.set_major_formatter(lambda value, _: tick_text(value))
        axes.spines["outline"].set_linewidth(THIN)
        page.text(at + complex(width / 2, thickness + 1.7 * page.em), label, ha="center", va="top")

    return Key(width, thickness + 1.6 * page.em + page.height_of(label), draw)


def swatch(page: Page, colour: Any, text: str, marker: str = "o", line: str = "") -> Key:
    """A marker or a short line, and what it stands for."""
    room = (1.6 if line else 0.8) * page.em

    def draw(at: complex) -> None:
        middle = at + 0.5j * page.em
        x, y = middle.real + room * np.array([0, 0.5, 1]), [middle.imag] * 3
        size = (0.55 if line else 0.8) * page.font_size
        look: dict[str, Any] = {"marker": marker, "ms": size, "mew": 0, "markevery": [1]}
        page.add(Line2D(x, y, color=colour, ls=line, lw=0.7, **look))
        page.text(middle + room + 0.3 * page.em, text)

    return Key(room + 0.3 * page.em + page.width_of(text), page.em, draw)
