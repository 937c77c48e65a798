"""Perfect crystals of the 17 plane groups, with random cells, bases and turns."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from steadystem import Atoms, Measurement
from steadystem.model.scan import rotation

_HALF, _QUARTER, _THIRD = "-x,-y", "-y,x", "-y,x-y"
_CENTRING = "x+.5,y+.5"
# Each group's lattice, and operations that generate it, as in the International Tables.
GROUPS = {
    "p1": ("oblique", []),
    "p2": ("oblique", [_HALF]),
    "pm": ("rectangular", ["-x,y"]),
    "pg": ("rectangular", ["-x,y+.5"]),
    "cm": ("rectangular", ["-x,y", _CENTRING]),
    "p2mm": ("rectangular", [_HALF, "-x,y"]),
    "p2mg": ("rectangular", [_HALF, "-x+.5,y"]),
    "p2gg": ("rectangular", [_HALF, "-x+.5,y+.5"]),
    "c2mm": ("rectangular", [_HALF, "-x,y", _CENTRING]),
    "p4": ("square", [_QUARTER]),
    "p4mm": ("square", [_QUARTER, "-x,y"]),
    "p4gm": ("square", [_QUARTER, "-x+.5,y+.5"]),
    "p3": ("hexagonal", [_THIRD]),
    "p3m1": ("hexagonal", [_THIRD, "-y,-x"]),
    "p31m": ("hexagonal", [_THIRD, "y,x"]),
    "p6": ("hexagonal", [_THIRD, _HALF]),
    "p6mm": ("hexagonal", [_THIRD, _HALF, "y,x"]),
}
POLAR = ("p1", "pm", "pg", "cm")  # the others have a two- or threefold axis
_SPECIAL = np.array([(0, 0), (0.5, 0.5), (0.5, 0), (1 / 3, 2 / 3)])
_HEIGHTS = (60.0, 36.0, 22.0)
_NEAREST = 0.6  # of the mean spacing: closer columns would not be resolved
_DISTINCT = 0.05  # of the mean spacing: a smaller cell that fits better than this is the true one


class Crystal(NamedTuple):
    """The columns, and the area and number of sites of the primitive cell."""

    atoms: Atoms
    area: float
    sites: int


def random_crystal(group: str, seed: int, side: int, spacing: float = 14.0) -> Crystal:
    """One to three species, on general or special positions, that fill a square."""
    rng = np.random.default_rng([seed, list(GROUPS).index(group)])
    lattice, operations = GROUPS[group]
    while True:
        points = [
            _SPECIAL[rng.integers(4)] if rng.random() < 0.35 else rng.random(2)
            for _ in range(rng.integers(1, 4))
        ]
        orbits = [_orbit(point, operations) for point in points]
        sites = np.vstack(orbits)
        kinds = np.repeat(range(len(orbits)), list(map(len, orbits)))
        ratio = rng.uniform(1.1, 2.2) if lattice in ("oblique", "rectangular") else 1
        angle = {"oblique": rng.uniform(65, 115), "hexagonal": 120}.get(lattice, 90)
        cell = np.array([(0, 1), ratio * np.array([0, 1]) @ rotation(-angle).T])
        cell *= spacing * np.sqrt(len(sites) / abs(np.linalg.det(cell)))
        reach = int(2 * side / np.hypot(*cell.T).min()) + 2
        cells = np.argwhere(np.ones((2 * reach,) * 2))[:, None] - reach
        positions = ((cells + sites + rng.random(2)) @ cell).reshape(-1, 2)
        positions = positions @ rotation(rng.uniform(0, 360)).T + side / 2
        kept = np.all((positions > -3 * spacing) & (positions < side + 3 * spacing), axis=1)
        if KDTree(positions[kept]).query(positions[kept], [2])[0].min() > _NEAREST * spacing:
            break
    # Special positions may repeat within the cell that was drawn.
    apart = (sites + (sites - sites[0])[:, None])[:, :, None] - sites
    misses = np.linalg.norm((apart - apart.round()) @ cell, axis=-1) + 1e3 * (
        kinds[:, None] != kinds
    )
    copies = np.sum(misses.min(axis=2).max(axis=1) < _DISTINCT * spacing)
    kinds = np.resize(kinds, len(positions))
    atoms = Atoms(positions, np.array(_HEIGHTS)[kinds], kinds=kinds)[kept]
    return Crystal(atoms, abs(np.linalg.det(cell)) / copies, len(sites) // copies)


def faults(measured: Measurement, crystal: Crystal, group: str) -> list[str]:
    """What the measurement of a perfect crystal has wrong; nothing if it is right."""
    cells, found = measured.lattice.cells, []
    if len(cells) != 1:
        return [f"{len(cells)} grains"]
    if len(cells[0].sites) != crystal.sites or abs(cells[0].area / crystal.area - 1) > 0.03:
        found.append(f"{len(cells[0].sites)} sites for {crystal.sites}")
    for name in ("exx", "eyy", "exy", "rotation"):
        if not np.sqrt(np.nanmean((measured[name].values / measured[name].errors) ** 2)) < 1.7:
            found.append(f"{name} beyond its bars")
    for name in ("offset_y", "offset_x") * (group not in POLAR):
        mean, error = measured.mean(name)
        if abs(mean) > max(4 * error, 0.05):
            found.append(f"a net {name} of {mean:.2f} px")
    return found


def _orbit(point: np.ndarray, operations: list[str]) -> np.ndarray:
    """(n, 2) every image of a point in the cell."""
    orbit = [point]
    for x, y in orbit:
        for operation in operations:
            image = np.array(eval(operation, {"x": x, "y": y}), float) % 1
            if np.abs((image - orbit + 0.5) % 1 - 0.5).max(axis=1).min() > 1e-6:
                orbit.append(image)
    return np.array(orbit)
