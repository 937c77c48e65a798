"""Maps of a measurement, fit for a paper. Each clears its figure and returns what it drew."""

from typing import Any, NamedTuple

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
from steadystem.plots.keys import draw_colour_bar
from steadystem.plots.pictures import (
    add_colour_bar,
    add_wheel,
    even_colours,
    image_axes,
    paint_wheel,
    round_down,
)
from steadystem.plots.theme import FONT_SIZE, LIGHT, Canvas, Theme, new_axes

GREY = (0.55, 0.55, 0.55, 0.55)  # of what is not significant, or on no lattice
_SUBLATTICES = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00")
_ARROWS: dict[str, Any] = {"headwidth": 4, "headlength": 4, "headaxislength": 3.6, "color": "black"}
_ARROWS |= {"angles": "xy", "scale_units": "xy", "units": "xy", "scale": 1, "pivot": "middle"}
_SHOWN = 98  # percent of the values that a colour scale spans, so that strays do not set it
TITLES = {
    "sublattice": "Sublattices",
    "exx": "Strain εxx",
    "eyy": "Strain εyy",
    "exy": "Shear εxy",
    "rotation": "Rotation",
    "spacing_a": "Spacing along a",
    "spacing_b": "Spacing along b",
    "cell_angle": "Angle between a and b",
    "offset": "Polar offsets",
    "offset_y": "Offset down",
    "offset_x": "Offset to the right",
    "ellipticity": "Ellipticity",
    "ellipse_angle": "Direction of the long axis",
    "intensity": "Intensity",
    "cross_section": "Cross-section",
    "count": "Atom count",
}


class Symbols(NamedTuple):
    """The discs' diameter, and (N,) the arrow or bar x + iy on each, NaN for none. In pixels."""

    diameter: float
    vectors: np.ndarray


def map_names(measured: Measurement) -> list[str]:
    """The maps that `draw_map` can draw, in physical units where those are known."""
    names = dict.fromkeys(measured.physical(name) for name in TITLES)
    return [name for name in names if name == "sublattice" or name in measured]


def column_colours(measured: Measurement, name: str, only_significant: bool = False) -> np.ndarray:
    """(N, 4) each column's RGBA in the map ``name``; transparent where it has no value."""
    if name == "sublattice":
        lattice = measured.lattice
        first = np.cumsum([0, *(len(cell.sites) for cell in lattice.cells)])
        number = (first[lattice.grain] + lattice.sublattice) % len(_SUBLATTICES)
        return np.where(lattice.grain[:, None] == NONE, GREY, to_rgba_array(_SUBLATTICES)[number])
    quantity = measured[name]
    if is_offset(name):
        vectors, rim = _offset_vectors(measured, name)
        colours = np.column_stack([even_colours(vectors / rim), np.ones(len(vectors))])
    else:
        colours = colour_scale(quantity).to_rgba(as_shown(quantity.unit)[0] * quantity.values)
    if only_significant:
        colours[~quantity.significant] = GREY
    colours[np.isnan(quantity.values)] = 0
    return colours


def symbols_of(measured: Measurement, name: str) -> Symbols:
    """The discs of a map nearly touch. An offset at the wheel's rim spans its disc."""
    result = measured.result
    known = np.isfinite(measured[name].values if name in measured else result.atoms.ids)
    points = result.atoms.positions[known]
    spacing = 4 * (pairing_radius(points) if len(points) > 1 else result.atom_width)
    diameter = spacing * (0.55 if name == "sublattice" else 0.9)
    vectors = np.full(len(result.atoms), np.nan, complex)
    if is_offset(name):
        offsets, rim = _offset_vectors(measured, name)
        vectors[known] = diameter * offsets[known] / rim
    elif name == "ellipticity":
        vectors = 0.8 * diameter * np.exp(1j * np.radians(measured["ellipse_angle"].values))
    return Symbols(diameter, vectors)


