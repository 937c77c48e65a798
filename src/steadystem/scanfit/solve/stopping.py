"""When a fit has converged: its atoms are within a share of their error of where they will rest."""

import math
from dataclasses import dataclass

import numpy as np

from steadystem.numerics.filters import middle_value
from steadystem.scanfit.posterior.information import Information
from steadystem.scanfit.solve.step import Step
from steadystem.scanfit.solve.system import System

# A warp changes the motion's covariance, which is renewed a step late. So part of it comes back two
# steps later, and this share of the last two is still to go, with a margin.
_STILL_TO_GO = 0.2
# Single lines may flip between two places for ever, so the tolerance widens in a long fit.
_PATIENT_STEPS, _WIDENING_STEPS, _WIDEST = 6, 5, 10
_SHORT_STEP = 0.25  # what a step of the exact solver counts for there, if the radius cut it
_CUT_STEP = 3.0  # how much further a step that the radius cut may have wanted to go
_ONE_ATOM = 0.1  # what the atom that moved most counts for, beside the root mean square
_WATCHED_STEPS = 8  # within which large steps must halve
_RESTS = 3  # steps at rest, over which the learnt values are allowed to creep more and more


@dataclass(frozen=True)
class Goal:
    tolerance: float  # the share of an error bar
    most_steps: int
    warps: bool  # whether slow warps must come to rest too
    exact: bool  # whether the steps use the exact Hessian


class Stopping:
    """Judges the steps of one stage in turn."""

    def __init__(self, goal: Goal) -> None:
        self._goal, self._steps, self._rests, self._last_warp = goal, 0.0, 0, 0.0
        self._sizes: list[float] = []

    def has_converged(
        self, system: System, information: Information | None, step: Step, unsettled: float
    ) -> bool:
        """``unsettled`` is the share by which learning has changed a strength or a weight."""
        goal = self._goal
        self._steps += 1 if step.whole or not goal.exact else _SHORT_STEP
        late = max(self._steps - _PATIENT_STEPS, 0) / _WIDENING_STEPS
        allowed = goal.tolerance * min(1 + late**2, _WIDEST)
        local, warp = _sizes(system, information, step)
        to_go = (
            _STILL_TO_GO * (warp + self._last_warp) if system.problem.variant.integrated else warp
        )
        size, self._last_warp = max(local, goal.warps * to_go), warp
        self._sizes.append(size)
        self._rests = self._rests + 1 if size * (1 if step.whole else _CUT_STEP) < allowed else 0
        return unsettled < min(allowed, 1.0) * min(self._rests, _RESTS) ** 3

    @property
    def reached(self) -> float:
        """The size of the last step, as a share of the error bars."""
        return self._sizes[-1]

    def ending(self, steps: str) -> str:
        """What to say of a fit that has converged after so many ``steps``."""
        last = f"the last was {self.reached:.2f} of the error bars"
        if self.reached < self._goal.tolerance:
            return f"The fit came to rest after {steps}: {last}."
        return f"The fit did not quite come to rest in {steps}: {last}."

    def is_hopeless(self) -> bool:
        """Whether the steps have long been over an error bar, and have stopped shrinking."""
        if self._steps < 2 * _WATCHED_STEPS:
            return False
        latest, earlier = self._sizes[-_WATCHED_STEPS:], self._sizes[:-_WATCHED_STEPS]
        return min(latest) > max(1.0, min(earlier[-_WATCHED_STEPS:]) / 2)

    def is_small(self, system: System, information: Information | None, step: Step) -> bool:
        """Whether a step would change nothing that matters."""
        return step.whole and max(_sizes(system, information, step)) < self._goal.tolerance


def _sizes(system: System, information: Information | None, step: Step) -> tuple[float, float]:
    """A step in units of the atoms' errors: against their neighbours, and as a warp.

    An entry's share of the energy's fall says how far it moved against its neighbours. A slow warp
    costs little energy however many atoms it moves, so the moves are held against the errors too.
    Where the sample has no marks, the step is that of the scan lines in units of their errors.
    """
    if information is None or not len(system.problem.shared.marks):
        lines = system.problem.count * len(system.problem.readings.knots.drift_nodes)
        return math.sqrt(max(step.gain, 0) / lines), 0.0  # a move by one error on both axes gains 1
    shared, before = system.problem.shared, system.state.vector
    change = shared.clipped(before + step.vector) - before
    falls, moves = (change * system.reduced)[shared.marks], shared.positions(change)
    warps = np.sum((moves - [middle_value(axis) for axis in moves.T]) ** 2, axis=1)
    local = max(abs(falls.mean()), _ONE_ATOM**2 * np.abs(falls).max())
    return math.sqrt(local), math.sqrt(middle_value(warps)) / information.typical_error
