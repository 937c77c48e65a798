"""Following frames along a scan path of the user's, such as a Hilbert curve.

It is what `tracking` does for rows: the path is cut into stretches, and dynamic programming finds
each stretch's displacement against the mean of other frames.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from steadystem.align.tracking import cheapest_path
from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.resampling import accumulate, average
from steadystem.model.scan import ScanPath
from steadystem.numerics.filters import local_mean
from steadystem.numerics.parallel import Workers

_STRETCH = 5.0  # widths: the side of a square with the area of a stretch, about one unit cell
_REACH = 8.0  # widths by which a frame may stray from its mean shift
_STEP = 0.5  # cells, the usual change of displacement from one stretch to the next
_EVIDENCE = 4.0  # the independent numbers that a stretch counts for
_SWEEPS = 2  # in which each frame is followed across all the others


def follow_path(
    frames: Frames, rigid: Motion, path: ScanPath, width: float, cell: int, workers: Workers
) -> Motion:
    """The motion of frames that are aligned by their shifts, in steps of ``cell`` pixels."""
    times = np.full(frames.shape, np.nan)
    times[tuple(path.positions.T)] = np.arange(len(path.times)) / (_STRETCH * width) ** 2
    count, used, shifts = round(np.nanmax(times)) + 1, frames.used, rigid.knots.mean(1)
    knots = np.repeat(shifts[:, None], count, axis=1)
    motion = replace(rigid, knots=knots, knot_index=np.nan_to_num(times))
    pixels = np.argwhere(np.isfinite(times[::cell, ::cell])) * cell
    stretches = np.rint(times[tuple(pixels.T)]).astype(int)
    images = dict(zip(used, (_detail(frames[k], width) for k in used), strict=True))
    radius = round(_REACH * width / cell)
    offsets = cell * np.arange(-radius, radius + 1)
    margin = cell * radius + int(np.abs(shifts[used]).max() + max(frames.shape) // 4)
    canvas = (-margin, -margin), (frames.shape[0] + 2 * margin, frames.shape[1] + 2 * margin)

    def follow(k: int, others: np.ndarray, *starts: np.ndarray) -> None:
        mean = np.nan_to_num(
            average(*accumulate(images.__getitem__, others, motion, *canvas, workers))
        )
        tried = (best_path(k, mean, whole) for whole in np.unique(np.rint(starts), axis=0))
        knots[k] = min(tried, key=lambda found: found[1])[0]

    def best_path(k: int, mean: np.ndarray, whole: np.ndarray) -> tuple[np.ndarray, float]:
        places = np.rint(motion.to_sample(k, pixels + whole)).astype(int) + margin
        own = images[k][tuple(pixels.T)]
        costs = np.empty((count, len(offsets), len(offsets)), np.float32)
        for i, j in np.ndindex(costs.shape[1:]):
            moved = places + np.rint(motion.poses[k, :, :2] @ offsets[[i, j]]).astype(int)
            seen = mean[tuple(np.clip(moved, 0, np.array(mean.shape) - 1).T)]
            # Where the others saw nothing, a stretch is neither better nor worse than by chance.
            costs[:, i, j] = np.bincount(stretches, seen * (seen / 2 - own), count)
        costs *= _EVIDENCE * count / len(pixels)
        found, cost = cheapest_path(costs, costs.copy(), np.zeros((count, 2)), _STEP)
        return whole + cell * gaussian_filter1d(found, 1.0, axis=0, mode="nearest"), cost

    for done in range(1, len(used)):
        # The rigid match of a distorted lattice may be far out, so staying put is tried as well.
        follow(used[done], used[:done], shifts[used[done]], knots[used[done - 1]].mean(0))
    for _ in range(_SWEEPS * (len(used) > 1)):
        # What all frames share is the first one's own wandering.
        knots -= knots[used].mean(0) - knots[used].mean((0, 1))
        for k in used:
            follow(k, used[used != k], knots[k].mean(0))
    return motion


def _detail(frame: np.ndarray, width: float) -> np.ndarray:
    """The frame without its noise and its background, at unit variance."""
    seen, values = np.isfinite(frame).astype(np.float32), np.nan_to_num(frame)
    detail = local_mean(values, seen, width / 2) - local_mean(values, seen, 3 * width)
    return detail / (detail.std() or 1)
