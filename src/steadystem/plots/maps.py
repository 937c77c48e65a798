"""Maps of a measurement, fit for a paper. Each clears its figure and returns what it drew."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import BoundaryNorm, Colormap, Normalize, to_rgba_array
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator

from steadystem.measurement.choices import corners_of
from steadystem.measurement.grains import NONE
from steadystem.measurement.lattice import pairing_radius
from steadystem.measurement.measures import AXES_COLUMN, Measurement
from steadystem.measurement.quantity import Quantity
from steadystem.measurement.words import as_shown
from steadystem.plots.export import Table
from steadystem.plots.pictures import (
    add_colour_bar,
    add_wheel,
    even_colours,
    image_axes,
    round_down,
)
from steadystem.plots.theme import FONT_SIZE, LIGHT, Canvas, Theme

GREY = (0.55, 0.55, 0.55, 0.55)  # of what is not significant, or on no lattice
_SUBLATTICES = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00")
_ARROWS: dict[str, Any] = {"headwidth": 4, "headlength": 4, "headaxislength": 3.6, "color": "black"}
_ARROWS |= {"angles": "xy", "scale_units": "xy", "units": "xy", "scale": 1, "pivot": "middle"}
_SHOWN = 98  # percent of the values that a colour scale spans, so that strays do not set it


def map_names(measured: Measurement) -> list[str]:
    """The maps that `draw_map` can draw, in physical units where those are known."""
    return ["sublattice", *(name for name in measured if measured.physical(name) == name)]


def column_colours(measured: Measurement, name: str, only_significant: bool = False) -> np.ndarray:
    """(N, 4) each column's RGBA in the map ``name``; transparent where it has no value."""
    if name == "sublattice":
        lattice = measured.lattice
        first = np.cumsum([0, *(len(cell.sites) for cell in lattice.cells)])
        number = (first[lattice.grain] + lattice.sublattice) % len(_SUBLATTICES)
        return np.where(lattice.grain[:, None] == NONE, GREY, to_rgba_array(_SUBLATTICES)[number])
    quantity = measured[name]
    if _is_offset(name):
        vectors, rim = _offset_vectors(measured, name)
        colours = np.column_stack([even_colours(vectors / rim), np.ones(len(vectors))])
    else:
        colours = colour_scale(quantity).to_rgba(as_shown(quantity.unit)[0] * quantity.values)
    if only_significant:
        colours[~quantity.significant] = GREY
    colours[np.isnan(quantity.values)] = 0
    return colours


def colour_scale(quantity: Quantity) -> ScalarMappable:
    """A perceptually even scale for the values as shown: diverging, cyclic or rising."""
    values = as_shown(quantity.unit)[0] * quantity.values[np.isfinite(quantity.values)]
    values = values if len(values) else np.zeros(1)
    if quantity.period is not None:
        return ScalarMappable(Normalize(-quantity.period / 2, quantity.period / 2), "twilight")
    if quantity.neutral is not None:
        reach = np.percentile(np.abs(values - quantity.neutral), _SHOWN) or 1.0
        return ScalarMappable(Normalize(*(quantity.neutral + np.array([-reach, reach]))), "RdBu_r")
    if quantity.unit == "atoms":
        edges = np.arange(values.min() - 0.5, values.max() + 1)
        steps: Colormap = colormaps["viridis"].resampled(len(edges) - 1)
        return ScalarMappable(BoundaryNorm(edges, steps.N), steps)
    low, high = np.percentile(values, [50 - _SHOWN / 2, 50 + _SHOWN / 2])
    return ScalarMappable(Normalize(low, high if high > low else low + 1), "viridis")


def draw_map(
    figure: Canvas,
    measured: Measurement,
    name: str,
    theme: Theme = LIGHT,
    only_significant: bool = False,
) -> Table:
    """One of `map_names` over the corrected image, with a scale bar and a key.

    Offsets are arrows, ellipticity is a bar along the long axis, and the rest are discs.
    With ``only_significant``, values that chance could give are grey.
    """
    atoms = measured.result.atoms
    axes = image_axes(figure, theme, measured.result.corrected, measured.pixel_size_nm)
    colours = column_colours(measured, name, only_significant)
    shown = colours[:, 3] > 0
    points, colours = atoms.positions[shown, ::-1], colours[shown]
    spacing = 4 * (pairing_radius(points) if len(points) > 1 else measured.result.atom_width)
    table = {"id": atoms.ids, "y": atoms.positions[:, 0], "x": atoms.positions[:, 1]}
    listed = [name]
    if name == "sublattice":
        _add_discs(axes, points, 0.55 * spacing, colours)
        _add_lattice_key(axes, theme, measured)
        table |= {"sublattice": measured.lattice.sublattice, "grain": measured.lattice.grain}
        listed = []
    elif _is_offset(name):
        vectors, rim = _offset_vectors(measured, name)
        _add_arrows(axes, points, vectors[shown] * spacing / rim, colours, spacing)
        gain = _gain(measured, name, spacing / rim)
        add_wheel(axes, theme, f"offset\nrim {rim:g} {measured[name].unit}\narrows ×{gain:.0f}")
        listed = [*_components(name), name]
    else:
        if name == "ellipticity":
            angles = np.radians(measured["ellipse_angle"].values[shown])
            _add_bars(axes, points, 0.8 * spacing * np.exp(1j * angles), colours)
            listed.append("ellipse_angle")
        else:
            _add_discs(axes, points, 0.9 * spacing, colours)
        quantity = measured[name]
        label = f"{quantity.label} ({as_shown(quantity.unit)[1]})"
        bar = add_colour_bar(axes, theme, colour_scale(quantity), label)
        if name == "count":
            bar.set_ticks(MaxNLocator(integer=True))
            bar.minorticks_off()
    if only_significant and listed:
        axes.set_title("grey: not significant", loc="right", color=theme.text, size=FONT_SIZE - 1)
    if measured.choices.reference is not None and name in ("exx", "eyy", "exy", "rotation"):
        corners = corners_of(measured.choices.reference)[:, ::-1]
        axes.add_patch(Polygon(corners, fill=False, edgecolor="#f0e442", ls="--", lw=1))
    for each in listed:
        table |= {each: measured[each].values, f"{each}_err": measured[each].errors}
    if listed:
        table["significant"] = measured[name].significant.astype(int)
    table[AXES_COLUMN] = np.ones(len(atoms), int)
    return {heading: values[shown] for heading, values in table.items()}


