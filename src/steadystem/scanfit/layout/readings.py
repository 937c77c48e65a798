"""The frames' readings and knots: all that stays fixed while a stage runs.

A reading is the mean of a few neighbouring pixels of a line.
"""

from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.scan import ScanPath, line_path
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.scanfit.layout.knots import Knots
from steadystem.scanfit.layout.tiles import Tiles


def resolution(frames: Frames, settings: Settings, width: float, fine: bool) -> tuple[int, int]:
    """Pixels between knots, and pixels per reading. ``fine`` is for the last stage."""
    path = frames.series.path
    plain = settings.method == "paper" or settings.dwell_motion
    single = path is not None or settings.noise == "poisson-gaussian" or (plain and fine)
    binning = 1 if single else int(np.clip(width / 1.5 + 0.25, 1, 8))
    spacing = 8 * binning if path is None else 16
    if path is not None and np.mean(np.abs(np.diff(path.positions, axis=0))) > 1.5:
        spacing = 1  # a path that leaps has no compact segments
    if fine:
        spacing = settings.knot_spacing or (1 if plain else spacing)
    return spacing, max(b for b in range(1, binning + 1) if spacing % b == 0)


def _rows(pairs: np.ndarray) -> np.ndarray:
    """A view of (..., 2) doubles with one entry for each pair, which NumPy copies much faster."""
    return pairs.view(complex)[..., 0]


def _layout(
    path: ScanPath,
    window: tuple[int, int],
    fast_axis: int,
    spacing: int,
    binning: int,
    mid_dwell: bool,
) -> tuple[Knots, Tiles]:
    knots = Knots(path, window, spacing, mid_dwell)
    return knots, Tiles(knots, binning, fast_axis)


@lru_cache(maxsize=1)
def _usual_layout(
    window: tuple[int, int],
    fast_axis: int,
    snake: bool,
    spacing: int,
    binning: int,
    mid_dwell: bool,
) -> tuple[Knots, Tiles]:
    """Kept, because the stages of a fit, and the next fit, mostly have the same."""
    path = line_path(window, fast_axis, snake)
    return _layout(path, window, fast_axis, spacing, binning, mid_dwell)


class Readings:
    """The used frames in the windows of ``motion``, as readings on `Tiles`."""

    def __init__(
        self,
        frames: Frames,
        motion: Motion,
        settings: Settings,
        resolution: tuple[int, int],
        workers: Workers,
    ) -> None:
        self.resolution = resolution
        self.used, self.fast_axis = frames.used, motion.fast_axis
        self.own_path = frames.series.path
        window = motion.knot_index.shape
        snake, steps = settings.scan == "snake", (*resolution, settings.dwell_motion)
        self.knots, self.tiles = (
            _usual_layout(window, self.fast_axis, snake, *steps)
            if self.own_path is None
            else _layout(self.own_path, window, self.fast_axis, *steps)
        )
        self.values = workers.map(
            lambda k: self.tiles.gather(frames.window(self.used[k], motion)), len(self.used)
        )

    def unpack(self, motion: Motion) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Each frame's rigid shift (K, 2), its nodes (K, n, 2) without it, and their covariance."""
        knots, used = self.knots, self.used
        nodes = np.zeros((len(used), knots.count, 2))
        same = motion.states is not None and np.array_equal(motion.knot_index, knots.index)
        index = motion.knot_index.flat[knots.knot_pixels]
        places = np.arange(len(index)) if same else np.rint(index).astype(int)
        values = motion.knots[used] if same else [motion.at_knot_index(k, index) for k in used]
        _rows(nodes)[:, knots.knot_nodes] = _rows(np.asarray(values, float))
        covariance = None
        if motion.covariance is not None:
            nearest = np.searchsorted(knots.knot_nodes, np.arange(knots.count))
            covariance = motion.covariance[used].take(places.take(nearest, mode="clip"), 1)
        if motion.states is not None:
            nodes[:, np.append(knots.drift_nodes, -1)] = motion.states[used]
        else:
            drift = gaussian_filter1d(nodes[:, knots.drift_nodes + 1], 3, 1, mode="nearest")
            nodes[:, knots.drift_nodes] = drift
            nodes[:, -1] = (drift[:, -1] - drift[:, 0]) / len(knots.drift_nodes)
        shifts = nodes[:, knots.drift_nodes].mean(1)
        _rows(nodes)[:, :-1] -= _rows(shifts)[:, None]
        return shifts, nodes, covariance

    def pack(
        self, motion: Motion, shifts: np.ndarray, nodes: np.ndarray, covariance: np.ndarray | None
    ) -> Motion:
        """The reverse of `unpack`, on the windows and angles of ``motion``."""

        def for_all_frames(array: np.ndarray) -> np.ndarray:
            full = np.full((len(motion.angles), *array.shape[1:]), np.nan, np.float32)
            full[self.used] = array
            return full

        knots = self.knots
        states = np.concatenate([nodes[:, knots.drift_nodes] + shifts[:, None], nodes[:, -1:]], 1)
        return Motion(
            motion.shape,
            motion.angles,
            for_all_frames(nodes.take(knots.knot_nodes, 1) + shifts[:, None]),
            knots.index,
            motion.origins,
            self.fast_axis,
            None if covariance is None else for_all_frames(covariance.take(knots.knot_nodes, 1)),
            for_all_frames(states),
        )
