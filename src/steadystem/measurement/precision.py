"""Precision: the standard deviation of the distance between equivalent atoms (section 6)."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.special import ndtri

from steadystem.errors import InputError
from steadystem.measurement.grains import NONE, find_lattice
from steadystem.measurement.lattice import pairing_radius
from steadystem.measurement.without_atoms import check_has_atoms
from steadystem.model.atoms import Atoms
from steadystem.model.result import Result

MARGIN = 0.08  # of each side: columns that the edge cuts are less precise
_FEWEST_PAIRS = 3
_FEW_PAIRS = 30
# A spread this many times the local one is mostly smooth. A random walk of the scan gives 1.2.
_SMOOTH = 1.5


@dataclass(frozen=True, eq=False)
class Direction:
    """The pairs of atoms along one lattice vector. Lengths are in pixels.

    Attributes
    ----------
    vector : (2,) mean (dy, dx) from a pair's first atom to its second
    ids : (P, 2) the ids of each pair's atoms
    ends : (P, 2, 2) their positions
    distances : (P,)
    expected : the precision that the error bars alone would give; NaN without error bars
    distances_pm : (P,), NaN where the pixel size is unknown
    sublattice : (P,) that of both atoms; -1 if they differ or are on no lattice
    aspect : a pixel's height over its width
    """

    vector: np.ndarray
    ids: np.ndarray
    ends: np.ndarray
    distances: np.ndarray
    expected: float
    distances_pm: np.ndarray
    sublattice: np.ndarray
    aspect: float = 1.0

    @property
    def name(self) -> str:
        """Horizontal, vertical, or the angle on the specimen from +x towards +y, clockwise."""
        down, right = self.vector
        angle = round(float(np.degrees(np.arctan2(self.aspect * down, right)))) % 180
        if min(angle, 180 - angle) <= 5:
            return "horizontal"
        return "vertical" if abs(angle - 90) <= 5 else f"{angle}°"

    @property
    def deviations(self) -> np.ndarray:
        """(P,) each distance minus the mean."""
        return self.distances - self.distances.mean()

    @property
    def precision(self) -> float:
        """The standard deviation of the distances."""
        return float(np.std(self.distances, ddof=1))

    @property
    def precision_pm(self) -> float:
        """The same in picometres; NaN where the pixel size is unknown."""
        return float(np.std(self.distances_pm, ddof=1))

    @property
    def local_precision(self) -> float:
        """The precision without what varies smoothly or at few places, as strain does.

        It is from the median change between successive pairs, and NaN if those are few.
        """
        _, first, second = np.intersect1d(*self.ids.T, return_indices=True)
        if len(first) < _FEW_PAIRS:
            return np.nan
        changes = self.distances[first] - self.distances[second]
        return float(np.median(np.abs(changes)) / ndtri(0.75) / np.sqrt(3))  # they share an atom

    @property
    def is_structure(self) -> bool:
        """Whether most of the spread is smooth, and so is not a measure of the noise."""
        return bool(self.precision > _SMOOTH * self.local_precision > 0)

    def by_sublattice(self) -> dict[int, Direction]:
        """The pairs of each sublattice that has enough, if there are several."""
        parts = {}
        for number in np.setdiff1d(self.sublattice, NONE).tolist():
            if np.sum(own := self.sublattice == number) >= _FEWEST_PAIRS:
                arrays = ("ids", "ends", "distances", "distances_pm", "sublattice")
                picked = {name: getattr(self, name)[own] for name in arrays}
                parts[number] = replace(self, expected=np.nan, **picked)
        return parts if len(parts) > 1 else {}

    def length_text(self, pixels: float) -> str:
        """A spread along this direction, in pixels and in picometres where they are known."""
        to_pm = self.distances_pm.mean() / self.distances.mean()
        return f"{pixels:.3f} px" + (f" ({pixels * to_pm:.2f} pm)" if to_pm > 0 else "")

    def __str__(self) -> str:
        distance, spread = f"{self.distances.mean():.2f} px", f"{self.precision:.3f} px"
        if np.isfinite(self.precision_pm):
            distance += f" ({self.distances_pm.mean():.1f} pm)"
            spread += f" ({self.precision_pm:.2f} pm)"
        what = "spread" if self.is_structure else "precision"
        text = f"{self.name}: {what} {spread} from {len(self.ids)} pairs {distance} apart"
        if np.isfinite(self.expected):
            text += f"; the error bars explain {self.expected:.3f} px"
        for number, part in self.by_sublattice().items():
            text += f"\n  sublattice {number}: {part.length_text(part.precision)}"
            if np.isfinite(part.local_precision):
                text += f", locally {part.length_text(part.local_precision)}"
        return text


@dataclass(frozen=True, eq=False)
class Precision:
    """The precision along each lattice vector. Print it for a summary.

    Attributes
    ----------
    directions : one for each vector
    notes : reasons for caution, in words
    """

    directions: tuple[Direction, ...]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join([*map(str, self.directions), *self.notes])


def precision(
    result: Result,
    *,
    vectors: ArrayLike | None = None,
    kind: int | None = None,
    margin: float = MARGIN,
) -> Precision:
    """Measure the spread of the distances between equivalent atoms.

    The spread holds the material's own disorder as well as the error of the measurement.

    Parameters
    ----------
    result : a fit
    vectors : (dy, dx) in pixels, or several of them. By default they are found from the atoms.
    kind : use only this kind of column, 0 being the strongest
    margin : the share of each side of the frame (or region of interest) to leave out at its ends

    Returns
    -------
    An object that prints as a table. Each of its ``directions`` has a ``name``, the pairs'
    ``distances`` and their standard deviation ``precision``, in pixels.

    Examples
    --------
    >>> import steadystem
    >>> result = steadystem.fit(steadystem.simulate(frames=2, shape=112, spacing=19).series)
    >>> along = steadystem.precision(result).directions[0]
    >>> round(along.distances.mean()), bool(along.precision < 0.5)
    (19, True)
    """
    check_has_atoms(result, "measure the precision of")
    atoms = result.atoms
    chosen = inside_margin(result, margin)
    if kind is not None:
        if kind not in atoms.kinds:
            kinds = ", ".join(map(str, np.unique(atoms.kinds)))
            raise InputError(f"There are no columns of kind {kind}. The kinds are {kinds}.")
        chosen &= atoms.kinds == kind
    doubtful = chosen & (atoms.status != "ok")
    chosen &= ~doubtful
    lattice, notes = find_lattice(atoms), []
    grains = lattice.grain[chosen & (lattice.grain != NONE)]
    if vectors is None and len(np.unique(grains)) > 1:
        chosen &= lattice.grain == np.bincount(grains).argmax()
        notes.append("There are several grains. These figures are for the largest.")
    found = pair_precision(
        atoms[chosen],
        vectors,
        result.pixel_size_nm,
        draws=result.error_draws[chosen],
        sublattice=lattice.sublattice[chosen],
    )
    notes += found.notes
    if doubtful.any():
        notes.append(f"Columns left out because they faded or ran away: {doubtful.sum()}.")
    if not result.converged:
        notes.append("The fit has not converged. Refine again before quoting these figures.")
    return Precision(found.directions, tuple(notes))


def inside_margin(result: Result, margin: float) -> np.ndarray:
    """(N,) which atoms are further than ``margin`` × side from the edges of the fitted region."""
    if not 0 <= margin < 0.5:
        raise InputError(f"The margin must be at least 0 and less than 0.5, not {margin:g}.")
    shape = result.corrected.shape
    low, high = np.minimum(np.reshape(result.settings.roi or (0, 0, *shape), (2, 2)), shape)
    offsets = np.abs(result.atoms.positions - (low + high - 1) / 2)
    return np.all(offsets <= (0.5 - margin) * (high - low), axis=1)


def pair_precision(
    atoms: Atoms,
    vectors: ArrayLike | None = None,
    pixel_size_nm: tuple[float, float] | None = None,
    *,
    draws: np.ndarray | None = None,
    sublattice: np.ndarray | None = None,
) -> Precision:
    """The precision of exactly these atoms; ``draws`` are (N, 2, S) draws of their errors."""
    if len(atoms) <= _FEWEST_PAIRS:
        raise InputError(
            f"{len(atoms)} atoms are too few to measure precision. "
            "Use a smaller margin, all kinds of column, or a larger area."
        )
    radius = pairing_radius(atoms.positions)
    to_pm = 1000 * np.array(pixel_size_nm or (np.nan, np.nan))
    directions: list[Direction] = []
    notes: list[str] = []
    for vector in lattice_vectors(atoms) if vectors is None else _checked(vectors, radius):
        rows = pairs_along(atoms.positions, vector, radius)
        if len(rows) < _FEWEST_PAIRS and vectors is None and directions:
            continue
        if len(rows) < _FEWEST_PAIRS:
            raise InputError(
                f"Only {len(rows)} pairs of atoms are ({vector[0]:.1f}, {vector[1]:.1f}) px "
                "apart, as (dy, dx). Give the vector between two equivalent neighbours."
            )
        ends = atoms.positions[rows]
        steps = ends[:, 1] - ends[:, 0]
        sites = np.full(rows.shape, NONE) if sublattice is None else sublattice[rows]
        direction = Direction(
            steps.mean(0),
            atoms.ids[rows],
            ends,
            np.hypot(*steps.T),
            expected_spread(atoms.positions, rows, draws),
            np.hypot(*(steps * to_pm).T),
            np.where(sites[:, 0] == sites[:, 1], sites[:, 0], NONE),
            pixel_size_nm[0] / pixel_size_nm[1] if pixel_size_nm else 1.0,
        )
        directions.append(direction)
        notes += _cautions(direction, radius)
    return Precision(tuple(directions), tuple(notes))


def lattice_vectors(atoms: Atoms) -> np.ndarray:
    """(2, 2) or (3, 2) vectors (dy, dx) between equivalent atoms of the largest grain, in pixels.

    The first two span the cell: the shortest (of equals, the nearest to an image axis) and the
    shortest in another direction. Hexagonal and other centred lattices get a third, at right
    angles to the first, which is the paper's vertical distance.
    """
    cells = find_lattice(replace(atoms, status="ok")).cells  # type: ignore[arg-type]
    if not cells:
        raise InputError(
            f"No lattice was found among these {len(atoms)} atoms. Choose one kind of column or "
            "one grain, or give the vector between two equivalent atoms."
        )
    cell = cells[0]
    vectors = np.vstack([cell.vectors, cell.short_diagonal @ cell.vectors])
    lengths = np.hypot(*vectors.T)
    alignment = np.max(np.abs(vectors) * [0.98, 1], axis=1) / lengths
    nearest = np.argmax(np.where(lengths < 1.08 * lengths.min(), alignment, -1))
    first, second = vectors[nearest], vectors[int(nearest != 1)]
    found, across = [first, second], 2 * second - np.copysign(1, second @ first) * first
    if abs(across @ first) < 0.12 * (first @ first):
        found.append(across)
    positions, radius = atoms.positions, pairing_radius(atoms.positions)
    for k, vector in enumerate(found):
        if len(rows := pairs_along(positions, vector, radius)):
            found[k] = np.mean(positions[rows[:, 1]] - positions[rows[:, 0]], axis=0)
    return np.array([v * np.sign(v[np.argmax(np.abs(v))]) for v in found])


def pairs_along(positions: np.ndarray, vector: np.ndarray, radius: float) -> np.ndarray:
    """(P, 2) rows of each atom and the one nearest to its position plus ``vector``.

    The vector moves to the mean of its pairs, so one taken from two clicks is good enough.
    """
    tree = KDTree(positions)
    for _ in range(3):
        misses, partners = tree.query(positions + vector)
        rows = np.flatnonzero(misses < radius)
        if len(rows):
            vector = np.mean(positions[partners[rows]] - positions[rows], axis=0)
    return np.column_stack([rows, partners[rows]])


def expected_spread(positions: np.ndarray, rows: np.ndarray, draws: np.ndarray | None) -> float:
    """The spread that (N, 2, S) draws of position errors give the distances of (P, 2) pairs."""
    if draws is None or draws.shape[-1] == 0 or len(rows) < 2:
        return np.nan
    first, second = rows.T
    steps = positions[second] - positions[first]
    units = steps / np.hypot(*steps.T)[:, None]
    errors = np.einsum("pa,pas->ps", units, draws[second] - draws[first])
    return float(np.sqrt(np.var(errors, axis=0, ddof=1).mean()))


def _checked(vectors: ArrayLike, radius: float) -> np.ndarray:
    try:
        given = np.atleast_2d(np.asarray(vectors, float))
    except TypeError, ValueError:
        given = np.empty(0)
    if given.shape[1:] != (2,) or not given.size or not np.isfinite(given).all():
        raise InputError(f"A lattice vector is two numbers, dy and dx in pixels, not {vectors!r}.")
    if np.hypot(*given.T).min() <= radius:
        raise InputError("A lattice vector must lead from one atom to another. This is too short.")
    return given


def _cautions(direction: Direction, radius: float) -> list[str]:
    notes = []
    count = len(direction.ids)
    if count < _FEW_PAIRS:
        notes.append(
            f"With only {count} pairs, the {direction.name} precision is itself uncertain by "
            f"{100 / np.sqrt(2 * (count - 1)):.0f} %."
        )
    if direction.is_structure:
        notes.append(
            f"The {direction.name} spread is mostly the crystal's own structure, or a slow "
            "distortion of the scan: see the strain map. From one pair to the next, the precision "
            f"is {direction.length_text(direction.local_precision)}."
        )
    if direction.precision > radius / 2.5:
        notes.append(
            f"The {direction.name} distances scatter so widely that pairs were lost, and the "
            "true spread is larger. Choose one kind of column or one grain."
        )
    return notes
