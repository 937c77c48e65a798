"""Precision against frame count, from fits of disjoint groups of frames.

The same pairs of atoms are measured in every group. The spread over the pairs is the precision.
The spread of one pair over the groups is the error of the measurement alone, since the material's
disorder is the same in all of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from steadystem.measurement.lattice import pairing_radius
from steadystem.measurement.precision import Precision, expected_spread, inside_margin
from steadystem.model.result import Result
from steadystem.model.scan import to_sample


@dataclass(frozen=True, eq=False)
class Study:
    """Precision for G sizes of group along D directions, in pixels. Print it for a summary.

    Attributes
    ----------
    whole : the precision of the whole series, whose pairs every group measures
    sizes, groups : (G,) frames in a group, and the number of groups that were fitted
    precision : (G, D) standard deviation of the distances, root mean square over the groups
    repeatability : (G, D) the part of it that differs between groups; NaN with only one
    expected : (G, D) the repeatability that the error bars predict
    notes : reasons for caution, in words
    """

    whole: Precision
    sizes: np.ndarray
    groups: np.ndarray
    precision: np.ndarray
    repeatability: np.ndarray
    expected: np.ndarray
    notes: tuple[str, ...] = ()

    @property
    def slopes(self) -> np.ndarray:
        """(D,) slope of log precision against log frames: -0.5 if noise alone sets it."""
        return np.array([log_slope(self.sizes, column) for column in self.precision.T])

    def __str__(self) -> str:
        lines = []
        for d, direction in enumerate(self.whole.directions):
            lines.append(f"{direction.name} (px), log-log slope {self.slopes[d]:.2f}")
            lines.append("  frames  groups  precision  repeatability  error bars")
            for g, (size, count) in enumerate(zip(self.sizes, self.groups, strict=True)):
                spread, repeat, bars = (
                    f"{values[g, d]:.3f}".replace("nan", "-")
                    for values in (self.precision, self.repeatability, self.expected)
                )
                lines.append(f"{size:8}{count:8}{spread:>11}{repeat:>15}{bars:>12}")
        return "\n".join([*lines, *self.notes])


@dataclass(frozen=True, eq=False)
class GroupMeasurement:
    """For each direction: one group's (P,) distances, NaN if it lacks a pair, and error bars."""

    distances: list[np.ndarray]
    expected: list[float]
    converged: bool


def log_slope(sizes: np.ndarray, values: np.ndarray) -> float:
    """The slope of the straight line through log ``values`` against log ``sizes``."""
    known = values > 0
    if known.sum() < 2:
        return np.nan
    return float(np.polyfit(np.log(sizes[known]), np.log(values[known]), 1)[0])


def measure_group(fit: Result, ends: list[np.ndarray], margin: float) -> GroupMeasurement:
    """Measure pairs given, for each direction, by their (P, 2, 2) ends in the fit's first frame."""
    motion = fit.estimate.motion
    first = motion.used[0]
    positions = fit.atoms.positions
    usable = inside_margin(fit, margin) & (fit.atoms.status == "ok")
    tree, radius = KDTree(positions), 1.5 * pairing_radius(positions)
    lines = np.outer(np.arange(-2, 3), np.eye(2, dtype=int)[1 - motion.fast_axis])
    distances, expected = [], []
    for points in ends:
        nearby = np.round(points).astype(int)[..., None, :] + lines
        moved = points + motion.at_pixels(first, nearby).mean(axis=-2)
        misses, rows = tree.query(to_sample(moved, motion.angles[first], motion.shape))
        found = np.all((misses < radius) & usable[rows], axis=1)
        lengths = np.linalg.norm(positions[rows[:, 1]] - positions[rows[:, 0]], axis=1)
        distances.append(np.where(found, lengths, np.nan))
        expected.append(expected_spread(positions, rows[found], fit.error_draws))
    return GroupMeasurement(distances, expected, fit.converged)


def pooled_spreads(groups: list[GroupMeasurement], direction: int) -> tuple[float, float, float]:
    """Precision, repeatability and expected repeatability along one direction."""
    groups = [g for g in groups if np.isfinite(g.distances[direction]).sum() >= 3]
    if not groups:
        return np.nan, np.nan, np.nan
    distances = np.ma.masked_invalid([g.distances[direction] for g in groups])
    spread = np.sqrt(distances.var(axis=1, ddof=1).mean())
    expected = np.sqrt(np.mean([g.expected[direction] ** 2 for g in groups]))
    # What is left after each group's mean and each pair's mean: a two-way analysis of variance.
    left = distances[:, distances.count(axis=0) > 1]
    freedom = left.count() - sum(left.shape) + 1
    if left.size == 0 or freedom <= 0:
        return float(spread), np.nan, float(expected)
    for axis in (0, 1) * 5:
        left = left - left.mean(axis=axis, keepdims=True)
    return float(spread), float(np.sqrt(np.sum(left**2) / freedom)), float(expected)
