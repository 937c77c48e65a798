"""From a fit to its `Result`: error bars, the corrected image, the residual and the checks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from steadystem.checks.findings import check
from steadystem.detect.accept import probabilities
from steadystem.detect.editing import picture_of
from steadystem.model.atoms import Atoms
from steadystem.model.finding import DO_NOT_USE, Finding
from steadystem.model.resampling import accumulate, average, within
from steadystem.model.result import Estimate, Result
from steadystem.numerics.parallel import Workers
from steadystem.pipeline.both_detectors import joined, partners, shift_found
from steadystem.samples.columns.dragging import dragged
from steadystem.samples.columns.kinds import kinds_of
from steadystem.samples.columns.uncertainty import (
    Uncertainty,
    disagreement,
    final_information,
    uncertainty,
)
from steadystem.scanfit.objective.kernels import NO_SLOPES, read
from steadystem.scanfit.solve.trust_region import Outcome
from steadystem.scanfit.stages import Fit

STOPPED = Outcome(False, "It was stopped.")
_FADED = 3.0  # errors of a height, under which an unlikely column is called faded
_RAN_AWAY, _OWN_SITE = 1.5, 0.75  # column widths, and share of the way to the nearest other column


def rough_result(fit: Fit, given: Atoms, outcome: Outcome) -> Result:
    """The result so far, without error bars. ``given`` are the fit's atoms at the start."""
    estimate = fit.estimate().centred()
    image = fit.frames.corrected(estimate.motion, Workers(fit.workers.threads))
    return _result(fit, estimate, given, outcome, image, None)


def full_result(
    fit: Fit, given: Atoms, outcome: Outcome, prune: bool, spared: Sequence[int] = ()
) -> Result:
    """The result of a finished fit.

    With ``prune``, atoms that prove not to be are dropped, unless their ids are ``spared``.
    """
    system, fit.system, columns = fit.system, None, fit.start.rows
    assert system is not None
    information = final_information(system) if len(given) else None
    widening = np.ones(3)
    if information and system.problem.variant.robust:
        widening = disagreement(system, information, columns)
    del system  # most of a large fit's memory

    def images() -> tuple[Estimate, np.ndarray, np.ndarray, np.ndarray]:
        estimate = fit.estimate().centred()
        corrected = fit.frames.corrected(estimate.motion, fit.workers)
        return estimate, corrected, *_residuals(fit, estimate)

    def bars() -> Uncertainty | None:
        if information is None:
            return None
        return uncertainty(information, columns, fit.workers).widened(widening)

    made, errors = fit.workers.both(images, bars)
    estimate, image, residual, misfits = made
    result = _result(fit, estimate, given, outcome, image, errors)
    is_second = estimate.first is not None and errors is not None
    if is_second:
        spared = [*spared, *given.ids[partners(given.positions, estimate) >= 0]]
    if prune:
        result = _pruned(result, spared)
    result = replace(joined(result, given) if is_second else result, mean_residual=residual)
    findings = check(result, fit.frames, misfits, widening) + shift_found(result)
    return result.with_findings((*estimate.findings, *findings))


def _result(
    fit: Fit,
    estimate: Estimate,
    given: Atoms,
    outcome: Outcome,
    corrected: np.ndarray,
    errors: Uncertainty | None,
) -> Result:
    frames, motion, rows = fit.frames, estimate.motion, estimate.rows
    estimate = replace(estimate.rescaled(frames.scale, frames.level), settings=fit.settings)
    density = estimate.density
    atoms = Atoms(
        density.positions[rows],
        density.heights[rows],
        ids=given.ids,
        widths=density.widths[rows],
        kinds=kinds_of(density, ~estimate.helper)[rows],
    )
    if errors is not None:
        atoms.height_errors[:] = errors.height_errors * frames.scale
        drag, biases = dragged(motion, atoms, density.width)
        atoms.positions[:], errors = atoms.positions - drag, errors.with_biases(biases)
        atoms.position_errors[:] = errors.position_errors
        atoms.probabilities[:] = _probabilities(estimate, corrected, atoms.height_errors)
    faint = atoms.heights < _FADED * atoms.height_errors
    atoms.status[_ran_away(given.positions, atoms)] = "ran away"
    atoms.status[faint & (atoms.probabilities < 0.5) | (atoms.heights <= 0)] = "faded"
    unfinished = f"The fit has not converged: no error bars. {outcome.reason}"
    return Result(
        atoms=atoms,
        atom_width=float(np.median(atoms.widths)) if len(atoms) else density.width,
        corrected=corrected,
        converged=outcome.converged,
        reason=outcome.reason,
        settings=fit.settings,
        pixel_size_nm=frames.series.pixel_size_nm,
        sources=frames.series.sources,
        warnings=(),
        seconds=0.0,
        estimate=estimate,
        mean_residual=np.full(motion.shape, np.nan, np.float32),
        error_draws=errors.draws if errors else np.zeros((len(rows), 2, 0), np.float32),
        estimated=_estimated(fit, estimate),
        stage_seconds={},
    ).with_findings((*estimate.findings, Finding(unfinished, DO_NOT_USE, remedy="refine")))


