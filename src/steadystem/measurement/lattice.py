"""The translations that carry a crystal onto itself, found from its atoms alone.

The vectors between near neighbours of one kind are gathered into clusters. A cluster's support is
the share of atoms that have a partner there, among those whose partner would lie in the crystal.
A lattice vector has nearly full support; a bond within the cell (of a honeycomb, say) has half.
"""

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from steadystem.errors import InputError
from steadystem.model.atoms import Atoms

_NEIGHBOURS = 36  # enough to reach the next cell in both directions of a long, narrow cell
_MOST_STARTS = 400
_LEAST_SUPPORT = 0.3
_GOOD_SUPPORT = 0.75


def pairing_radius(positions: np.ndarray) -> float:
    """How far a partner may be from its expected place: a quarter of the neighbour distance."""
    return float(np.median(KDTree(positions).query(positions, 2)[0][:, 1])) / 4


def lattice_vectors(atoms: Atoms) -> np.ndarray:
    """(2, 2) or (3, 2) vectors (dy, dx) between equivalent atoms, in pixels.

    The first two span the cell: the shortest (of equals, the nearest to an image axis) and the
    shortest in another direction. Hexagonal and other centred lattices get a third, at right
    angles to the first, which is the paper's vertical distance.
    """
    cell, support = _cell(atoms)
    if support < _GOOD_SUPPORT and len(set(atoms.kinds)) > 1:
        # The kinds may not be sublattices at all: an alloy, dopants, a step in thickness.
        any_kind, its_support = _cell(Atoms(atoms.positions))
        cell = any_kind if its_support > support else cell
    if not cell:
        raise InputError(
            f"No lattice was found among these {len(atoms)} atoms. Choose one kind of column or "
            "one grain, or give the vector between two equivalent atoms."
        )
    first, second = cell
    across = 2 * second - np.copysign(1, second @ first) * first
    if abs(across @ first) < 0.12 * (first @ first):
        cell.append(across)
    return np.array([v * np.sign(v[np.argmax(np.abs(v))]) for v in cell])


def _cell(atoms: Atoms) -> tuple[list[np.ndarray], float]:
    """The two shortest translations and the lesser of their supports; none if there are none."""
    vectors, support = _translations(atoms)
    if not len(vectors):
        return [], 0.0
    first = _shortest(vectors, support, np.array([(0.0, 1.0), (0.98, 0.0)]))
    dy, dx = vectors[first] / np.hypot(*vectors[first])
    apart = np.abs(vectors @ [dx, -dy]) > 0.15 * np.hypot(*vectors.T)
    if not apart.any():
        return [], 0.0
    second = _shortest(vectors, np.where(apart, support, 0), np.array([(0.8, 0.6)]))
    return [vectors[first], vectors[second]], float(support[[first, second]].min())


def _translations(atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
    """The clusters of vectors between atoms of one kind, and the support of each."""
    try:
        crystal = Delaunay(atoms.positions)
    except (QhullError, ValueError):
        return np.empty((0, 2)), np.empty(0)
    radius = pairing_radius(atoms.positions)
    # A third coordinate puts other kinds out of reach.
    reach = 2 * float(np.ptp(atoms.positions, axis=0).max())
    points = np.column_stack([atoms.positions, 2 * reach * atoms.kinds])
    tree = KDTree(points)
    starts = np.random.default_rng(0).permutation(points)[:_MOST_STARTS]
    lengths, partners = tree.query(starts, min(_NEIGHBOURS + 1, len(points)))
    steps = (points[partners] - starts[:, None])[(lengths > radius) & (lengths < reach)][:, :2]
    vectors, support = [], []
    for vector in _cluster_centres(steps, radius, max(3, len(starts) // 10)):
        targets = starts + np.append(vector, 0)
        paired = tree.query(targets)[0] < radius
        possible = paired | (crystal.find_simplex(targets[:, :2]) >= 0)
        vectors.append(vector)
        support.append(paired.sum() / max(possible.sum(), len(starts) / 4, 4))
    # Among few atoms, even unordered ones, the best of many vectors pairs some by chance.
    floor = _LEAST_SUPPORT + 1.6 / np.sqrt(len(starts))
    strong = np.array(support) >= floor
    return np.reshape(vectors, (-1, 2))[strong], np.array(support)[strong]


def _cluster_centres(steps: np.ndarray, radius: float, fewest: int) -> list[np.ndarray]:
    """Modes of the (M, 2) steps, by mean shift from the densest that is not yet in a cluster."""
    if not len(steps):
        return []
    tree = KDTree(steps)
    density = tree.query_ball_point(steps, radius, return_length=True)
    centres = []
    while density.max() >= fewest:
        start = int(np.argmax(density))
        centre = steps[start]
        for _ in range(4):
            centre = steps[tree.query_ball_point(centre, radius)].mean(0)
        density[[start, *tree.query_ball_point(centre, 2 * radius)]] = 0
        centres.append(centre)
    return centres


def _shortest(vectors: np.ndarray, support: np.ndarray, preferred: np.ndarray) -> int:
    """The shortest well-supported vector; of about equal ones, the nearest to a ``preferred``."""
    lengths = np.where(support >= _GOOD_SUPPORT * support.max(), np.hypot(*vectors.T), np.inf)
    alignment = np.abs(vectors @ preferred.T).max(axis=1) / lengths
    return int(np.argmax(np.where(lengths < 1.08 * lengths.min(), alignment, -1)))
