"""Each frame's own gain and offset, which take up a fading source and growing contamination."""

import numpy as np

from steadystem.scanfit.objective.kernels import NO_SLOPES, read
from steadystem.scanfit.objective.problem import Problem, State
from steadystem.scanfit.solve.system import System
from steadystem.scanfit.terms.kinds import Light

_GAINS = (0.2, 5.0)  # a frame outside these shows something else


class FrameGains(Light):
    """What all frames share is the sample's, so the gains average 1 and the offsets 0."""

    name = "frame gains"

    def first(self, problem: Problem, state: State) -> np.ndarray:
        """A straight-line fit. Lines in a vacuum would otherwise go far to match the brightness."""
        coefficients = problem.template(state)

        def job(k: int) -> np.ndarray:
            scene, values = problem.scene(state, k), problem.readings.values[k]
            scene, seen = scene._replace(gains=np.ones_like(scene.gains)), np.isfinite(values)
            model, values = read(scene, coefficients, NO_SLOPES)[0][seen], values[seen]
            detail = model - model.mean()
            gain = detail @ values / max(detail @ detail, 1e-30)
            return np.array([gain, values.mean() - gain * model.mean()])

        return _about_one(np.array(problem.workers.map(job, problem.count)))

    def renewed(self, system: System) -> np.ndarray:
        """One Newton step."""
        levels = system.state.lights[self.name][:, 0].copy()
        for k, frame in enumerate(system.frames):
            gain, (weight, mean, square) = levels[k, 0], frame.sums[5:]
            normal = np.array([[square / gain**2, mean / gain], [mean / gain, weight]])
            pulls = [np.vdot(frame.reduced, system.coefficients), frame.reduced.sum(dtype=float)]
            levels[k] -= np.linalg.solve(normal + np.eye(2), np.array(pulls) / gain)
        return _about_one(levels)


def _about_one(levels: np.ndarray) -> np.ndarray:
    levels = levels + ([1, 0] - levels.mean(0))
    levels[:, 0] = np.clip(levels[:, 0], *_GAINS)
    return levels[:, None]
