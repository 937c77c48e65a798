"""The default step: Fisher scoring, by conjugate gradients on the Schur complement."""

from collections.abc import Callable

import numpy as np

from steadystem.numerics.sparse import Factoriser
from steadystem.refine.energy import Energy
from steadystem.refine.information import Information
from steadystem.refine.swings import Swings
from steadystem.refine.system import System
from steadystem.refine.trust_region import Step, StepAtRadius
from steadystem.refine.virtual import posterior

_ACCURACY = 0.15  # of the step, in the norm of the Schur complement
_MOST_ITERATIONS = 40
_STALE_AFTER = 9  # iterations, beyond which a new preconditioner costs less than going on


class StructuredSolver:
    """Keeps the preconditioner from one step to the next."""

    def __init__(self, energy: Energy) -> None:
        self.energy = energy
        self._information: Information | None = None
        self._iterations = 0
        self._when_fresh: int | None = None
        self._swings, self._built_at = Swings(energy.scans.knots, energy.count), np.empty(0)

    def information(self) -> Information:
        """The current approximation of the sample's posterior."""
        return self.prepare()()

    def prepare(self) -> Callable[[], Information]:
        """Begin `information`. The rest reads no weights, so it may run while they are renewed."""
        if (known := self._information) is not None:
            return lambda: known
        build, self._built_at = posterior(self.energy), self._state()

        def finish() -> Information:
            self._information = build()
            return self._information

        return finish

    def is_current(self) -> bool:
        """Whether too little has changed since `information` was built to alter an error bar."""
        if self._information is None:
            return False
        return bool(np.allclose(self._state(), self._built_at, rtol=0.04, atol=1e-3))

    def _state(self) -> np.ndarray:
        energy, parameters = self.energy, self.energy.parameters
        columns = parameters.table(energy.split(energy.x)[0])[: parameters.count]
        heights = columns[:, 2] + 0.3 * parameters.height
        trust = np.einsum("ktsl->t", energy.weights[:, :, 0]) / energy.weights[:, 0, 0].size
        return np.concatenate([heights, energy.strengths.ravel(), trust])

    def forget(self) -> None:
        self._information = self._when_fresh = None

    def __call__(self, system: System) -> StepAtRadius:
        energy = self.energy
        if self._when_fresh is not None and self._iterations > _STALE_AFTER + self._when_fresh:
            self.forget()
        solve = self.information().solve if energy.variant.moving else None
        precondition = solve or Factoriser()(system.sample_block()) or (1 / system.diagonal).__mul__
        free = energy.free(system.reduced)
        change, self._iterations = conjugate_gradients(
            lambda v: free * system.multiply(v), lambda r: free * precondition(r),
            -system.reduced * free,
        )  # fmt: skip
        if self._when_fresh is None:
            self._when_fresh = self._iterations // 2
        step, slope, curvature = system.complete(change, self._swings)
        length = energy.length(step)

        def shortened(radius: float) -> Step:
            share = min(1.0, radius / max(length, 1e-300))
            gain = -share * (slope + share * curvature / 2)
            return Step(step if share == 1 else share * step, share * length, gain, share == 1)

        return shortened


def conjugate_gradients(
    multiply: Callable[[np.ndarray], np.ndarray], precondition: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
) -> tuple[np.ndarray, int]:  # fmt: skip
    """An approximate solution and the number of iterations.

    SciPy's version stops by the plain residual, in which the soft directions do not show.
    """
    solution, residual = np.zeros_like(right), right.copy()
    direction = precondition(residual)
    size = first = residual @ direction
    for iteration in range(_MOST_ITERATIONS):
        if size <= _ACCURACY**2 * first:
            return solution, iteration
        product = multiply(direction)
        curvature = direction @ product
        if curvature <= 0:
            return solution, iteration
        solution += size / curvature * direction
        residual -= size / curvature * product
        smoothed = precondition(residual)
        size, previous = residual @ smoothed, size
        direction = smoothed + size / previous * direction
    return solution, _MOST_ITERATIONS
