"""From frames to a displacement for each scan line, with what is doubtful about it."""

import math
from dataclasses import dataclass

import numpy as np

from steadystem.align import directions, landmarks, sense
from steadystem.align.angles import choose_sense, scan_angles
from steadystem.align.cells import Stack, mean_of, reduce, signal_share
from steadystem.align.groups import align_alike, align_groups, is_too_faint, settle
from steadystem.align.paths import follow_path
from steadystem.align.rigid import Matcher
from steadystem.errors import InputError
from steadystem.model.finding import Finding
from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.resampling import common_view
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers

_FEW = 8  # frames, under which strong distortion may leave part of the image a lattice row out
# Log odds against the next lattice peak, under which a frame may have hopped. On a crystal with no
# landmark at all, nine in ten series with a hop fall below it, and one in twenty without.
_SURE = 1.5
_CELLS_PER_WIDTH = 1.5  # enough to place a column, and the cost grows with the fourth power
_LEAST_SIDE = 4  # widths: a square that frames must have in common
_POOR_SHARE = 0.6  # of the usual match: a frame is poor if it is under this, or
_POOR_MARGIN = 0.05  # if its mismatch is over twice the usual by this much
_POOR_MATCH = (
    "Poor match with the other frames: {}. Look for a change of focus, area or scan angle, and "
    "leave out what does not belong."
)
_HOPPED = (
    "Possibly out of place by a lattice vector: {}. The sample moved far and has few landmarks, so "
    "a defect may be averaged with its neighbour. Include an edge or a defect in the field of "
    "view, or scan faster."
)


@dataclass(frozen=True, eq=False)
class Alignment:
    """A displacement for each scan line, in windows that cover the region of interest.

    Attributes
    ----------
    shifts : (K, 2) each frame's mean displacement; NaN if it is left out
    match : (K,) its correlation with the other frames
    doubtful : frames that match badly or may have hopped by a lattice vector
    view : see `Estimate`
    """

    motion: Motion
    shifts: np.ndarray
    match: np.ndarray
    doubtful: tuple[int, ...]
    findings: tuple[Finding, ...]
    view: np.ndarray