def _probabilities(estimate: Estimate, corrected: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """How likely each atom is, now that its height has these errors."""
    picture, density = picture_of(estimate, corrected, estimate.density)
    if not picture.area:
        return np.full(len(errors), np.nan)
    every = np.full(len(density.heights), np.median(errors))
    every[estimate.rows] = errors
    blur = (estimate.density.widths / density.widths) ** 2
    return probabilities(density, picture, every * blur)[estimate.rows]


def _ran_away(start: np.ndarray, atoms: Atoms) -> np.ndarray:
    """Which atoms have left their site. One that was only marked beside its column has not.

    The move that an atom shares with its neighbours does not count.
    """
    if not len(atoms):
        return np.zeros(0, bool)
    moves = atoms.positions - start
    if len(start) > 4:
        moves -= np.median(moves[KDTree(start).query(start, min(len(start), 9))[1]], axis=1)
    gaps = KDTree(atoms.positions).query(atoms.positions, 2)[0][:, 1]
    return np.hypot(*moves.T) > np.maximum(_RAN_AWAY * atoms.widths, _OWN_SITE * gaps)


def _pruned(result: Result, spared: Sequence[int]) -> Result:
    """Make helpers of the atoms that faded or left the first frame."""
    atoms, estimate = result.atoms, result.estimate
    kept = atoms.status != "faded"
    kept |= np.isin(atoms.ids, spared)
    kept &= within(np.ones_like(estimate.view), atoms.positions)
    if kept.all() or not kept.any():
        return result
    helper = estimate.helper.copy()
    helper[estimate.rows] = ~kept
    return replace(
        result,
        atoms=atoms[kept],
        error_draws=result.error_draws[kept],
        estimate=replace(estimate, helper=helper),
    )


def _residuals(fit: Fit, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """`Result.mean_residual`, and each frame's mean squared residual."""
    problem, state = fit.problem, fit.state
    assert problem is not None and state is not None
    vector, tiles = state.vector.copy(), problem.readings.tiles
    vector[problem.shared.marks[estimate.is_omitted, 2:3]] = 0  # their heights
    coefficients = problem.template(replace(state, vector=vector))
    misfits, motion = np.zeros(problem.count), estimate.motion

    def window(number: int) -> np.ndarray:
        k = int(np.searchsorted(fit.frames.used, number))
        mean = read(problem.scene(state, k), coefficients, NO_SLOPES)[0]
        model = (mean + problem.light(state, k)[1, :, None]).astype(np.float32)
        residual = (problem.readings.values[k] - model) / problem.noise.sigma(model)
        misfits[k] = np.mean(np.minimum(residual[np.isfinite(residual)] ** 2 * tiles.binning, 100))
        return tiles.scatter(residual)

    total, counts = accumulate(window, fit.frames.used, motion, (0, 0), motion.shape, fit.workers)
    residual = np.where(estimate.view, average(total, counts) * np.sqrt(counts), np.nan)
    return residual.astype(np.float32), misfits


def _estimated(fit: Fit, estimate: Estimate) -> dict[str, Any]:
    noise, strengths, motion = estimate.noise, estimate.strengths, estimate.motion
    found: dict[str, Any] = {
        "invert": bool(estimate.density.sign < 0),
        "angles": motion.angles.tolist(),
        "fast_axis": "yx"[motion.fast_axis],
        "gain": noise.gain,
        "offset": noise.offset,
        "read_noise": noise.read_noise,
        "threads": fit.workers.threads,
    }
    for name in ("walk", "drift", "jitter"):
        found[f"line_{name}"] = float(np.sqrt(np.mean(np.square(getattr(strengths, name)))))
    if fit.problem is not None:
        found["knot_spacing"] = fit.problem.readings.knots.spacing
    return {k: v for k, v in found.items() if getattr(fit.settings, k) in (None, "auto")}
