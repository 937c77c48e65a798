"""The data's information about the sample once the motion is unknown, from *mean frames*.

Frames scanned at the same angle carry nearly the same information, so each such group is replaced
by one mean frame: motionless, read once per width, with few knots, and weighted by what
the real frames saw at each point. The joint matrix of the sample and the mean frames' motion is
small and sparse, and its inverse, restricted to the sample, is nearly the inverse Schur complement.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from steadystem.density.grid import Grid
from steadystem.model.scan import line_path, rotation
from steadystem.numerics.parallel import Workers
from steadystem.numerics.sparse import even_rows, widened
from steadystem.scanfit.layout.knots import Knots
from steadystem.scanfit.model import Canvas, Sample
from steadystem.scanfit.objective.kernels import deposit
from steadystem.scanfit.objective.prior import Prior, coarsened
from steadystem.scanfit.posterior.information import Information, Rows
from steadystem.scanfit.solve.system import System

_MOST_GROUPS = 8  # of scan angles; beyond that, similar angles share a mean frame
_KNOT_SPACING = 16  # readings of a mean frame
_UNSEEN = 1e-3  # of the greatest weight


@dataclass(frozen=True)
class MeanFrame:
    """``count`` frames as one, which sees S nodes of a grid."""

    count: int
    nodes: np.ndarray  # (S,) their flat indices
    weights: np.ndarray  # (S,) inverse variance of the intensity there, all frames together
    turn: np.ndarray  # R
    knots: Knots
    knot_index: np.ndarray  # (S,)
    prior_roots: Any  # of one frame, see `Prior.roots`; None if the motion is fixed
    bend: np.ndarray | None = None  # (S, shapes) the bends' shapes
    lines: Any = None  # sparse; turns the weighted readings into row sums


def information_at(system: System, strengths: np.ndarray) -> Information:
    """The posterior at a system's state, for these strengths of motion."""
    problem = system.problem
    return Information(problem.shared, _rows(system, strengths), system.penalty, problem.workers)


def _rows(system: System, strengths: np.ndarray) -> list[Rows]:
    problem = system.problem
    angles = problem.motion.angles[problem.readings.used][: problem.count] % 360
    for step in (1e-3, 10, 45):
        groups = np.round(angles / step) % round(360 / step)
        if len(set(groups)) <= _MOST_GROUPS or problem.variant.row_sums:
            break
    spacing = max(problem.shared.width, problem.readings.tiles.binning)
    grid = Grid.covering(problem.canvas.grid.box, spacing)
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    frames = [_mean_frame(system, some, grid, strengths) for some in members]
    return joint_rows(system.state.sample, system.state.vector, grid, frames, problem.workers)


def coverage_of(system: System, members: np.ndarray, grid: Grid) -> np.ndarray:
    """The curvatures of these frames' readings, summed at the nodes of a grid."""
    fine = system.problem.canvas.grid

    def job(i: int) -> tuple[np.ndarray]:
        frame, sums = system.frames[members[i]], np.zeros_like(system.coefficients)
        rows = np.zeros((3, *frame.weights[:, 1].shape), sums.dtype)
        rows[0] = frame.weights[:, 1] * frame.scene.gains[:, None]
        deposit(frame.scene, rows, sums)
        return (sums,)

    (sums,) = system.problem.workers.total(job, len(members))
    return fine.resampled(sums.astype(float), grid) * (grid.spacing / fine.spacing) ** 2


