"""Nonnegative sparse deconvolution, the convex model of the paper's section 4.

Minimise over measures h ≥ 0 on the grid, and over smooth backgrounds o,

    F(h) = ½ Σ w (b ∗ h + o − g)² + Σ η h,

where b is a Gaussian of height one, g the image and w its weights. The background enters linearly
and is eliminated, so F is a convex quadratic in h with the gradient β. The minimum is where
h = max(0, h − γβ).

That equation is solved by a semi-smooth Newton method, with conjugate gradients on the cells where
the maximum is not zero. Every Newton step is followed by a search along its projection onto h ≥ 0
that never lets F rise, and preceded by projected gradient steps that lower F by at least as much
as one plain step of size 1/L does. So it converges from any start.
"""

import math
from threading import Event

import numpy as np

from steadystem.detect.background import Background
from steadystem.detect.grid import OUTSIDE
from steadystem.errors import Stopped
from steadystem.numerics.filters import correlated

_GRADIENT_STEPS = 12  # in each round
_CONJUGATE_STEPS = 8  # in the first round; later rounds take more


class Deconvolution:
    """The problem for one image. An unseen margin gives room for columns just outside it.

    Parameters
    ----------
    image, weights : g and w, whose type sets the precision of the arithmetic
    width : σ of b, in cells
    sparsity : how much lower than it is a lone column comes out. η is this times Σ b² where the
        weights are one, and follows the noise of the correlation with b elsewhere.
    background : None if the image has none
    stop : ends the work with `Stopped` once it is set
    """

    def __init__(
        self,
        image: np.ndarray,
        weights: np.ndarray,
        width: float,
        sparsity: float,
        background: Background | None = None,
        stop: Event | None = None,
    ) -> None:
        self._weights, self._background, self._stop = weights, background, stop
        self._kernel = _bump(image, width)
        area = math.pi * width**2
        seen = np.maximum(_convolved(weights, _bump(image, width / math.sqrt(2))) / area, 0)
        self.allowed = seen > 0.1 * math.erfc(OUTSIDE)
        self.penalty = sparsity * area * np.sqrt(np.maximum(seen, 0.01))
        self._pull = self._correlated(image) - self.penalty
        # Row sums of the Hessian without the background bound it, and so give safe step sizes.
        bound = _convolved(weights, self._kernel) * (2 * area)
        self._step = self.allowed / np.maximum(bound, 1e-3 * area**2)
        self._scale = max(float(np.max(self._pull * self.allowed)), 0)

    def solve(self, tolerance: float, rounds: int = 200) -> np.ndarray:
        """The measure at which `violation` is below ``tolerance``, or the last of ``rounds``."""
        measure, gradient = np.zeros_like(self._pull), -self._pull
        for done in range(rounds):
            if self.violation(measure, gradient) <= tolerance:
                break
            measure, gradient = self._descend(measure, gradient)
            measure, gradient = self._newton(measure, gradient, _CONJUGATE_STEPS + 2 * done)
        return measure

    def violation(self, measure: np.ndarray, gradient: np.ndarray) -> float:
        """How far β is from zero on the support and from positive off it, against β at h = 0."""
        wrong = np.where(measure > 0, np.abs(gradient), -gradient) * self.allowed
        return float(wrong.max()) / self._scale if self._scale else 0.0

    def _descend(self, measure: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Projected gradient steps with momentum, which settle most of the support cheaply."""
        ahead, slope = measure, gradient
        for count in range(_GRADIENT_STEPS):
            trial = np.maximum(ahead - self._step * slope, 0)
            trial_gradient = self._hessian(trial) - self._pull
            move = trial - measure
            if count and _dot(move, gradient + trial_gradient) > 0:
                break
            momentum = (count + 1) / (count + 3)
            ahead = trial + momentum * move
            slope = trial_gradient + momentum * (trial_gradient - gradient)
            measure, gradient = trial, trial_gradient
        return measure, gradient

    def _newton(
        self, measure: np.ndarray, gradient: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """One semi-smooth Newton step, shortened until it lowers F."""
        free = measure > self._step * gradient
        direction = np.where(free, 0, -measure)
        residual = -gradient - self._hessian(direction)
        scaling = self._step * free
        search = scaling * residual
        size = first_size = _dot(residual, search)
        for _ in range(steps):
            curved = self._hessian(search)
            curvature = _dot(search, curved)
            if curvature <= 0 or size <= 1e-4 * first_size:
                break
            direction += size / curvature * search
            residual -= size / curvature * curved
            scaled = scaling * residual
            size, last_size = _dot(residual, scaled), size
            search = scaled + size / last_size * search
        for length in 0.5 ** np.arange(8, dtype=measure.dtype):
            trial = np.maximum(measure + length * direction, 0)
            trial_gradient = self._hessian(trial) - self._pull
            if _dot(trial - measure, gradient + trial_gradient) < 0:  # twice the change in F
                return trial, trial_gradient
        return measure, gradient

    def _hessian(self, measure: np.ndarray) -> np.ndarray:
        if self._stop is not None and self._stop.is_set():
            raise Stopped
        return self._correlated(_convolved(measure, self._kernel))

    def _correlated(self, image: np.ndarray) -> np.ndarray:
        if self._background is not None:
            image = image - self._background.fit(image)
        return _convolved(self._weights * image, self._kernel)


def _bump(image: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian of height one along one axis, as far as it counts in the image's precision."""
    radius = int(width * math.sqrt(-2 * math.log(100 * np.finfo(image.dtype).eps)))
    return np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)


def _convolved(image: np.ndarray, taps: np.ndarray) -> np.ndarray:
    return correlated(image, taps, taps)


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vecdot(first, second).sum(dtype=float))
