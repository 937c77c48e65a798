"""Each line's own gain and offset, which take up a flickering source and a detector's stripes.

They have a normal prior, whose covariance is what the residuals show beyond their noise. It is read
only from what no sample could cause: for quick changes the differences between neighbouring lines,
and for slow ones those between frames. Where that shows nothing, the term is left out. A layer
along the lines keeps its brightness: it costs nothing in the sample, and much under this prior.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from steadystem.model.brightness import STEADY
from steadystem.scanfit.objective import energy
from steadystem.scanfit.objective.kernels import read
from steadystem.scanfit.solve.system import System
from steadystem.scanfit.terms.kinds import Light

# While the term is left out, a stage looks for it once, when the lines have found their places.
_LOOKING_STEP, _FRAMES_LOOKED_AT = 2, 3
_QUICK = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)  # passes white noise, and little of a column
_SLOW = 3.0  # widths, over which slow changes are averaged
# What the lines show must be this many times their noise, as variances. A flicker of 3 % gives over
# ten, and lines that are still settling nearly three. From few independent values, it must also be
# this many of its own errors above the noise.
_CLEAR, _SIGNIFICANT = 3.0, 5.0
_GAINS = (0.2, 5.0)


class LineGains(Light):
    """Each frame's mean is left to `FrameGains`."""

    name = "line gains"
    _steps = 0

    def applies(self) -> bool:
        return self.raster

    def renewed(self, system: System) -> np.ndarray:
        """The posterior mean, after one Newton step."""
        count, last = system.problem.count, system.state.lights[self.name]
        steady, self._steps = np.tile(STEADY, (count, 1, 1)), self._steps + 1
        if system.problem.noise.is_smoothed:
            return steady
        if last.shape[1] == 1:
            misfits = [frame.sums[1] / max(frame.sums[0], 1) for frame in system.frames]
            worst = np.argsort(misfits)[-_FRAMES_LOOKED_AT:]
            if self._steps != _LOOKING_STEP or not self._changes(system, worst).any():
                return steady
        changes = self._changes(system, np.arange(count))
        if not changes.any():
            return steady
        levels = STEADY + changes - changes.mean(1, keepdims=True)
        levels[..., 0] = np.clip(levels[..., 0], *_GAINS)
        return levels

    def _changes(self, system: System, frames: np.ndarray) -> np.ndarray:
        """(frames, lines, 2) by how much the gains differ from 1 and the offsets from 0."""
        parts = system.problem.workers.map(lambda i: self._seen(system, frames[i]), len(frames))
        weights, pulls = map(np.array, zip(*parts, strict=True))
        slow = np.zeros_like(pulls)
        if len(frames) > 1:
            window = np.hanning(2 * round(2 * _SLOW * self.width) + 1)
            window /= np.linalg.norm(window)
            mean, sums = _along(weights, window**2), _along(pulls, window)
            unshared = (sums - sums.mean(0)) / np.sqrt(1 - 1 / len(frames))
            slow = _shrunk(mean, sums, unshared, len(window)) / window.sum()
            pulls -= np.einsum("...ab,...b->...a", weights, slow)
        return slow + _shrunk(weights, pulls, _along(pulls, _QUICK), len(_QUICK))

    def _seen(self, system: System, k: int) -> tuple[np.ndarray, np.ndarray]:
        """What frame k says of each line's change x: W (lines, 2, 2), and W x with its noise.

        A line that moves across a row of columns changes its brightness too, so W holds only what
        no move could explain. That also keeps the step from chasing the motion's errors.
        """
        problem, frame, across = system.problem, system.frames[k], 1 - self.motion.fast_axis
        state = replace(system.state, nodes=system.state.nodes.copy())
        state.nodes[k] += frame.step
        lines, values = problem.readings.tiles.lines, problem.readings.values[k]
        slopes = np.empty((len(values), values.shape[1], 3, 2, values.shape[2]), np.float32)
        rows = read(problem.scene(state, k), system.coefficients, slopes)
        trust, curvature = frame.weights.swapaxes(0, 1)
        pull = -trust * energy.misfit(problem, state, k, rows[0], slice(None))[1]

        def by_line(readings: np.ndarray) -> np.ndarray:
            return np.bincount(lines.ravel(), readings.sum(1).ravel())

        basis = (rows[0], np.ones_like(pull), slopes[:, :, 0, across])
        normal = np.array([[by_line(curvature * a * b) for a in basis] for b in basis]).T
        pulls = np.column_stack([by_line(pull * a) for a in basis])
        pulls[:, 0] -= by_line(curvature * (rows[1] ** 2 + rows[2] ** 2))  # uncertain motion's
        mimicked = normal[:, :2, 2] / (normal[:, 2, 2:] + self.width**-2)
        weights = normal[:, :2, :2] - mimicked[..., None] * normal[:, 2:, :2]
        pulls = pulls[:, :2] - mimicked * pulls[:, 2:]
        now = state.lights[self.name][k] - STEADY
        pulls += np.sum(weights * now[:, None], axis=-1)
        return weights, pulls - weights @ np.linalg.lstsq(weights.sum(0), pulls.sum(0))[0]


def _along(lines: np.ndarray, window: np.ndarray) -> np.ndarray:
    return ndimage.correlate1d(lines, window, 1, mode="constant")


def _shrunk(weights: np.ndarray, pulls: np.ndarray, telling: np.ndarray, reach: int) -> np.ndarray:
    """The posterior mean of x, from pulls W x with noise of covariance W.

    ``telling`` are the same pulls without what the sample may have caused, each from ``reach``
    lines. Their mean square is W + W C W, which gives the prior's covariance C.
    """
    each, telling = weights.reshape(-1, 2, 2), telling.reshape(-1, 2)
    noise, squares = each.sum(0) + 1e-9 * np.eye(2), telling.T @ telling
    chance = (1 + _SIGNIFICANT * np.sqrt(reach / (2 * len(each)))) ** 2
    if not np.linalg.eigvals(np.linalg.solve(noise, squares)).real.max() > max(chance, _CLEAR):
        return np.zeros_like(pulls)
    pairs = np.einsum("lac,lbd->abcd", each, each).reshape(4, 4)
    variances, axes = np.linalg.eigh(
        np.linalg.lstsq(pairs, (squares - noise).ravel())[0].reshape(2, 2)
    )
    prior = axes * variances.clip(0) @ axes.T
    return (prior @ np.linalg.solve(np.eye(2) + weights @ prior, pulls[..., None]))[..., 0]