def _mean_frame(
    system: System, members: np.ndarray, grid: Grid, strengths: np.ndarray
) -> MeanFrame:
    problem, readings, stride = system.problem, system.problem.readings, grid.spacing
    coverage, fast = coverage_of(system, members, grid).ravel(), readings.fast_axis
    nodes = np.flatnonzero(coverage >= _UNSEEN * coverage.max())
    # The plain estimates weigh each pixel by the noise model alone; error bars must not.
    weights = coverage[nodes] / (1 if problem.variant.robust else max(problem.noise.correlation, 1))
    turn, window = rotation(problem.motion.angles[readings.used[members[0]]]), readings.knots.shape
    pixels = (grid.points().reshape(-1, 2)[nodes] - problem.poses[members, :, 2].mean(0)) @ turn
    cells = np.rint((pixels - pixels.min(0)) / stride).astype(int)

    if readings.own_path is None:
        # A line of the mean frame stands for ``stride`` real ones, and a reading is that long.
        shape = tuple((cells.max(0) + 1).tolist())
        knots = Knots(line_path(shape, fast), shape, _KNOT_SPACING)
        prior, index = Prior(knots), knots.index[tuple(cells.T)]
        strengths = coarsened(strengths, stride, problem.prior.carry * window[fast])
    else:
        knots = Knots(readings.own_path, window, 4 * readings.knots.spacing)
        index = knots.index[tuple(np.clip(np.rint(pixels).astype(int), 0, np.array(window) - 1).T)]
        prior = Prior(knots, carry=True)

    bend = lines = None
    if problem.shared.bends:
        in_frame = pixels + problem.motion.origins[readings.used[members]].mean(0)
        bend = problem.shared.shapes(in_frame[:, 1 - fast], in_frame[:, fast])
    if problem.variant.row_sums:
        line = cells[:, 1 - fast]
        shares = weights / np.bincount(line, weights)[line]
        lines = sparse.csr_array((np.sqrt(shares), (line, np.arange(len(line)))))
    roots = prior.roots(strengths) if problem.variant.moving else None
    return MeanFrame(len(members), nodes, weights, turn, knots, index, roots, bend, lines)


def joint_rows(
    sample: Sample,
    vector: np.ndarray,
    grid: Grid,
    frames: list[MeanFrame],
    workers: Workers,
) -> list[Rows]:
    """The frames' weighted Jacobians and priors, by the shared unknowns and then by their nodes."""
    sizes = [0 if frame.prior_roots is None else 2 * frame.knots.count for frame in frames]
    *begins, width = np.cumsum([len(vector), *sizes]).tolist()
    bands = grid.bands()

    def job(number: int) -> list[Rows]:
        span, band = bands[number]
        drawn = sample.sketched(vector[: sample.size], Canvas(band, np.float32, Workers(1)))
        jacobian, slopes, found = widened(drawn.matrix(), 0, width), drawn.slopes(), []
        for frame, begin in zip(frames, begins, strict=True):
            own, first = slice(*np.searchsorted(frame.nodes, (span.start, span.stop))), 0
            nodes = frame.nodes[own]
            rows, turned = jacobian[nodes - span.start], slopes[nodes - span.start] @ frame.turn
            if frame.bend is not None:
                rows += _by_displacement(turned, frame.bend[own], sample.size, width)
            if frame.prior_roots is not None:
                knot, share = np.divmod(frame.knot_index[own], 1)
                first = begin + 2 * frame.knots.knot_nodes[knot.astype(int)]
                rows += _by_displacement(turned, np.column_stack([1 - share, share]), first, width)
            found.append(Rows.at_nodes(rows, frame.weights[own], nodes, grid, first))
        return found

    parts = []
    for frame, begin, *data in zip(frames, begins, *workers.map(job, len(bands)), strict=True):
        if frame.prior_roots is not None:
            roots = math.sqrt(frame.count) * frame.prior_roots
            parts.append(Rows.of_prior(widened(roots, begin, width)))
        if frame.lines is not None:
            rows, places = Rows.stacked(data)
            data = [Rows(frame.lines @ rows, places[frame.lines.argmax(axis=1)])]
        parts += data
    return parts


def _by_displacement(
    slopes: np.ndarray, shares: np.ndarray, first: Any, width: int
) -> sparse.csr_array:
    """Rows by (dy, dx) pairs from column ``first`` on, which move each reading by these shares."""
    count = 2 * shares.shape[1]
    entries = (shares[:, :, None] * slopes[:, None]).reshape(-1, count).astype(np.float32)
    return even_rows(entries, np.add.outer(first, np.arange(count)), width)
