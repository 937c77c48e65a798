"""The stages of a fit, each the same loop on a variant of the same problem."""

from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from steadystem.model.frames import Frames
from steadystem.model.result import Estimate
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.scanfit.layout.readings import Readings, resolution
from steadystem.scanfit.learn.learning import Learning, prepared
from steadystem.scanfit.learn.strengths import Strengths
from steadystem.scanfit.model import Sample
from steadystem.scanfit.objective.problem import Problem, State
from steadystem.scanfit.paper.cholesky import CholeskySolver
from steadystem.scanfit.setup import Setup, Stage
from steadystem.scanfit.solve.stopping import Goal
from steadystem.scanfit.solve.structured import StructuredSolver
from steadystem.scanfit.solve.system import System
from steadystem.scanfit.solve.trust_region import Outcome, minimise

ONE_IMAGE = Stage("Fitting atoms to the first frame", "fixed", 1.0, 5, first_only=True)
ALL_IMAGES = Stage("Fitting atoms to all frames", "fixed", 3.0, 5)
LINES = Stage("Following each scan line", "lines", 4.0, 12)
# A free image takes up half of a bend at first, so it must not decide that there is none.
FREE_LINES = replace(LINES, tolerance=0.5, most_steps=2, learns_spreads=False)
PIXELS = Stage("Following each pixel", "pixels", 0.1, 10**6)
FREE_PIXELS = replace(PIXELS, tolerance=0.3)  # nothing is measured on it but the image itself
HELD_MOTION = Stage("Fitting the columns", "fixed", PIXELS.tolerance, PIXELS.most_steps)
ON_SAMPLE = [replace(stage, known_sample=True) for stage in (LINES, FREE_PIXELS)]
AFTER_EDITS = replace(PIXELS, tolerance=0.2, learns_spreads=False)  # the slow parts have settled


class Fit:
    """An estimate, in the units of ``frames``, and the stages that improve it.

    ``model`` makes the `Sample` for a stage, from that stage's `Setup`.

    Attributes
    ----------
    problem, state : of the stage that is running or ran last; None before the first
    system : the last linearisation, once a stage has ended
    """

    def __init__(
        self,
        frames: Frames,
        settings: Settings,
        estimate: Estimate,
        model: Callable[[Setup], Sample],
        workers: Workers,
    ) -> None:
        self.frames, self.settings, self.workers = frames, settings, workers
        self._model = model
        self.problem: Problem | None = None
        self.state: State | None = None
        self.system: System | None = None
        self._setup = Setup(settings, estimate, ALL_IMAGES)
        self._readings: Readings | None = None

    def run(self, stage: Stage) -> Generator[float, None, Outcome]:
        """Yield the energy after each step of a stage."""
        settings, setup = self.settings, Setup(self.settings, self.estimate(), stage)
        self._setup, self.problem, self.state, self.system = setup, None, None, None
        problem, state = setup.build(self._model(setup), self._read(stage), self.workers)
        self.problem, self.state = problem, (state := prepared(problem, state))

        solver = CholeskySolver() if setup.exact else StructuredSolver()
        strengths = Strengths(setup.learnt_kinds(), state.strengths)
        groups = setup.learnt_groups(problem.shared)
        learning = Learning(strengths, groups, narrowing=set(setup.start.spreads))
        most_steps = min(stage.most_steps, settings.max_iterations)
        goal = Goal(stage.tolerance, most_steps, stage.motion == "pixels", setup.exact)
        steps = minimise(problem, state, solver, learning, goal)
        del state
        while True:
            try:
                self.state, energy = next(steps)
            except StopIteration as end:
                outcome, self.system = end.value
                return outcome
            yield energy

    @property
    def start(self) -> Estimate:
        """What the latest stage started from."""
        return self._setup.start

    def estimate(self) -> Estimate:
        """Where the fit stands."""
        if self.problem is None or self.state is None:
            return self._setup.start
        return self._setup.estimate(self.problem, self.state)

    def positions(self) -> np.ndarray:
        """(N, 2) where the sample's marks are now."""
        if self.problem is None or self.state is None:
            return self._setup.start.density.positions
        return self.problem.shared.positions(self.state.vector)

    def restart(self, estimate: Estimate) -> None:
        """Go on from another estimate with the same windows."""
        self._setup, self.problem, self.state = replace(self._setup, start=estimate), None, None

    def _read(self, stage: Stage) -> Readings:
        start = self._setup.start
        steps = resolution(
            self.frames, self.settings, start.density.width, stage.motion == "pixels"
        )
        if self._readings is None or steps != self._readings.resolution:
            self._readings = None  # never hold two
            self._readings = Readings(self.frames, start.motion, self.settings, steps, self.workers)
        return self._readings
