"""The virtual frames of a fit: one for each scan direction, weighted by what the real ones saw."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import sparse

from steadystem.model.scan import line_path, rotation
from steadystem.numerics.lanes import LANES
from steadystem.refine.energy import Energy
from steadystem.refine.information import Information, VirtualFrame, prior_roots
from steadystem.refine.kernels import Scene, place
from steadystem.refine.knots import Knots
from steadystem.refine.likelihood import misfit
from steadystem.refine.prior import DRIFT, JITTER, RATE, WALK, Prior


@dataclass(frozen=True)
class _Coverage:
    """How many trusted pixels some frames have at each point of a grid along their scan lines."""

    members: np.ndarray
    weights: np.ndarray
    corner: np.ndarray
    stride: float
    turn: np.ndarray


def posterior(energy: Energy, weight: float = 1.0) -> Callable[[], Information]:
    """What builds the information at the energy's point, with its weights times ``weight``.

    Those weights are read at once, so the rest may run while they are renewed.
    """
    angles = energy.angles % 360
    for step in (1e-3, 1e-3 if energy.variant.row_sums else 10, 45):
        groups = np.round(angles / step) % round(360 / step)
        if len(set(groups)) <= 8 or energy.variant.row_sums:
            break
    coverages = [_coverage(energy, np.flatnonzero(groups == g)) for g in np.unique(groups)]

    def build() -> Information:
        frames = [_virtual_frame(energy, coverage, weight) for coverage in coverages]
        return Information(energy.parameters, energy.split(energy.x)[0], frames)

    return build


def _coverage(energy: Energy, members: np.ndarray) -> _Coverage:
    scans, (vector, nodes) = energy.scans, energy.split(energy.x)
    table, stride = (
        energy.parameters.table(vector),
        max(energy.parameters.width, scans.tiles.binning),
    )
    turn, box = rotation(energy.angles[members[0]]), np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
    corners = box * scans.knots.shape + (2 * box - 1) * (max(nodes.max(), -nodes.min()) + 1)
    poses = energy.poses[members]
    outline = (corners @ poses[:, :, :2].mT + poses[:, None, :, 2]).reshape(-1, 2) @ turn
    corner = outline.min(0)
    height, width = ((outline.max(0) - corner) // stride + 2).astype(int)
    to_grid = np.column_stack([turn.T, -corner]) / stride

    def job(i: int) -> tuple[np.ndarray]:
        k = members[i]
        scene = energy.scene(k, energy.x, table)
        return (_deposit(scene, scans.values[k], energy.weights[k], to_grid, height, width),)

    (weights,) = energy.workers.total(job, len(members))
    rows, columns = (np.flatnonzero(weights.any(axis)) for axis in (1, 0))
    weights = weights[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    return _Coverage(
        members, weights, corner + stride * np.array([rows[0], columns[0]]), stride, turn
    )


def _virtual_frame(energy: Energy, coverage: _Coverage, weight: float) -> VirtualFrame:
    scans, stride, turn = energy.scans, coverage.stride, coverage.turn
    seen, window = coverage.weights > 0, np.array(scans.knots.shape)
    cells = np.argwhere(seen)
    places, weights = cells * stride + coverage.corner, weight * coverage.weights[seen]

    strengths = energy.strengths.copy()
    if scans.own_path is None:
        # A virtual line stands for ``stride`` real ones, and a virtual pixel is that long.
        knots = Knots(line_path(seen.shape, scans.fast_axis), seen.shape, 16)
        prior, index = Prior(knots), knots.index[seen]
        carried = energy.prior.carry * window[scans.fast_axis] * strengths[WALK] ** 2
        strengths[DRIFT] = np.sqrt((strengths[DRIFT] ** 2 + carried) * stride)
        strengths[JITTER] /= math.sqrt(stride)
        strengths[RATE] *= stride
    else:
        knots = Knots(scans.own_path, scans.knots.shape, 4 * scans.knots.spacing)
        shift = energy.poses[coverage.members, :, 2].mean(0) @ turn
        index = knots.index[tuple(np.clip(np.round(places - shift).astype(int), 0, window - 1).T)]
        prior = Prior(knots, carry=True)

    model = energy.parameters.to_density(energy.split(energy.x)[0]).at(places @ turn.T)
    lines = None
    if energy.variant.row_sums:
        line = cells[:, 1 - scans.fast_axis]
        shares = weights / np.bincount(line, weights)[line]
        model = np.bincount(line, shares * model)[line]
        lines = sparse.csr_array((np.sqrt(shares), (line, np.arange(len(line)))))
    weights *= misfit(energy.noise, model.astype(np.float32), model)[2]
    return VirtualFrame(
        len(coverage.members), places @ turn.T, weights, turn, knots, index,
        prior_roots(prior, strengths), lines,
    )  # fmt: skip


@njit(cache=True, nogil=True)
def _deposit(
    scene: Scene, values: np.ndarray, weights: np.ndarray, to_grid: np.ndarray, height: int,
    width: int,
) -> np.ndarray:  # fmt: skip
    """The weights of the samples that have values, each shared among the grid points around it."""
    grid = np.zeros((height, width))
    points, lanes = np.empty((values.shape[1], 2, LANES)), np.empty((7, LANES))
    (a, b, c), (d, e, f) = to_grid
    for t in range(len(weights)):
        place(scene, t, points, lanes)
        for lane in range(LANES):
            for s in range(len(points)):
                y, x, weight = points[s, 0, lane], points[s, 1, lane], weights[t, 0, s, lane]
                row, column = a * y + b * x + c, d * y + e * x + f
                if (
                    0 <= row < height - 1
                    and 0 <= column < width - 1
                    and not np.isnan(values[t, s, lane])
                ):
                    top, left, one = np.uint64(row), np.uint64(column), np.uint64(1)
                    lower, across = weight * (row - int(row)), column - int(column)
                    grid[top, left] += (weight - lower) * (1 - across)
                    grid[top, left + one] += (weight - lower) * across
                    grid[top + one, left] += lower * (1 - across)
                    grid[top + one, left + one] += lower * across
    return grid
