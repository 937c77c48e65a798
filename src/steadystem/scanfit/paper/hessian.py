"""The energy's gradient and Hessian as one sparse matrix, for the paper's solver.

The Hessian is the Gauss-Newton part, with the true curvature of d, plus the second derivatives of
u times the slope of d. For the paper's model that is exact. For the default's, the second
derivatives by the columns' shape and those of the motion's variance are left out, which changes the
steps but not where they end.

The unknowns are the shared ones, and then each frame's nodes.
"""

from typing import Any

import numpy as np
from scipy import sparse

from steadystem.numerics.lanes import LANES
from steadystem.numerics.sparse import widened
from steadystem.scanfit.objective import energy
from steadystem.scanfit.objective.kernels import BORDER, SHARPEN, basis, place, template
from steadystem.scanfit.solve.system import System


def derivatives(system: System) -> tuple[np.ndarray, sparse.csc_array]:
    """Gradient and Hessian at the system's state, with its weights."""
    problem, state, size = system.problem, system.state, system.problem.shared.size
    rows, columns = (
        sparse.diags_array(SHARPEN, offsets=range(-3, 4), shape=(n, n))
        for n in system.coefficients.shape
    )
    jacobian = sparse.csr_array(sparse.kron(rows, columns)) @ system.sample.matrix()
    jacobian = widened(jacobian, 0, size)
    frames = problem.workers.map(lambda k: _frame(system, k), problem.count)
    pulls, plain_pulls, own = (sum(frame[i] for frame in frames) for i in range(3))

    gradient = np.zeros(size + state.nodes.size)
    gradient[:size] = pulls @ jacobian + system.penalty.gradient(state.vector)
    shared = jacobian.T @ (own @ jacobian) + system.penalty.roots.T @ system.penalty.roots
    bent = system.sample.curvature(template(np.reshape(plain_pulls, system.coefficients.shape)))
    bent.resize((size, size))
    shared += bent
    blocks: list[list[Any]] = [[None] * (len(state.nodes) + 1) for _ in range(len(state.nodes) + 1)]
    for k, own_gradient in enumerate(gradient[size:].reshape(len(state.nodes), -1)):
        roots = problem.prior.roots(state.strengths, state.term_weights[k])
        prior = blocks[k + 1][k + 1] = roots.T @ roots
        own_gradient += prior @ state.nodes[k].ravel()
        if k >= len(frames):
            continue
        by_nodes, cross, motion = frames[k][3:]
        cross, bend = jacobian.T @ cross, _bend(system, k)
        gradient[:size] += by_nodes @ bend
        own_gradient += by_nodes
        shared += cross @ bend + (cross @ bend).T + bend.T @ motion @ bend
        blocks[0][k + 1] = cross = cross + bend.T @ motion
        blocks[k + 1][0], blocks[k + 1][k + 1] = cross.T, prior + motion
    blocks[0][0] = shared
    return gradient, sparse.block_array(blocks, format="csc")


def _bend(system: System, k: int) -> sparse.csr_array:
    """What the shared unknowns add to frame k's nodes."""
    shared, shapes = system.problem.shared, system.problem.bend_shapes(k)
    if shapes is None:
        return sparse.csr_array((system.state.nodes[k].size, shared.size))
    return widened(np.kron(shapes, np.eye(2)), shared.sample.size, shared.size)


