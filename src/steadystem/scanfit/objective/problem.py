"""A stage's `Problem`, which never changes, and the `State` that is passed from step to step."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from steadystem.model.brightness import combined
from steadystem.model.motion import Motion
from steadystem.model.noise import Noise
from steadystem.numerics.parallel import Workers
from steadystem.scanfit.layout.readings import Readings
from steadystem.scanfit.model import Canvas, Sample
from steadystem.scanfit.objective.kernels import Scene, template
from steadystem.scanfit.objective.prior import WALK, Prior
from steadystem.scanfit.objective.shared import Shared
from steadystem.scanfit.terms.kinds import Light

_PIECE = 512  # tiles that are worked on together, so that their arrays stay in the cache


@dataclass(frozen=True)
class Variant:
    """Which form of the energy a stage minimises."""

    moving: bool = True  # whether the motion is among the unknowns
    integrated: bool = True  # whether it is averaged over
    robust: bool = True  # whether the weights and the frames' brightness follow the residuals
    first_only: bool = False  # whether the other frames are ignored; only with fixed motion
    row_sums: bool = False
    dwell_motion: bool = False


@dataclass(frozen=True, eq=False)
class State:
    """Where a fit stands. No array of a state is ever changed.

    A step changes the first two attributes. The others are learnt between steps.

    Attributes
    ----------
    vector : the unknowns that all frames share, see `Shared`
    nodes : (K, n, 2) each frame's motion, see `Knots`
    covariance : (K, n, 3) the motion's posterior covariance (yy, yx, xx) given the sample, as a
        mean over the segment that begins at each node
    strengths : (kinds, 2) the standard deviations of the motion's prior
    term_weights : (K, terms, 2) what each of that prior's terms counts for: less at a torn line
    spreads : the standard deviations of `Unknowns.optional`
    sample : draws the sample's part of the vector
    lights : the value of each `Light`, by its name
    inflation : by how much the residuals exceed independent noise, at a column's frequencies
    mean_square : the residuals', in units of the noise; infinite while nothing counts as outlying
    """

    vector: np.ndarray
    nodes: np.ndarray
    covariance: np.ndarray
    strengths: np.ndarray
    term_weights: np.ndarray
    spreads: dict[str, float]
    sample: Sample
    lights: dict[str, np.ndarray]
    inflation: float = 1.0
    mean_square: float = np.inf


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, the unknowns and the priors of one stage.

    Attributes
    ----------
    canvas : the template's grid, and the precision of the work on each pixel
    motion : the start, which gives the frames' windows and angles
    shifts : (K, 2) each frame's rigid shift, which is kept out of its nodes
    """

    readings: Readings
    shared: Shared
    lights: list[Light]
    canvas: Canvas
    prior: Prior
    noise: Noise
    motion: Motion
    shifts: np.ndarray
    variant: Variant
    _shapes: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict)  # by window

    @property
    def workers(self) -> Workers:
        return self.canvas.workers

    @property
    def precision(self) -> type:
        """Of the work on each pixel. Single is twice as fast."""
        return self.canvas.precision

    @property
    def count(self) -> int:
        """How many frames are compared with the model."""
        return 1 if self.variant.first_only else len(self.readings.used)

    @cached_property
    def poses(self) -> np.ndarray:
        """(K, 2, 3) the affine maps from each window, displaced by its nodes, to the sample."""
        poses = self.motion.poses[self.readings.used]
        poses[..., 2] += np.einsum("kij,kj->ki", poses[..., :2], self.shifts)
        return poses

    @cached_property
    def pieces(self) -> list[slice]:
        tiles = len(self.readings.tiles.nodes)
        size = tiles if self.variant.row_sums else _PIECE
        return [slice(begin, begin + size) for begin in range(0, tiles, size)]

    def bend_shapes(self, k: int) -> np.ndarray | None:
        """(n, shapes) what the bends' amplitudes add to frame k's nodes, if there are any."""
        if not self.shared.bends:
            return None
        knots, fast = self.readings.knots, self.motion.fast_axis
        origin = tuple(self.motion.origins[self.readings.used[k]].tolist())
        if origin not in self._shapes:
            own = self.shared.shapes(knots.line + origin[1 - fast], knots.along + origin[fast])
            shapes = np.zeros((knots.count, own.shape[1]))
            shapes[knots.knot_nodes], self._shapes[origin] = own, shapes
        return self._shapes[origin]

    def bend(self, k: int, vector: np.ndarray) -> np.ndarray | float:
        """(n, 2) what the bends add to frame k's nodes."""
        shapes = self.bend_shapes(k)
        return 0.0 if shapes is None else shapes @ self.shared.amplitudes(vector)

    def light(self, state: State, k: int) -> np.ndarray:
        """(2, T, 8) the gain and the offset of each of frame k's lanes."""
        lines = self.readings.tiles.lines
        levels = combined([light[k] for light in state.lights.values()])
        return levels.T.astype(self.precision).take(lines, axis=1, mode="clip")

    def template(self, state: State) -> np.ndarray:
        """The coefficients that the frames read for the state's sample."""
        return self.coefficients(state.sample.image(state.vector[self.shared.own], self.canvas))

    def coefficients(self, image: np.ndarray) -> np.ndarray:
        """The same for an image on the canvas."""
        return template(image.astype(self.precision))

    def scene(self, state: State, k: int) -> Scene:
        tiles, spacing, grid = self.readings.tiles, self.readings.knots.spacing, self.canvas.grid
        # Between two knots the walk strays from the straight line, which blurs the columns. As a
        # part of Σ it would be charged for, and the fit would stretch the sample to pay less.
        y, x = self.variant.integrated * state.strengths[WALK] ** 2 * (spacing - 1 / spacing) / 6
        return Scene(
            tiles.geometry,
            tiles.nodes,
            tiles.blur + np.array([y, 0, x]),
            (state.nodes[k] + self.bend(k, state.vector)).astype(self.precision),
            state.covariance[k],
            (self.poses[k] - np.outer(grid.origin, [0, 0, 1])) / grid.spacing,
            self.light(state, k)[0],
            self.shared.width,
        )

    def moved(self, state: State, vector: np.ndarray, nodes: np.ndarray) -> State:
        """The state after these changes, within the bounds."""
        vector = self.shared.clipped(state.vector + vector)
        return replace(state, vector=vector, nodes=state.nodes + nodes)