def _is_offset(name: str) -> bool:
    return name in ("offset", "offset_pm")


def _components(name: str) -> list[str]:
    return [name.replace("offset", f"offset_{axis}") for axis in "yx"]


def _offset_vectors(measured: Measurement, name: str) -> tuple[np.ndarray, float]:
    """(N,) offsets as x + iy, and a round length that most stay within."""
    y, x = (measured[each].values for each in _components(name))
    lengths = np.hypot(y, x)[np.isfinite(x)]
    longest = np.percentile(lengths, _SHOWN) if len(lengths) else 0.0
    return np.nan_to_num(x + 1j * y), round_down(
        1.25 * longest or 1.0, (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
    )


def _gain(measured: Measurement, name: str, pixels_per_unit: float) -> float:
    """How many times longer than life an arrow is."""
    size = measured.pixel_size_nm
    return pixels_per_unit * (1000 * size[1] if size and name.endswith("_pm") else 1)


def _add_discs(axes: Axes, points: np.ndarray, diameter: float, colours: np.ndarray) -> None:
    discs = EllipseCollection(
        diameter, diameter, 0, units="xy", offsets=points, offset_transform=axes.transData
    )
    discs.set(facecolor=colours, linewidth=0)
    axes.add_collection(discs, autolim=False)


def _add_arrows(
    axes: Axes, points: np.ndarray, vectors: np.ndarray, colours: np.ndarray, spacing: float
) -> None:
    """Each arrow is dark, on a disc of its colour, so that short ones are seen too."""
    if len(points):
        _add_discs(axes, points, 0.95 * spacing, colours)
        axes.quiver(*points.T, vectors.real, vectors.imag, width=spacing / 14, **_ARROWS)


def _add_bars(axes: Axes, points: np.ndarray, vectors: np.ndarray, colours: np.ndarray) -> None:
    half = np.column_stack([vectors.real, vectors.imag]) / 2
    bars = LineCollection(list(np.stack([points - half, points + half], axis=1)), colors=colours)
    bars.set_linewidth(float(np.clip(40 / np.sqrt(len(points) + 1), 0.4, 2.5)))
    axes.add_collection(bars, autolim=False)


def _add_lattice_key(axes: Axes, theme: Theme, measured: Measurement) -> None:
    """Name the colours, and draw a and b in the middle of each grain."""
    lattice, positions = measured.lattice, measured.result.atoms.positions
    colours = column_colours(measured, "sublattice")
    kinds, rows = np.unique([lattice.grain, lattice.sublattice], axis=1, return_index=True)
    for (grain, sublattice), row in list(zip(kinds.T, rows, strict=True))[: 2 * len(_SUBLATTICES)]:
        label = f"grain {grain}, " * (len(lattice.cells) > 1) + f"sublattice {sublattice}"
        axes.plot([], [], "o", color=colours[row], label="no lattice" if grain == NONE else label)
    axes.legend(
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=FONT_SIZE - 1,
        labelcolor=theme.text,
        handletextpad=0,
    )
    for grain, cell in enumerate(lattice.cells):
        members = positions[(lattice.grain == grain) & (lattice.sublattice == 0), ::-1]
        origin = members[np.hypot(*(members - members.mean(axis=0)).T).argmin()]
        for name, vector in zip("ab", cell.vectors[:, ::-1], strict=True):
            axes.plot(*np.transpose([origin, origin + vector]), color="white", lw=1.2)
            box = {"facecolor": "black", "alpha": 0.6, "pad": 1, "linewidth": 0}
            x, y = origin + 1.4 * vector
            axes.text(x, y, name, color="white", ha="center", va="center", size=FONT_SIZE, bbox=box)
