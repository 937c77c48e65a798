"""Plots of precision. Each clears the figure it is given and returns the numbers it drew."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from steadystem.measurement.groups import Study
from steadystem.measurement.precision import Precision
from steadystem.plots.export import Table
from steadystem.plots.theme import (
    LIGHT,
    Canvas,
    Theme,
    add_legend,
    add_narrow_legend,
    add_title,
    new_axes,
)


def draw_distances(figure: Canvas, precision: Precision, theme: Theme = LIGHT) -> Table:
    """A histogram of the distances along each direction. The table lists every pair."""
    directions = precision.directions
    reach = max(0.01, *(1.05 * np.abs(d.deviations).max() for d in directions))
    grid = new_axes(figure, theme, columns=len(directions))
    for number, (axes, direction) in enumerate(zip(grid, directions, strict=True)):
        mean = direction.distances.mean()
        bins = int(np.clip(2 * np.sqrt(len(direction.ids)), 7, 60))
        edges = np.linspace(mean - reach, mean + reach, bins + 1)
        parts = direction.by_sublattice()
        for site, part in (parts or {number: direction}).items():
            label = f"{site}: {part.precision:.2f} px" if parts else None
            colour, counts = theme.colour(site), np.histogram(part.distances, edges)[0]
            axes.stairs(counts, edges, fill=True, color=colour, alpha=0.7, label=label)
        if parts:
            axes.margins(y=0.3 * (len(parts) + 1))
            add_narrow_legend(axes, theme, "sublattice", [theme.colour(site) for site in parts])
        title = f"{direction.name}\nσ {direction.precision:.3f} px"
        if np.isfinite(direction.precision_pm):
            title += f"\n{direction.precision_pm:.2f} pm"
        if direction.is_structure:
            title += (
                f", mostly structure\nlocally {direction.length_text(direction.local_precision)}"
            )
        add_title(axes, theme, title)
        axes.set_xlabel("distance (px)")
        axes.xaxis.set_major_locator(MaxNLocator(2))
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.ticklabel_format(axis="x", useOffset=False)
    grid[0].set_ylabel("pairs")
    ids = np.concatenate([d.ids for d in directions])
    return {
        "direction": [d.name for d in directions for _ in d.ids],
        "first_id": ids[:, 0],
        "second_id": ids[:, 1],
        "distance_px": np.concatenate([d.distances for d in directions]),
        "distance_pm": np.concatenate([d.distances_pm for d in directions]),
        "sublattice": np.concatenate([d.sublattice for d in directions]),
    }


def draw_study(figure: Canvas, study: Study, theme: Theme = LIGHT) -> Table:
    """Precision against frame count, with the repeatability and the K^-1/2 that noise gives."""
    (axes,) = new_axes(figure, theme)
    directions, sizes = study.whole.directions, study.sizes
    for d, direction in enumerate(directions):
        colour = theme.colour(d)
        axes.plot(sizes, study.precision[:, d], "o-", color=colour, ms=4, label=direction.name)
        axes.plot(sizes, study.repeatability[:, d], "x:", color=colour, ms=4, lw=1)
    axes.plot([], [], "x:", color=theme.text, ms=4, lw=1, label="repeatability")
    start = np.unravel_index(np.argmax(np.isfinite(study.precision)), study.precision.shape)
    ideal = study.precision[start] * np.sqrt(sizes[start[0]] / sizes)
    axes.plot(sizes, ideal, "--", color=theme.text, lw=0.8, label="$K^{-1/2}$")
    label_study_axes(axes, sizes)
    add_legend(axes, theme)
    to_pm = np.array([d.distances_pm.mean() / d.distances.mean() for d in directions])
    return {
        "direction": [d.name for _ in sizes for d in directions],
        "frames": np.repeat(sizes, len(directions)),
        "groups": np.repeat(study.groups, len(directions)),
        "precision_px": study.precision.ravel(),
        "precision_pm": (study.precision * to_pm).ravel(),
        "repeatability_px": study.repeatability.ravel(),
        "expected_px": study.expected.ravel(),
    }


def label_study_axes(axes: Axes, sizes: np.ndarray) -> None:
    """Make the axes log-log, of precision against frame count, with plain numbers."""
    axes.set(xscale="log", yscale="log", xlabel="frames, K", ylabel="precision (px)")
    axes.set_xticks(sizes, [str(size) for size in sizes])
    axes.set_xticks([], minor=True)
    low, high = axes.get_ylim()
    marks = (1, 1.5, 2, 3, 4, 5, 7) if high < 6 * low else (1, 2, 5)
    axes.yaxis.set_major_locator(LogLocator(subs=marks))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
