"""The stages of a fit, each the same loop on a variant of the same energy."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

import numpy as np

from steadystem.model.frames import Frames
from steadystem.model.resampling import footprints
from steadystem.model.result import Estimate
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.refine.adaptation import Adaptation
from steadystem.refine.cholesky import CholeskySolver
from steadystem.refine.energy import Energy, Variant
from steadystem.refine.information import Information
from steadystem.refine.parameters import Parameters
from steadystem.refine.prior import (
    DRIFT,
    JITTER,
    LEAST,
    RATE,
    RIDGE,
    SHIFT,
    WALK,
    Prior,
    named_strengths,
    strength_table,
)
from steadystem.refine.scans import Scans, resolution
from steadystem.refine.structured import StructuredSolver
from steadystem.refine.trust_region import Goal, Outcome, minimise
from steadystem.refine.virtual import posterior

# The paper's D, ΔT / Δt, ν_pen, and (ν_vert, ν_hor).
_DIFFUSION, _FLYBACK, _HOLD, _RIDGE = 0.1, 1000.0, 0.05, np.array([10.0, 0.1])
_USUAL_DRIFT = 0.11  # px per line, as in real series


@dataclass(frozen=True)
class Stage:
    """``motion`` is "fixed", "lines" (constant along each line) or "pixels"."""

    name: str
    motion: str
    tolerance: float  # see `trust_region.minimise`
    most_steps: int
    first_only: bool = False
    tests_shape: bool = True  # see `Adaptation`


ONE_IMAGE = Stage("Fitting atoms to the first frame", "fixed", 1.0, 5, first_only=True)
ALL_IMAGES = Stage("Fitting atoms to all frames", "fixed", 3.0, 5)
LINES = Stage("Following each scan line", "lines", 4.0, 12)
PIXELS = Stage("Following each pixel", "pixels", 0.015, 10**6)
AFTER_EDITS = replace(PIXELS, tolerance=0.2, tests_shape=False)  # the slow parts have settled


class Fit:
    """An estimate, in the units of ``frames``, and the stages that improve it.

    ``groups`` (N,) says which columns share a width.
    """

    def __init__(
        self, frames: Frames, settings: Settings, estimate: Estimate, workers: Workers
    ) -> None:
        self.frames, self.settings, self.workers = frames, settings, workers
        self.groups = np.zeros(len(estimate.helper), int)
        self.energy: Energy | None = None
        self._start, self._stage = estimate, ALL_IMAGES
        self._scans: Scans | None = None
        self._resolution = (0, 0)
        self._structured: StructuredSolver | None = None
        self._paper = settings.method == "paper"

    def run(self, stage: Stage) -> Generator[float, None, Outcome]:
        """Yield the energy after each step of a stage."""
        self._start, self._stage = self.estimate(), stage
        self.energy = self._structured = None
        settings, energy = self.settings, self._energy(stage)
        structured = StructuredSolver(energy)
        exact = settings.solver == "cholesky" or settings.row_sums

        given = (settings.line_walk, settings.line_drift, settings.line_jitter)
        learn = np.array([*(value is None for value in given), len(self.frames) > 1, False, False])
        learn[WALK] &= not self._whole_lines(stage)
        learn[DRIFT] &= self._sees_drift(energy.parameters)
        test_shape = stage.tests_shape and not energy.parameters.round
        adaptation = Adaptation(energy, learn, structured, test_shape)
        adaptation.begin()
        self.energy, self._structured = energy, structured
        steps = min(stage.most_steps, settings.max_iterations)
        solver = CholeskySolver() if exact else structured
        goal = Goal(stage.tolerance, steps, stage.motion == "pixels", exact)
        return (yield from minimise(energy, solver, adaptation, goal))

    def information(self) -> Callable[[], Information]:
        """What builds the sample's posterior at the end of the last stage, on one thread."""
        energy, structured = self.energy, self._structured
        assert energy is not None and structured is not None
        if not energy.variant.robust:
            # The plain estimates weigh each pixel by the noise model alone; error bars must not.
            return posterior(energy, 1 / max(energy.noise.correlation, 1.0))
        if not structured.is_current():
            structured.forget()
        return structured.prepare()

    def estimate(self) -> Estimate:
        """Where the fit stands."""
        start, energy = self._start, self.energy
        if energy is None:
            return start
        vector, nodes = energy.split(energy.x)
        density = energy.parameters.to_density(vector)
        if not energy.variant.moving:
            return replace(start, density=density)
        covariance = energy.covariance if energy.variant.integrated else None
        motion = energy.scans.pack(start.motion, energy.shifts, nodes, covariance)
        strengths = named_strengths(energy.strengths, motion.fast_axis)
        if self._whole_lines(self._stage):
            strengths = replace(strengths, walk=start.strengths.walk)
        noise = start.noise
        if energy.variant.robust:
            noise = replace(noise, correlation=float(energy.inflation))
        return replace(start, density=density, motion=motion, strengths=strengths, noise=noise)

    def positions(self) -> np.ndarray:
        """(N, 2) where the columns are now."""
        if self.energy is None:
            return self._start.density.positions
        return self.energy.x[self.energy.parameters.atoms].reshape(-1, 3)[:, :2]

    def restart(self, estimate: Estimate) -> None:
        """Go on from another estimate with the same windows."""
        self._start, self.energy = estimate, None

    def _whole_lines(self, stage: Stage) -> bool:
        """Whether each line moves as one. A path of the user's may be a single line."""
        return stage.motion == "lines" and self.frames.series.path is None

    def _sees_drift(self, parameters: Parameters) -> bool:
        """One frame shows its slow drift only in the shapes of columns known to be round."""
        return len(self.frames) > 1 or parameters.round

    def _energy(self, stage: Stage) -> Energy:
        settings, start = self.settings, self._start
        width = float(np.median(start.density.widths))
        key = resolution(self.frames, settings, width, stage.motion == "pixels")
        if self._scans is None or key != self._resolution:
            self._scans, self._resolution = None, key  # never hold two
            self._scans = Scans(self.frames, start.motion, settings, *key, self.workers)
        scans, plain = self._scans, self._paper or settings.row_sums
        variant = Variant(
            moving=stage.motion != "fixed",
            integrated=not plain and (stage.motion != "fixed" or start.motion.states is not None),
            robust=not plain, first_only=stage.first_only, row_sums=settings.row_sums,
            dwell_motion=settings.dwell_motion and stage.motion == "pixels",
        )  # fmt: skip
        carry = self._paper or settings.scan == "snake" or scans.own_path is not None
        prior = Prior(scans.knots, carry, ridge=self._paper)
        parameters = self._parameters(stage, width)
        strengths = self._strengths(stage, self._sees_drift(parameters))
        return Energy(
            scans, parameters, start.motion, prior, strengths,
            start.noise, variant, self.workers,
        )  # fmt: skip

    def _parameters(self, stage: Stage, width: float) -> Parameters:
        start = self._start
        density, motion = start.density, start.motion
        if self._paper:
            anchors = np.outer(start.helper, [_HOLD, _HOLD / start.noise.gain**2])
        else:
            # A helper that some frame saw whole needs no holding, and would hold the motion back.
            held, window = start.helper.copy(), np.array(motion.knot_index.shape)
            for footprint in footprints(motion):
                pixels = (density.positions - footprint[:, 2]) @ np.linalg.inv(footprint[:, :2]).T
                held &= ~np.all((pixels > width / 2) & (pixels < window - 1 - width / 2), axis=1)
            height = max(np.percentile(density.heights, 90), 1e-3)
            anchors = np.outer(held, [0.3 / width**2, (0.3 * height) ** -2])
        # The ellipticity is left to the motion's stages, which can tell it from a shear.
        refined = motion.states is not None
        round_atoms = density.ellipticity == (0, 0) and (refined or self._paper)
        spread = 1e-6 if stage.first_only else 0.25
        return Parameters(density, self.groups, anchors, spread, round_atoms, motion.slow_axis)

    def _strengths(self, stage: Stage, drift: bool) -> np.ndarray:
        settings, motion = self.settings, self._start.motion
        table = strength_table(self._start.strengths, motion.fast_axis)
        if self._paper:
            dwell = 1 / (max(motion.shape) - 1)
            table[WALK], table[JITTER] = math.sqrt(_DIFFUSION * dwell), 0
            table[DRIFT] = table[SHIFT] = math.sqrt(_DIFFUSION * _FLYBACK * dwell)
            table[SHIFT] *= math.sqrt(max(motion.shape))
            table[RIDGE] = (_RIDGE[:: 1 if motion.fast_axis else -1] * dwell) ** -0.5
        elif not drift:
            table[DRIFT] = 0
        elif len(self.frames) == 1 and np.all(table[DRIFT] <= LEAST[DRIFT]):
            table[DRIFT] = _USUAL_DRIFT  # held at zero until the columns proved round
        if self._paper or len(self.frames) == 1:
            table[RATE] = 0
        if settings.row_sums:  # they hardly notice a move along the line
            table[SHIFT, motion.fast_axis], table[RATE, motion.fast_axis] = 0.01, 0
        given = (settings.line_walk, settings.line_drift, settings.line_jitter)
        for kind, value in zip((WALK, DRIFT, JITTER), given, strict=True):
            if value is not None:
                table[kind] = value
        if self._whole_lines(stage):
            table[WALK] = 0
        return np.maximum(table, LEAST)
