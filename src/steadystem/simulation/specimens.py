"""What the physical specimens are made of: columns, and a diffuse level between them.

The crystal is a perovskite seen along a cube axis: A columns on a square lattice, and B columns
in the cells' centres. Intensities are shares of the peak of the heaviest column.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from steadystem.model.atoms import Atoms
from steadystem.model.scan import pixel_grid, rotation

# Atoms of amorphous matter over one cell, as in 30 nm of carbon. Their number sets the texture.
_AMORPHOUS_ATOMS = 450
_LAYER_CELLS = 4  # the thickness of a superlattice's layers
_ADATOMS_PER_CELL = 0.4
_CLOSEST_ADATOMS = 0.5  # cells

# A material: its A columns, its B columns (times `second_kind`), its level and its amorphous level.
_HEAVY = np.array([1.0, 1.0, 0.5, 0.0])
_LIGHT = np.array([0.4, 0.8, 0.12, 0.0])
_THIN = np.array([1.0, 1.0, 0.12, 0.0])
_AMORPHOUS = np.array([0.0, 0.0, 0.0, 0.6])
_VACUUM = np.array([0.0, 0.0, 0.01, 0.0])


@dataclass(frozen=True)
class Place:
    """Where points lie in a specimen; all but the last attribute are (..., 1) arrays.

    Attributes
    ----------
    depth : cells below the interface, which lies between two atomic planes near the frame's centre
    along : along the interface, from 0 to 1 across the frame
    contrast : the specimen's
    """

    depth: np.ndarray
    along: np.ndarray
    contrast: float


def _crystal(place: Place) -> np.ndarray:
    return _THIN * np.ones_like(place.depth)


def _substrate(place: Place) -> np.ndarray:
    return _HEAVY * np.divide(_LIGHT, _HEAVY, out=np.ones(4), where=_HEAVY > 0) ** place.contrast


def _film(place: Place) -> np.ndarray:
    return np.where(place.depth < 0, _HEAVY, _substrate(place))


def _superlattice(place: Place) -> np.ndarray:
    return np.where(place.depth // _LAYER_CELLS % 2 == 1, _HEAVY, _substrate(place))


def _cap(place: Place) -> np.ndarray:
    return np.where(place.depth < 0, place.contrast * _AMORPHOUS, _THIN)


def _surface(place: Place) -> np.ndarray:
    return np.where(place.depth < 0, _VACUUM, _HEAVY * (1, 1, place.contrast, 1))


def _wedge(place: Place) -> np.ndarray:
    """The damaged layers on its faces keep most of the level as the crystal thins."""
    thinnest = 0.1**place.contrast
    thickness = thinnest + (1 - thinnest) * np.clip(place.along, 0, 1)
    return thickness * _THIN * (1, 1, 0.25, 1) + _THIN * (0, 0, 0.75, 0)


def _support(place: Place) -> np.ndarray:
    return ((1, 0, 0, 0) + place.contrast * _AMORPHOUS) * np.ones_like(place.depth)


# For each kind, the (..., 4) material at each place.
KINDS: dict[str, Callable[[Place], np.ndarray]] = {
    "crystal": _crystal,
    "film": _film,
    "superlattice": _superlattice,
    "cap": _cap,
    "surface": _surface,
    "wedge": _wedge,
    "support": _support,
}


@dataclass(frozen=True, eq=False)
class Specimen:
    """A specimen under a frame of this ``size``, with an A column at ``origin`` (y, x).

    `simulate_specimen` describes the other attributes.
    """

    kind: str
    size: tuple[int, int]
    origin: np.ndarray
    spacing: float
    tilt: float
    contrast: float
    second_kind: float
    polar: tuple[float, float]
    off_site: float

    def columns(self, reach: float, rng: np.random.Generator) -> Atoms:
        """At least the columns within ``reach`` of the origin. Kind 0 is A, and kind 1 is B."""
        count = int(reach / self.spacing) + 2
        if self.kind == "support":
            cells = _scattered(count, rng)
            kinds = np.zeros(len(cells), int)
        else:
            corners = pixel_grid((2 * count + 1,) * 2).reshape(-1, 2) - count
            cells, kinds = np.concatenate([corners, corners + 0.5]), np.repeat((0, 1), len(corners))
        sites = self.origin + self.spacing * cells @ rotation(self.tilt).T
        heights = self._material(sites)[np.arange(len(sites)), kinds] * self.second_kind**kinds
        sites += rng.normal(0, self.off_site, sites.shape) + np.outer(kinds, self.polar)
        return Atoms(sites, heights, kinds=kinds)[heights > 0]

    def level(self, points: np.ndarray, area: float, rng: np.random.Generator) -> np.ndarray:
        """What scatters besides the columns, in patches of this area at (..., 2) points."""
        material = self._material(points)
        expected = _AMORPHOUS_ATOMS * area / self.spacing**2
        texture = rng.poisson(expected, points.shape[:-1]) / expected
        return material[..., 2] + material[..., 3] * texture

    def _material(self, points: np.ndarray) -> np.ndarray:
        turn = rotation(self.tilt)
        depth, along = np.split((points - self.origin) @ turn, 2, axis=-1)
        frame_length = np.abs(turn[:, 1]) @ self.size
        place = Place(depth / self.spacing + 0.25, along / frame_length + 0.5, self.contrast)
        return KINDS[self.kind](place)


def _scattered(count: int, rng: np.random.Generator) -> np.ndarray:
    """(N, 2) random places of single atoms, up to ``count`` cells from the origin."""
    cells = rng.uniform(-count, count, (round(_ADATOMS_PER_CELL * (2 * count) ** 2), 2))
    crowded = KDTree(cells).query_pairs(_CLOSEST_ADATOMS, output_type="ndarray")
    return np.delete(cells, crowded[:, 1], axis=0)
