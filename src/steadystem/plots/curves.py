"""Profiles and histograms of a measurement. Each `draw_` clears its figure."""

import textwrap
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr

from steadystem.measurement.grains import NONE
from steadystem.measurement.measures import AXES_COLUMN, Measurement
from steadystem.measurement.words import as_shown
from steadystem.plots.export import Table
from steadystem.plots.maps import label_of
from steadystem.plots.theme import LIGHT, Canvas, Theme, add_legend, add_title, new_axes

_BINS_PER_COMPONENT = 6
_LETTERS = 20  # in a line of the label beside a low plot


@dataclass(frozen=True, eq=False)
class Curve:
    """Values along a line, in the unit in which they are shown.

    Attributes
    ----------
    label, unit, site : of the measure, and the name of its site if it has several curves
    errors : None for a dense curve, which has no markers either
    neutral : the value that means no effect, if there is one
    joined : whether a line runs through the points
    """

    label: str
    unit: str
    distances: np.ndarray
    values: np.ndarray
    errors: np.ndarray | None = None
    site: str = ""
    neutral: float | None = None
    joined: bool = True


def profile_curves(measured: Measurement, name: str) -> tuple[list[Curve], Table]:
    """A measure's profile as a curve for each site, and its numbers."""
    profile, neutral = measured.profile(name), measured[name].neutral
    factor, curves = as_shown(profile.unit)[0], []
    for sublattice in (sublattices := np.unique(profile.sublattice)):
        own = profile.sublattice == sublattice
        curve = Curve(
            profile.label,
            profile.unit,
            profile.distances[own],
            factor * profile.values[own],
            factor * profile.errors[own],
            site=measured.lattice.label(sublattice) if len(sublattices) > 1 else "",
            neutral=neutral and factor * neutral,
            joined=sublattice != NONE,
        )
        curves.append(curve)
    # What goes up and down along a plane, as tilts or a zigzag do, cancels in the plane's mean.
    if neutral is not None and np.sum(profile.alternating > 4 * profile.alternating_errors) > 1:
        known = np.isfinite(profile.alternating)
        values, errors = neutral + profile.alternating[known], profile.alternating_errors[known]
        numbers = profile.distances[known], factor * values, factor * errors
        curves = [replace(curve, site=curve.site or "mean") for curve in curves]
        about = f"{factor * neutral:g}{as_shown(profile.unit)[1].rstrip()} + " if neutral else ""
        name_of = f"{about}alternating part"
        curves.append(Curve(profile.label, profile.unit, *numbers, name_of, factor * neutral))
    table = {
        f"distance_{profile.distance_unit}": profile.distances,
        "sublattice": profile.sublattice,
        name: profile.values,
        f"{name}_err": profile.errors,
        "scatter": profile.scatter,
        "columns": profile.columns,
        AXES_COLUMN: np.ones(len(profile.values), int),
        f"{name}_alternating": profile.alternating,
        f"{name}_alternating_err": profile.alternating_errors,
    }
    if measured.choices.site_names and not measured.bond_of(name):
        table["site"] = np.array([measured.lattice.label(s) for s in profile.sublattice], object)
    return curves, table


def plot_curves(
    axes: Axes, curves: list[Curve], colours: list[Any], ink: Any, *, upright: bool = False
) -> None:
    """Plot curves against their distances, which run vertically if ``upright``."""
    for number, (curve, colour) in enumerate(zip(curves, colours, strict=True)):
        x, y = (curve.values, curve.distances) if upright else (curve.distances, curve.values)
        look: dict[str, Any] = {"color": colour, "lw": 0.7, "ls": "-" if curve.joined else ""}
        if curve.errors is None:
            axes.plot(x, y, label=curve.site, **look)
        else:
            look |= {"xerr" if upright else "yerr": curve.errors, "elinewidth": 0.5, "mew": 0}
            axes.errorbar(x, y, marker=marker_of(number), ms=3, label=curve.site, **look)
    for neutral in {curve.neutral for curve in curves if curve.neutral is not None}:
        (axes.axvline if upright else axes.axhline)(neutral, color=ink, lw=0.5, zorder=0)


def marker_of(number: int) -> str:
    """The marker of a plot's curve, which tells it from the others in grey print too."""
    return "os^Dv"[number % 5]


def draw_profile(figure: Canvas, measured: Measurement, name: str, theme: Theme = LIGHT) -> Table:
    """A measure plane by plane along the chosen line, with the error bars of the means."""
    curves, table = profile_curves(measured, name)
    (axes,) = new_axes(figure, theme)
    plot_curves(axes, curves, [theme.colour(k) for k in range(len(curves))], theme.text)
    axes.set_xlabel(f"distance along the line ({'nm' if measured.pixel_size_nm else 'px'})")
    axes.set_ylabel(textwrap.fill(label_of(measured[name].label, measured[name].unit), _LETTERS))
    if len(curves) > 1:
        add_legend(axes, theme)
    return table


def draw_values(figure: Canvas, measured: Measurement, name: str, theme: Theme = LIGHT) -> Table:
    """The histogram of any measure, with a bar as wide as the typical error."""
    quantity, (axes,) = measured[name], new_axes(figure, theme)
    known, factor = np.isfinite(quantity.values), as_shown(quantity.unit)[0]
    counts, edges = np.histogram(factor * quantity.values[known], int(8 + np.sqrt(known.sum())))
    axes.stairs(counts, edges, fill=True, color=theme.colour(0), alpha=0.7)
    if np.isfinite(quantity.errors[known]).any():
        error, peak = factor * np.nanmedian(quantity.errors[known]), counts.argmax()
        at = edges[peak : peak + 2].mean(), 1.08 * counts[peak]
        axes.errorbar(*at, xerr=error, color=theme.colour(1), capsize=2, label="typical error")
        add_legend(axes, theme)
    counted = "sets" if measured.bond_of(name) else "columns"
    axes.set(xlabel=label_of(quantity.label, quantity.unit), ylabel=counted)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return {name: (edges[1:] + edges[:-1]) / (2 * factor), counted: counts}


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
    if counts.given:
        _label_components(axes, theme, means, counts.first)
        verdict = "" if counts.resolved else "; single atoms are not resolved"
        add_title(axes, theme, f"atoms per column, {counts.total} in all{verdict}", pad=18)
    else:
        add_title(axes, theme, "single atoms are not resolved, so none are counted")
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
