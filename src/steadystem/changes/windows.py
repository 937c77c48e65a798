"""The tracks of all of a result's atoms, and the result for a window of frames."""

from dataclasses import replace

import numpy as np

from steadystem.changes.comparison import brightness_classes, compare, excess_scatter
from steadystem.changes.survey import is_present
from steadystem.changes.tracks import follow
from steadystem.model.changes import Tracks
from steadystem.model.frames import Frames
from steadystem.model.result import Result
from steadystem.numerics.parallel import Workers


def all_tracks(frames: Frames, result: Result, workers: Workers) -> Tracks:
    """Each atom in each frame, with error bars that match how the frames really scatter."""
    atoms, estimate = result.atoms, result.estimate
    gains = compare(frames, estimate, atoms.positions, len(atoms), workers).gains
    tracks = follow(frames, estimate, estimate.rows, gains, workers)
    values = np.dstack([tracks.positions, tracks.heights])
    errors = np.dstack([tracks.position_errors, tracks.height_errors])
    for members in brightness_classes(atoms.heights):
        some = np.ix_(frames.used, members)
        errors[some] *= excess_scatter(values[some], np.nan_to_num(errors[some] ** -2))
    # What the frames' own errors leave unexplained of the fit's is a warp that they all share.
    own = 1 / np.maximum(np.nansum(errors[..., :2] ** -2, axis=0), 1e-30)
    shared = np.sqrt(np.fmax(atoms.position_errors**2 - own, 0))
    return replace(
        tracks,
        ids=atoms.ids,
        position_errors=np.hypot(errors[..., :2], shared),
        height_errors=errors[..., 2],
        shared_errors=shared,
    )


def result_in(frames: Frames, result: Result, tracks: Tracks, workers: Workers) -> Result:
    """The result as only these ``frames`` show it. Columns that they do not hold are left out."""
    estimate, motion = result.estimate, result.estimate.motion
    chosen = np.isin(np.arange(len(motion.angles)), frames.used)
    mean = tracks.combined(chosen[None])
    heights, errors = mean.heights[0], mean.position_errors[0]
    kept = is_present(heights, mean.height_errors[0], result.atoms.heights)
    whole, rows = result.atoms[kept], estimate.rows
    atoms = replace(
        whole,
        positions=mean.positions[0, kept],
        heights=heights[kept],
        position_errors=errors[kept],
        height_errors=mean.height_errors[0, kept],
    )

    density, helper = estimate.density, estimate.helper.copy()
    density = replace(density, positions=density.positions.copy(), heights=density.heights.copy())
    density.heights[rows[np.isfinite(heights)]], helper[rows[~kept]] = 0, True
    density.positions[rows[kept]], density.heights[rows[kept]] = atoms.positions, atoms.heights
    motion = replace(motion, knots=np.where(chosen[:, None, None], motion.knots, np.nan))

    # Fewer frames add noise of each column's own to the errors of the whole fit.
    draws = result.error_draws[kept]
    added = np.sqrt(np.fmax(atoms.position_errors**2 - whole.position_errors**2, 0))
    draws = draws + added[..., None] * np.random.default_rng(0).standard_normal(draws.shape)
    inside = [c for c in result.changes if frames.used[0] < c.frame <= frames.used[-1]]
    return replace(
        result,
        atoms=atoms,
        corrected=frames.corrected(motion, workers),
        estimate=replace(estimate, density=density, helper=helper, motion=motion),
        error_draws=draws.astype(np.float32),
        changes=tuple(change for change in inside if change.id in atoms.ids),
        tracks=None,
    )
