"""From an `Estimate` and the settings to a stage's `Problem` and first `State`, and back."""

import math
from dataclasses import dataclass, replace

import numpy as np

from steadystem.model.motion import Motion
from steadystem.model.resampling import extent, footprints
from steadystem.model.result import Estimate
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.refine.layout.samples import Samples
from steadystem.refine.objective import flyback, prior
from steadystem.refine.objective.flyback import FLYBACK
from steadystem.refine.objective.kernels import BORDER
from steadystem.refine.objective.prior import DRIFT, JITTER, RATE, RIDGE, SHIFT, WALK
from steadystem.refine.objective.problem import Problem, State, Variant
from steadystem.refine.start import width_groups
from steadystem.sample.drawing import Drawing
from steadystem.sample.grid import Grid
from steadystem.sample.parameters import STRETCH, Freedom, Parameters, held, pinned
from steadystem.sample.warp import Warp

# The paper's D, ΔT / Δt, ν_pen, and (ν_vert, ν_hor).
_DIFFUSION, _LINE_PAUSE, _HOLD, _RIDGE = 0.1, 1000.0, 0.05, np.array([10.0, 0.1])
_CELLS_PER_WIDTH = 1.6  # of the template, whose spline then misses a column by about 0.1 %
_ROOM = 2.0  # widths by which a frame may move beyond where it started
_FREE_WARP = 0.2  # widths: more than a misfit of the columns' shape asks for
_UNSEEN_SHIFT = 0.01  # px along the line, which row sums hardly notice


@dataclass(frozen=True)
class Stage:
    """``motion`` is "fixed", "lines" (constant along each line) or "pixels"."""

    name: str
    motion: str
    tolerance: float  # see `stopping`
    most_steps: int
    first_only: bool = False
    learns_spreads: bool = True


