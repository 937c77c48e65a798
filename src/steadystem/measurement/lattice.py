"""The translations that carry a crystal onto itself, found from its atoms alone.

The vectors between near neighbours are gathered into clusters. A cluster's support is the share of
atoms that have a partner there, among those whose partner would lie in the crystal. A lattice
vector has nearly full support; a bond within the cell (of a honeycomb, say) has half. A step along
which the heights alternate, as from a perovskite's A column to its B column, is no lattice vector
either. Only neighbours' heights are compared, so interfaces and wedges do not matter.
"""

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from steadystem.errors import InputError
from steadystem.model.atoms import Atoms

_NEIGHBOURS = 36  # enough to reach the next cell in both directions of a long, narrow cell
_MOST_STARTS = 400
_MOST_TRIED = 2000  # steps that a cluster may start from: those of 50 atoms, which show them all
_LEAST_SUPPORT = 0.3
_GOOD_SUPPORT = 0.75
# Heights alternate if two or three steps change them by less than this share of what one does.
# Noise and random alloys give 1, and a gradient gives more.
_ALTERNATING = 0.65


def pairing_radius(positions: np.ndarray) -> float:
    """How far a partner may be from its expected place: a quarter of the neighbour distance."""
    return float(np.median(KDTree(positions).query(positions, 2)[0][:, 1])) / 4


def lattice_vectors(atoms: Atoms) -> np.ndarray:
    """(2, 2) or (3, 2) vectors (dy, dx) between equivalent atoms, in pixels.

    The first two span the cell: the shortest (of equals, the nearest to an image axis) and the
    shortest in another direction. Hexagonal and other centred lattices get a third, at right
    angles to the first, which is the paper's vertical distance.
    """
    cell, _ = primitive_cell(atoms.positions, log_heights(atoms))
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


def log_heights(atoms: Atoms) -> np.ndarray:
    """(N,) the logarithm of each height. Where any is unknown, the kinds stand in for them."""
    return np.log(atoms.heights) if np.all(atoms.heights > 0) else -1.0 * atoms.kinds


def primitive_cell(
    positions: np.ndarray, brightness: np.ndarray | None = None
) -> tuple[list[np.ndarray], float]:
    """The two shortest translations and the lesser of their supports; none if there are none.

    Without the `log_heights` as ``brightness``, all columns count as alike.
    """
    vectors, support = _translations(positions, brightness)
    if not len(vectors):
        return [], 0.0
    first = _shortest(vectors, support, np.array([(0.0, 1.0), (0.98, 0.0)]))
    dy, dx = vectors[first] / np.hypot(*vectors[first])
    apart = np.abs(vectors @ [dx, -dy]) > 0.15 * np.hypot(*vectors.T)
    if not apart.any():
        return [], 0.0
    second = _shortest(vectors, np.where(apart, support, 0), np.array([(0.8, 0.6)]))
    return [vectors[first], vectors[second]], float(support[[first, second]].min())


def _translations(
    positions: np.ndarray, brightness: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The vectors that carry many atoms onto their like, and the support of each."""
    try:
        hull = ConvexHull(positions).equations
    except (QhullError, ValueError):
        return np.empty((0, 2)), np.empty(0)
    radius, tree = pairing_radius(positions), KDTree(positions)
    rows = np.random.default_rng(0).permutation(len(positions))[:_MOST_STARTS]
    starts = positions[rows]
    lengths, partners = tree.query(starts, min(_NEIGHBOURS + 1, len(positions)))
    steps = (positions[partners] - starts[:, None])[lengths > radius]
    # Among few atoms, even unordered ones, the best of many vectors pairs some by chance.
    floor = _LEAST_SUPPORT + 1.6 / np.sqrt(len(starts))
    vectors, supports = [], []
    for vector in cluster_centres(steps, radius, max(3, len(starts) // 10)):
        targets = starts + vector
        paired = tree.query(targets, distance_upper_bound=radius)[0] < radius
        possible = paired | np.all(targets @ hull[:, :2].T + hull[:, 2] <= 0, axis=1)
        support = paired.sum() / max(possible.sum(), len(starts) / 4, 4)
        if support < floor:
            continue
        if brightness is None or not _alternates(tree, brightness, rows, vector, radius):
            vectors.append(vector)
            supports.append(support)
    return np.reshape(vectors, (-1, 2)), np.array(supports)


def _alternates(
    tree: KDTree, brightness: np.ndarray, starts: np.ndarray, vector: np.ndarray, radius: float
) -> bool:
    """Whether columns two or three steps apart are clearly more alike than neighbours."""
    ends, changes = starts, []
    for _ in range(3):
        misses, ends = tree.query(tree.data[ends] + vector, distance_upper_bound=radius)
        starts, ends = starts[misses < radius], ends[misses < radius]
        changes.append(np.abs(brightness[ends] - brightness[starts]))
    near = changes[0]
    for far in changes[1:]:
        if len(far) > 2 and far.mean() < _ALTERNATING * near.mean():
            chance = near.std() * np.sqrt(1 / len(near) + 1 / len(far))
            if near.mean() - far.mean() > 3 * chance:
                return True
    return False


def cluster_centres(steps: np.ndarray, radius: float, fewest: int) -> list[np.ndarray]:
    """Modes of the (M, 2) steps, by mean shift from the densest that is not yet in a cluster."""
    if not len(steps):
        return []
    tree, tried = KDTree(steps), steps[:_MOST_TRIED]
    density = np.zeros(len(steps), int)
    density[: len(tried)] = tree.query_ball_point(tried, radius, return_length=True)
    centres = []
    while density.max() >= fewest:
        start = int(np.argmax(density))
        centre = steps[start]
        for _ in range(4):
            before, centre = centre, steps[tree.query_ball_point(centre, radius)].mean(0)
            if np.array_equal(before, centre):
                break
        density[[start, *tree.query_ball_point(centre, 2 * radius)]] = 0
        centres.append(centre)
    return centres


def _shortest(vectors: np.ndarray, support: np.ndarray, preferred: np.ndarray) -> int:
    """The shortest well-supported vector; of about equal ones, the nearest to a ``preferred``."""
    lengths = np.where(support >= _GOOD_SUPPORT * support.max(), np.hypot(*vectors.T), np.inf)
    alignment = np.abs(vectors @ preferred.T).max(axis=1) / lengths
    return int(np.argmax(np.where(lengths < 1.08 * lengths.min(), alignment, -1)))
