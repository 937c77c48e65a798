"""The one energy that every stage, model and solver shares.

    E = Σ trust × d(g, ū) + ½ Σ curvature × |Lᵀ∇u|² + the motion's prior + the sample's penalty

The sums run over all readings of all frames; ū and L are explained in `kernels`. With L = 0 this
is the paper's E. Otherwise it is that energy averaged over the motion's posterior. A reading's
weights, its trust and that times the curvature of d, are set at the start of a step and held.
"""

from dataclasses import dataclass

import numpy as np

from steadystem.scanfit.model import Penalty
from steadystem.scanfit.objective import likelihood
from steadystem.scanfit.objective.kernels import NO_SLOPES, Scene, read
from steadystem.scanfit.objective.prior import WALK
from steadystem.scanfit.objective.problem import Problem, State


@dataclass(frozen=True, eq=False)
class DataTerm:
    """One frame's data term, with its weights set for the point that it was evaluated at.

    Attributes
    ----------
    weights : (T, 2, m, 8) each reading's trust and curvature
    pulls : (3, T, m, 8) the term's derivatives by the rows of `kernels.read`
    slopes : (T, m, 3, 2, 8) the rows' derivatives by the displacement
    sums : see `likelihood.reweigh`
    """

    value: float
    weights: np.ndarray
    pulls: np.ndarray
    slopes: np.ndarray
    sums: np.ndarray


def data_term(problem: Problem, state: State, k: int, coefficients: np.ndarray) -> DataTerm:
    """Frame k's data term, for the template with these coefficients."""
    scene, binning = problem.scene(state, k), problem.readings.tiles.binning
    tiles, readings, lanes = shape = problem.readings.values[k].shape
    weights = np.empty((tiles, 2, readings, lanes), np.float32)
    slopes = np.empty((tiles, readings, 3, 2, lanes), np.float32)
    pulls = np.empty((3, *shape), coefficients.dtype)
    value, sums = 0.0, np.zeros((likelihood.SUMS, lanes))
    for part in problem.pieces:
        piece, own = scene.piece(part), weights[part]
        rows = read(piece, coefficients, slopes[part])
        terms = misfit(problem, state, k, rows[0], part)
        sums += likelihood.reweigh(terms, rows, binning, state.inflation, state.mean_square, own)
        if problem.variant.dwell_motion:
            own /= (1 + terms[2] * _dwell_variance(state, piece, coefficients))[:, None]
        value += likelihood.weigh(terms, rows, own).sum()
        pulls[:, part] = rows
    return DataTerm(value, weights, pulls, slopes, sums.sum(1))


def value(problem: Problem, state: State, weights: list[np.ndarray], penalty: Penalty) -> float:
    """The energy at a state, with each frame's `DataTerm.weights` held."""
    coefficients = problem.template(state)
    precisions = problem.prior.precisions(state.strengths)

    def job(k: int) -> tuple[float]:
        scene = problem.scene(state, k)
        total = problem.prior.value(precisions, state.term_weights[k], state.nodes[k])
        for part in problem.pieces:
            rows = read(scene.piece(part), coefficients, NO_SLOPES)
            terms = misfit(problem, state, k, rows[0], part)
            total += likelihood.weigh(terms, rows, weights[k][part]).sum()
        return (total,)

    return problem.workers.total(job, problem.count)[0] + penalty.value(state.vector)


def misfit(
    problem: Problem, state: State, k: int, mean: np.ndarray, part: slice, exact: bool = False
) -> np.ndarray:
    """`likelihood.misfit` for a ``part`` of frame k's tiles, given ū without the offset."""
    values = problem.readings.values[k][part]
    model = mean + problem.light(state, k)[1, part, None]
    if not problem.variant.row_sums:
        return likelihood.misfit(problem.noise, values, model, exact)
    # Each reading stands for the mean of its line.
    valid = np.isfinite(values)
    lines = np.broadcast_to(problem.readings.tiles.lines[:, None], valid.shape)
    counts = np.maximum(np.bincount(lines.ravel(), valid.ravel()), 1)
    measured, modelled = (
        np.bincount(lines.ravel(), np.where(valid, a, 0).ravel()) / counts for a in (values, model)
    )
    terms = likelihood.misfit(problem.noise, measured.astype(np.float32), modelled, exact)
    return np.ascontiguousarray(terms[:, lines] * valid)


def _dwell_variance(state: State, scene: Scene, coefficients: np.ndarray) -> np.ndarray:
    """The paper's s²: what the walk within one dwell time adds to a pixel's variance."""
    y, x = state.strengths[WALK] ** 2 / 12
    covariance = np.full_like(scene.covariance, (y, 0, x))
    rows = read(scene._replace(covariance=covariance), coefficients, NO_SLOPES)
    return rows[1] ** 2 + rows[2] ** 2
