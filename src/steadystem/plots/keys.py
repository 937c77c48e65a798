"""What makes a map readable: its colour bar and its scale bar."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from steadystem.plots.theme import FONT_SIZE, LIGHT, Canvas, Theme, add_title, new_axes

_BAR_SHARES = (0.3, 0.7)  # of the image's width and height, at most, so that it hides little


def draw_colour_bar(
    figure: Canvas,
    colours: np.ndarray,
    limits: tuple[float, float],
    label: str,
    theme: Theme = LIGHT,
) -> None:
    """A key of (N, 3 or 4) ``colours`` that run evenly between two values."""
    (axes,) = new_axes(figure, theme)
    axes.imshow(colours[None], extent=(*limits, 0, 1), aspect="auto")
    axes.set_box_aspect(0.1)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    add_title(axes, theme, label)


def add_scale_bar(axes: Axes, pixel_size_nm: tuple[float, float] | None) -> None:
    """Put a bar of a round length on an image whose x is in pixels. Set its limits first."""
    size, unit = (pixel_size_nm[1], "nm") if pixel_size_nm else (1.0, "px")
    longest = size * min(np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1) * _BAR_SHARES)
    decade = 10 ** np.floor(np.log10(longest))
    length = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= longest)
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
