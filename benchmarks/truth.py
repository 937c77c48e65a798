"""A fit held against the truth of its simulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from steadystem.measurement.precision import expected_spread, pairs_along
from steadystem.model.result import Result
from steadystem.model.scan import pixel_grid, to_sample
from steadystem.samples.columns.limit import error_draws
from steadystem.simulation.presets import Simulation, simulate

SPACING = 19.37
VECTORS = np.array([(0, SPACING), (SPACING * np.sqrt(3), 0)])  # horizontal, vertical
_EDGE = 9.0  # three widths
_MATCH_RADIUS = SPACING / 4


def specimen(preset: str, frames: int, seed: int, **options: Any) -> Simulation:
    """The benchmarks' crystal: atoms 0.3 px off their sites, and 3 % vacancies."""
    options = {"off_site": 0.3, "vacancies": 0.03} | options
    return simulate(preset, frames=frames, seed=seed, **options)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Which fitted atom belongs to which true one.

    Attributes
    ----------
    rows : (N,) for each true atom its row in ``positions``, or -1
    interior : (N,) true atoms more than three widths inside the first frame and most others
    invented : fitted atoms in the interior that belong to no true one
    """

    simulation: Simulation
    positions: np.ndarray
    rows: np.ndarray
    interior: np.ndarray
    invented: int

    @property
    def missed(self) -> int:
        return int(np.sum(self.interior & (self.rows < 0)))

    @property
    def found(self) -> np.ndarray:
        """(N,) the interior true atoms that were found."""
        return self.interior & (self.rows >= 0)

    def errors(self) -> np.ndarray:
        """(F, 2) position errors of the atoms found, with the common translation taken out."""
        errors = self.positions[self.rows] - self.simulation.atoms.positions
        return errors[self.found] - errors[self.rows >= 0].mean(0)

    def distance_errors(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (P, 2) rows of the fitted pairs along ``vector``, and their distances' errors."""
        true = self.simulation.atoms.positions
        pairs = _pairs(true, self.found, vector)
        fitted, right = self.positions[self.rows[pairs]], true[pairs]
        lengths = [np.hypot(*(ends[:, 1] - ends[:, 0]).T) for ends in (fitted, right)]
        return self.rows[pairs], lengths[0] - lengths[1]

    def precision(self) -> np.ndarray:
        """The horizontal and vertical spread of the distance errors."""
        return np.array([np.std(self.distance_errors(v)[1], ddof=1) for v in VECTORS])


def compare(simulation: Simulation, result: Result) -> Comparison:
    """Match atoms by where they lie in the first frame.

    Scans in one direction leave a slow warp of the whole image open, which may exceed the match
    radius without any atom being wrong.
    """
    true = _seen(simulation, 0)
    fitted = result.estimate.motion.sample_positions(0).reshape(-1, 2)
    positions = result.atoms.positions
    nearest = KDTree(fitted).query(positions, 25)[1]
    unwarped = positions + np.median((true - fitted)[nearest], axis=1)
    return match(simulation, positions, unwarped)


def match(simulation: Simulation, positions: np.ndarray, unwarped: np.ndarray) -> Comparison:
    """Pair each true atom with the nearest of ``unwarped``: ``positions`` in the truth's axes."""
    true = simulation.atoms.positions
    misses, nearest = KDTree(unwarped).query(true)
    rows = np.where(misses < _MATCH_RADIUS, nearest, -1)
    spare = np.delete(unwarped, rows[rows >= 0], axis=0)
    inside = _interior(simulation, np.concatenate([true, spare]))
    invented = int(inside[len(true) :].sum())
    return Comparison(simulation, positions, rows, inside[: len(true)], invented)


def limit(simulation: Simulation, preset: str) -> np.ndarray:
    """The horizontal and vertical precision of the interior at the Bayesian Cramér–Rao limit."""
    true = simulation.atoms.positions
    inside, draws = _interior(simulation, true), error_draws(simulation, preset)
    return np.array([expected_spread(true, _pairs(true, inside, v), draws) for v in VECTORS])


def field_error(simulation: Simulation, result: Result) -> np.ndarray:
    """(2,) standard deviation of the error of dy and dx in the frames' interior."""
    frames, edge = result.estimate.motion.used, int(_EDGE)
    errors = np.array([result.displacement(k) - simulation.displacement[k] for k in frames])
    return errors[:, edge:-edge, edge:-edge].std(axis=(0, 1, 2), dtype=float)


def _pairs(positions: np.ndarray, usable: np.ndarray, vector: np.ndarray) -> np.ndarray:
    pairs = pairs_along(positions, vector, _MATCH_RADIUS)
    return pairs[usable[pairs].all(axis=1)]


def _seen(simulation: Simulation, frame: int, step: int = 1) -> np.ndarray:
    """(M, 2) the points of the sample that every ``step``-th pixel of a frame truly saw."""
    shape = simulation.series.shape[1:]
    angle = simulation.series.angles[frame] if simulation.series.angles else 0
    moved = (pixel_grid(shape) + simulation.displacement[frame])[::step, ::step]
    return to_sample(moved, angle, shape).reshape(-1, 2)


def _interior(simulation: Simulation, points: np.ndarray) -> np.ndarray:
    count, *shape = simulation.series.shape
    pixels = pixel_grid(tuple(shape))[::3, ::3].reshape(-1, 2)

    def is_inside(places: np.ndarray) -> np.ndarray:
        return np.all((places >= _EDGE) & (places <= np.array(shape) - 1 - _EDGE), axis=1)

    seen = [
        is_inside(pixels[KDTree(_seen(simulation, k, 3)).query(points)[1]]) for k in range(count)
    ]
    return is_inside(points) & seen[0] & (np.mean(seen, axis=0) > 0.5)
