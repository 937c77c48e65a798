"""From an `Estimate` and the settings to a stage's `Problem` and first `State`, and back."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from steadystem.density.grid import Grid
from steadystem.model.resampling import extent
from steadystem.model.result import Estimate
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.scanfit.layout.readings import Readings
from steadystem.scanfit.model import Canvas, Sample
from steadystem.scanfit.objective import prior
from steadystem.scanfit.objective.kernels import BORDER
from steadystem.scanfit.objective.prior import DRIFT, JITTER, RATE, RIDGE, SHIFT, WALK
from steadystem.scanfit.objective.problem import Problem, State, Variant
from steadystem.scanfit.objective.shared import Shared
from steadystem.scanfit.terms.flyback import Flyback
from steadystem.scanfit.terms.frame_gains import FrameGains
from steadystem.scanfit.terms.kinds import Bend, Light, Term
from steadystem.scanfit.terms.line_gains import LineGains

TERMS: list[type[Term]] = [Flyback, FrameGains, LineGains]  # what the microscope adds

# The paper's D, ΔT / Δt, and (ν_vert, ν_hor).
_DIFFUSION, _LINE_PAUSE, _RIDGE = 0.1, 1000.0, np.array([10.0, 0.1])
_CELLS_PER_WIDTH = 1.6  # of the template, whose spline then misses a column by about 0.1 %
# Among few columns that miss does not average out, and stretches the lattice by up to 0.3 %. So in
# the last stage a small template has this many cells a side, up to so many per width.
_FEWEST_CELLS, _MOST_PER_WIDTH = 160, 2.8
_ROOM = 2.0  # widths by which a frame may move beyond where it started
_UNSEEN_SHIFT = 0.01  # px along the line, which row sums hardly notice


@dataclass(frozen=True)
class Stage:
    """``motion`` is "fixed", "lines" (constant along each line) or "pixels".

    On a ``known_sample``, one frame shows its drift as a series does.
    """

    name: str
    motion: str
    tolerance: float  # see `stopping`
    most_steps: int
    first_only: bool = False
    learns_spreads: bool = True
    known_sample: bool = False


@dataclass(frozen=True, eq=False)
class Setup:
    """Every choice that the settings and a stage make about the problem."""

    settings: Settings
    start: Estimate
    stage: Stage

    @cached_property
    def grid(self) -> Grid:
        """The template's: it covers all that the frames may see."""
        width, side = self.start.density.width, math.sqrt(np.ptp(self.box, axis=0).prod())
        cell = width / _CELLS_PER_WIDTH
        if self.stage.motion == "pixels":
            cell = min(cell, max(side / _FEWEST_CELLS, width / _MOST_PER_WIDTH))
        return Grid.covering(self.box, cell, BORDER * cell)

    @cached_property
    def box(self) -> np.ndarray:
        """(2, 2) the least and the greatest (y, x) that the frames may see."""
        corner, shape = extent(self.start.motion, _ROOM * self.start.density.width)
        return np.array([corner, np.add(corner, shape) - 1], float)

    def build(self, sample: Sample, readings: Readings, workers: Workers) -> tuple[Problem, State]:
        """The problem, and its start."""
        start, variant, added = self.start, self._variant(), self._terms(readings)
        bends = [term for term in added if isinstance(term, Bend)]
        shared = Shared(sample, bends, start.bends)
        lights = [term for term in added if isinstance(term, Light)]
        canvas = Canvas(self.grid, np.float64 if self.exact else np.float32, workers)
        carry = self._paper or self.settings.scan == "snake" or readings.own_path is not None
        terms = prior.Prior(readings.knots, carry, ridge=self._paper)
        shifts, nodes, covariance = readings.unpack(start.motion)
        problem = Problem(
            readings, shared, lights, canvas, terms, start.noise, start.motion, shifts, variant
        )

        for k in range(len(nodes)):
            nodes[k] -= problem.bend(k, shared.start)
        if covariance is None or not variant.integrated:
            covariance = np.zeros((*nodes.shape[:2], 3), np.float32)
        steady = np.tile([1.0, 0.0], (len(start.motion.angles), 1, 1))
        return problem, State(
            shared.start,
            nodes,
            covariance,
            self._strengths(readings),
            np.ones((len(nodes), len(terms.kinds), 2), np.float32),
            shared.spreads | {n: start.spreads[n] for n in shared.parts if n in start.spreads},
            sample,
            {term.name: start.lights.get(term.name, steady)[readings.used] for term in lights},
            start.noise.correlation if variant.robust else 1.0,
        )

    def estimate(self, problem: Problem, state: State) -> Estimate:
        """The reverse of `build`."""
        start, readings, shared = self.start, problem.readings, problem.shared
        density = state.sample.to_density(state.vector[shared.own])
        estimate = replace(start, density=density, spreads=state.spreads)
        if not problem.variant.moving:
            return estimate if start.first is None else self._as_lit(estimate, problem, state)
        nodes = state.nodes
        if shared.bends:
            nodes = np.array([own + problem.bend(k, state.vector) for k, own in enumerate(nodes)])
        covariance = state.covariance if problem.variant.integrated else None
        motion = readings.pack(start.motion, problem.shifts, nodes, covariance)
        strengths = prior.named_strengths(state.strengths, motion.fast_axis)
        if self._whole_lines(readings):
            strengths = replace(strengths, walk=start.strengths.walk)
        bends = {name: state.vector[part] for name, part in shared.parts.items()}
        estimate = replace(estimate, motion=motion, strengths=strengths, bends=bends)
        return self._as_lit(estimate, problem, state)

    def _as_lit(self, estimate: Estimate, problem: Problem, state: State) -> Estimate:
        """The estimate with the frames' brightness and the noise, as far as they were learnt."""
        lights, noise = {}, self.start.noise
        for name, light in state.lights.items():
            lights[name] = np.tile([1.0, 0.0], (len(estimate.motion.angles), light.shape[1], 1))
            lights[name][problem.readings.used] = light
        if problem.variant.robust:
            noise = replace(noise, correlation=float(state.inflation))
        return replace(estimate, lights=lights, noise=noise)

    def learnt_kinds(self) -> np.ndarray:
        """Which kinds of the motion's terms have their strength learnt.

        One frame has no other to differ from, so only its motion from line to line is.
        """
        learnt = np.zeros(prior.KINDS, bool)
        learnt[[WALK, DRIFT, JITTER, RATE]] = self.stage.motion == "pixels", *[True] * 3
        learnt[[DRIFT, RATE]] &= self._shows_drift
        learnt[list(self._given())] = False
        return learnt

    def learnt_groups(self, shared: Shared) -> set[str]:
        """Which of `Unknowns.optional` have their spread learnt."""
        names = shared.sample.learnt_spreads() | set(shared.parts)
        return names if self.stage.learns_spreads else set()

    @property
    def exact(self) -> bool:
        """Whether the steps use the exact Hessian."""
        return self.settings.solver == "cholesky" or self.settings.row_sums

    @property
    def _paper(self) -> bool:
        return self.settings.method == "paper"

    @property
    def _plain(self) -> bool:
        """Whether it is the plain minimum, with nothing learnt on the way."""
        return not self.settings.has_rich_sample

    @property
    def _shows_drift(self) -> bool:
        return len(self.start.motion.used) > 1 or self.stage.known_sample

    def _whole_lines(self, readings: Readings) -> bool:
        """Whether each line moves as one. A path of the user's may be a single line."""
        return self.stage.motion == "lines" and readings.own_path is None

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

    def _terms(self, readings: Readings) -> list[Term]:
        raster = self.settings.scan == "raster" and readings.own_path is None
        held = self.start.first is not None  # a held motion has its bends in it
        assert len({kind.name for kind in TERMS}) == len(TERMS), "Each term needs its own name."
        terms = (kind(self.start.motion, raster, self.start.density.width) for kind in TERMS)
        return [
            term
            for term in terms
            if term.applies() and not self._plain and not (held and isinstance(term, Bend))
        ]

    def _given(self) -> dict[int, float]:
        settings = self.settings
        given = {WALK: settings.line_walk, DRIFT: settings.line_drift, JITTER: settings.line_jitter}
        # One frame shows its motion only from line to line. Where that is smoothed away, or was
        # never there, the lines would follow nothing but the misfit of the columns' shapes.
        is_hidden = self.start.noise.is_smoothed and not (self._shows_drift or self._plain)
        held = {WALK: 0.0, JITTER: 0.0} if is_hidden else {}
        return held | {kind: value for kind, value in given.items() if value is not None}

    def _strengths(self, readings: Readings) -> np.ndarray:
        motion = self.start.motion
        table = prior.strength_table(self.start.strengths, motion.fast_axis)
        if self._paper:
            table, dwell = prior.free_table(), 1 / (max(motion.shape) - 1)
            table[WALK], table[JITTER], table[RATE] = math.sqrt(_DIFFUSION * dwell), 0, 0
            table[DRIFT] = table[SHIFT] = math.sqrt(_DIFFUSION * _LINE_PAUSE * dwell)
            table[SHIFT] *= math.sqrt(max(motion.shape))
            table[RIDGE] = (_RIDGE[:: 1 if motion.fast_axis else -1] * dwell) ** -0.5
        elif not self._shows_drift:
            table[DRIFT] = table[RATE] = 0
        if self.settings.row_sums:
            table[SHIFT, motion.fast_axis], table[RATE, motion.fast_axis] = _UNSEEN_SHIFT, 0
        for kind, value in self._given().items():
            table[kind] = value
        if self._whole_lines(readings):
            table[WALK] = 0
        return np.maximum(table, prior.LEAST)
