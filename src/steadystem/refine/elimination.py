"""One frame's motion, eliminated from the normal equations, and what follows from its factor.

Each job is a single kernel. Threads that return to Python in between queue for the interpreter.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from steadystem.numerics.lanes import LANES, load, plus, spread, store, total
from steadystem.refine import banded
from steadystem.refine.kernels import Normal, Scene
from steadystem.refine.prior import add_prior, term_values, term_variances

_kernel = njit(cache=True, nogil=True, error_model="numpy")


class Eliminated(NamedTuple):
    """In the symbols of `system`."""

    coupling: np.ndarray  # B, by the slots of the scene's lists
    starts: np.ndarray
    blocks: np.ndarray
    tile_nodes: np.ndarray
    factor: np.ndarray  # of D
    later: np.ndarray
    gradient: np.ndarray  # h
    step: np.ndarray  # D⁻¹ h


@_kernel
def eliminate(
    scene: Scene, normal: Normal, matrix: np.ndarray, terms: tuple[np.ndarray, ...],
    later: np.ndarray, precisions: np.ndarray, tears: np.ndarray,
) -> tuple[Eliminated, np.ndarray]:  # fmt: skip
    """Factor the motion's part of the normal equations and its prior, in ``matrix``.

    Also returns B D⁻¹ h.
    """
    gradient = np.zeros((len(matrix), 2))
    matrix.fill(0)
    banded.add_lanes(matrix, gradient, scene.tile_nodes, normal.motion, normal.motion_pulls)
    add_prior(terms, later, precisions, tears, scene.nodes, matrix, gradient)
    banded.factor(matrix, later)
    step = gradient.copy()
    banded.solve(matrix, later, step)
    frame = Eliminated(
        normal.coupling, scene.starts, scene.blocks, scene.tile_nodes, matrix, later, gradient, step
    )
    return frame, _push(frame, step, len(scene.table))


@_kernel
def respond(frame: Eliminated, change: np.ndarray) -> np.ndarray:
    """D⁻¹ Bᵀ change: minus the motion's answer (n, 2) to a change (blocks, 4) of the sample."""
    vector = _pull(frame, change)
    banded.solve(frame.factor, frame.later, vector)
    return vector


@_kernel
def echo(frame: Eliminated, change: np.ndarray) -> np.ndarray:
    """B D⁻¹ Bᵀ change."""
    return _push(frame, respond(frame, change), len(change))


@_kernel
def follow(
    frame: Eliminated, change: np.ndarray, pull: np.ndarray, out: np.ndarray
) -> tuple[float, float]:
    """Fill in the motion's step, -D⁻¹ (Bᵀ change + pull).

    Returns how the energy falls and bends along the part of it that answers ``pull``.
    """
    own, answer, fall, bend = pull.copy(), respond(frame, change), 0.0, 0.0
    banded.solve(frame.factor, frame.later, own)
    for node in range(len(out)):
        for axis in range(2):
            out[node, axis] = -own[node, axis] - answer[node, axis]
            fall += own[node, axis] * frame.gradient[node, axis]
            bend += own[node, axis] * pull[node, axis]
    return fall, bend


@_kernel
def invert(frame: Eliminated, covariance: np.ndarray) -> np.ndarray:
    """D⁻¹ within its pattern. Also fills in each node's ``covariance`` (yy, yx, xx)."""
    inverse = banded.invert(frame.factor, frame.later)
    for node in range(len(inverse)):
        covariance[node, 0], covariance[node, 1] = inverse[node, 0, 0, 0], inverse[node, 0, 0, 1]
        covariance[node, 2] = inverse[node, 0, 1, 1]
    return inverse


@_kernel
def posterior_terms(
    frame: Eliminated, terms: tuple[np.ndarray, ...], nodes: np.ndarray, change: np.ndarray,
    draws: np.ndarray, covariance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """The prior's terms once the sample has changed so.

    Returns their means, their variances given the sample, and those that its errors add, of which
    ``draws`` holds a few. ``nodes`` and ``covariance`` become those of the posterior.
    """
    variances = term_variances(terms, frame.later, invert(frame, covariance))
    answer = respond(frame, change)
    for node in range(len(nodes)):
        for axis in range(2):
            nodes[node, axis] -= frame.step[node, axis] + answer[node, axis]
    added = np.zeros_like(variances)
    for draw in range(len(draws)):
        values = term_values(terms, respond(frame, draws[draw]))
        for term in range(len(values)):
            for axis in range(2):
                added[term, axis] += values[term, axis] ** 2 / len(draws)
    return term_values(terms, nodes), variances, added


@_kernel
def _pull(frame: Eliminated, change: np.ndarray) -> np.ndarray:
    """Bᵀ change."""
    coupling, starts, blocks, tile_nodes = frame[:4]
    vector, lanes = np.zeros((len(frame.factor), 2)), np.empty((4, LANES))
    for t in range(len(tile_nodes)):
        sums = (spread(0.0), spread(0.0), spread(0.0), spread(0.0))
        for at in range(starts[t], starts[t + 1]):
            for p in range(4):
                four = (
                    load(coupling, (at, p, 0)), load(coupling, (at, p, 1)),
                    load(coupling, (at, p, 2)), load(coupling, (at, p, 3)),
                )  # fmt: skip
                sums = plus(sums, change[blocks[at], p], four)
        for q in range(4):
            store(lanes, (q,), sums[q])
        for lane in range(LANES):
            for q in range(4):
                vector[tile_nodes[t, lane] + q // 2, q % 2] += lanes[q, lane]
    return vector


@_kernel
def _push(frame: Eliminated, vector: np.ndarray, count: int) -> np.ndarray:
    """B vector: what a change (n, 2) of the motion does to the gradient of ``count`` blocks."""
    coupling, starts, blocks, tile_nodes = frame[:4]
    out, lanes = np.zeros((count, 4)), np.empty((4, LANES))
    for t in range(len(tile_nodes)):
        for lane in range(LANES):
            for q in range(4):
                lanes[q, lane] = vector[tile_nodes[t, lane] + q // 2, q % 2]
        for at in range(starts[t], starts[t + 1]):
            for p in range(4):
                sums = spread(0.0)
                for q in range(4):
                    sums += load(coupling, (at, p, q)) * load(lanes, (q,))
                out[blocks[at], p] += total(sums)
    return out
