"""A measure as colours and symbols on its columns. The canvas and the figures both draw a `Map`."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, Normalize, to_rgba_array
from scipy.spatial import KDTree

from steadystem.measurement.bonds import BondSets
from steadystem.measurement.grains import NONE
from steadystem.measurement.lattice import pairing_radius
from steadystem.measurement.measures import AXES_COLUMN, Measurement
from steadystem.measurement.words import as_shown
from steadystem.plots.export import Table
from steadystem.plots.style import DEFAULT_STYLE, FigureStyle
from steadystem.plots.units import LengthUnit, round_down
from steadystem.plots.wheel import even_colours

SITES = "sublattice"  # the map that is of no measure
GREY = (0.55, 0.55, 0.55, 0.55)  # of what is not significant, or on no lattice
# Okabe and Ito's colours for colour-blind readers. More sites than these take Matplotlib's tab20.
_SITE_COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00")
_SHOWN = 98  # percent of the values that a colour scale spans, so that strays do not set it
_SLACK = 1.16  # just enough for the corners of a hexagonal cell, at 2/√3 of its sides
_DIRECTIONS = {"ellipticity": "ellipse_angle"}  # measures whose symbol is a bar at another's angle
TITLES = {
    SITES: "Sites",
    "exx": "Strain εxx",
    "eyy": "Strain εyy",
    "exy": "Shear εxy",
    "rotation": "Rotation",
    "spacing_a": "Spacing along a",
    "spacing_b": "Spacing along b",
    "c_over_a": "c/a",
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


def map_names(measured: Measurement) -> list[str]:
    """What can be mapped, in physical units where those are known."""
    names = dict.fromkeys(measured.physical(name) for name in (*TITLES, *measured))
    return [name for name in names if name == SITES or name in measured]


def title_of(measured: Measurement, name: str) -> str:
    """What a list calls a map."""
    if title := TITLES.get(name.removesuffix("_pm")):
        return title
    label = measured[name].label
    return label[0].upper() + label[1:] if label.split()[0].isalpha() else label


def label_of(label: str, unit: str) -> str:
    """What an axis calls a measure, with the unit in which it is shown."""
    shown = as_shown(unit)[1].strip()
    return f"{label} ({shown})" if shown else label


def colours_named(name: str) -> Colormap:
    """Matplotlib's colour map of this name, or one that is all of this colour."""
    return colormaps[name] if name in colormaps else ListedColormap([name])