def _frame(system: System, k: int) -> tuple[Any, ...]:
    """A frame's data term by the template's coefficients c and by its own nodes w.

    Returns the gradient by c, the part of that which goes through u alone, the Hessian by c and c,
    the gradient by w, and the Hessians by c and w and by w and w.
    """
    problem, frame, c = system.problem, system.frames[k], system.coefficients.ravel()
    scene, shape = frame.scene, frame.weights[:, 0].shape
    points, lanes = np.empty((*shape[:2], 2, LANES)), np.empty((shape[0], 6, LANES))
    for t in range(shape[0]):
        place(scene, t, points[t], lanes[t])
    u = _Spline(points, system.coefficients.shape, np.broadcast_to(scene.gains[:, None], shape))
    yy, yx, xx, l_yy, l_xy, l_xx = (np.broadcast_to(lanes[:, i, None], shape) for i in range(6))
    by_c = [u.matrix({(0, 0): 1, (2, 0): yy, (1, 1): yx, (0, 2): xx})]
    if problem.variant.integrated:
        by_c += [u.matrix({(1, 0): l_yy, (0, 1): l_xy}), u.matrix({(0, 1): l_xx})]

    # How the nodes move each reading, along the frame's axes and along the template's.
    share = scene.geometry[:, :, 2].ravel()
    first = 2 * np.broadcast_to(scene.tile_nodes[:, None], shape).ravel()
    places, size = (
        (np.tile(np.arange(len(share)), 2), np.append(first, first + 2)),
        scene.nodes.size,
    )
    moves = [
        sparse.csr_array(
            (np.append(1 - share, share), (places[0], places[1] + i)), (len(share), size)
        )
        for i in range(2)
    ]
    turned = [scene.pose[i, 0] * moves[0] + scene.pose[i, 1] * moves[1] for i in range(2)]
    by_w = [
        sum(_diagonal(frame.slopes[:, :, row, i]) @ moves[i] for i in range(2))
        for row in range(len(by_c))
    ]

    mean = (by_c[0] @ c).reshape(shape)
    terms = energy.misfit(problem, system.state, k, mean, slice(None), exact=True)
    slope, curvature = (frame.weights[:, 0] * terms[1]).ravel(), frame.weights[:, 1].ravel()
    pulls = [slope, *(curvature * (rows @ c) for rows in by_c[1:])]
    gradients = [sum(p @ rows for p, rows in zip(pulls, by, strict=True)) for by in (by_c, by_w)]
    weights = [(frame.weights[:, 0] * terms[2]).ravel(), curvature, curvature][: len(by_c)]
    if problem.variant.row_sums:  # only each line's mean is compared
        seen = np.isfinite(problem.readings.values[k]).ravel()
        line = np.broadcast_to(problem.readings.tiles.lines[:, None], shape).ravel()
        shares = seen / np.maximum(np.bincount(line, seen), 1)[line]
        means = sparse.csr_array((shares, (line, np.arange(len(line)))))
        by_c, by_w, weights = [means @ by_c[0]], [means @ by_w[0]], [np.bincount(line, weights[0])]

    def product(left: list[Any], right: list[Any]) -> Any:
        return sum(a.T @ (_diagonal(w) @ b) for a, w, b in zip(left, weights, right, strict=True))

    cross, motion, orders = product(by_c, by_w), product(by_w, by_w), np.eye(2, dtype=int)
    for i in range(2):
        cross += u.matrix({tuple(orders[i]): slope}).T @ turned[i]
        for j in range(2):
            bent = u.matrix({tuple(orders[i] + orders[j]): slope}) @ c
            motion += turned[i].T @ _diagonal(bent) @ turned[j]
    plain = slope @ u.matrix({(0, 0): 1})
    return gradients[0], plain, product(by_c, by_c), gradients[1], cross, motion


def _diagonal(values: np.ndarray) -> Any:
    return sparse.diags_array(values.ravel().astype(float))


class _Spline:
    """The template's derivatives at (T, m, 2, 8) points, as matrices on its coefficients."""

    def __init__(self, points: np.ndarray, shape: tuple[int, ...], gains: np.ndarray) -> None:
        y, x = (np.clip(points[:, :, i].ravel(), BORDER, shape[i] - 1 - BORDER) for i in range(2))
        self._down, self._across = (np.array(basis.py_func(a % 1)[:3]) for a in (y, x))
        patch = np.add.outer(np.arange(-1, 3) * shape[1], np.arange(-1, 3)).ravel()
        self._columns = np.add.outer((y // 1 * shape[1] + x // 1).astype(int), patch).ravel()
        self._shape, self._gains = (len(y), shape[0] * shape[1]), gains.ravel()

    def matrix(self, factors: dict[Any, Any]) -> sparse.csr_array:
        """The sum of the derivatives of these orders in (y, x), times each reading's factor."""
        entries = np.zeros((4, 4, self._shape[0]))
        for (i, j), factor in factors.items():
            entries += self._gains * np.ravel(factor) * self._down[i][:, None] * self._across[j]
        starts = np.arange(0, len(self._columns) + 1, 16)
        return sparse.csr_array(
            (np.moveaxis(entries, 2, 0).ravel(), self._columns, starts), self._shape
        )
