"""Colours of a figure. They are set on each artist, since Matplotlib's defaults are global."""

from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure, SubFigure

Canvas = Figure | SubFigure
FONT_SIZE = 8


@dataclass(frozen=True)
class Theme:
    """Background and text colours, in any form that Matplotlib knows."""

    background: Any = "white"
    text: Any = "#222222"

    @property
    def colours(self) -> tuple[str, ...]:
        """Colours for data, which stand out on the background and suit colour-blind readers."""
        if sum(to_rgb(self.background)) < 1.5:
            return ("#56b4e9", "#e69f00", "#2fc79b", "#e08fbc")
        return ("#0072b2", "#d55e00", "#009e73", "#b0548a")

    def colour(self, index: int) -> str:
        """The colour of the ``index``-th set of data."""
        return self.colours[index % len(self.colours)]


LIGHT = Theme()
DARK = Theme("#262930", "#f0f1f2")


def new_axes(figure: Canvas, theme: Theme, rows: int = 1, columns: int = 1) -> list[Axes]:
    """Clear ``figure`` and fill it with themed axes, row by row."""
    figure.clear()
    figure.set_facecolor(theme.background)
    if isinstance(figure, Figure):
        figure.set_layout_engine("constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in grid:
        axes.set_facecolor(theme.background)
        axes.tick_params(which="both", colors=theme.text, labelsize=FONT_SIZE)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_color(theme.text)
        for axis in (axes.xaxis, axes.yaxis):
            for text in (axis.label, axis.get_offset_text()):
                text.set(color=theme.text, fontsize=FONT_SIZE)
    return grid


def add_title(axes: Axes, theme: Theme, text: str, pad: float = 3) -> None:
    """Put a small title over the axes, ``pad`` points above them."""
    axes.set_title(text, color=theme.text, fontsize=FONT_SIZE, pad=pad, y=1)


def add_legend(axes: Axes, theme: Theme, columns: int = 1) -> None:
    """Name the labelled artists where they hide the least."""
    legend = axes.legend(
        fontsize=FONT_SIZE - 1,
        labelcolor=theme.text,
        facecolor=theme.background,
        edgecolor="none",
        framealpha=0.7,
        ncols=columns,
        handlelength=1.5,
        columnspacing=1,
        borderpad=0.2,
        labelspacing=0.2,
    )
    legend.set_in_layout(False)  # or one wider than its axes would squeeze them ever narrower


def add_narrow_legend(axes: Axes, theme: Theme, title: str, colours: list[str]) -> None:
    """Name the labelled artists in their own ``colours``, at the top and clear of the ticks."""
    legend = axes.legend(
        title=title,
        title_fontsize=FONT_SIZE - 1,
        fontsize=FONT_SIZE - 1,
        labelcolor=colours,
        loc="upper left",
        frameon=False,
        handlelength=0,
        handletextpad=0,
        borderpad=0,
        borderaxespad=0.3,
        labelspacing=0.2,
    )
    legend.get_title().set_color(theme.text)
    legend.set_in_layout(False)
