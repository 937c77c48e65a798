"""Bonds: every set of two or three columns that is like an example.

Sets are alike if their columns are of the same species, and stand about as far apart and at about
the same angle, whichever way they point. No lattice is needed, so sets are also found at a boundary
or in a defect. Where there is one, it carries the species across interfaces (see `species`).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its signal module is slow to import, and loads when it is first used
from scipy import ndimage
from scipy.spatial import KDTree

from steadystem.errors import InputError
from steadystem.measurement.geometry import Geometry
from steadystem.measurement.grains import NONE, Lattice
from steadystem.measurement.lattice import pairing_radius
from steadystem.measurement.quantity import Quantity, from_samples
from steadystem.measurement.reference import Reference
from steadystem.model.atoms import Atoms

# Logarithms of lengths: how far one may be from the usual, and the blur of their histogram. Lengths
# that are 10 % apart or more, and both common, are those of two different bonds.
_LONGEST, _BLUR, _COMMON = 0.22, 0.03, 0.2
# Degrees by which an angle may differ. It admits a pentagon among hexagons, and no next neighbour.
_ASKEW = 28


@dataclass(frozen=True, eq=False)
class BondSets:
    """The n sets of columns that are like one example.

    Attributes
    ----------
    name, label : what its measures' names start with, and what they are called, such as "Ti–O–Ti"
    example : (K, 3) y, x and species of its two or three columns
    rows : (n, K) the columns of each set, in the example's order
    places : (n, 2) the centre of each set, where maps and profiles put it
    polar : whether its two ends are of different species
    straight : whether it is three columns in about one line, as two octahedra and their corner are
    """

    name: str
    label: str
    example: np.ndarray
    rows: np.ndarray
    places: np.ndarray
    polar: bool
    straight: bool

    @property
    def measures(self) -> list[str]:
        """The names of its measures, with lengths in pixels."""
        folded = self.straight or (self.polar and len(self.example) == 3)
        ends = ["length", "angle", *["inner_angle"] * folded, *["tilt"] * self.straight]
        return [f"{self.name}_{end}" for end in (*ends, "intensity_ratio")]

    def geometry(self, geometry: Geometry, reference: Reference) -> dict[str, Quantity]:
        """Lengths and angles. The length of three columns is the mean of their two bonds."""
        middle, ends = _middle_and_ends(self.rows)
        pixels = np.array([geometry.vectors(middle, end[:, None], np.ones(1)) for end in ends])
        found = {
            f"length{suffix}": from_samples(f"{self.label} length", unit, np.abs(arms).mean(axis=0))
            for suffix, unit, arms in reference.in_each_unit(pixels)
        }
        arms = reference.to_length(pixels)
        found |= self._direction(arms[0]) if len(arms) == 1 else self._angles(*arms)
        return {f"{self.name}_{end}": quantity for end, quantity in found.items()}

    def intensity_ratio(self, intensity: Quantity) -> Quantity:
        """The last column's intensity over the first's, in which their shared errors cancel."""
        first, last = (intensity.samples[self.rows[:, end]] for end in (0, -1))
        ratios = last / np.where(first[:, :1] > 0, first, np.nan)
        label = f"{self.label} intensity ratio"
        return from_samples(label, "ratio", ratios, None if self.polar else 1)

    def on_lattice(self, lattice: Lattice, positions: np.ndarray) -> Lattice:
        """The sets as one sublattice, whose indices are the fractions of cells at their centres."""
        first, last = self.rows[:, [0, -1]].T
        grain, indices = lattice.grain[first], lattice.indices[first].astype(float)
        for number, cell in enumerate(lattice.cells):
            own = grain == number
            chords = positions[last[own]] - positions[first[own]]
            indices[own] += cell.sites[lattice.sublattice[first[own]]] + cell.fractions(chords) / 2
        return Lattice(lattice.cells, grain, np.where(grain == NONE, NONE, 0), indices)

    def _direction(self, vectors: np.ndarray) -> dict[str, Quantity]:
        angle = from_samples(f"{self.label} direction", "°", _degrees(vectors))
        return {"angle": replace(angle, period=360.0 if self.polar else 180.0)}

    def _angles(self, to_first: np.ndarray, to_last: np.ndarray) -> dict[str, Quantity]:
        bends = _degrees(-to_last / to_first)
        neutral = 180 if self.straight else None
        angle = from_samples(f"{self.label} angle", "°", 180 + bends, neutral)
        inner = from_samples(f"{self.label} inner angle", "°", 180 - np.abs(bends))
        return {
            "angle": angle,
            "inner_angle": replace(
                inner, significant=angle.significant, signed=bends, of_length=_less_than_straight
            ),
            "tilt": from_samples(f"{self.label} tilt, clockwise", "°", -bends / 2, 0),
        }


def find_bonds(
    number: int,
    example: np.ndarray,
    atoms: Atoms,
    species: np.ndarray,
    names: np.ndarray,
    pixel_size_nm: tuple[float, float] | None,
    parallel: bool,
) -> BondSets:
    """The sets like an ``example``, among columns with these (N,) ``species`` and ``names``.

    The example is (K, 2) points on columns. With a third number for each, its species, the points
    only give the shape and may lie anywhere. ``parallel`` keeps the sets that lie as it does.
    """
    if example.shape[1] == 2:
        clicked = _columns_at(example, atoms)
        example = np.column_stack([atoms.positions[clicked], species[clicked]])
    down, right = pixel_size_nm or (1, 1)
    points, shape = (each[:, :2] @ [1j * down / right, 1] for each in (atoms.positions, example))
    kinds, sound = example[:, 2], atoms.status == "ok"
    polar, chord, straight = bool(kinds[0] != kinds[-1]), shape[-1] - shape[0], False

    def pairs(start: int, end: int) -> np.ndarray:
        starts, ends = (np.flatnonzero(sound & (species == kinds[each])) for each in (start, end))
        return _pairs(points, starts, ends, abs(shape[end] - shape[start]))

    if len(example) == 2:
        rows = pairs(0, 1)
    else:
        rows = _joined(pairs(1, 0), pairs(1, 2))
        bends, bend = np.abs(_bend(*points[rows].T)), abs(_bend(*shape))
        straight = bool(bend < 1.3 * _ASKEW)
        rows = rows[(bends < bend + _ASKEW) & (straight | (bends > bend - _ASKEW))]
    if not polar and len(rows):
        # Each set was found from both ends. It is kept as it runs, or bends, like the example.
        if straight or len(example) == 2:
            sense = _forwards((points[rows[:, -1]] - points[rows[:, 0]]) / chord)
        else:
            sense = _bend(*points[rows].T) * _bend(*shape)
        order = np.argsort(-sense, stable=True)
        keys = np.column_stack([np.sort(rows[:, [0, -1]]), rows[:, 1:-1]])[order]
        rows = rows[np.sort(order[np.unique(keys, axis=0, return_index=True)[1]])]
    if parallel:
        turns = (points[rows[:, -1]] - points[rows[:, 0]]) / chord
        rows = rows[np.abs(np.angle(turns**2, deg=True)) < 2 * _ASKEW]
    if not len(rows):
        raise InputError(
            f"No set of columns is like the example of bond {number}. Choose it again in this fit."
        )
    called = [next(filter(None, names[column].tolist()), "") for column in rows.T]
    label = "–".join(called) if all(called) else f"bond {number}"
    places = atoms.positions[rows].mean(axis=1)
    return BondSets(f"bond{number}", label, example, rows, places, polar, straight)


def _columns_at(points: np.ndarray, atoms: Atoms) -> np.ndarray:
    gaps, rows = KDTree(atoms.positions).query(points)
    advice = "Choose two or three neighbouring columns."
    if len(np.unique(rows)) < len(rows):
        raise InputError(f"Two points of a bond are on the same column. {advice}")
    if gaps.max() > 3 * pairing_radius(atoms.positions):
        y, x = points[gaps.argmax()]
        raise InputError(
            f"There is no column at y = {y:g}, x = {x:g}. A bond's points are in pixels, with y "
            f"first. {advice}"
        )
    return rows


def _pairs(points: np.ndarray, starts: np.ndarray, ends: np.ndarray, length: float) -> np.ndarray:
    """(n, 2) the rows of each start and end whose distance is of the same kind as ``length``."""
    one, other = (KDTree(np.c_[points[rows].real, points[rows].imag]) for rows in (starts, ends))
    near = one.sparse_distance_matrix(other, length * np.exp(2 * _LONGEST), output_type="ndarray")
    near = np.sort(near[near["v"] > 0], order=["i", "j"])
    logs = np.log(near["v"] / length)
    low, high = _usual_range(logs)
    return np.column_stack([starts[near["i"]], ends[near["j"]]])[(logs > low) & (logs < high)]


def _usual_range(logs: np.ndarray) -> tuple[float, float]:
    """The ends of the histogram's peak that holds 0. The example itself may be far from typical."""
    counts, edges = np.histogram(logs, 201, (-2 * _LONGEST, 2 * _LONGEST))
    step, centres = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2
    density = ndimage.gaussian_filter1d(counts.astype(float), _BLUR / step, truncate=8)
    own = density[np.abs(centres) < 2 * _BLUR].max()
    dips = centres[scipy.signal.find_peaks(-density, prominence=_COMMON * own)[0]]
    low, high = max(dips[dips < 0], default=-np.inf), min(dips[dips > 0], default=np.inf)
    within = logs[(logs > max(low, -_LONGEST)) & (logs < min(high, _LONGEST))]
    usual = float(np.median(within)) if len(within) else 0.0
    return max(low, usual - _LONGEST), min(high, usual + _LONGEST)


