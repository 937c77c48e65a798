"""The mean unit cell as a picture, by which a user judges the lattice at a glance."""

import numpy as np
from matplotlib.patheffects import withStroke
from scipy.ndimage import map_coordinates

from steadystem.errors import InputError
from steadystem.measurement.measures import Measurement
from steadystem.plots.export import Table
from steadystem.plots.maps import SITES, Map
from steadystem.plots.theme import FONT_SIZE, LIGHT, Canvas, Theme, new_axes

_MOST_CELLS, _PIXELS = 150, 96  # that are averaged, and along the picture's longer side
_MARGIN = 0.8  # around the cell, in spacings between its columns
_CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])


def draw_mean_cell(
    figure: Canvas, measured: Measurement, grain: int = 0, theme: Theme = LIGHT
) -> Table:
    """The image averaged over a grain's cells, with the cell's outline and its sites.

    A column that is blurred, or has no ring, shows that the cell is too small or lacks a site.
    """
    lattice, result = measured.lattice, measured.result
    if grain >= len(lattice.cells):
        raise InputError("No lattice was found, so there is no mean cell.")
    cell, (axes,) = lattice.cells[grain], new_axes(figure, theme)
    outline, margin = _CORNERS @ cell.vectors, _MARGIN * cell.spacing
    low, high = outline.min(axis=0) - margin, outline.max(axis=0) + margin
    step = (high - low).max() / _PIXELS
    grid = np.mgrid[low[0] : high[0] : step, low[1] : high[1] : step]
    rows = np.random.default_rng(0).permutation(lattice.members(grain))[:_MOST_CELLS]
    points = grid[:, None] + result.atoms.positions[rows].T[..., None, None]
    patches = map_coordinates(result.corrected, points, float, order=1, cval=np.nan)
    down, right = measured.pixel_size_nm or (1, 1)
    (top, left), (bottom, far) = grid[:, 0, 0] - step / 2, grid[:, -1, -1] + step / 2
    mean = np.ma.masked_invalid(patches).mean(axis=0)
    axes.imshow(mean, "gray", extent=(left, far, bottom, top), aspect=down / right)
    axes.plot(*outline.T[::-1], color="white", lw=0.8)

    colours = Map(measured, SITES).colours
    edge = [withStroke(linewidth=2, foreground="black")]
    # A site on the cell's far edge is drawn on the near one, beside the first.
    fractions = (cell.sites + 0.1) % 1 - 0.1
    for site, (y, x) in enumerate(fractions @ cell.vectors):
        colour = colours[lattice.members(grain, site)[0]]
        axes.plot(x, y, "o", ms=9, mfc="none", mec=colour, mew=1.4)
        name = cell.names[site] if cell.names else str(site)
        look = {"color": colour, "size": FONT_SIZE + 1, "weight": "bold", "path_effects": edge}
        axes.annotate(name, (x, y), (5, 4), textcoords="offset points", **look)
    axes.set_axis_off()
    return {
        "sublattice": range(len(fractions)),
        "site": cell.names or [""] * len(fractions),
        "fraction_a": fractions[:, 0],
        "fraction_b": fractions[:, 1],
    }
