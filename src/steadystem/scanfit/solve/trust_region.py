"""The outer loop, which knows nothing of how a step is found or of what is learnt."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from steadystem.scanfit.objective.problem import Problem, State
from steadystem.scanfit.posterior.information import Information
from steadystem.scanfit.solve.step import Step, StepWithin
from steadystem.scanfit.solve.stopping import Goal, Stopping
from steadystem.scanfit.solve.system import System

_LARGEST_STEP = 0.5  # widths, as a root mean square over the unknowns
_POOR, _GOOD = 0.2, 0.6  # the energy's fall over the predicted one, for the radius to change
_SHRINK, _GROW = 0.4, 3.0  # the new radius, over the last step's length
# The exact Hessian is often indefinite, and would spend a large radius on a single line.
_FIRST_EXACT = 0.05  # of the largest radius
_ROUNDING: dict[type, float] = {np.float32: 3e-7, np.float64: 1e-11}  # of the energy
_NOWHERE = "it kept wandering: the frames may not show one and the same sample"

Solver = Callable[[System, Information | None], StepWithin]


class Learner(Protocol):
    def information(self, system: System) -> Information | None:
        """An approximation of the shared unknowns' posterior; None if there are none."""

    def learn(self, system: System, state: State) -> tuple[State, float]:
        """The state after a step with its priors and weights renewed, and by what share."""


@dataclass(frozen=True)
class Outcome:
    converged: bool
    reason: str
    reached: float = 0.0  # the last step, as a share of the error bars


def minimise(
    problem: Problem, state: State, solver: Solver, learner: Learner, goal: Goal
) -> Generator[tuple[State, float], None, tuple[Outcome, System]]:
    """Yield the state and the energy after each step. Returns the last linearisation too.

    Learning changes the energy, and the values yielded leave out those jumps.
    """
    unknowns = state.vector.size + state.nodes.size
    largest = _LARGEST_STEP * problem.shared.width * math.sqrt(unknowns)
    radius, stopping = largest * (_FIRST_EXACT if goal.exact else 1), Stopping(goal)
    level, count = math.nan, 0
    while True:
        system, count = System(problem, state), count + 1
        information = learner.information(system)
        within = solver(system, information)
        system.drop_slopes()
        step, fall, radius = _accepted(system, within, radius, largest)
        if fall is None:  # at the minimum, rounding hides the fall
            near = stopping.is_small(system, information, within(largest))
            return Outcome(near, "No step lowered the energy any further."), system
        state, unsettled = learner.learn(system, problem.moved(state, step.vector, step.nodes))
        level = (system.value if count == 1 else level) - fall
        yield state, level
        steps = f"{count} step{'s' * (count > 1)}"
        if stopping.has_converged(system, information, step, unsettled):
            return Outcome(True, stopping.ending(steps), stopping.reached), system
        if stopping.is_hopeless():
            return Outcome(False, f"It gave up after {steps}, because {_NOWHERE}."), system
        if count == goal.most_steps:
            return Outcome(False, f"The fit was still moving after {steps}."), system
        del system, information, within, step  # never hold two linearisations


def _accepted(
    system: System, within: StepWithin, radius: float, largest: float
) -> tuple[Step, float | None, float]:
    """The first step that lowers the energy, its fall (None if there is none), and a new radius."""
    rounding = _ROUNDING[system.problem.precision] * (1 + abs(system.value))
    while True:
        step = within(radius)
        trial = system.problem.moved(system.state, step.vector, step.nodes)
        fall = system.value - system.value_at(trial)
        agreement = (fall + rounding) / (max(step.gain, 0) + rounding)
        if not agreement > _POOR:
            radius = _SHRINK * step.length
        elif agreement > _GOOD:
            radius = min(max(radius, _GROW * step.length), largest)
        if agreement > 0:
            return step, fall, radius
        if not radius > 1e-9 * largest:
            return step, None, radius
