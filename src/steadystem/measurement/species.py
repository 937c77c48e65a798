"""Which columns are of one species, with or without a lattice.

A site keeps its species across an interface where only the heights change, so the lattice decides
where there is one. A column that is unlike its site's neighbours is a dopant, and a species of its
own. A column on no lattice takes the species of the column near it that is most nearly as bright.
"""

import numpy as np
from scipy.spatial import KDTree

from steadystem.measurement.cells import NONE, brightness_of
from steadystem.measurement.grains import Lattice
from steadystem.model.atoms import Atoms

_AROUND = 9  # a column and the neighbours that it is compared with
_UNLIKE, _BEYOND_CHANCE = np.log(1.5), 4.0  # what makes a dopant: a ratio, and standard deviations
_NEARLY = np.log(1.25)  # specimen tilt can make two sites of one element differ by this
BRIGHTER, FAINTER = 100, 200  # are added to the species of a dopant's site


def species_of(atoms: Atoms, lattice: Lattice) -> np.ndarray:
    """(N,) each column's species, from 0 for the brightest."""
    species, brightness = lattice.species, brightness_of(atoms)
    strays = species == NONE
    if strays.mean() > 0.5:
        return atoms.kinds
    if strays.any():
        known = np.flatnonzero(~strays)
        near = known[_nearest(atoms.positions[known], atoms.positions[strays])]
        best = np.abs(brightness[near] - brightness[strays, None]).argmin(axis=1)
        species[strays] = species[near[np.arange(len(near)), best]]
    for rows in [np.flatnonzero(species == each) for each in np.unique(species)]:
        near = rows[_nearest(atoms.positions[rows], atoms.positions[rows])]
        excess = brightness[rows] - np.median(brightness[near], axis=1)
        limit = max(_UNLIKE, _BEYOND_CHANCE * 1.48 * np.median(np.abs(excess)))
        species[rows] += BRIGHTER * (excess > limit) + FAINTER * (excess < -limit)
    return species


def merged_with(own: np.ndarray, species: np.ndarray, atoms: Atoms) -> np.ndarray:
    """(N,) the ``species``, with those that are nearly as bright as one of ``own`` taken for it."""
    brightness, merged = brightness_of(atoms), species.copy()
    levels = {each: np.median(brightness[species == each]) for each in np.unique(species)}
    for other in set(levels) - set(own):
        gap, nearest = min((abs(levels[other] - levels[each]), each) for each in own)
        merged[species == other] = nearest if gap < _NEARLY else other
    return merged


def _nearest(among: np.ndarray, points: np.ndarray) -> np.ndarray:
    return KDTree(among).query(points, range(1, min(_AROUND, len(among)) + 1))[1]