def _joined(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(n, 3) an end, the shared start and another end, from two (m, 2) lists of pairs."""
    shared = KDTree(one[:, :1]).sparse_distance_matrix(
        KDTree(other[:, :1]), 0.5, output_type="ndarray"
    )
    shared = np.sort(shared, order=["i", "j"])
    rows = np.column_stack([one[shared["i"], ::-1], other[shared["j"], 1]])
    return rows[rows[:, 0] != rows[:, 2]]


def _forwards(turns: np.ndarray) -> np.ndarray:
    """(n,) positive for the complex ``turns`` against the example that count as forwards.

    Sets at right angles to the example would run either way by chance. So the line between
    forwards and backwards is laid where no set lies.
    """
    tried = np.radians(np.arange(-60, 61, 5))
    cosines = np.cos(np.angle(turns) - tried[:, None])
    crowding = np.exp(-((cosines / 0.25) ** 2)).mean(axis=1)
    return cosines[np.argmin(crowding + 0.02 * np.abs(tried - 0.01))]


def _middle_and_ends(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows from which bonds lead, and the one or two lists of rows that they lead to."""
    return (rows[:, 0], rows.T[1:]) if rows.shape[1] == 2 else (rows[:, 1], rows.T[::2])


def _bend(first: np.ndarray, middle: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The degrees by which the path through three points x + iy turns clockwise."""
    return np.angle((last - middle) * np.conj(middle - first), deg=True)


def _degrees(vectors: np.ndarray) -> np.ndarray:
    """The directions of (n, 1 + S) vectors. The draws do not jump by a whole turn."""
    fitted = vectors[:, :1]
    return np.angle(fitted, deg=True) + np.angle(vectors * fitted.conj(), deg=True)


def _less_than_straight(bends: np.ndarray) -> np.ndarray:
    return 180 - bends
