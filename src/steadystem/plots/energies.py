"""The spectrum of a spectrum image, from which a range of energies is chosen."""

import numpy as np

from steadystem.plots.export import Table
from steadystem.plots.theme import LIGHT, Canvas, Theme, new_axes


def draw_energies(
    figure: Canvas,
    energies: np.ndarray,
    counts: np.ndarray,
    unit: str | None,
    theme: Theme = LIGHT,
) -> Table:
    """Counts by energy. Their axis is logarithmic if they span decades, as losses do."""
    (axes,) = new_axes(figure, theme)
    axes.plot(energies, counts, drawstyle="steps-mid", color=theme.colour(0), lw=1)
    if 0 < 30 * np.median(counts) < counts.max():
        axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel=f"energy ({unit})" if unit else "channel", ylabel="counts")
    axes.margins(x=0)
    return {f"energy_{unit}" if unit else "channel": energies, "counts_per_frame": counts}
