"""The outer loop, which knows nothing of how a step is found."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from steadystem.numerics.filters import middle_value
from steadystem.refine.energy import Energy
from steadystem.refine.system import System

# A warp changes the motion's covariance, which is renewed a step late. So it comes back two steps
# later, and this share of the last two is still to go, with a margin.
_ECHO = 0.55


@dataclass(frozen=True)
class Step:
    change: np.ndarray
    length: float  # by `Energy.length`
    gain: float  # the fall of the energy that the quadratic model predicts
    whole: bool  # whether the radius left it alone


StepAtRadius = Callable[[float], Step]


@dataclass(frozen=True)
class Outcome:
    converged: bool
    reason: str


@dataclass(frozen=True)
class Goal:
    """When to stop, and how boldly to start: see `minimise`."""

    tolerance: float
    most_steps: int
    warps: bool  # whether slow warps must come to rest too
    exact: bool  # whether the steps use the exact Hessian


class Adapt(Protocol):
    def linearise(self) -> System: ...
    def __call__(self, system: System) -> float: ...


def minimise(
    energy: Energy, solver: Callable[[System], StepAtRadius], adapt: Adapt,
    goal: Goal,
) -> Generator[float, None, Outcome]:  # fmt: skip
    """Move ``energy.x`` downhill, yielding the energy after each step.

    ``adapt`` may change the energy after a step, and says by what share of a strength or weight.
    The values yielded leave out the jumps that this causes. The fit has converged when that share
    is under the tolerance, and the atoms are within that times their error of where they will rest.
    The longer the atoms rest, the more a strength may creep on, to no effect. Single lines may flip
    between two places for ever, so from step 7 to 21 the tolerance grows tenfold.

    The exact Hessian is often indefinite, and would spend a large radius on one line. So its radius
    starts small, and a step that it shortens counts as a quarter of one.
    """
    largest = 0.5 * energy.parameters.width * math.sqrt(len(energy.x))
    radius, tired, last_warp = largest / 20 if goal.exact else largest, 0.0, 0.0
    level, rests, sample = math.nan, 0, slice(energy.parameters.size)
    for count in range(1, goal.most_steps + 1):
        if energy.lists_outdated():
            energy.relist()
        system = adapt.linearise()
        step_within = solver(system)
        while True:
            step = step_within(radius)
            trial = energy.clip(energy.x + step.change)
            fall = system.value - energy.value(trial)
            rounding = 1e-11 * abs(system.value)
            agreement = (fall + rounding) / max(step.gain + rounding, 1e-300)
            if not agreement > 0.2:
                radius = step.length / 2.5
            elif agreement > 0.6:
                radius = min(max(radius, 3 * step.length), largest)
            if agreement > 0:
                break
            if not radius > 1e-9 * largest:
                bold = step_within(largest)  # at the minimum, rounding hides the fall
                near = bold.whole and max(_sizes(system, bold.change[sample])) < goal.tolerance
                return Outcome(near, "No step lowered the energy any further.")
        tired += 1 if step.whole or not goal.exact else 0.25
        allowed = goal.tolerance * min(1 + max(tired - 6, 0) ** 2 / 25, 10)
        local, warp = _sizes(system, trial[sample] - energy.x[sample])
        to_go = _ECHO * (warp + last_warp) if energy.variant.integrated else warp
        size, last_warp = max(local, goal.warps * to_go) / allowed, warp
        energy.x, whole = trial, step.whole
        del step, step_within  # they may hold the whole Hessian
        unsettled = adapt(system) / min(allowed, 1.0)
        level = (system.value if count == 1 else level) - fall
        rests = rests + 1 if size * (1 if whole else 3) < 1 else 0
        yield level
        if rests and unsettled < min(rests, 3) ** 3:
            return Outcome(True, f"The atoms came to rest after {_steps(count)}.")
    return Outcome(False, f"The atoms were still moving after {_steps(goal.most_steps)}.")


def _steps(count: int) -> str:
    return f"{count} step{'s' * (count > 1)}"


def _sizes(system: System, change: np.ndarray) -> tuple[float, float]:
    """A step of the sample in units of the atoms' errors: against their neighbours, and as a warp.

    An entry's share of the energy's fall says how far it moved against its neighbours: their root
    mean square counts, and a tenth of the largest. A slow warp costs little energy however many
    atoms it moves, so the moves themselves are held against the usual error too.
    """
    energy, atoms = system.energy, system.energy.parameters.atoms
    falls = change * system.reduced
    moves = change[atoms].reshape(-1, 3)[:, :2]
    warps = np.sum((moves - [middle_value(axis) for axis in moves.T]) ** 2, axis=1)
    counting = middle_value(2 / system.diagonal[atoms].reshape(-1, 3)[:, :2].clip(1e-9))
    warp = middle_value(warps) / max(energy.usual_error**2, counting)
    return math.sqrt(max(abs(falls[atoms].mean()), np.abs(falls).max() / 100)), math.sqrt(warp)
