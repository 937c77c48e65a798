"""Polar offsets: a column minus the centre of its cage, the ring of nearest heavier columns.

Only a ring with a two- or threefold axis has a centre where an unpolarised column would stand. So
there is no offset in hcp, wurtzite or a dumbbell, whose polarity is the direction of a bond.
"""

from dataclasses import dataclass, replace

import numpy as np

from steadystem.errors import InputError
from steadystem.measurement.cells import Cell
from steadystem.measurement.choices import MeasureChoices
from steadystem.measurement.geometry import Geometry
from steadystem.measurement.grains import NONE, Lattice
from steadystem.measurement.quantity import Quantity, from_samples, from_vectors
from steadystem.measurement.reference import Reference

# All in units of the ring's radius. How far a half or a third of a turn may leave a column from
# another: PbZrO3's antipolar lead gives 0.1 for the half, and wurtzite 0.18 for the third.
_ASYMMETRY = {2: 0.15, 3: 0.1}
_FURTHEST = 0.3  # a site from the centre: PbTiO3's oxygen has 0.25, and wurtzite's 0.5
_SAME_RING = 1.3  # columns up to this far from the centre belong to the nearest ring
_NEARER = 0.92  # a ring's radius over the distance within a species: 0.87 in a perovskite's [110]
_LARGEST_RING = 12
_DUMBBELL = 1.25  # the next neighbours of a dumbbell's columns are this much further off
_AROUND = np.argwhere(np.ones((5, 5))) - 2  # the cells in which a site's neighbours are sought


@dataclass(frozen=True, eq=False)
class Cage:
    """The (K,) sites around one, and the (K, 2) steps to them in fractions of a and b."""

    grain: int
    site: int
    sites: np.ndarray
    steps: np.ndarray


def cages_of(lattice: Lattice, reference: Reference, choices: MeasureChoices) -> list[Cage]:
    """The cage of each site that has a symmetric one, or of the sites that were chosen."""
    for name in (*(choices.offset_sites or ()), *(choices.cage or ())):
        if lattice.cells and not any(cell.called([name]).any() for cell in lattice.cells):
            known = ", ".join(map(lattice.cells[0].label, range(len(lattice.cells[0].sites))))
            raise InputError(f"There is no site {name!r}. Give a site's number or name: {known}.")
    cages = []
    for grain, cell in enumerate(lattice.cells):
        # A hint may put a light species on sublattice 0, which then counts as the heaviest.
        rank = np.where(cell.species == cell.species[0], -1, cell.species)
        wanted = (
            cell.called(choices.offset_sites) if choices.offset_sites else np.ones(len(rank), bool)
        )
        for site in np.flatnonzero(wanted).tolist():
            if choices.cage:
                options = [cell.called(choices.cage)] * (not cell.called(choices.cage)[site])
            else:
                heavier = rank < rank[site]
                others = (
                    heavier if heavier.any() or not choices.offset_sites else rank != rank[site]
                )
                options = [others, *(rank == each for each in np.unique(rank[others]))]
            rings = (_ring(cell, reference, site, among) for among in options)
            if (ring := next(filter(None, rings), None)) is None:
                continue
            # Heavier columns that are no nearer than a site's own are a next layer, and no cage.
            own = abs(_around(cell, reference, site, rank == rank[site])[2][0])
            if ring[2] < _NEARER * own or choices.offset_sites or choices.cage:
                cages.append(Cage(grain, site, *ring[:2]))
    return cages


