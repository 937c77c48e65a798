"""A measure averaged plane by plane, against the distance along a line."""

from dataclasses import dataclass

import numpy as np

from steadystem.measurement.grains import NONE, Lattice
from steadystem.measurement.lattice import pairing_radius
from steadystem.measurement.quantity import Quantity, length_of

# Planes by their indices, the most densely filled first.
_PLANES = np.array([(1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (1, 2), (2, -1), (1, -2)])
_BEND_DEGREE = 3  # of the polynomial that a grain's planes follow
_SAME_PLANE = 0.35  # of the distance between neighbours: a zigzag's two sides are 0.2 apart
_APART = 0.12  # of the planes' spacing: bonds lie at fractions of it, and a gap parts their planes
_ASKEW = 10  # degrees by which a line that was drawn by hand may miss the planes' normal


@dataclass(frozen=True, eq=False)
class Profile:
    """One measure in P planes, in order along a line.

    Attributes
    ----------
    label, unit : of the measure
    distances, distance_unit : (P,) from the line's start to where each plane meets it, "nm" or "px"
    values, errors : (P,) the mean, and its error as a measurement of these very columns
    scatter : (P,) the standard deviation among the plane's columns
    columns : (P,) how many were averaged
    sublattice : (P,) theirs; -1 for a slab of columns that are on no lattice
    alternating, alternating_errors : (P,) the amplitude of what goes up and down from one column to
        the next of its species in the plane, as tilts or a zigzag do; NaN among fewer than three
    """

    label: str
    unit: str
    distances: np.ndarray
    distance_unit: str
    values: np.ndarray
    errors: np.ndarray
    scatter: np.ndarray
    columns: np.ndarray
    sublattice: np.ndarray
    alternating: np.ndarray
    alternating_errors: np.ndarray


@dataclass(frozen=True, eq=False)
class Planes:
    """The planes that a line crosses: each one's rows and sublattice, and (N,) distances.

    ``chains`` are each plane's columns and the others of their species in it, with signs that
    alternate along the plane.
    """

    rows: list[np.ndarray]
    sublattice: np.ndarray
    distances: np.ndarray
    distance_unit: str
    chains: list[tuple[np.ndarray, np.ndarray]]

    def profile(self, quantity: Quantity) -> Profile:
        """The measure in each plane that has it."""
        found = []
        for rows, sublattice, chain in zip(self.rows, self.sublattice, self.chains, strict=True):
            rows = rows[np.isfinite(quantity.values[rows])]
            if len(rows):
                mean, error = quantity.mean(rows)
                apart = quantity.values[rows] - mean
                if quantity.period:
                    apart -= quantity.period * np.round(apart / quantity.period)
                scatter = np.sqrt(apart @ apart / (len(rows) - 1)) if len(rows) > 1 else np.nan
                distance = self.distances[rows].mean()
                found.append(
                    (
                        distance,
                        mean,
                        error,
                        scatter,
                        len(rows),
                        sublattice,
                        *_amplitude(quantity, *chain),
                    )
                )
        distances, values, errors, scatter, *whole, amplitudes, bars = np.reshape(
            sorted(found), (-1, 8)
        ).T
        return Profile(
            label=quantity.label,
            unit=quantity.unit,
            distances=distances,
            distance_unit=self.distance_unit,
            values=values,
            errors=errors,
            scatter=scatter,
            columns=whole[0].astype(int),
            sublattice=whole[1].astype(int),
            alternating=amplitudes,
            alternating_errors=bars,
        )


def planes_along(
    positions: np.ndarray,
    lattice: Lattice,
    line: np.ndarray,
    width: float | None,
    pixel_size_nm: tuple[float, float] | None,
) -> Planes:
    """Group the columns in a band about a (2, 2) line by the lattice planes that cross it.

    The planes follow the crystal where it bends. Columns on no lattice are grouped in slabs.
    """
    length = np.hypot(*(line[1] - line[0]))
    direction = (line[1] - line[0]) / length
    along = (positions - line[0]) @ direction
    aside = (positions - line[0]) @ [direction[1], -direction[0]]
    slab = 4 * pairing_radius(positions) if len(positions) > 1 else length
    plane = np.floor(along / slab).astype(int)
    for grain, cell in enumerate(lattice.cells):
        normals = _PLANES @ np.linalg.inv(cell.vectors).T
        cosines = np.abs(normals @ direction) / np.hypot(*normals.T)
        best = _PLANES[np.argmax(np.minimum(cosines, np.cos(np.radians(_ASKEW))))]
        heights, rank = np.unique(
            lattice.indices[lattice.grain == grain] @ best, return_inverse=True
        )
        plane[lattice.grain == grain] = np.cumsum([0, *(np.diff(heights) > _APART)])[rank]
    band = np.flatnonzero(np.abs(aside) <= (width or np.inf) / 2)
    keys = np.column_stack([lattice.grain, lattice.sublattice, plane])[band]
    keys, number = np.unique(keys, axis=0, return_inverse=True)
    groups = [band[number == k] for k in range(len(keys))]
    for grain in np.setdiff1d(keys[:, 0], NONE):
        own = keys[number, 0] == grain
        along[band[own]] -= _bend(along[band[own]], aside[band[own]], number[own])
    crossed = [k for k, rows in enumerate(groups) if 0 <= along[rows].mean() <= length]
    if lattice.cells:  # strays between a crystal's planes are no plane
        crossed = [k for k in crossed if keys[k, 0] != NONE or len(groups[k]) > 2]
    scale = np.hypot(*(direction * pixel_size_nm)) if pixel_size_nm else 1.0
    unit = "nm" if pixel_size_nm else "px"
    if not crossed:
        return Planes([], np.empty(0, int), scale * along, unit, [])
    middles = np.array([along[rows].mean() for rows in groups])
    species, chains = lattice.species[[rows[0] for rows in groups]], []
    for k in crossed:
        alike = (keys[:, 0] == keys[k, 0]) & (species == species[k]) & (keys[k, 0] != NONE)
        alike &= np.abs(middles - middles[k]) < _SAME_PLANE * slab
        chains.append(_chain(band[alike[number]], aside))
    return Planes([groups[k] for k in crossed], keys[crossed, 1], scale * along, unit, chains)


def _chain(rows: np.ndarray, aside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A plane's rows in order, and signs that alternate along it and allow for vacancies."""
    rows = rows[np.argsort(aside[rows])]
    steps = np.diff(aside[rows])
    if len(rows) < 3 or not (usual := np.percentile(steps, 40)):
        return rows[:0], steps[:0]
    return rows, (-1.0) ** np.cumsum([0, *np.maximum(np.round(steps / usual), 1)])


def _amplitude(quantity: Quantity, rows: np.ndarray, signs: np.ndarray) -> tuple[float, float]:
    """Half the difference between the columns of either sign, and its error."""
    known = np.isfinite(quantity.values[rows])
    rows, signs = rows[known], signs[known]
    if len(rows) < 3 or np.ptp(signs) == 0 or quantity.signed is not None:
        return np.nan, np.nan
    samples = quantity.values[rows, None] + np.pad(quantity.draws[rows], ((0, 0), (1, 0)))
    if quantity.period:
        samples -= quantity.period * np.round((samples - samples[0, 0]) / quantity.period)
    if quantity.vectors is not None:
        samples = quantity.vectors[rows]
    size, error = length_of((samples[signs > 0].mean(axis=0) - samples[signs < 0].mean(axis=0)) / 2)
    zero, value, above = quantity.of_length(np.array([0, size, size + error]))
    return float(value - zero), float(above - value)


def _bend(along: np.ndarray, aside: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """How much further along each column lies than the point of its plane nearest to the line.

    Without it, a tilted or bent plane that the image's edge cuts would be out of step.
    """
    aside = aside - np.clip(0, aside.min(), aside.max())
    powers = np.vander(aside / (np.abs(aside).max() or 1), _BEND_DEGREE + 1)[:, :-1]
    both, sizes = np.column_stack([powers, along]), np.bincount(planes)[planes]
    both -= np.column_stack([np.bincount(planes, a)[planes] / sizes for a in both.T])
    # The ridge leaves alone what a narrow band, of a column or two in each plane, cannot show.
    normal = both[:, :-1].T @ both
    return powers @ np.linalg.solve(normal[:, :-1] + 0.01 * np.eye(_BEND_DEGREE), normal[:, -1])
