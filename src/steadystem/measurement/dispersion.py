"""Single atoms on a support: how many there are per area, and how far from each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from skimage.draw import polygon2mask

from steadystem.detect.order import Order
from steadystem.errors import InputError
from steadystem.measurement.without_atoms import check_has_atoms
from steadystem.model.atoms import Atoms
from steadystem.model.resampling import within
from steadystem.model.result import Result
from steadystem.samples.columns.fitting import Picture

_RANDOM_ATOMS = 20_000  # placed in all, for a smooth histogram of the random case
# The spread of the neighbour distances over their mean is 0.52 for atoms placed at random. Under
# this they are a crystal, though one too small for its repeats to be found.
_REGULAR = 0.2
_BOND = 1.25  # of the usual distance between nearest neighbours in a crystal


@dataclass(frozen=True, eq=False)
class Dispersion:
    """The atoms that belong to no crystal. Lengths are in ``unit``, and areas in its square.

    Attributes
    ----------
    atoms : those that were counted, each with its probability
    unit : "nm", or "px" if the pixel size is unknown
    area : of the field of view
    distances : (N,) from each atom to the nearest other one; NaN for an only atom
    random_distances : the same for as many atoms at random places in this area, many times over
    """

    atoms: Atoms
    unit: str
    area: float
    distances: np.ndarray
    random_distances: np.ndarray

    @property
    def density(self) -> float:
        """Atoms per area."""
        return len(self.atoms) / self.area

    @property
    def density_error(self) -> float:
        """The standard deviation from counting alone. Missed and false atoms are not in it."""
        return float(np.sqrt(len(self.atoms))) / self.area

    @property
    def expected_count(self) -> float:
        """The sum of the probabilities: how many of the atoms are likely to be real."""
        return float(self.atoms.probabilities.sum())

    def summary(self) -> dict[str, object]:
        """The figures by name."""
        names = ("unit", "area", "density", "density_error", "expected_count")
        figures = {"count": len(self.atoms)} | {name: getattr(self, name) for name in names}
        return figures | {"median_distance": float(np.median(self.distances))}

    def __str__(self) -> str:
        unit = self.unit
        lines = [
            f"Single atoms: {len(self.atoms)} in {self.area:.5g} {unit}², which is "
            f"{self.density:.3g} ± {self.density_error:.2g} per {unit}² (counting error only)."
        ]
        if np.isfinite(self.expected_count):
            lines.append(
                f"Their probabilities add up to {self.expected_count:.1f}, which is "
                f"{self.expected_count / self.area:.3g} per {unit}²."
            )
        if len(self.atoms) > 1:
            lines.append(
                f"The median distance to the nearest neighbour is {np.median(self.distances):.3g} "
                f"{unit}, against {np.median(self.random_distances):.3g} {unit} at random places."
            )
        return " ".join(lines)


def dispersion(result: Result, *, leave_out: Sequence[np.ndarray] = ()) -> Dispersion:
    """Measure the density of single atoms, and the distances to their nearest neighbours.

    The columns of a crystal, such as a particle among the atoms, and faded atoms are not counted.

    Parameters
    ----------
    result : a fit
    leave_out : (n, 2) outlines (y, x) in pixels, round parts such as vacuum that are not to count

    Returns
    -------
    An object that prints as a paragraph. It has the counted ``atoms``, their ``density`` per nm²
    with its ``density_error``, and their ``distances`` in nm. With no pixel size, the unit is px.

    Examples
    --------
    >>> import steadystem
    >>> atoms = steadystem.Atoms([(15, 14), (21, 47), (48, 30)])
    >>> result = steadystem.fit(steadystem.simulate(frames=2, shape=64, atoms=atoms).series)
    >>> sorted(steadystem.dispersion(result).distances.round().tolist())
    [32.0, 32.0, 34.0]
    """
    check_has_atoms(result, "count")
    view = result.estimate.view
    for outline in leave_out:
        view = view & ~polygon2mask(view.shape, outline)
    atoms = result.atoms[_are_single(result) & within(view, result.atoms.positions)]
    if not len(atoms):
        raise InputError("There are no single atoms to count: all columns belong to a crystal.")
    size, pixels = np.array(result.pixel_size_nm or (1.0, 1.0)), np.argwhere(view)
    rng, shape = np.random.default_rng(0), (_RANDOM_ATOMS // max(len(atoms), 50) + 1, len(atoms))
    random = rng.choice(pixels, shape) + rng.uniform(-0.5, 0.5, (*shape, 2))
    return Dispersion(
        atoms,
        "nm" if result.pixel_size_nm else "px",
        len(pixels) * float(size.prod()),
        _nearest(atoms.positions * size),
        np.concatenate([_nearest(places * size) for places in random]),
    )


def is_dispersed(result: Result) -> bool:
    """Whether a fit is mostly of single atoms, so that their dispersion is worth showing."""
    if len(result.atoms) < 3 or (single := _are_single(result)).mean() <= 0.5:
        return False
    distances = _nearest(result.atoms.positions[single])
    return bool(distances.std() > _REGULAR * distances.mean())


def _are_single(result: Result) -> np.ndarray:
    # The atoms need not be all of the estimate's columns, as in a result for some of the frames.
    atoms, view = result.atoms, result.estimate.view
    columns = replace(
        result.estimate.density,
        positions=atoms.positions,
        heights=atoms.heights,
        widths=np.full(len(atoms), result.atom_width),
    )
    order = Order(columns, Picture.of(view, 1.0 * view, (0, 0), result.atom_width))
    in_crystal = _with_rim(atoms.positions, order.expected_heights() > 0)
    return ~in_crystal & (atoms.status != "faded")


def _with_rim(places: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """The ordered columns and all that are joined to them, since order is weak at a corner."""
    if not ordered.any():
        return ordered
    tree = KDTree(places)
    bonds = tree.sparse_distance_matrix(tree, _BOND * np.median(_nearest(places)[ordered]))
    groups = connected_components(bonds, directed=False)[1]
    return np.isin(groups, groups[ordered])


def _nearest(places: np.ndarray) -> np.ndarray:
    distances = KDTree(places).query(places, 2)[0][:, 1]
    return np.where(np.isfinite(distances), distances, np.nan)