def offsets(
    geometry: Geometry, reference: Reference, cages: list[Cage], choices: MeasureChoices
) -> dict[str, Quantity]:
    """The offsets, less each site's mean in the reference and with the sign, as chosen."""
    pixels, usual = geometry.blank(), {}
    for cage in cages:
        rows = geometry.lattice.members(cage.grain, cage.site)
        ends = [
            geometry.neighbours(cage.grain, rows, step[None], site)
            for site, step in zip(cage.sites, cage.steps, strict=True)
        ]
        pixels[rows] = -choices.offset_sign * geometry.vectors(
            rows, np.hstack(ends), np.array(1 / len(ends))
        )
    if choices.subtract_offset:
        # Tilt and coma belong to the microscope, so a site's share is the same in every grain.
        sublattices, known = geometry.lattice.sublattice, np.isfinite(pixels[:, 0])
        usual = {
            s: known & reference.region & (sublattices == s) for s in np.unique(sublattices[known])
        }
        if usual and not any(rows.any() for rows in usual.values()):
            raise InputError("The reference holds no offset to subtract. Draw it larger.")
    for site, rows in usual.items():
        pixels[geometry.lattice.sublattice == site] -= (
            pixels[rows].mean(axis=0) if rows.any() else np.nan
        )
    found = {}
    word = "offset" if choices.offset_sign > 0 else "reversed offset"
    for suffix, unit, vectors in reference.in_each_unit(pixels):
        parts = {
            "offset_y": from_samples(f"{word} down", unit, vectors.imag, 0),
            "offset_x": from_samples(f"{word} to the right", unit, vectors.real, 0),
            "offset": from_vectors(word, unit, vectors),
        }
        for name, quantity in parts.items():
            found[name + suffix] = replace(quantity, sites=geometry.lattice.sublattice)
    return found


def dumbbell_in(geometry: Geometry, reference: Reference) -> np.ndarray | None:
    """(2, 2) the heavier and the lighter column of a close pair, if the main crystal has such."""
    if not geometry.lattice.cells:
        return None
    cell = geometry.lattice.cells[0]
    every = np.ones(len(cell.sites), bool)
    around = [_around(cell, reference, site, every) for site in range(len(every))]
    alone = [abs(vectors[1]) > _DUMBBELL * abs(vectors[0]) for *_, vectors in around]
    for site, (sites, steps, _) in enumerate(around):
        if alone[site] and alone[sites[0]] and around[sites[0]][0][0] == site:
            rows = geometry.lattice.members(0, site)
            pairs = np.column_stack([rows, geometry.neighbours(0, rows, steps[:1], sites[0])])
            if len(pairs := pairs[pairs[:, 1] != NONE]):
                return geometry.positions[pairs[len(pairs) // 2]]
    return None


def _around(
    cell: Cell, reference: Reference, site: int, among: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The other columns of the (M,) sites ``among``, nearest first: sites, steps and vectors."""
    steps = (cell.sites[among] - cell.sites[site] + _AROUND[:, None]).reshape(-1, 2)
    vectors = reference.to_length((steps @ cell.vectors @ [1j, 1])[:, None])[:, 0]
    order = np.argsort(np.abs(vectors))[int(among[site]) :]
    return np.resize(np.flatnonzero(among), len(steps))[order], steps[order], vectors[order]


def _ring(
    cell: Cell, reference: Reference, site: int, among: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The sites, steps and radius of the nearest ring, if it is symmetric and about the site.

    Any two columns are symmetric, so a ring of two must have a symmetric one around it.
    """
    sites, steps, vectors = _around(cell, reference, site, among)
    for count in range(3, min(_LARGEST_RING + 1, len(vectors))):
        centre = vectors[:count].mean()
        ring, beyond = np.split(vectors - centre, [count])
        radius = np.abs(ring).min()
        if abs(centre) > _FURTHEST * radius or np.abs(beyond).min() < np.abs(ring).max():
            continue
        for fold, allowed in _ASYMMETRY.items():
            misses = np.abs(ring[:, None] * np.exp(2j * np.pi / fold) - ring)
            if misses.min(axis=1).max() < allowed * radius:
                radii = np.minimum(np.abs(ring), np.abs(ring[misses.argmin(axis=1)]))
                inner = np.flatnonzero(radii < _SAME_RING * radius)
                return sites[inner], steps[inner], float(radius)
    return None
