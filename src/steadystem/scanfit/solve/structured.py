"""The default step: Fisher scoring, by conjugate gradients on the Schur complement."""

import numpy as np

from steadystem.scanfit.posterior.information import Information
from steadystem.scanfit.solve.relaxation import Relaxation
from steadystem.scanfit.solve.step import Step, StepWithin, length
from steadystem.scanfit.solve.system import System


class StructuredSolver:
    """Remembers which scan lines overshoot, from one step to the next."""

    def __init__(self) -> None:
        self._relaxation: Relaxation | None = None

    def __call__(self, system: System, information: Information | None) -> StepWithin:
        problem = system.problem
        relaxation = self._relaxation or Relaxation(problem.readings.knots, problem.count)
        self._relaxation = relaxation
        change, nodes = np.zeros(0), np.zeros(system.state.nodes.shape, np.float32)
        if information is not None:
            vector = system.state.vector
            change, answer = information.conjugate_gradients(
                system.multiply, vector, system.reduced
            )
            nodes += answer
        taken = relaxation.share(problem.shared.positions(change))
        nodes *= np.float32(taken)
        change = taken * change

        def own_step(k: int) -> tuple[float, float]:
            frame = system.frames[k]
            pull = relaxation.relaxed(k, frame.gradient, frame.step)
            step = system.solve_motion(frame.factor, pull)
            nodes[k] += step
            return -float(np.vdot(step, frame.gradient)), -float(np.vdot(step, pull))

        # The energy's slope and curvature along the step, from the sample's part and the lines'.
        shared = -float(change @ system.reduced)
        fall, bend = problem.workers.total(own_step, problem.count)
        fall, bend = fall + shared, bend + taken * shared
        size = length(problem, change, nodes)

        def within(radius: float) -> Step:
            share = min(1.0, radius / max(size, 1e-300))
            gain = share * (fall - share * bend / 2)
            moved = nodes if share == 1 else share * nodes  # a copy is large
            return Step(share * change, moved, share * size, gain, share == 1)

        return within
