"""A stage's `Problem`, which never changes, and the `State` that is passed from step to step."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from steadystem.model.motion import Motion
from steadystem.model.noise import Noise
from steadystem.numerics.parallel import Workers
from steadystem.refine.layout.samples import Samples
from steadystem.refine.objective.flyback import FLYBACK, bend_basis
from steadystem.refine.objective.kernels import Scene, template
from steadystem.refine.objective.prior import WALK, Prior
from steadystem.sample.drawing import Drawing
from steadystem.sample.parameters import Parameters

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
    vector : the unknowns that all frames share, see `Parameters`
    nodes : (K, n, 2) each frame's motion, see `Knots`
    covariance : (K, n, 3) the motion's posterior covariance (yy, yx, xx) given the sample, as a
        mean over the segment that begins at each node
    strengths : (kinds, 2) the standard deviations of the motion's prior
    term_weights : (K, terms, 2) what each of that prior's terms counts for: less at a torn line
    spreads : the standard deviations of `Parameters.optional`
    levels : (K, 2) each frame's gain and offset
    inflation : by how much the residuals exceed independent noise, at a column's frequencies
    mean_square : the residuals', in units of the noise; infinite while nothing counts as outlying
    """

    vector: np.ndarray
    nodes: np.ndarray
    covariance: np.ndarray
    strengths: np.ndarray
    term_weights: np.ndarray
    spreads: dict[str, float]
    levels: np.ndarray
    inflation: float = 1.0
    mean_square: float = np.inf


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, the unknowns and the priors of one stage.

    Attributes
    ----------
    drawing : draws the sample on the template's grid
    motion : the start, which gives the frames' windows and angles
    shifts : (K, 2) each frame's rigid shift, which is kept out of its nodes
    """

    samples: Samples
    drawing: Drawing
    prior: Prior
    noise: Noise
    motion: Motion
    shifts: np.ndarray
    variant: Variant
    workers: Workers

    @property
    def parameters(self) -> Parameters:
        return self.drawing.parameters

    @property
    def precision(self) -> type:
        """Of the work on each pixel. Single is twice as fast."""
        return self.drawing.precision

    @property
    def count(self) -> int:
        """How many frames are compared with the model."""
        return 1 if self.variant.first_only else len(self.samples.used)

    @cached_property
    def poses(self) -> np.ndarray:
        """(K, 2, 3) the affine maps from each window, displaced by its nodes, to the sample."""
        poses = self.motion.poses[self.samples.used]
        poses[..., 2] += np.einsum("kij,kj->ki", poses[..., :2], self.shifts)
        return poses

    @cached_property
    def pieces(self) -> list[slice]:
        tiles = len(self.samples.tiles.nodes)
        size = tiles if self.variant.row_sums else _PIECE
        return [slice(begin, begin + size) for begin in range(0, tiles, size)]

    def bend_basis(self, k: int) -> np.ndarray | None:
        """(n, lengths) what the flyback's amplitudes add to frame k's nodes, if they are fitted."""
        if FLYBACK not in self.parameters.parts:
            return None
        start = self.motion.origins[self.samples.used[k], self.motion.fast_axis]
        return self._bend_basis * bend_basis(self.motion, start)

    @cached_property
    def _bend_basis(self) -> np.ndarray:
        return bend_basis(self.motion, self.samples.knots.along_line)

    def bend(self, k: int, vector: np.ndarray) -> np.ndarray | float:
        """(n, 2) what the flyback adds to frame k's nodes."""
        if (basis := self.bend_basis(k)) is None:
            return 0.0
        return basis @ vector[self.parameters.parts[FLYBACK]].reshape(-1, 2)

    def template(self, vector: np.ndarray) -> np.ndarray:
        """The coefficients that the frames read for this sample."""
        return self.coefficients(self.drawing.image(vector))

    def coefficients(self, image: np.ndarray) -> np.ndarray:
        """The same for an image on the drawing's grid."""
        return template(image.astype(self.precision))

    def scene(self, state: State, k: int) -> Scene:
        tiles, spacing, grid = self.samples.tiles, self.samples.knots.spacing, self.drawing.grid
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
            float(state.levels[k, 0]),
            self.parameters.width,
        )

    def moved(self, state: State, vector: np.ndarray, nodes: np.ndarray) -> State:
        """The state after these changes, within the bounds."""
        vector = np.clip(state.vector + vector, self.parameters.lower, self.parameters.upper)
        return replace(state, vector=vector, nodes=state.nodes + nodes)
