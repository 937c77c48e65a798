"""How far single atoms are from each other."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from steadystem.measurement.dispersion import Dispersion
from steadystem.plots.export import Table
from steadystem.plots.theme import LIGHT, Canvas, Theme, add_legend, new_axes


def draw_neighbours(figure: Canvas, found: Dispersion, theme: Theme = LIGHT) -> Table:
    """A histogram of the distances to the nearest neighbour, against that of random places."""
    (axes,) = new_axes(figure, theme)
    distances, random, unit = found.distances, found.random_distances, found.unit
    longest = 1.02 * max(distances.max(), np.quantile(random, 0.99))
    bins = int(np.clip(2 * np.sqrt(len(distances)), 6, 40))
    counts, edges = np.histogram(distances, bins, (0, longest))
    expected = np.histogram(random, edges)[0] * len(distances) / len(random)
    axes.stairs(counts, edges, fill=True, color=theme.colour(0), label="found")
    axes.stairs(expected, edges, color=theme.colour(1), lw=1.5, label="at random places")
    label = f"distance to the nearest neighbour ({unit})"
    axes.set(xlabel=label, ylabel="atoms", xlim=(0, longest))
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    add_legend(axes, theme)
    return {
        f"from_{unit}": edges[:-1],
        f"to_{unit}": edges[1:],
        "atoms": counts,
        "at_random": expected,
    }
