"""Simulated series that have something to measure."""

import numpy as np

from steadystem.model.atoms import Atoms
from steadystem.model.scan import pixel_grid, rotation
from steadystem.model.series import Series
from steadystem.simulation.presets import Simulation, simulate

_SIDE = 320
_PEROVSKITE = 21.67  # px: 390 pm at 18 pm a pixel
_ALONG_110 = np.array([32.5, 23.0])  # px: the same cell along [110], at 12 pm a pixel
_GOLD = [(0, 19.2), (13.6, 9.6)]  # px: seen along [110], at 15 pm a pixel


def polar_film(seed: int = 1) -> Simulation:
    """A film above its substrate, scanned at 0° and 90°.

    The film's cells are 4 % higher. Its B columns are 1.1 px up on the left of a domain wall, and
    as far down on the right. One site in a hundred is vacant.
    """
    rng = np.random.default_rng(seed)
    cells = pixel_grid((21, 21)).reshape(-1, 2) - 10
    sites, kinds = _PEROVSKITE * np.vstack([cells, cells + 0.5]), np.repeat([0, 1], len(cells))
    film = sites[:, 0] < 0
    sites[film, 0] *= 1.04
    sites[:, 0] += 1.1 * kinds * film * np.tanh(sites[:, 1] / _PEROVSKITE)
    sites += _SIDE / 2 + np.array([25, 8]) + rng.normal(0, 0.03, sites.shape)
    heights = np.where(kinds, 35.0, np.where(film, 90.0, 60.0))
    atoms = Atoms(sites, heights, kinds=kinds)[rng.random(len(sites)) > 0.01]
    return simulate(
        frames=8, shape=_SIDE, seed=seed, atoms=atoms, width=2.6, background=15, angles=(0, 90)
    )


def tilted_film(seed: int = 1, tilt: float = 6.0) -> Simulation:
    """A perovskite along [110] with its oxygen in view, as in an iDPC image.

    The octahedra of the film, above y = 160, are tilted by so many degrees, in turn one way and the
    other. Those of the substrate are upright. Kinds 0, 1 and 2 are A, B and oxygen.
    """
    cells = pixel_grid((17, 23)).reshape(-1, 2) - (8, 11)
    sites = (cells + np.array([(0, 0), (0.5, 0.5), (0.5, 0)])[:, None]) * _ALONG_110
    turns = (-1.0) ** cells.sum(axis=1) * np.radians(tilt) * (cells[:, 0] < 0)
    sites[2, :, 0] += _ALONG_110[1] / 2 * np.tan(turns)
    kinds = np.repeat([0, 1, 2], len(cells))
    positions = sites.reshape(-1, 2) + _SIDE / 2 + np.array([0, 4])
    atoms = Atoms(positions, np.array([90.0, 60.0, 26.0])[kinds], kinds=kinds)
    return simulate(
        frames=8, shape=_SIDE, seed=seed, atoms=atoms, width=2.4, background=20, angles=(0, 90)
    )


def particle(seed: int = 1) -> Simulation:
    """A round particle on a faint support. Its columns are 12 electrons high for each atom."""
    rng = np.random.default_rng(seed)
    sites = (pixel_grid((31, 31)).reshape(-1, 2) - 15) @ _GOLD @ rotation(12).T
    depth = 1 - (np.hypot(*sites.T) / (0.37 * _SIDE)) ** 2
    counts = np.round(8 * np.abs(depth) ** 0.75 * np.sign(depth) + rng.normal(0, 0.4, len(depth)))
    atoms = Atoms(sites + _SIDE / 2, 12 * counts)[(counts > 0) & (depth > 0)]
    return simulate(frames=8, shape=_SIDE, seed=seed, atoms=atoms, width=2.6, background=8)


def damaged_crystal(seed: int = 1) -> Series:
    """A perovskite that loses one heavy column in each of the frames 3 to 6."""
    rng = np.random.default_rng(seed)
    cells = pixel_grid((17, 17)).reshape(-1, 2) - 8
    sites = _PEROVSKITE * np.vstack([cells, cells + 0.5]) + 128
    heights, lost_in = np.repeat([60.0, 30.0], len(cells)), np.full(len(sites), np.inf)
    in_middle = np.flatnonzero(np.abs(cells).max(axis=1) < 5)
    lost_in[rng.choice(in_middle, 4, replace=False)] = range(3, 7)

    def frame(k: int) -> np.ndarray:
        atoms = Atoms(sites, heights * (k < lost_in))
        made = simulate("gentle", frames=8, seed=seed, atoms=atoms, width=2.3, background=15)
        return made.series.frame(k)

    return Series(np.array([frame(k) for k in range(8)]))