def align(
    frames: Frames, settings: Settings, width: float, workers: Workers, rigid: bool = False
) -> Alignment:
    """Align frames whose columns have about this ``width``. ``rigid`` gives only their shifts."""
    series, used = frames.series, frames.used
    fast = {"x": 1, "y": 0}.get(settings.fast_axis)
    if fast is None and series.path is None:
        fast = directions.fast_axis(frames[used[len(used) // 2]])
    if fast is None:
        fast = 1 if series.fast_axis is None else series.fast_axis
    factor = int(np.clip(width / _CELLS_PER_WIDTH + 0.55, 1, max(min(frames.shape) // 16, 1)))
    images, marks = _reduced(frames, fast, factor, width, -1 if settings.invert else 1, workers)
    mirror = 1 if fast else -1  # transposing the frames reverses their angles
    angles, guessed = scan_angles(frames, settings, images, width / factor, mirror)
    stack = Stack(images, mirror * angles[used], width / factor, workers, marks)
    path, rigid = None if rigid else series.path, rigid or series.path is not None
    keys = np.round(stack.angles % 360, 2)
    groups = [np.flatnonzero(keys == a) for a in dict.fromkeys(keys.tolist())]
    margins, strong, notes = np.full(len(used), np.inf), False, []
    for members in groups:
        margins[members], rough = align_alike(stack, members, rigid)
        strong |= rough
    if strong and len(used) < _FEW:
        text = (
            f"The distortion is strong, and with only {len(used)} frames a part of the image may "
            "have slipped by a row of atoms. Look for steps in the displacement fields, and record "
            f"at least {_FEW} frames."
        )
        notes.append(Finding(text))
    rigid = rigid or is_too_faint(stack)
    if sense.is_turned(stack.angles).any():
        odds = sense.odds_of_sense(stack, groups)
        sign, said = choose_sense(angles, odds, given=settings.angles is not None, guessed=guessed)
        angles, stack.angles, notes = sign * angles + 0.0, sign * stack.angles, notes + said
    for members, found in zip(groups[1:], align_groups(stack, groups, rigid), strict=True):
        margins[members] = np.minimum(margins[members], found.margin)
    if not strong:
        margins = settle(stack, groups, margins, rigid)

    motion = _full_size(stack, frames, angles, factor, fast)
    if path is not None:
        motion = follow_path(frames, motion, path, width, factor, workers)
    if settings.roi is not None and series.path is None:
        motion = _windowed(motion, settings.roi, 5 * width)
    motion = motion.moved(-motion.first_mean())
    match = np.full(len(angles), np.nan)
    match[used] = _matches(stack)
    usual = np.median(match[used])
    poor = used[match[used] < max(_POOR_SHARE * usual, usual - _POOR_MARGIN - (1 - usual))]
    hopped = np.setdiff1d(used[margins < _SURE], poor)
    view = common_view(motion, settings.roi)
    unrelated = not rigid and _unrelated(images, match[used], strong)
    if view.sum() < (_LEAST_SIDE * width) ** 2 or unrelated:
        raise InputError(
            f"{series.name}: the frames have no common field of view. Check that they show the "
            "same area at the same magnification and scan angle, and leave out those that do not."
        )
    notes += _frame_notes(poor, hopped)
    shifts = motion.knots.mean(1)
    doubtful = tuple(np.union1d(poor, hopped).tolist())
    return Alignment(motion, shifts, match, doubtful, tuple(notes), view)


def _reduced(
    frames: Frames, fast: int, factor: int, width: float, sign: int, workers: Workers
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each frame's cells, with the scan lines as rows, and the landmarks that are blanked there."""

    def job(i: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        frame = frames[frames.used[i]] if fast else frames[frames.used[i]].T
        whole = rest = np.ascontiguousarray(reduce(frame, factor, width / factor))
        marks = landmarks.find(sign * whole, width / factor)
        if len(marks):
            pixels = marks * factor + np.array(frame.shape) % factor // 2 + (factor - 1) / 2
            rest = reduce(landmarks.blanked(frame, pixels, width), factor, width / factor)
        return whole, np.ascontiguousarray(rest), marks

    whole, rest, marks = map(list, zip(*workers.map(job, len(frames)), strict=True))
    if any(map(len, marks)) and Matcher(rest[:: -(-len(rest) // 4)], width / factor).sees_lattice:
        return rest, marks
    return whole, [landmarks.NONE] * len(whole)  # the bright atoms may be all there is to follow


def _matches(stack: Stack) -> np.ndarray:
    """Each frame's correlation with the mean of the others."""
    count = len(stack.images)
    if count == 1:
        return np.ones(1)
    (top, left), _ = grid = stack.grid(0, np.arange(count))
    sums, counts = stack.total(0, np.arange(count), *grid)

    def job(k: int) -> float:
        corner, size = stack.grid(0, np.array([k]))
        own = stack.total(0, np.array([k]), corner, size)
        part = np.s_[corner[0] - top :, corner[1] - left :]
        rest = (
            whole[part][: size[0], : size[1]] - a
            for whole, a in zip((sums, counts), own, strict=True)
        )
        a, b = mean_of(*own), mean_of(*rest)
        both = np.isfinite(a + b)
        if both.sum() < (_LEAST_SIDE * stack.width) ** 2:  # a few cells match by chance
            return 0.0
        a, b = a[both], b[both]
        return float(a @ b / max(math.sqrt(a @ a) * math.sqrt(b @ b), 1e-30))

    return np.array(stack.workers.map(job, count))


def _unrelated(images: list[np.ndarray], match: np.ndarray, strong: bool) -> bool:
    """Whether the frames show something, and yet most have nothing to do with the others."""
    signal = signal_share(images)  # the match to be expected
    # Tracking that allows for strong distortion finds some match in anything.
    return bool(signal > 0.25 and np.median(match) < (0.8 if strong else 0.5) * signal)


def _full_size(stack: Stack, frames: Frames, angles: np.ndarray, factor: int, fast: int) -> Motion:
    """The cells' displacements as one knot per scan line."""
    count = frames.shape[1 - fast]
    centres = np.arange(stack.shape[0]) * factor + count % factor // 2 + (factor - 1) / 2
    knots = np.full((len(angles), count, 2), np.nan, np.float32)
    for k, lines in zip(frames.used, stack.lines, strict=True):
        for axis, values in zip((1 - fast, fast), lines.T, strict=True):
            knots[k, :, axis] = factor * np.interp(np.arange(count), centres, values)
    index = np.indices(frames.shape, float)[1 - fast].copy()
    return Motion(frames.shape, angles, knots, index, np.zeros((len(angles), 2), int), fast)


def _windowed(motion: Motion, roi: tuple[int, ...], margin: float) -> Motion:
    """The motion in windows of one size that hold the region of interest and a margin."""
    motion, shape, slow = (
        motion.moved(-motion.first_mean()),
        np.array(motion.shape),
        1 - motion.fast_axis,
    )
    bottom, right = np.minimum(roi[2:], shape)
    corners = np.array([(y, x) for y in (roi[0], bottom) for x in (roi[1], right)], float)
    places = np.array([motion.frame_positions(k, corners) for k in motion.used])
    size = np.minimum(np.ceil(np.ptp(places, axis=1).max(0) + 2 * margin).astype(int), shape)
    origins = np.zeros_like(motion.origins)
    origins[motion.used] = np.clip((places.min(1) + places.max(1) - size) / 2, 0, shape - size)
    origins[:, slow] -= origins[:, slow] % 2  # a snake's even lines run forwards
    lines = origins[:, slow, None] + np.arange(size[slow])
    knots = np.take_along_axis(motion.knots, lines[..., None], axis=1)
    index = np.indices(size, float)[slow].copy()
    return Motion(motion.shape, motion.angles, knots, index, origins, motion.fast_axis)


def _frame_notes(poor: np.ndarray, hopped: np.ndarray) -> list[Finding]:
    findings = []
    for frames, text in ((poor, _POOR_MATCH), (hopped, _HOPPED)):
        if len(frames):
            listed = ", ".join(map(str, frames[:12])) + " and more" * (len(frames) > 12)
            said = text.format(f"frame{'s' * (len(frames) > 1)} {listed}")
            findings.append(Finding(said, frames=tuple(frames.tolist()), remedy="leave out"))
    return findings
