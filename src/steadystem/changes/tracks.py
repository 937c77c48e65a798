"""Each column's height and position in each frame, with the motion held fixed.

A frame's residual is fitted by changes of its columns and by a smooth background. The fit is linear
about the series' own, so the errors are normal at any dose. Only columns that clearly differ are
followed by further Gauss-Newton steps.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.ndimage import map_coordinates
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from steadystem.model.changes import Tracks
from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.result import Estimate
from steadystem.model.scan import pixel_grid
from steadystem.numerics.parallel import Workers
from steadystem.numerics.sparse import even_rows

_REACH = 4.0  # widths around a column whose pixels are fitted
_SAMPLES_PER_WIDTH = 2  # along a line, at least: summing pixels so costs 0.5 % of a height
_TABLE_STEPS = 10  # per width, in the table of a column's shape
_NODE_SPACING = 12.0  # widths between the nodes of a frame's own background
_STRAY = 1.0  # widths: the prior on a shift, and so the error bar of a column that is gone
_CLEAR = 4.0  # standard deviations from which a column is followed beyond the linear fit
_LINEAR = 0.2  # of a column's width or height: within such a step, its slopes hold
_MOST_STEPS = 6
_LONGEST_STEP = 0.7  # widths, beyond which a column's slope says little
_FARTHEST = 1.5  # widths from its site: beyond, a column that is gone would settle on another
_NEIGHBOURS = 3  # whose uncertainty is part of a column's error bar
_SEEN = 0.5  # share of its core that a frame must hold
_RIDGE = 1e-6  # in the units of `Frames`: holds unknowns that no pixel bears on
# The lines across a column count as this many independent ones per width.
_LINES_PER_WIDTH = 2 * math.sqrt(math.pi)


def follow(
    frames: Frames,
    estimate: Estimate,
    rows: np.ndarray,
    gains: np.ndarray,
    workers: Workers,
    seen: float = _SEEN,
) -> Tracks:
    """The tracks of these rows of the density. ``gains`` holds the brightness of each used frame.

    Their ids are the rows, and their error bars leave out what all frames share. They are NaN
    where a frame holds less than the share ``seen`` of a column's core.
    """
    estimate = estimate.rescaled(1 / frames.scale, -frames.level / frames.scale)
    shape = _shape_table(estimate)

    def job(k: int) -> np.ndarray:
        return _FrameFit(frames, frames.used[k], gains[k], estimate, rows, shape, seen).solve()

    both = np.full((2, len(estimate.motion.angles), len(rows), 3), np.nan)
    both[:, frames.used] = np.stack(workers.map(job, len(frames)), 1)
    both[..., 2] *= frames.scale
    values, errors = both
    shared = np.zeros((len(rows), 2))
    return Tracks(rows, values[..., :2], values[..., 2], errors[..., :2], errors[..., 2], shared)


def _shape_table(estimate: Estimate) -> np.ndarray:
    """(3, n, n) a column of unit height and width: its slopes by its y and x, and itself."""
    count = round(_REACH * _TABLE_STEPS)
    points = (pixel_grid((2 * count + 1,) * 2) - count) / _TABLE_STEPS
    one = np.ones(1)
    unit = replace(estimate.density, positions=np.zeros((1, 2)), heights=one, widths=one)
    column = unit.at(points) - unit.background_at(points)
    return np.array([*np.gradient(-column, 1 / _TABLE_STEPS), column])


def _samples(window: np.ndarray, motion: Motion, number: int, size: int) -> tuple[np.ndarray, ...]:
    """A frame in runs of ``size`` pixels along its lines: their places, means and pixel counts."""
    known = np.isfinite(window)
    pixels = np.nonzero(known)
    runs = pixels[1 - motion.fast_axis] * max(window.shape) + pixels[motion.fast_axis] // size
    points, counts = motion.sample_positions(number)[motion.window(number)], np.bincount(runs)
    sums = [np.bincount(runs, a[known]) for a in (points[..., 0], points[..., 1], window)]
    means = np.column_stack(sums)[counts > 0] / counts[counts > 0, None]
    return means[:, :2], means[:, 2], counts[counts > 0]


def _bilinear(places: np.ndarray) -> sparse.csr_array:
    """(M, nodes) interpolates a grid of unit spacing at (M, 2) places. Rows have four entries."""
    places = places - places.min(0)
    whole, (down, across) = places.astype(int), (places % 1).T
    stride = whole[:, 1].max() + 2
    nodes = (whole @ [stride, 1])[:, None] + [0, 1, stride, stride + 1]
    shares = (np.array([[1 - down], [down]]) * [1 - across, across]).reshape(4, -1).T
    return even_rows(shares, nodes, nodes.max() + 1)


class _FrameFit:
    """The (y, x, height) of some columns in one frame."""

    def __init__(
        self,
        frames: Frames,
        number: int,
        gain: float,
        estimate: Estimate,
        rows: np.ndarray,
        shape: np.ndarray,
        seen: float,
    ) -> None:
        self.estimate, self.number, self.rows, self.shape = estimate, number, rows, shape
        density, motion = estimate.density, estimate.motion
        self.start = np.column_stack([density.positions[rows], density.heights[rows]])
        self.widths, self.gain = density.widths[rows], gain
        window = frames.window(number, motion)
        size = max(int(np.median(self.widths) / _SAMPLES_PER_WIDTH), 1)
        points, values, counts = _samples(window, motion, number, size)
        # Each entry pairs a column with a sample near it.
        centres, reach = KDTree(self.start[:, :2]), _REACH * np.median(self.widths)
        tree = KDTree(points, balanced_tree=False, compact_nodes=False)
        pairs = centres.sparse_distance_matrix(tree, reach, output_type="ndarray")
        near = np.bincount(pairs["j"], minlength=len(points)) > 0
        self.columns, self.pixels = pairs["i"], np.cumsum(near)[pairs["j"]] - 1
        self.points, self.values, self.counts = points[near], values[near] / gain, counts[near]
        core = counts[pairs["j"]] * np.exp(-((pairs["v"] / self.widths[self.columns]) ** 2))
        coverage = np.bincount(self.columns, core, len(rows)) / (math.pi * self.widths**2)
        self.seen = coverage > seen * np.isfinite(window).mean()
        # An error bar comes from a block of unknowns: its own, its neighbours' and four nodes.
        nearest = centres.query(centres.data, range(1, min(_NEIGHBOURS + 1, len(rows)) + 1))[1]
        both = np.vstack([self.start[:, :2], self.points])
        grid = _bilinear(both / (_NODE_SPACING * np.median(self.widths)))
        self.background, nodes = grid[len(rows) :], grid[: len(rows)].indices.reshape(-1, 4)
        unknowns = (3 * nearest[..., None] + np.arange(3)).reshape(len(rows), -1)
        self.blocks = np.hstack([unknowns, self.start.size + nodes])

    def solve(self) -> np.ndarray:
        """(2, N, 3) the values and their standard deviations; NaN for columns out of the frame."""
        if not self.seen.any():
            return np.full((2, *self.start.shape), np.nan)
        around, widths = self.start.copy(), self.widths[:, None]
        for _ in range(_MOST_STEPS):
            step, errors = self._step(around)
            values, heights = around + step, np.maximum(around[:, 2:], _RIDGE)
            clear = self.seen & (np.linalg.norm((values - self.start) / errors, axis=1) > _CLEAR)
            linear = _LINEAR * np.hstack([widths, widths, heights])
            if not np.any(np.abs(step[clear]) > np.maximum(linear, errors)[clear]):
                break
            # The shift was found with the old height, and overshoots if the column has grown.
            growth, limit = np.maximum(values[:, 2:] / heights, 1), _LONGEST_STEP * widths
            step[:, :2] = np.clip(step[:, :2] / growth, -limit, limit)
            around[clear] += step[clear]
            away = np.clip(
                around[:, :2] - self.start[:, :2], -_FARTHEST * widths, _FARTHEST * widths
            )
            around[:, :2] = self.start[:, :2] + away
        errors[:, :2] = np.sqrt(errors[:, :2] ** 2 + self._motion_variances())
        return np.where(self.seen[:, None], [values, errors], np.nan)

    def _step(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton step from these (N, 3) values, and its standard deviations."""
        model, noise = self._model(columns), self.estimate.noise
        sigma = (
            noise.sigma(self.gain * model) * np.sqrt(noise.correlation / self.counts) / self.gain
        )
        slopes = sparse.hstack([self._slopes(columns), self.background], "csr")
        slopes.data /= np.repeat(sigma, np.diff(slopes.indptr))
        prior, away = np.full(slopes.shape[1], _RIDGE), np.zeros(slopes.shape[1])
        prior[: columns.size].reshape(-1, 3)[:, :2] = (_STRAY * self.widths[:, None]) ** -2
        away[: columns.size] = np.ravel(columns - self.start)
        normal = sparse.csc_array(slopes.T @ slopes + sparse.diags_array(prior))
        step = splu(normal).solve(slopes.T @ ((self.values - model) / sigma) - prior * away)
        one, other = np.broadcast_arrays(self.blocks[:, :, None], self.blocks[:, None])
        blocks = np.asarray(normal[one.ravel(), other.ravel()]).reshape(one.shape)
        variances = np.linalg.inv(blocks).diagonal(0, 1, 2)[:, :3]
        return step[: columns.size].reshape(-1, 3), np.sqrt(variances)

    def _model(self, columns: np.ndarray) -> np.ndarray:
        density = self.estimate.density
        positions, heights = density.positions.copy(), density.heights.copy()
        positions[self.rows], heights[self.rows] = columns[:, :2], columns[:, 2]
        return replace(density, positions=positions, heights=heights).at(self.points)

    def _slopes(self, columns: np.ndarray) -> sparse.coo_array:
        """(pixels, 3 N) the model's derivatives by each column's y, x and height."""
        scale = _TABLE_STEPS / self.widths[self.columns, None]
        offsets = (self.points[self.pixels] - columns[self.columns, :2]) * scale
        places = offsets.T + self.shape.shape[1] // 2
        values = np.array([map_coordinates(table, places, order=1) for table in self.shape])
        values[:2] *= (np.maximum(columns[:, 2], 0) / self.widths)[self.columns]
        entries = np.tile(self.pixels, 3), np.ravel(3 * self.columns + np.arange(3)[:, None])
        return sparse.coo_array((values.ravel(), entries), (len(self.points), columns.size))

    def _motion_variances(self) -> np.ndarray:
        """(N, 2) what the uncertain motion of the lines across each column adds to its position."""
        motion = self.estimate.motion
        if motion.covariance is None:
            return np.zeros((len(self.rows), 2))
        pixels = motion.frame_positions(self.number, self.start[:, :2])
        pixels -= motion.origins[self.number]
        index = map_coordinates(motion.knot_index, pixels.T, order=0, mode="nearest")
        lines = motion.covariance[self.number, index.astype(int)][:, [[0, 1], [1, 2]]]
        turn = motion.pose(self.number)[:, :2]
        return (turn @ lines @ turn.T).diagonal(0, 1, 2) / (_LINES_PER_WIDTH * self.widths[:, None])
