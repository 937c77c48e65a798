"""An image laid out for a paper, with the axes' directions and a colour bar or wheel beside it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from skimage.color import lab2rgb

from steadystem.plots.keys import add_scale_bar
from steadystem.plots.theme import FONT_SIZE, Canvas, Theme, new_axes

# In CIELAB. Every hue can be shown at this lightness and chroma, and at any on the way to white.
_RIM_LIGHTNESS, _RIM_CHROMA, _CENTRE_LIGHTNESS = 70, 38, 98
_RED = np.radians(30)  # the hue of "right", as on the viewer's wheel
_KEY_INCHES = 1.25  # beside the picture
_WIDE = 2.5  # a picture that is this many times wider than high gets the width of a page


def figure_inches(shape: tuple[int, ...]) -> tuple[float, float]:
    """The size of a figure for a picture of this shape and its key."""
    aspect = shape[1] / shape[0]
    width = 8.5 if aspect > _WIDE else min(4.0 * np.sqrt(aspect), 6.0)
    return width + _KEY_INCHES, float(np.clip(width / aspect, 1.4, 9)) + 0.45


def image_axes(
    figure: Canvas, theme: Theme, image: np.ndarray, pixel_size_nm: tuple[float, float] | None
) -> Axes:
    """Clear ``figure``, and show a grey or RGB image with a scale bar and the axes' directions."""
    (axes,) = new_axes(figure, theme)
    if isinstance(figure, Figure):
        figure.set_layout_engine("compressed")  # keeps the key beside a picture of fixed shape
    axes.set_facecolor("black")
    aspect = pixel_size_nm[0] / pixel_size_nm[1] if pixel_size_nm else 1.0
    known = image[np.isfinite(image)]
    low, high = np.percentile(known, [0.5, 99.8]) if image.ndim == 2 and known.size else (0, 1)
    axes.imshow(image, cmap="gray", vmin=low, vmax=high, aspect=aspect, origin="upper")
    axes.set(xticks=[], yticks=[], autoscale_on=False)
    axes.spines[:].set_visible(False)
    axes.set_xlabel("x to the right, y down", loc="right", size=FONT_SIZE - 1)
    add_scale_bar(axes, pixel_size_nm)
    return axes


def round_down(value: float, steps: tuple[float, ...] = (1, 2, 5)) -> float:
    """The largest of ``steps`` times a power of ten that is not above ``value``."""
    power = 10 ** np.floor(np.log10(value))
    return float(f"{power * max(s for s in steps if s * power <= value * (1 + 1e-9)):.3g}")


def add_colour_bar(axes: Axes, theme: Theme, scale: ScalarMappable, label: str) -> Colorbar:
    """A labelled colour bar as high as the picture."""
    height, width = axes.images[0].get_size()
    thickness = 0.04 * min(1, np.sqrt(height / width))
    bar = axes.figure.colorbar(scale, cax=axes.inset_axes((1 + thickness / 2, 0, thickness, 1)))
    bar.set_label(label, color=theme.text, size=FONT_SIZE)
    bar.ax.tick_params(colors=theme.text, labelsize=FONT_SIZE)
    bar.ax.yaxis.get_offset_text().set(color=theme.text, size=FONT_SIZE)
    return bar


def even_colours(vectors: np.ndarray) -> np.ndarray:
    """(..., 3) RGB of vectors x + iy: near white at 0, and equally light in every direction."""
    length = np.minimum(np.abs(vectors), 1)
    hue = _RED - np.angle(vectors)
    lightness = _CENTRE_LIGHTNESS + (_RIM_LIGHTNESS - _CENTRE_LIGHTNESS) * length
    chroma = _RIM_CHROMA * length
    return lab2rgb(np.stack([lightness, chroma * np.cos(hue), chroma * np.sin(hue)], axis=-1))


def add_wheel(axes: Axes, theme: Theme, title: str) -> None:
    """The key of `even_colours`, beside the picture."""
    height, width = axes.images[0].get_size()
    side = 0.22 * min(np.sqrt(height / width), 2.5 * height / width)
    key = axes.inset_axes((1 + side / 5, 0, side, side * width / height))
    paint_wheel(key)
    key.set_title(title, color=theme.text, size=FONT_SIZE - 1, pad=3)


def paint_wheel(key: Axes) -> None:
    """Fill the axes with the wheel of `even_colours`, of radius 1."""
    y, x = np.mgrid[-1:1:129j, -1:1:129j]
    opacity = np.clip(64 * (1 - np.hypot(x, y)), 0, 1)
    key.imshow(
        np.dstack([even_colours(x + 1j * y), opacity]), extent=(-1, 1, 1, -1), origin="upper"
    )
    for right, down, name in ((0.68, 0, "+x"), (0, 0.68, "+y")):
        key.text(right, down, name, ha="center", va="center", size=FONT_SIZE - 1, color="black")
    key.set_axis_off()
