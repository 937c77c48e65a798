"""Profiles and histograms of a measurement. Each clears its figure and returns what it drew."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr

from steadystem.measurement.grains import NONE
from steadystem.measurement.measures import AXES_COLUMN, Measurement
from steadystem.measurement.words import as_shown
from steadystem.plots.export import Table
from steadystem.plots.theme import LIGHT, Canvas, Theme, add_legend, add_title, new_axes

_BINS_PER_COMPONENT = 6


def draw_profile(figure: Canvas, measured: Measurement, name: str, theme: Theme = LIGHT) -> Table:
    """A measure plane by plane along the chosen line, with the error bars of the means."""
    profile = measured.profile(name)
    (axes,) = new_axes(figure, theme)
    factor, unit = as_shown(profile.unit)
    sublattices = np.unique(profile.sublattice)
    for sublattice in sublattices:
        own, stray = profile.sublattice == sublattice, sublattice == NONE
        axes.errorbar(
            profile.distances[own],
            factor * profile.values[own],
            factor * profile.errors[own],
            fmt="o" if stray else "o-",
            ms=3,
            lw=1,
            capsize=2,
            color="grey" if stray else theme.colour(sublattice),
            label="no lattice" if stray else f"sublattice {sublattice}",
        )
    if (neutral := measured[name].neutral) is not None:
        axes.axhline(neutral, color=theme.text, lw=0.5)
    axes.set_xlabel(f"distance along the line ({profile.distance_unit})")
    axes.set_ylabel(f"{profile.label} ({unit})")
    (y0, x0), (y1, x1) = measured.choices.profile or ()
    ends = f"from x {x0:.0f}, y {y0:.0f} to x {x1:.0f}, y {y1:.0f} px"
    add_title(axes, theme, f"{ends}\nx to the right, y down; bars are ±1σ of the mean")
    if len(sublattices) > 1:
        add_legend(axes, theme)
    return {
        f"distance_{profile.distance_unit}": profile.distances,
        "sublattice": profile.sublattice,
        name: profile.values,
        f"{name}_err": profile.errors,
        "scatter": profile.scatter,
        "columns": profile.columns,
        AXES_COLUMN: np.ones(len(profile.values), int),
    }


def draw_histogram(figure: Canvas, measured: Measurement, theme: Theme = LIGHT) -> Table:
    """The intensities or cross-sections, and the mixture that counts the atoms."""
    counts, name = measured.counts, measured.physical("intensity")
    quantity, known = measured[name], np.isfinite(measured[name].values)
    values = quantity.values[known]
    factor = np.ptp(values) / np.ptp(measured["intensity"].values[known])
    means, width = factor * counts.means, factor * counts.width
    (axes,) = new_axes(figure, theme)
    bins = int(np.clip(_BINS_PER_COMPONENT * len(means), 20, 150))
    columns, edges = np.histogram(values, bins)
    axes.stairs(columns, edges, fill=True, color=theme.colour(0), alpha=0.7)
    fine = np.linspace(edges[0] - 2 * width, edges[-1] + 2 * width, 600)
    half = (edges[1] - edges[0]) / 2

    def expected(centres: np.ndarray) -> np.ndarray:
        upper, lower = (ndtr((centres[:, None] + end - means) / width) for end in (half, -half))
        return len(values) * (upper - lower) @ counts.shares

    axes.plot(fine, expected(fine), color=theme.colour(1), lw=1)
    axes.set(xlabel=f"{quantity.label} ({quantity.unit})", ylabel="columns")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    _label_components(axes, theme, means, counts.first)
    verdict = "" if counts.resolved else "; single atoms are not resolved"
    add_title(axes, theme, f"atoms per column, {counts.total} in all{verdict}", pad=18)
    centres = edges[:-1] + half
    return {name: centres, "columns": columns, "mixture": expected(centres)}


def draw_criterion(figure: Canvas, measured: Measurement, theme: Theme = LIGHT) -> Table:
    """The criterion against the number of components. A dip marks a plausible number."""
    counts = measured.counts
    (axes,) = new_axes(figure, theme)
    sizes = np.arange(1, len(counts.criterion) + 1)
    axes.plot(sizes, counts.criterion, "o-", color=theme.colour(0), ms=3, lw=1)
    for size, label, mark in ((counts.proposed, "proposed", "o"), (len(counts.means), "used", "x")):
        value, colour = counts.criterion[size - 1], theme.colour(1)
        axes.plot(size, value, mark, color=colour, ms=9, mfc="none", label=f"{label}: {size}")
    axes.set(xlabel="components", ylabel="ICL criterion")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(axes, theme)
    return {"components": sizes, "icl": counts.criterion}


def _label_components(axes: Axes, theme: Theme, means: np.ndarray, first: int) -> None:
    top = axes.secondary_xaxis("top")
    every = -(-len(means) // 15)
    top.set_xticks(means[::every], [str(first + g) for g in range(0, len(means), every)])
    top.tick_params(colors=theme.text, labelsize=axes.xaxis.label.get_fontsize())
    top.spines[:].set_visible(False)
