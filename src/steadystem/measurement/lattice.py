"""The translations that carry a patch of columns onto itself, from their positions alone.

Every lattice vector leads from any column to another, so the steps from a few central columns hold
them all. A step's support is the share of columns that have a partner there, among those whose
partner would lie in the patch. A lattice vector has nearly full support; a bond within the cell (of
a honeycomb, say) has half. Whether the partners are also alike is for `supercells` to judge.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

_CENTRES = 3  # columns whose steps are tried, since one may lie beside a vacancy
_ROUNDS, _KEPT = (24, 150), 40  # the columns that each step is tried on, and the steps that go on
_STRICT = 0.5  # of the pairing radius
_LEAST_SUPPORT = 0.3
_GOOD_SUPPORT = 0.82  # of the best. Vacancies make the supports in a small patch scatter this much.


def pairing_radius(positions: np.ndarray) -> float:
    """How far a partner may be from its expected place: a quarter of the neighbour distance."""
    return float(np.median(KDTree(positions).query(positions, 2)[0][:, 1])) / 4


def primitive_vectors(positions: np.ndarray) -> Iterator[np.ndarray]:
    """(2, 2) the two shortest translations as (dy, dx): roughly, and then strictly judged.

    The rough ones allow for strain and polar offsets. The strict ones are for a large cell whose
    columns nearly repeat within it.
    """
    vectors, supports = _translations(positions)
    earlier = np.inf
    for support in supports.T if len(vectors) else ():
        first = vectors[_shortest(vectors, support)]
        areas = np.abs(vectors @ [first[1], -first[0]])
        apart = areas > 0.2 * (first @ first) + 0.5 * pairing_radius(positions) * np.hypot(
            *vectors.T
        )
        if apart.any():
            second = _shortest(vectors, support * apart)
            if abs(areas[second] / earlier - 1) > 0.1:
                earlier = areas[second]
                yield np.array([first, vectors[second]])


def reduced(vectors: np.ndarray) -> np.ndarray:
    """(2, 2) the whole multiples of two vectors that span the same lattice and are shortest.

    This is Lagrange's reduction. Of about equal cells it takes the one nearest to the image's axes.
    """
    steps = np.eye(2, dtype=int)
    while True:
        steps = steps[np.argsort(np.hypot(*(steps @ vectors).T))]
        short, long = steps @ vectors
        if abs(overlap := short @ long / (short @ short)) < 0.501:
            break
        steps[1] -= round(overlap) * steps[0]
    # A hexagonal or centred lattice has a third vector as short as the second.
    three = np.vstack([steps, steps[1] - np.copysign(1, overlap).astype(int) * steps[0]])
    lengths = np.hypot(*(three @ vectors).T)
    lengths[2] *= 1 if abs(overlap) > 0.4 else 2
    preference = np.abs(three @ vectors @ [[0, 0.7], [1, 0.6]]) / lengths[:, None]
    first = np.argmax(np.where(lengths < 1.08 * lengths[0], preference[:, 0], -1))
    lengths[first] = np.inf
    second = np.argmax(np.where(lengths < 1.08 * lengths.min(), preference[:, 1], -1))
    return upright(three[[first, second]] @ vectors) @ three[[first, second]]


def upright(vectors: np.ndarray) -> np.ndarray:
    """(2, 2) the swap and signs that make a point more to the right, and b more down."""
    steps = np.eye(2, dtype=int)[np.argsort(np.abs(vectors[:, 0]) / np.hypot(*vectors.T))]
    a, b = steps @ vectors
    return steps * np.where([[a[1] < 0], [b[0] < 0]], -1, 1)


def _translations(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vectors that carry many columns onto others, and their rough and strict support."""
    try:
        hull = ConvexHull(positions).equations
    except QhullError, ValueError:
        return np.empty((0, 2)), np.empty((0, 2))
    radius, tree = pairing_radius(positions), KDTree(positions)
    centres = positions[tree.query(positions.mean(axis=0), _CENTRES)[1]]
    lengths, ends = tree.query(centres, min(max(len(positions) // 3, 30), len(positions)))
    vectors = (positions[ends] - centres[:, None])[lengths > 2 * radius]
    shuffled = np.random.default_rng(0).permutation(positions)
    for count in _ROUNDS:
        targets = shuffled[:count] + vectors[:, None]
        misses, partners = tree.query(targets, distance_upper_bound=1.6 * radius)
        near = np.isfinite(misses)
        apart = (positions[np.where(near, partners, 0)] - targets) * near[..., None]
        shift = apart.sum(axis=1) / np.maximum(near.sum(axis=1), 1)[:, None]
        misses = np.where(near, np.linalg.norm(apart - shift[:, None], axis=-1) / radius, np.inf)
        paired = np.stack([misses < 1.2, np.exp(-((misses / _STRICT) ** 2))], axis=-1)
        possible = (misses < 1.2) | np.all(targets @ hull[:, :2].T + hull[:, 2] <= -radius, axis=-1)
        support = paired.sum(1) / possible.sum(1, keepdims=True).clip(max(targets.shape[1] / 4, 4))
        # The shortest of the well-supported steps go on, by either judgment.
        rank = np.hypot(*vectors.T)[:, None] + 1e6 * (support < 0.75 * support.max(0, initial=0))
        best = np.unique(np.argsort(rank, axis=0)[:_KEPT])
        vectors, support = (vectors + shift)[best], support[best]
    # Among few columns, even unordered ones, the best of many vectors pairs some by chance.
    real = support[:, 0] > _LEAST_SUPPORT + 1.8 / np.sqrt(targets.shape[1])
    return vectors[real], support[real]


def _shortest(vectors: np.ndarray, support: np.ndarray) -> int:
    good = support >= _GOOD_SUPPORT * support.max()
    return int(np.argmin(np.where(good, np.hypot(*vectors.T), np.inf)))
