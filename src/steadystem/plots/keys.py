"""The keys of the window and the report: colour bars, the wheel and the scale bar."""

import re
import textwrap
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Polygon
from matplotlib.ticker import Formatter, MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from steadystem.plots.maps import SITES, Map
from steadystem.plots.theme import FONT_SIZE, LIGHT, Canvas, Theme, add_title, new_axes
from steadystem.plots.units import round_down
from steadystem.plots.wheel import even_colours

_BAR_SHARES = (0.3, 0.7)  # of the image's width and height, at most, so that it hides little
_TICKS_HEIGHT, _BAR_HEIGHT, _LETTER = 17, 10, 4.8  # points
_MOST_SITES = 12  # that the key in the window has room for


def draw_colour_bar(
    figure: Canvas,
    colours: np.ndarray,
    limits: tuple[float, float],
    label: str,
    theme: Theme = LIGHT,
) -> Axes:
    """A key of (N, 3 or 4) ``colours`` that run evenly between two values.

    Its place is fixed, since a layout engine squeezes it to nothing in a low widget.
    """
    (axes,) = new_axes(figure, theme)
    width, height = 72 * np.array(figure.bbox.size) / figure.dpi  # in points
    label = "\n".join(textwrap.fill(line, int(width / _LETTER) + 1) for line in label.split("\n"))
    if isinstance(figure, Figure):
        figure.set_layout_engine("none")
    axes.imshow(colours[None], extent=(*limits, 0, 1), aspect="auto", interpolation="nearest")
    axes.set_position((0.12, _TICKS_HEIGHT / height, 0.76, _BAR_HEIGHT / height))
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(4 if width > 200 else 2, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter(lambda value, _: tick_text(value))
    add_title(axes, theme, label)
    return axes


def tick_text(value: float) -> str:
    """A number that needs no factor beside its axis, where one would be cut off or overlooked."""
    text = f"{round(value, 12):z.6g}" if abs(value) < 1e5 else f"{value:.4e}"
    return re.sub(r"\.?0*e\+?(-?)0*", r"e\1", text).replace("-", "−")


def tick_texts(values: Iterable[float]) -> list[str]:
    """The `tick_text` of an axis' ticks with equally many decimals, as in 0.95, 1.00 and 1.05."""
    texts = [tick_text(value) for value in values]
    parts = [text.partition(".") for text in texts]
    decimals = max((len(part[2]) for part in parts), default=0)
    if not decimals or any("e" in text for text in texts):
        return texts
    return [f"{whole}.{fraction:0<{decimals}}" for whole, _, fraction in parts]


class TickFormatter(Formatter):
    """Labels an axis with `tick_texts`."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return tick_text(x)

    def format_ticks(self, values: list[float]) -> list[str]:
        return tick_texts(values)


def draw_map_key(figure: Canvas, shown: Map, theme: Theme = LIGHT) -> None:
    """The key of a map on its own, for a map that a viewer shows."""
    if (scale := shown.scale) is not None:
        low, high = scale.get_clim()
        colours = scale.to_rgba(np.linspace(low, high, 256, endpoint=False))
        bar = draw_colour_bar(figure, colours, (low, high), shown.label, theme)
        for end, tip, beyond in ((0, -0.03, shown.values < low), (1, 1.03, shown.values > high)):
            if beyond.any():
                point = [(end, 0), (tip, 0.5), (end, 1)]
                look = {"facecolor": colours[-end], "transform": bar.transAxes, "clip_on": False}
                bar.add_artist(Polygon(point, lw=0, **look))
        if shown.is_count:
            bar.xaxis.set_major_locator(MaxNLocator(integer=True))
        return
    (axes,) = new_axes(figure, theme)
    if isinstance(figure, Figure):
        figure.set_layout_engine("none")
    if shown.name == SITES:
        axes.set(position=(0, 0, 1, 1))
        axes.set_axis_off()
        sites = list(shown.sites.items())
        for name, colour in sites[: _MOST_SITES - (len(sites) > _MOST_SITES)]:
            axes.plot([], [], "o", color=colour, label=name)
        if len(sites) > _MOST_SITES:
            axes.plot([], [], " ", label=f"{len(sites) - _MOST_SITES + 1} more")
        look = {"frameon": False, "fontsize": FONT_SIZE - 1, "labelcolor": theme.text}
        tight = {"handletextpad": 0, "columnspacing": 0.5, "labelspacing": 0.2, "borderpad": 0}
        axes.legend(loc="center", ncols=4 if len(sites[-1][0]) < 11 else 3, **look, **tight)
    else:
        axes.set_position((0, 0.03, 0.45, 0.94))
        paint_wheel(axes, FONT_SIZE - 1)
        label = shown.measured[shown.name].label
        text = f"{label}\n{shown.key_arrow[1]} at the rim\narrows ×{shown.arrow_scale:g}"
        axes.text(1.2, 0, text, color=theme.text, size=FONT_SIZE, va="center")


def paint_wheel(key: Axes, font_size: float | None = None, turn: complex = 1) -> None:
    """Fill the axes with the wheel of `even_colours`, of radius 1. With a font, name x and y."""
    y, x = np.mgrid[-1:1:129j, -1:1:129j]
    opacity = np.clip(64 * (1 - np.hypot(x, y)), 0, 1)
    wheel = np.dstack([even_colours((x + 1j * y) / turn), opacity])
    key.imshow(wheel, extent=(-1, 1, 1, -1), origin="upper", aspect="equal")
    if font_size:
        for at, name in ((0.68 * turn, "+x"), (0.68j * turn, "+y")):
            key.text(at.real, at.imag, name, ha="center", va="center", size=font_size, c="black")
    key.set_axis_off()


def add_scale_bar(axes: Axes, pixel_size_nm: tuple[float, float] | None) -> None:
    """Put a bar of a round length on an image whose x is in pixels. Set its limits first."""
    size, unit = (pixel_size_nm[1], "nm") if pixel_size_nm else (1.0, "px")
    longest = size * min(np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1) * _BAR_SHARES)
    length = round_down(longest)
    bar = AnchoredSizeBar(
        axes.transData,
        length / size,
        f"{length:g} {unit}",
        "lower right",
        pad=0.25,
        borderpad=0.3,
        fontproperties=FontProperties(size=FONT_SIZE),
    )
    bar.size_bar.get_children()[0].set_linewidth(2)
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)