@dataclass(frozen=True, eq=False)
class Map:
    """One of `map_names` in a style. Its arrays are of the n columns that have a value.

    Any measure can be mapped. One whose parts ``<name>_y`` and ``<name>_x`` are measures too is a
    vector, and gets arrows. Lengths are in pixels, and points are (y, x).
    """

    measured: Measurement
    name: str
    style: FigureStyle = DEFAULT_STYLE

    @cached_property
    def rows(self) -> np.ndarray:
        """(n,) of the columns that have a value."""
        if self.name == SITES:
            return np.arange(len(self.measured.result.atoms))
        return np.flatnonzero(np.isfinite(self.measured[self.name].values))

    @cached_property
    def points(self) -> np.ndarray:
        """(n, 2)"""
        return self.measured.places(self.name)[self.rows]

    @cached_property
    def bond(self) -> BondSets | None:
        """The sets of columns that the values are of, if they are not of single columns."""
        return self.measured.bond_of(self.name)

    @property
    def has_heads(self) -> bool:
        """Whether the strokes are arrows: those of a vector, or of a bond between two species."""
        pointed = self.bond and self.bond.polar and self.measured[self.name].period
        return bool(self.parts or pointed)

    @cached_property
    def values(self) -> np.ndarray:
        """(n,) in the unit of the key."""
        if self.name == SITES:
            return self.measured.lattice.sublattice
        quantity = self.measured[self.name]
        values = quantity.values[self.rows]
        if quantity.period:
            values = (values + quantity.period / 2) % quantity.period - quantity.period / 2
        return as_shown(quantity.unit)[0] * values

    @property
    def label(self) -> str:
        """Of the colour bar."""
        return label_of(self.measured[self.name].label, self.measured[self.name].unit)

    @cached_property
    def parts(self) -> list[str]:
        """The names of a vector's y and x; none for any other measure."""
        stem = self.name.removesuffix("_pm")
        names = [self.name.replace(stem, f"{stem}_{axis}") for axis in "yx"]
        return names if all(name in self.measured for name in names) else []

    @property
    def symbols(self) -> str:
        """The style's "discs", "cells" or "arrows", as far as this measure has them."""
        if self.style.symbols in ("discs", "cells"):
            return self.style.symbols
        wanted = self.style.symbols == "arrows" and self.name in _DIRECTIONS
        return "arrows" if self.parts or self.bond or wanted else "discs"

    @cached_property
    def scale(self) -> ScalarMappable | None:
        """The colours of the values; None where they are those of sites, or of the wheel."""
        chosen = self.style.colours_of(self.name)
        if self.name == SITES or (self.parts and chosen is None):
            return None
        quantity, values = self.measured[self.name], self.values if len(self.rows) else np.zeros(1)
        low, high = np.percentile(values, [50 - _SHOWN / 2, 50 + _SHOWN / 2])
        usual = "viridis"
        if self.parts:
            low, high = 0, self.longest
        elif quantity.period is not None:
            half = as_shown(quantity.unit)[0] * quantity.period / 2
            low, high = -half, half
            usual = "hsv" if self.bond else "twilight"  # dark lines would be lost on the image
        elif quantity.neutral is not None:
            neutral = as_shown(quantity.unit)[0] * quantity.neutral
            reach = np.percentile(np.abs(values - neutral), _SHOWN) or 1.0
            low, high, usual = neutral - reach, neutral + reach, "RdBu_r"
            usual = "coolwarm" if self.bond else usual
        elif self.is_count:
            low, high = values.min(), values.max()
        low, high = self.style.limits_of(self.name) or (low, high)
        colours = colours_named(chosen or usual)
        if self.is_count and high - low < colours.N - 2:
            edges = np.arange(np.floor(low) - 0.5, np.ceil(high) + 1)
            steps = colours.resampled(len(edges) - 1)
            return ScalarMappable(BoundaryNorm(edges, steps.N), steps)
        return ScalarMappable(Normalize(low, high if high > low else low + 1), colours)

    @property
    def is_count(self) -> bool:
        return self.measured[self.name].unit == "atoms"

    @cached_property
    def colours(self) -> np.ndarray:
        """(n, 4) RGBA, before the style's opacity."""
        if self.name == SITES:
            return self._site_colours()
        if self.scale is None:
            hues = even_colours(self._vectors / self.longest)
            colours = np.column_stack([hues, np.ones(len(hues))])
        else:
            colours = self.scale.to_rgba(self.values)
        if self.style.only_significant:
            colours[~self.measured[self.name].significant[self.rows]] = GREY
        return colours

    @property
    def fills(self) -> np.ndarray:
        """(n, 4) RGBA of the discs or cells."""
        return self.colours * (1, 1, 1, self.style.opacity)

    @property
    def sites(self) -> dict[str, np.ndarray]:
        """The colour of each site in the map of sites, by its name."""
        lattice, named = self.measured.lattice, {}
        kinds, rows = np.unique([lattice.grain, lattice.sublattice], axis=1, return_index=True)
        for (grain, sublattice), row in zip(kinds.T, rows, strict=True):
            of_grain = f"grain {grain}, " * bool(len(lattice.cells) > 1 and grain != NONE)
            named[of_grain + lattice.label(sublattice)] = self.colours[row]
        return named

    @cached_property
    def spacing(self) -> float:
        """The usual distance from one of these columns to the next."""
        return self._spacing_of(self.points)

    @cached_property
    def diameter(self) -> float:
        """Of a disc. It leaves the columns of other sites, and the gaps between, in sight."""
        nearest = self._spacing_of(self.measured.result.atoms.positions)
        usual = (0.45 if self.name == SITES else 0.7) * self.spacing
        return min(max(usual, 2 * self.measured.result.atom_width), 0.9 * nearest)

    @cached_property
    def longest(self) -> float:
        """The length of a vector at the wheel's rim: as chosen, or one that most stay within."""
        if (limits := self.style.limits_of(self.name)) and limits[1] > 0:
            return limits[1]
        most = np.percentile(np.abs(self._vectors), _SHOWN) if len(self.rows) else 0.0
        return round_down(1.25 * most or 1.0, (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8))

    @property
    def arrow_scale(self) -> float:
        """How many times longer than life an arrow is. The longest about reach the next."""
        room = (1.2 if self.symbols == "arrows" else 0.9) * self.spacing
        usual = room * self._unit.per_pixel[1] / self.longest
        return self.style.arrow_scale or float(f"{usual:.2g}")

    @property
    def shaft(self) -> float:
        """The width of an arrow's shaft, or of a bar."""
        if self.bond:
            thin = 1.5 if self.has_heads or self._is_tilt else 1
            return min(self.measured.result.atom_width, self.spacing / 4) / thin
        return self.spacing / (6.5 if self.symbols == "arrows" else 12)

    @property
    def key_arrow(self) -> tuple[float, str]:
        """The length of an arrow along x that stands for a round value, and that value in words."""
        pixels = self.arrow_scale * self.longest / self._unit.per_pixel[1]
        return pixels, f"{self.longest:g} {self._unit.name}"

    @cached_property
    def strokes(self) -> np.ndarray:
        """(n, 2, 2) the ends of each column's arrow or bar; (0, 2, 2) if the measure has none."""
        if self.bond:
            return self._bond_strokes(self.bond.rows[self.rows])
        if self.parts:
            steps = np.column_stack([self._vectors.imag, self._vectors.real])
            steps *= self.arrow_scale / np.array(self._unit.per_pixel)
        elif self.name in _DIRECTIONS:
            angles = np.radians(self.measured[_DIRECTIONS[self.name]].values[self.rows])
            steps = 0.7 * self.spacing * np.column_stack([np.sin(angles), np.cos(angles)])
            size = self.measured.pixel_size_nm or (1, 1)
            steps[:, 0] *= size[1] / size[0]
        else:
            return np.empty((0, 2, 2))
        return np.stack([self.points - steps / 2, self.points + steps / 2], axis=1)

    @property
    def stroke_colours(self) -> np.ndarray:
        """(n, 4) the measure's own colours where the strokes stand alone, and else one colour."""
        if self.symbols != "arrows":
            return to_rgba_array(["black" if self.parts else "white"] * len(self.strokes))
        if self._is_tilt and self.scale:
            # The octahedra at the two ends of a bond turn against each other.
            values = np.concatenate([self.values] * 2 + [-self.values] * 2)
            grey = np.tile(np.all(self.colours == GREY, axis=1), 4)
            return np.where(grey[:, None], GREY, self.scale.to_rgba(values))
        return np.resize(self.colours, (len(self.strokes), 4))

    @property
    def numbers(self) -> list[str]:
        """Each value as text, with the decimals that tell the colours of the key apart."""
        decimals = 0
        if self.name != SITES and not self.is_count:
            span = np.ptp(self.scale.get_clim()) if self.scale else self.longest
            decimals = int(np.clip(np.ceil(1.3 - np.log10(span)), 0, 6))
        return [f"{value:z.{decimals}f}".replace("-", "−") for value in self.values]

    @property
    def number_colours(self) -> np.ndarray:
        """(n, 4) black or white, whichever can be read on the fill."""
        light = self.fills[:, :3] @ (0.3, 0.6, 0.1) * self.fills[:, 3] > 0.4
        return to_rgba_array(["white", "black"])[(light & (self.symbols != "arrows")).astype(int)]

    def table(self) -> Table:
        """The numbers behind the map."""
        measured, atoms = self.measured, self.measured.result.atoms
        table = {"id": atoms.ids}
        if self.bond:
            table = {f"id_{k + 1}": ids for k, ids in enumerate(atoms.ids[self.bond.rows].T)}
        table["y"], table["x"] = measured.places(self.name).T
        if self.name == SITES:
            table |= {SITES: measured.lattice.sublattice, "grain": measured.lattice.grain}
        else:
            for name in filter(None, [*self.parts, self.name, _DIRECTIONS.get(self.name)]):
                table |= {name: measured[name].values, f"{name}_err": measured[name].errors}
            table["significant"] = measured[self.name].significant.astype(int)
        table[AXES_COLUMN] = np.ones(len(table["y"]), int)
        if measured.choices.site_names and not self.bond:
            table["site"] = measured.lattice.names
        return {heading: values[self.rows] for heading, values in table.items()}

    @property
    def _is_tilt(self) -> bool:
        return self.name.endswith("_tilt")

    def _bond_strokes(self, rows: np.ndarray) -> np.ndarray:
        """The bonds of (n, K) sets, or for a tilt the outlines of the octahedra at their ends."""
        corners = self.measured.result.atoms.positions[rows.T]
        if not self._is_tilt:
            return np.stack([corners[:-1], corners[1:]], axis=2).reshape(-1, 2, 2)
        # Only the shared corners are measured. Along [100] an octahedron shares four and is a
        # square. Along [110] it shares two, and its tips are drawn √2 times as far out.
        shared = np.median(np.unique(rows[:, ::2], return_counts=True)[1]) if len(rows) else 0
        down, right = self.measured.pixel_size_nm or (1, 1)
        across = np.array([[0, down / right], [-right / down, 0]]) * (1 if shared > 2 else 2**0.5)
        tips = [c + s * (corners[1] - c) @ across for c in corners[::2] for s in (1, -1)]
        return np.concatenate([np.stack([corners[1], tip], axis=1) for tip in tips])

    @cached_property
    def _vectors(self) -> np.ndarray:
        """(n,) as x + iy, in the measure's unit."""
        y, x = (self.measured[name].values[self.rows] for name in self.parts)
        return np.nan_to_num(x + 1j * y)

    @property
    def _unit(self) -> LengthUnit:
        in_picometres = self.measured[self.name].unit == "pm"
        return LengthUnit.picometres(self.measured.pixel_size_nm if in_picometres else None)

    def _spacing_of(self, points: np.ndarray) -> float:
        return 4 * (pairing_radius(points) if len(points) > 1 else self.measured.result.atom_width)

    def _site_colours(self) -> np.ndarray:
        lattice = self.measured.lattice
        first = np.cumsum([0, *(len(cell.sites) for cell in lattice.cells)])
        palette = to_rgba_array(_SITE_COLOURS)
        if first[-1] > 18:
            palette = colormaps["turbo"](np.arange(first[-1]) * 0.618034 % 1)
        elif first[-1] > len(palette):
            palette = colormaps["tab20"]([k for k in np.r_[0:20:2, 1:20:2] if k not in (14, 15)])
        colours = palette[np.where(lattice.grain == NONE, 0, first[lattice.grain] + self.values)]
        return np.where(lattice.grain[:, None] == NONE, GREY, colours)