def cell_arrows(measured: Measurement) -> np.ndarray:
    """(G, 2, 2, 2) the start and end of a and of b, in the middle of each grain."""
    lattice, positions, arrows = measured.lattice, measured.result.atoms.positions, []
    for grain, cell in enumerate(lattice.cells):
        members = positions[(lattice.grain == grain) & (lattice.sublattice == 0)]
        origin = members[np.hypot(*(members - members.mean(axis=0)).T).argmin()]
        arrows.append([(origin, origin + vector) for vector in cell.vectors])
    return np.reshape(arrows, (-1, 2, 2, 2))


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

    Each column is a disc of its colour, with an arrow for its offset or a bar along its long axis.
    With ``only_significant``, values that chance could give are grey.
    """
    atoms = measured.result.atoms
    axes = image_axes(figure, theme, measured.result.corrected, measured.pixel_size_nm)
    colours = column_colours(measured, name, only_significant)
    shown = colours[:, 3] > 0
    symbols, points = symbols_of(measured, name), atoms.positions[shown, ::-1]
    _add_discs(axes, points, symbols.diameter, colours[shown])
    table = {"id": atoms.ids, "y": atoms.positions[:, 0], "x": atoms.positions[:, 1]}
    listed = [name]
    if name == "sublattice":
        _add_lattice_key(axes, theme, measured, loc="upper left", bbox_to_anchor=(1, 1))
        _add_cells(axes, measured)
        table |= {"sublattice": measured.lattice.sublattice, "grain": measured.lattice.grain}
        listed = []
    elif is_offset(name):
        _add_arrows(axes, points, symbols.vectors[shown], symbols.diameter)
        add_wheel(axes, theme, _wheel_title(measured, name))
        listed = [*_components(name), name]
    else:
        if name == "ellipticity":
            _add_bars(axes, points, symbols.vectors[shown])
            listed.append("ellipse_angle")
        bar = add_colour_bar(axes, theme, colour_scale(measured[name]), _label(measured[name]))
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


def draw_map_key(figure: Canvas, measured: Measurement, name: str, theme: Theme = LIGHT) -> None:
    """The key of a map on its own, for a map that a viewer shows."""
    if name != "sublattice" and not is_offset(name):
        scale = colour_scale(measured[name])
        low, high = scale.get_clim()
        colours = scale.to_rgba(np.linspace(low, high, 256, endpoint=False))
        draw_colour_bar(figure, colours, (low, high), _label(measured[name]), theme)
        if name == "count":
            figure.axes[0].xaxis.set_major_locator(MaxNLocator(integer=True))
        return
    (axes,) = new_axes(figure, theme)
    if name == "sublattice":
        axes.set_axis_off()
        _add_lattice_key(axes, theme, measured, loc="center", ncols=3)
    else:
        paint_wheel(axes)
        title = _wheel_title(measured, name)
        axes.text(1.2, 0, title, color=theme.text, size=FONT_SIZE, va="center")


def _label(quantity: Quantity) -> str:
    return f"{quantity.label} ({as_shown(quantity.unit)[1]})"


def is_offset(name: str) -> bool:
    """Whether the map is of the offsets as vectors."""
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


def _wheel_title(measured: Measurement, name: str) -> str:
    """The offset at the wheel's rim, and how many times longer than life an arrow is."""
    rim, size = _offset_vectors(measured, name)[1], measured.pixel_size_nm
    pixels = rim / (1000 * size[1] if size and name.endswith("_pm") else 1)
    gain = symbols_of(measured, name).diameter / pixels
    return f"offset\nrim {rim:g} {measured[name].unit}\narrows ×{gain:.0f}"


def _add_discs(axes: Axes, points: np.ndarray, diameter: float, colours: np.ndarray) -> None:
    discs = EllipseCollection(
        diameter, diameter, 0, units="xy", offsets=points, offset_transform=axes.transData
    )
    discs.set(facecolor=colours, linewidth=0)
    axes.add_collection(discs, autolim=False)


def _add_arrows(axes: Axes, points: np.ndarray, vectors: np.ndarray, diameter: float) -> None:
    if len(points):
        axes.quiver(*points.T, vectors.real, vectors.imag, width=diameter / 14, **_ARROWS)


def _add_bars(axes: Axes, points: np.ndarray, vectors: np.ndarray) -> None:
    half = np.column_stack([vectors.real, vectors.imag]) / 2
    bars = LineCollection(list(np.stack([points - half, points + half], axis=1)), colors="white")
    bars.set_linewidth(float(np.clip(20 / np.sqrt(len(points) + 1), 0.2, 1.5)))
    axes.add_collection(bars, autolim=False)


def _add_lattice_key(axes: Axes, theme: Theme, measured: Measurement, **place: Any) -> None:
    lattice, colours = measured.lattice, column_colours(measured, "sublattice")
    kinds, rows = np.unique([lattice.grain, lattice.sublattice], axis=1, return_index=True)
    for (grain, sublattice), row in list(zip(kinds.T, rows, strict=True))[: len(_SUBLATTICES) + 1]:
        label = f"grain {grain}, " * (len(lattice.cells) > 1) + f"sublattice {sublattice}"
        axes.plot([], [], "o", color=colours[row], label="no lattice" if grain == NONE else label)
    axes.legend(
        frameon=False, fontsize=FONT_SIZE - 1, labelcolor=theme.text, handletextpad=0, **place
    )


def _add_cells(axes: Axes, measured: Measurement) -> None:
    box = {"facecolor": "black", "alpha": 0.6, "pad": 1, "linewidth": 0}
    for arrows in cell_arrows(measured)[..., ::-1]:
        for name, (start, end) in zip("ab", arrows, strict=True):
            axes.plot(*np.transpose([start, end]), color="white", lw=1.2)
            x, y = start + 1.4 * (end - start)
            axes.text(x, y, name, color="white", ha="center", va="center", size=FONT_SIZE, bbox=box)
