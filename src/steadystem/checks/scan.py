"""Checks of the distortion that all frames share, which scans in one direction cannot measure."""

import numpy as np
from scipy import ndimage

from steadystem.checks.residual import Surroundings
from steadystem.checks.wording import place_of, some
from steadystem.model.finding import CHECK, DO_NOT_USE, NOTE, Finding
from steadystem.model.motion import Motion
from steadystem.model.result import Result
from steadystem.scanfit.terms.flyback import Flyback

_CREDIBLE = 4.0  # times the spread that the differences between frames give the mean of them
_HARMLESS, _RUINOUS = 0.4, 2.0  # widths of shared motion
_EDGE = 2.0  # widths; the outermost lines see what few other frames do, and move no column
_ASTRAY, _SOME_LINES = 5.0, 0.1  # widths, and a share of a frame's lines
_SETTLING = 0.1  # share of a line over which the beam may be settling
_CLEAR, _STRETCHED = 5.0, 0.06  # standard errors, and the columns' change of shape there
_SIGNIFICANT = 4.0  # standard errors of the drift's speed
_STEEP = 0.3  # px per px. A bend of 0.2 is corrected well, and three in four of 0.5 were not.
_FEWEST = 12  # columns, for a standard error
_LARGE, _NOTICEABLE = 0.01, 5e-4  # strains
_FAR = 1.3  # px in a frame's time


def shared_motion(result: Result) -> Finding | None:
    """Hold the fit against the rigid average, in which no line has any motion that all share.

    The frames' differences need no model of the sample, and say how much of that is credible.
    """
    motion = result.estimate.motion
    if result.settings.method == "paper":
        return None
    lines = ndimage.gaussian_filter1d(motion.line_displacements(), result.atom_width, axis=1)
    trend = np.vander(np.linspace(-1, 1, lines.shape[1]), 2)
    lines = lines - trend @ (np.linalg.pinv(trend) @ lines)
    angles = np.round(motion.angles[motion.used] % 360)
    groups = [np.flatnonzero(angles == angle) for angle in np.unique(angles)]
    if len(groups) == len(lines):
        return None
    squares = sum(len(own) * lines[own].var(0).mean(0) for own in groups)
    spread = np.sqrt(squares / (len(lines) - len(groups)))
    found = (
        _shared(result, lines[own], spread, motion.used[own[0]]) for own in groups if len(own) > 1
    )
    return next(filter(None, found), None)


def _shared(result: Result, lines: np.ndarray, spread: np.ndarray, first: int) -> Finding | None:
    """``lines`` (K, lines, 2) is the motion of the frames that were scanned like the ``first``.

    ``spread`` is that of one frame's about their mean.
    """
    motion, width, shared = result.estimate.motion, result.atom_width, np.abs(lines.mean(0))
    edge = round(_EDGE * width)
    shared[:edge] = shared[len(shared) - edge :] = 0
    credible = _CREDIBLE * spread / np.sqrt(len(lines))
    line, axis = np.unravel_index(np.argmax(shared - credible), shared.shape)
    if not (size := shared[line, axis]) > credible[axis] + _HARMLESS * width:
        return None
    text = (
        f"The fit moves the same lines of every frame by {size:.1f} px, far more than the frames "
        "differ. So it may have bent the sample to suit its model: compare the corrected image "
        "with the aligned average there."
    )
    pixel = np.array([line, motion.knot_index.shape[motion.fast_axis] / 2])
    place = motion.poses[first] @ [*pixel[:: 1 if motion.fast_axis else -1], 1]
    return Finding(text, DO_NOT_USE if size > _RUINOUS * width else CHECK, place_of(place))


def strayed(fitted: Motion, tracked: Motion, width: float) -> Finding | None:
    """Hold the fitted lines against those found by matching the frames, which needs no model."""
    gaps = fitted.line_displacements() - tracked.line_displacements()
    gaps = np.linalg.norm(gaps - np.median(gaps, axis=1, keepdims=True), axis=-1)
    frames = fitted.used[np.mean(gaps > _ASTRAY * width, axis=1) > _SOME_LINES]
    if not len(frames):
        return None
    text = (
        f"The fit moves lines of {some(frames, 'frame')} up to {gaps.max():.0f} px from where they "
        "match the other frames. Lines that cross no column can follow a change of brightness "
        "instead. Look at the displacement fields, and set a region of interest on the crystal."
    )
    return Finding(text, frames=tuple(frames.tolist()))