def cells_about(points: np.ndarray, spacing: float) -> list[np.ndarray]:
    """The (v, 2) corners of each point's Voronoi cell, cut back where a neighbour is missing.

    Each neighbour bounds the cell, and so does its mirror image, a little further out. So a cell
    at an edge or a vacancy has the shape of the others, and the gap stays empty.
    """
    count = min(len(points) - 1, 6)
    z = np.broadcast_to(spacing * np.exp(0.25j * np.pi * np.arange(8)), (len(points), 8))
    if count > 0:
        distances, rows = KDTree(points).query(points, count + 1)
        near = (points[rows[:, 1:]] - points[:, None]) @ np.array([1j, 1])
        ring = z * np.percentile(distances[:, -1], 10) / spacing  # for a side that has neither
        z = np.concatenate([near, -_SLACK * near, _SLACK * ring], axis=1)
    # The corner between two bounds is as far from both neighbours as from the point itself.
    first, second = (z[:, each] for each in np.transpose(list(combinations(range(z.shape[1]), 2))))
    with np.errstate(all="ignore"):
        corners = (abs(first) ** 2 * second - abs(second) ** 2 * first) / (
            2j * (first.conj() * second).imag
        )
        kept = np.isfinite(corners)
        for other in z.T[..., None]:
            kept &= (corners * other.conj()).real <= abs(other) ** 2 / 2 + 1e-6
    cells = [own[keep] for own, keep in zip(corners, kept, strict=True)]
    cells = [own[np.argsort(np.angle(own))] for own in cells]
    return [at + np.column_stack([c.imag, c.real]) for at, c in zip(points, cells, strict=True)]


def cell_arrows(measured: Measurement) -> np.ndarray:
    """(G, 2, 2, 2) the start and end of a and of b, in the middle of each grain."""
    lattice, positions, arrows = measured.lattice, measured.result.atoms.positions, []
    for grain, cell in enumerate(lattice.cells):
        members = positions[(lattice.grain == grain) & (lattice.sublattice == 0)]
        origin = members[np.hypot(*(members - members.mean(axis=0)).T).argmin()]
        arrows.append([(origin, origin + vector) for vector in cell.vectors])
    return np.reshape(arrows, (-1, 2, 2, 2))