@dataclass(frozen=True, eq=False)
class Setup:
    """Every choice that the settings and a stage make about the problem."""

    settings: Settings
    start: Estimate
    stage: Stage

    def build(self, samples: Samples, workers: Workers) -> tuple[Problem, State]:
        """The problem, and its start."""
        start, variant, width = self.start, self._variant(), self.start.density.width
        corner, shape = extent(start.motion, _ROOM * width)
        box, cell = np.array([corner, np.add(corner, shape) - 1], float), width / _CELLS_PER_WIDTH
        parameters = self._parameters(samples, box)
        precision = np.float64 if self.exact else np.float32
        drawing = Drawing(parameters, Grid.covering(box, cell, BORDER * cell), precision, workers)
        carry = self._paper or self.settings.scan == "snake" or samples.own_path is not None
        terms = prior.Prior(samples.knots, carry, ridge=self._paper)
        shifts, nodes, covariance = samples.unpack(start.motion)
        problem = Problem(
            samples, drawing, terms, start.noise, start.motion, shifts, variant, workers
        )

        for k in range(len(nodes)):
            nodes[k] -= problem.bend(k, parameters.start)
        if covariance is None or not variant.integrated:
            covariance = np.zeros((*nodes.shape[:2], 3), np.float32)
        levels = np.tile([1.0, 0.0], (len(nodes), 1))
        if variant.robust and start.levels is not None:
            levels = start.levels[samples.used]
        return problem, State(
            parameters.start,
            nodes,
            covariance,
            self._strengths(samples),
            np.ones((len(nodes), len(terms.kinds), 2), np.float32),
            parameters.spreads,
            levels,
            start.noise.correlation if variant.robust else 1.0,
        )

    def estimate(self, problem: Problem, state: State) -> Estimate:
        """The reverse of `build`."""
        start, samples, parameters = self.start, problem.samples, problem.parameters
        estimate = replace(
            start, density=parameters.to_density(state.vector), spreads=state.spreads
        )
        if not problem.variant.moving:
            return estimate
        nodes, bend = state.nodes, None
        if FLYBACK in parameters.parts:
            nodes = np.array([own + problem.bend(k, state.vector) for k, own in enumerate(nodes)])
            bend = state.vector[parameters.parts[FLYBACK]]
        covariance = state.covariance if problem.variant.integrated else None
        motion = samples.pack(start.motion, problem.shifts, nodes, covariance)
        strengths = prior.named_strengths(state.strengths, motion.fast_axis)
        if self._whole_lines(samples):
            strengths = replace(strengths, walk=start.strengths.walk)
        estimate = replace(estimate, motion=motion, strengths=strengths, flyback=bend, levels=None)
        if not problem.variant.robust:
            return estimate
        levels = np.tile([1.0, 0.0], (len(motion.angles), 1))
        levels[samples.used] = state.levels
        noise = replace(start.noise, correlation=float(state.inflation))
        return replace(estimate, noise=noise, levels=levels)

    def learnt_kinds(self) -> np.ndarray:
        """Which kinds of the motion's terms have their strength learnt.

        One frame has no other to differ from, so only its motion from line to line is.
        """
        learnt = np.zeros(prior.KINDS, bool)
        learnt[[WALK, DRIFT, JITTER, RATE]] = self.stage.motion == "pixels", *[True] * 3
        learnt[[DRIFT, RATE]] &= self._frames > 1
        learnt[list(self._given())] = False
        return learnt

    def learnt_groups(self, parameters: Parameters) -> set[str]:
        """Which of `Parameters.optional` have their spread learnt."""
        fixed = {STRETCH, *self._single_frame_spreads(parameters.freedom.warp)}
        return set(parameters.optional) - fixed if self.stage.learns_spreads else set()

    @property
    def exact(self) -> bool:
        """Whether the steps use the exact Hessian."""
        return self.settings.solver == "cholesky" or self.settings.row_sums

    @property
    def _paper(self) -> bool:
        return self.settings.method == "paper"

    @property
    def _plain(self) -> bool:
        """Whether it is the plain minimum, of round Gaussians."""
        return not self.settings.has_rich_sample

    @property
    def _frames(self) -> int:
        return len(self.start.motion.used)

    def _whole_lines(self, samples: Samples) -> bool:
        """Whether each line moves as one. A path of the user's may be a single line."""
        return self.stage.motion == "lines" and samples.own_path is None

    def _variant(self) -> Variant:
        stage, refined = self.stage, self.start.motion.states is not None
        return Variant(
            moving=stage.motion != "fixed",
            integrated=not self._plain and (stage.motion != "fixed" or refined),
            robust=not self._plain,
            first_only=stage.first_only,
            row_sums=self.settings.row_sums,
            dwell_motion=self.settings.dwell_motion and stage.motion == "pixels",
        )

    def _parameters(self, samples: Samples, box: np.ndarray) -> Parameters:
        start, motion, width = self.start, self.start.motion, self.start.density.width
        groups = width_groups(start.density, ~start.helper | start.is_omitted, self.settings)
        spread = 1e-6 if self.stage.first_only else Freedom.width_spread
        freedom = Freedom(
            groups, pinned(start.density, self._anchors()), spread, gaussian=self._plain
        )
        if self._plain:
            return Parameters(start.density, freedom)
        spreads = start.spreads
        if motion.slow_axis is not None:
            warp = Warp(box, 1 - motion.fast_axis, width)
            freedom = replace(freedom, warp=warp, slope=_shared_slope(motion))
            spreads = spreads | self._single_frame_spreads(warp)
        elif self.settings.scan == "raster" and samples.own_path is None:
            bend = np.zeros(flyback.AMPLITUDES) if start.flyback is None else start.flyback
            freedom = replace(freedom, extra={FLYBACK: (bend, flyback.SPREAD * width)})
        return Parameters(start.density, freedom, spreads)

    def _single_frame_spreads(self, warp: Warp | None) -> dict[str, float]:
        """One frame cannot tell a row's shape from motion, so the warp is left free."""
        if warp is None or self._frames > 1:
            return {}
        return dict.fromkeys(warp.terms, _FREE_WARP)

    def _anchors(self) -> np.ndarray:
        """Columns outside the view are held. One that some frame saw whole needs no holding."""
        start, density, width = self.start, self.start.density, self.start.density.width
        if self._paper:
            return np.outer(start.helper, [_HOLD, _HOLD / start.noise.gain**2])
        outer, window = start.helper.copy(), np.array(start.motion.knot_index.shape)
        for footprint in footprints(start.motion):
            pixels = (density.positions - footprint[:, 2]) @ np.linalg.inv(footprint[:, :2]).T
            outer &= ~np.all((pixels > width / 2) & (pixels < window - 1 - width / 2), axis=1)
        return held(density, outer)

    def _given(self) -> dict[int, float]:
        settings = self.settings
        given = {WALK: settings.line_walk, DRIFT: settings.line_drift, JITTER: settings.line_jitter}
        return {kind: value for kind, value in given.items() if value is not None}

    def _strengths(self, samples: Samples) -> np.ndarray:
        motion = self.start.motion
        table = prior.strength_table(self.start.strengths, motion.fast_axis)
        if self._paper:
            table, dwell = prior.free_table(), 1 / (max(motion.shape) - 1)
            table[WALK], table[JITTER], table[RATE] = math.sqrt(_DIFFUSION * dwell), 0, 0
            table[DRIFT] = table[SHIFT] = math.sqrt(_DIFFUSION * _LINE_PAUSE * dwell)
            table[SHIFT] *= math.sqrt(max(motion.shape))
            table[RIDGE] = (_RIDGE[:: 1 if motion.fast_axis else -1] * dwell) ** -0.5
        elif self._frames == 1:
            table[DRIFT] = table[RATE] = 0
        if self.settings.row_sums:
            table[SHIFT, motion.fast_axis], table[RATE, motion.fast_axis] = _UNSEEN_SHIFT, 0
        for kind, value in self._given().items():
            table[kind] = value
        if self._whole_lines(samples):
            table[WALK] = 0
        return np.maximum(table, prior.LEAST)


def _shared_slope(motion: Motion) -> np.ndarray:
    """(2,) the trend of the frames' mean displacement from line to line."""
    lines = motion.line_displacements().mean(0)
    return np.polyfit(np.arange(len(lines)), lines, 1)[0]
