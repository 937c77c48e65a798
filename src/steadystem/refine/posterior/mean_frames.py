"""The data's information about the sample once the motion is unknown, from *mean frames*.

Frames scanned at the same angle carry nearly the same information, so each such group is replaced
by one mean frame: motionless, sampled once per column width, with few knots, and weighted by what
the real frames saw at each point. The joint matrix of the sample and the mean frames' motion is
small and sparse, and its inverse, restricted to the sample, is nearly the inverse Schur complement.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from steadystem.model.scan import line_path, rotation
from steadystem.refine.layout.knots import Knots
from steadystem.refine.objective.flyback import FLYBACK, bend_basis
from steadystem.refine.objective.kernels import deposit
from steadystem.refine.objective.prior import Prior, coarsened
from steadystem.refine.solve.system import System
from steadystem.sample.drawing import Drawing, even_rows
from steadystem.sample.grid import Grid
from steadystem.sample.information import Information, Rows, widened

_MOST_GROUPS = 8  # of scan angles; beyond that, similar angles share a mean frame
_KNOT_SPACING = 16  # samples of a mean frame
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
    bend: np.ndarray | None = None  # (S, lengths) the flyback's basis
    lines: Any = None  # sparse; turns the weighted samples into row sums


def information_at(system: System, strengths: np.ndarray) -> Information:
    """The posterior at a system's state, for these strengths of motion."""
    problem = system.problem
    return Information(
        problem.parameters, _rows(system, strengths), system.penalty, problem.workers
    )


def _rows(system: System, strengths: np.ndarray) -> Rows:
    problem = system.problem
    angles = problem.motion.angles[problem.samples.used][: problem.count] % 360
    for step in (1e-3, 10, 45):
        groups = np.round(angles / step) % round(360 / step)
        if len(set(groups)) <= _MOST_GROUPS or problem.variant.row_sums:
            break
    spacing = max(problem.parameters.width, problem.samples.tiles.binning)
    grid = Grid.covering(problem.drawing.grid.box, spacing)
    members = (np.flatnonzero(groups == group) for group in np.unique(groups))
    frames = [_mean_frame(system, some, grid, strengths) for some in members]
    return joint_rows(Drawing(problem.parameters, grid), system.state.vector, frames)


def _coverage(system: System, members: np.ndarray, grid: Grid) -> np.ndarray:
    """The curvatures of these frames' samples, summed at the nodes of a grid."""
    fine = system.problem.drawing.grid

    def job(i: int) -> tuple[np.ndarray]:
        frame, sums = system.frames[members[i]], np.zeros_like(system.coefficients)
        rows = np.zeros((3, *frame.weights[:, 1].shape), sums.dtype)
        rows[0] = frame.weights[:, 1] * frame.scene.gain
        deposit(frame.scene, rows, sums)
        return (sums,)

    (sums,) = system.problem.workers.total(job, len(members))
    return fine.resampled(sums.astype(float), grid) * (grid.spacing / fine.spacing) ** 2


def _mean_frame(
    system: System, members: np.ndarray, grid: Grid, strengths: np.ndarray
) -> MeanFrame:
    problem, samples, stride = system.problem, system.problem.samples, grid.spacing
    coverage, fast = _coverage(system, members, grid).ravel(), samples.fast_axis
    nodes = np.flatnonzero(coverage >= _UNSEEN * coverage.max())
    # The plain estimates weigh each pixel by the noise model alone; error bars must not.
    weights = coverage[nodes] / (1 if problem.variant.robust else max(problem.noise.correlation, 1))
    turn, window = rotation(problem.motion.angles[samples.used[members[0]]]), samples.knots.shape
    pixels = (grid.points().reshape(-1, 2)[nodes] - problem.poses[members, :, 2].mean(0)) @ turn
    cells = np.rint((pixels - pixels.min(0)) / stride).astype(int)

    if samples.own_path is None:
        # A line of the mean frame stands for ``stride`` real ones, and a sample is that long.
        shape = tuple((cells.max(0) + 1).tolist())
        knots = Knots(line_path(shape, fast), shape, _KNOT_SPACING)
        prior, index = Prior(knots), knots.index[tuple(cells.T)]
        strengths = coarsened(strengths, stride, problem.prior.carry * window[fast])
    else:
        knots = Knots(samples.own_path, window, 4 * samples.knots.spacing)
        index = knots.index[tuple(np.clip(np.rint(pixels).astype(int), 0, np.array(window) - 1).T)]
        prior = Prior(knots, carry=True)

    bend = lines = None
    if FLYBACK in problem.parameters.parts:
        starts = problem.motion.origins[samples.used[members], fast]
        bend = bend_basis(problem.motion, pixels[:, fast] + starts.mean())
    if problem.variant.row_sums:
        line = cells[:, 1 - fast]
        shares = weights / np.bincount(line, weights)[line]
        lines = sparse.csr_array((np.sqrt(shares), (line, np.arange(len(line)))))
    roots = prior.roots(strengths) if problem.variant.moving else None
    return MeanFrame(len(members), nodes, weights, turn, knots, index, roots, bend, lines)


def joint_rows(drawing: Drawing, vector: np.ndarray, frames: list[MeanFrame]) -> Rows:
    """The frames' weighted Jacobians and priors, by the shared unknowns and then by their nodes."""
    sample, parameters = drawing.linearised(vector).thinned(), drawing.parameters
    jacobian, slopes = sample.matrix(), sample.slopes()
    sizes = [0 if frame.prior_roots is None else 2 * frame.knots.count for frame in frames]
    parts, begin, width = [], parameters.size, parameters.size + sum(sizes)
    for frame, size in zip(frames, sizes, strict=True):
        rows, turned = widened(jacobian[frame.nodes], 0, width), slopes[frame.nodes] @ frame.turn
        # The time of the scan is a third axis, along which the motion alone may be cut.
        places = np.column_stack([*np.divmod(frame.nodes, drawing.grid.shape[1]), 0 * frame.nodes])
        if size:
            knot, share = np.divmod(frame.knot_index, 1)
            first = begin + 2 * frame.knots.knot_nodes[knot.astype(int)]
            rows += _by_displacement(turned, np.column_stack([1 - share, share]), first, width)
            places[:, 2] = first
            roots = math.sqrt(frame.count) * frame.prior_roots
            parts.append(Rows.of_prior(widened(roots, begin, width)))
        if frame.bend is not None:
            first = np.full(len(turned), parameters.parts[FLYBACK].start)
            rows += _by_displacement(turned, frame.bend, first, width)
        rows.data *= np.sqrt(frame.weights).repeat(np.diff(rows.indptr))
        if frame.lines is not None:
            rows, places = frame.lines @ rows, places[frame.lines.argmax(axis=1)]
        parts.append(Rows(rows, places))
        begin += size
    return Rows.stacked(parts)


def _by_displacement(
    slopes: np.ndarray, shares: np.ndarray, first: np.ndarray, width: int
) -> sparse.csr_array:
    """Rows by (dy, dx) pairs from column ``first`` on, which move each sample by these shares."""
    entries = (shares[:, :, None] * slopes[:, None]).reshape(len(slopes), -1)
    return even_rows(entries, first[:, None] + np.arange(entries.shape[1]), width)