def flyback(result: Result, around: Surroundings) -> Finding | None:
    """While the beam settles at the start of a line, it stretches the columns along the line."""
    motion, atoms = result.estimate.motion, result.atoms[around.rows]
    if motion.slow_axis is None:
        return None
    squares = around.offsets**2
    mode = (squares[..., 1] - squares[..., 0]) / 2 * np.exp(-squares.sum(-1) / 2)
    near = np.abs(around.offsets).max(-1) <= 2
    stretches = around.values[:, near] @ mode[near] / np.sum(mode[near] ** 2)
    stretches /= np.maximum(atoms.heights, 1e-300)
    usable = np.isfinite(stretches) & (atoms.heights > 0)
    length, places = motion.shape[motion.fast_axis], atoms.positions[usable]
    if usable.sum() < _FEWEST or np.ptp(places[:, motion.fast_axis]) < _SETTLING * length:
        return None
    # A line through the stretches against the settling, in which tall columns count for more.
    settling = np.exp(-places[:, motion.fast_axis] / (_SETTLING * length))
    line, spread = np.polyfit(settling, stretches[usable], 1, w=atoms.heights[usable], cov=True)
    change = abs(line[0]) * np.ptp(settling)
    if change < _STRETCHED or line[0] ** 2 < _CLEAR**2 * spread[0, 0]:
        return None
    text = (
        f"Columns in the first {2 * _SETTLING * length:.0f} px of the scan lines are stretched, as "
        "when the beam is still settling after the flyback. Their positions are off by more than "
        "their error bars. Leave that strip out, or alternate 0° and 90° scans."
    )
    return Finding(text, place=place_of(places[settling.argmax()]))


def steep_flyback(result: Result) -> Finding | None:
    """Rotated scans measure the bend after the flyback, but find only a part of a steep one."""
    motion, amplitudes = result.estimate.motion, result.estimate.bends.get(Flyback.name)
    if amplitudes is None:
        return None
    along = np.arange(motion.shape[motion.fast_axis])
    shapes = Flyback(motion, True, result.atom_width).shapes(0 * along, along)
    bend = np.linalg.norm(shapes @ amplitudes.reshape(-1, 2), axis=1)
    if not (slope := np.abs(np.diff(bend)).max()) > _STEEP:
        return None
    return Finding(
        f"After the flyback, the beam starts each line at least {bend.max():.0f} px off and "
        f"distorts the image there by {slope:.0%}. So steep a bend may be only partly corrected, "
        "and positions are then off by more than their error bars. Lengthen the flyback time, or "
        "crop the start of the lines."
    )


def steady_drift(result: Result) -> Finding | None:
    motion, level = result.estimate.motion, NOTE
    if motion.slow_axis is None:
        return None
    sample = "lattice" if len(result.atoms) else "image"
    text = (
        "All scans ran in one direction, so steady drift cannot be told from a shear or stretch of "
        f"the {sample} along the slow axis, and the error bars do not include it."
    )
    if len(motion.used) > 1:
        lines, shifts = motion.shape[1 - motion.fast_axis], motion.knots[motion.used].mean(1)
        steps = np.diff(shifts, axis=0) / np.diff(motion.used)[:, None]
        speed, scatter = np.hypot(*steps.mean(0)), np.sqrt(steps.var(0).mean() / len(steps))
        steady = speed / lines * (speed > max(_FAR, _SIGNIFICANT * scatter))
        chance = result.estimate.strengths.shared_stretch(lines, len(motion.used))
        strain = max(speed / lines, 2 * chance)
        if max(steady, chance) > _LARGE:
            level = CHECK
            text = f"Drift may have sheared or stretched the {sample} by up to {strain:.1%}. {text}"
        elif strain > _NOTICEABLE:
            text += f" The drift that the frames show suggests up to {strain:.1%}."
    elif result.settings.method != "paper":
        text += " With one frame, nor can any slow drift be told from strain, so none was removed."
    return Finding(text + " For absolute angles and spacings, alternate 0° and 90° scans.", level)
