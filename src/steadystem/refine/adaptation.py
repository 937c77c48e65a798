"""Between steps, the energy learns from the fit.

* The motion's posterior covariance comes from the banded factor's inverse.
* The prior's strengths go towards the maximum of the marginal likelihood by MacKay's rule: a
  kind's variance is the sum of its squared terms over the number of them that the data determine.
  Motion that the atoms could mimic does not count as determined (as in restricted likelihood).
* A term beyond three standard deviations is taken for a tear, and its price grows only slowly.
* The data's weight falls by as much as the residuals are larger, or more correlated along the
  line, than the noise model says.
"""

import math

import numpy as np
from numba import njit

from steadystem.refine.elimination import invert, posterior_terms
from steadystem.refine.energy import Energy
from steadystem.refine.information import Information
from steadystem.refine.prior import DRIFT, JITTER, LEAST, RATE, term_values
from steadystem.refine.structured import StructuredSolver
from steadystem.refine.system import System

_LEAST_SLOPE = 0.007  # of one frame's mean drift, in px per line
_TEAR = 3.0**2


class Adaptation:
    """The ``adapt`` of `trust_region.minimise`.

    ``learn`` (6,) marks the kinds of term whose strength is not given. ``solver`` keeps
    the current approximation of the sample's posterior. With ``test_shape``, an ellipticity that
    proves insignificant is held at zero from then on, which lets round atoms pin down the shear.
    """

    def __init__(
        self, energy: Energy, learn: np.ndarray, solver: StructuredSolver,
        test_shape: bool,
    ) -> None:  # fmt: skip
        self.energy, self.learn, self.solver = energy, learn, solver
        self.test_shape = test_shape
        self._guess, self._calls = energy.strengths.copy(), 0
        self._calm, self._last_change = np.ones((6, 2)), np.zeros((6, 2))
        self._draws = np.empty(0)
        self._last: System | None = None

    def begin(self) -> None:
        """Give the energy the weights and covariance of its starting point."""
        energy = self.energy
        if energy.variant.robust:
            nodes, certain = energy.split(energy.x)[1], np.zeros_like(energy.precisions)
            for k in range(energy.count):
                self._tear(k, nodes[k], certain)
        if energy.variant.moving and energy.variant.integrated and not energy.has_covariance:
            self._last = system = System(energy)

            def job(k: int) -> None:
                invert(system.frames[k], energy.covariance[k])

            energy.workers.map(job, energy.count)
            self._weigh(system.statistics)
        elif energy.variant.robust:
            table = energy.parameters.table(energy.split(energy.x)[0])
            scene = energy.scene(0, energy.x, table)
            sums = energy.data_term(0, scene, renew=True).statistics
            energy.usual = max(sums[1] / max(sums[0], 1), 1.0)

    def linearise(self) -> System:
        """The system at the energy's point. It takes over the arrays of the last one.

        The sample's errors are drawn only once: new draws would move the strengths' fixed point.
        """
        energy = self.energy

        def build() -> System:
            self._last = System(energy, spent=self._last)
            return self._last

        if self._draws.size or not (energy.variant.moving and energy.variant.integrated):
            return build()
        information = self.solver.prepare()
        return energy.workers.both(build, lambda: self._draw(information()))[0]

    def _draw(self, information: Information) -> None:
        energy = self.energy
        draws = information.draws(-(-12 // energy.count), seed=1)[0]
        self._draws = np.array([energy.parameters.table(draw) for draw in draws.T])
        errors = self._draws[:, : energy.parameters.count, :2].copy()
        errors -= np.median(errors, axis=1, keepdims=True)
        energy.usual_error = math.sqrt(np.median(np.sum(errors**2, axis=2)))

    def __call__(self, system: System) -> float:
        energy = self.energy
        change = self._weigh(system.statistics)
        if not (energy.variant.moving and energy.variant.integrated):
            return change
        self._calls += 1
        change = max(change, self._learn(system))
        if self.test_shape and self._calls == 2:
            self._test_shape()
        return math.inf if self.test_shape and self._calls <= 2 else change

    def _weigh(self, sums: np.ndarray) -> float:
        energy = self.energy
        if not energy.variant.robust:
            return 0.0
        before, (count, squares, windows, filtered, absorbed) = energy.inflation, sums
        energy.usual = max(squares / count, 1.0)
        if windows:
            # The fitted motion has absorbed some noise, in step with the variance that it leaves.
            energy.inflation = max(filtered / windows + 2.5 * absorbed / count, 0.7)
        return abs(math.log(energy.inflation / before))

    def _tear(self, k: int, nodes: np.ndarray, variances: np.ndarray) -> None:
        energy = self.energy
        values = term_values(energy.prior.arrays, nodes)
        _mark_tears(values, variances, energy.precisions, energy.prior.kinds, energy.tears[k])

    def _learn(self, system: System) -> float:
        energy, prior = self.energy, self.energy.prior
        before, nodes = energy.split(system.x.copy())
        change, draws = energy.parameters.table(energy.split(energy.x)[0] - before), self._draws

        def job(k: int) -> tuple[np.ndarray]:
            # The rule needs the motion's posterior mean, which a shortened step has not reached.
            values, variances, mimicked = posterior_terms(
                system.frames[k], prior.arrays, nodes[k], change, draws, energy.covariance[k]
            )
            sums = _evidence(
                values, variances, mimicked, energy.precisions, energy.tears[k], prior.kinds
            )
            self._tear(k, energy.split(energy.x)[1][k], variances)
            return (sums,)

        squares, determined, mimicked = energy.workers.total(job, energy.count)[0]
        mimicked[RATE] = 0
        if energy.one_direction:  # the mean rate is a shear or stretch of the sample: use the rest
            rates = (nodes[:, -1] - nodes[:, -1].mean(0)) / energy.strengths[RATE]
            squares[RATE], mimicked[RATE] = np.sum(rates**2, 0), determined[RATE] / energy.count
        if energy.one_direction and not energy.parameters.round:
            # Odd shapes look like drift, but like the same drift in every frame: use the rest.
            steps = np.diff(nodes[:, energy.scans.knots.drift_nodes], axis=1) - nodes[:, -1:]
            weights = energy.precisions[prior.spans[DRIFT]] * energy.tears[:, prior.spans[DRIFT]]
            squares[DRIFT] = np.sum(weights * (steps - steps.mean(0)) ** 2, axis=(0, 1))
            mimicked[DRIFT] = determined[DRIFT] / energy.count
        determined = np.maximum(determined - mimicked, 0.05 * determined)
        # With little evidence, as from one frame, a strength stays near the first guess.
        doubt, old = 0.5 / energy.count**2, energy.strengths
        ratio = (squares + 0.1 + doubt * (self._guess / old) ** 2) / (determined + 0.1 + doubt)
        # The rule's square root goes only half of the way where few of the terms are determined.
        terms = np.bincount(prior.kinds, minlength=6)[:, None] * energy.count
        pace = 1 / np.maximum(1 + determined / np.maximum(terms, 1), 1.15)
        swung = (ratio - 1) * self._last_change < 0
        self._calm = np.where(swung, 0.7 * self._calm, np.minimum(1.2 * self._calm, 1))
        pace, self._last_change = pace * self._calm, ratio - 1
        new = np.maximum(old * np.clip(ratio**pace, 1 / 3, 3), LEAST)
        new = np.where(self.learn[:, None], new, old)
        energy.set_strengths(new)
        # A change matters only as far as it exceeds the strength's own uncertainty.
        return float(np.max(np.abs(np.log(new / old)) * determined / (determined + 2)))

    def _test_shape(self) -> None:
        energy, parameters = self.energy, self.energy.parameters
        units = np.zeros((parameters.size, 2))
        units[parameters.shape] = np.eye(2)
        covariance = self.solver.information().solve(units)[parameters.shape]
        if energy.one_direction:
            # The mean drift that the alignment suggests would stretch or shear round columns so.
            lines = len(energy.scans.knots.drift_nodes)
            slopes = (self._guess[DRIFT] ** 2 / lines + self._guess[RATE] ** 2) / energy.count
            slopes = np.maximum(slopes, _LEAST_SLOPE**2 / min(energy.count, 6))
            covariance += np.diag(slopes[:: 1 if energy.scans.fast_axis else -1])
        shape = energy.x[parameters.shape]
        if shape @ np.linalg.solve(covariance, shape) < 14:  # χ² with 2 degrees of freedom: 0.1 %
            parameters.set_round(True)
            self.solver.forget()
            self._draws = np.empty(0)


@njit(cache=True, nogil=True)
def _evidence(
    values: np.ndarray, variances: np.ndarray, mimicked: np.ndarray, precisions: np.ndarray,
    tears: np.ndarray, kinds: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """(3, 6, 2) by kind and axis: the squared terms, how many are determined, and mimicked."""
    sums = np.zeros((3, 6, 2))
    for term in range(len(values)):
        for axis in range(2):
            precision = precisions[term, axis] * tears[term, axis]
            sums[0, kinds[term], axis] += precision * values[term, axis] ** 2
            sums[1, kinds[term], axis] += 1 - precision * variances[term, axis]
            sums[2, kinds[term], axis] += precision * mimicked[term, axis]
    return sums


@njit(cache=True, nogil=True)
def _mark_tears(
    values: np.ndarray, variances: np.ndarray, precisions: np.ndarray, kinds: np.ndarray,
    tears: np.ndarray,
) -> None:  # fmt: skip
    for term in range(len(values)):
        for axis in range(2):
            square = (values[term, axis] ** 2 + variances[term, axis]) * precisions[term, axis]
            tears[term, axis] = _TEAR / square if square > _TEAR and kinds[term] <= JITTER else 1
