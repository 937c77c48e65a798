"""The one energy that every stage, model and solver shares.

    E = Σ weight × d(g, ū) + ½ Σ stiffness × |Lᵀ∇ū|² + the motion's prior + the sample's penalty

The sums run over all samples of all frames; ū and L are explained in `kernels`. With L = 0 this
is the paper's E. Otherwise it is that energy averaged over the motion's posterior, whose
covariance, like the weights and the prior's strengths, is held fixed here and renewed between
steps by `adaptation`.

The unknowns are one vector: the `Parameters`, then each frame's nodes.
"""

from dataclasses import dataclass

import numpy as np

from steadystem.model.motion import Motion
from steadystem.model.noise import Noise
from steadystem.numerics.parallel import Workers
from steadystem.refine import likelihood
from steadystem.refine.kernels import Scene, predict
from steadystem.refine.parameters import Parameters
from steadystem.refine.prior import WALK, Prior, prior_value
from steadystem.refine.scans import Scans
from steadystem.refine.tiles import list_blocks, shared_pairs

_REACH = 4.0  # widths from a tile at which a column adds under 0.04 % of its height
_PIECE = 1024  # tiles that are worked on together, so that their arrays stay in the cache


@dataclass(frozen=True)
class Variant:
    """Which form of the energy a stage minimises."""

    moving: bool = True  # whether the motion is among the unknowns
    integrated: bool = True  # whether it is averaged over
    robust: bool = True  # whether outlying samples and torn lines count for less
    first_only: bool = False  # whether the other frames are ignored; only with fixed motion
    row_sums: bool = False
    dwell_motion: bool = False


@dataclass
class DataTerm:
    """One frame's data term at a point: see `likelihood.weigh`."""

    scene: Scene
    value: float
    slopes: np.ndarray
    curvatures: np.ndarray
    statistics: np.ndarray  # from `likelihood.reweigh`, if the weights were renewed


class Energy:
    """The energy, and the point ``x`` that the fit has reached."""

    def __init__(
        self, scans: Scans, parameters: Parameters, motion: Motion, prior: Prior,
        strengths: np.ndarray, noise: Noise, variant: Variant, workers: Workers,
    ) -> None:  # fmt: skip
        self.scans, self.parameters, self.prior, self.variant = scans, parameters, prior, variant
        self.noise, self.workers = noise, workers
        self.count = 1 if variant.first_only else len(scans.used)
        self.angles, self.slow_axis = motion.angles[scans.used], motion.slow_axis
        self.one_direction = self.slow_axis is not None
        self.shifts, nodes, covariance = scans.unpack(motion)
        self.poses = motion.poses[scans.used]
        self.poses[..., 2] += np.einsum("kij,kj->ki", self.poses[..., :2], self.shifts)
        self.x = np.concatenate([parameters.start, nodes.ravel()])
        self.has_covariance = variant.integrated and covariance is not None
        if covariance is None or not variant.integrated:
            covariance = np.zeros((*nodes.shape[:2], 3), np.float32)
        self.covariance = covariance
        self.set_strengths(strengths)
        # Each frame's prior terms count for this much: less where a line is torn.
        self.tears = np.ones((len(nodes), *self.precisions.shape), np.float32)
        tiles, samples, lanes = scans.values[0].shape
        self.weights = np.zeros((self.count, tiles, 2, samples, lanes), np.float32)
        step = tiles if variant.row_sums else _PIECE
        self.pieces = [slice(begin, begin + step) for begin in range(0, tiles, step)]
        # Each frame's share of the sample's gradient at the last step, its own motion eliminated.
        self.frame_gradients = np.zeros((self.count, parameters.size), np.float32)
        self.inflation = noise.correlation if variant.robust else 1.0
        self.weights[:, :, 0] = scans.tiles.binning / self.inflation
        self._oval = int(not parameters.round)
        self.usual_error = 0.0  # of a column's position, in px, once `adaptation` knows it
        self.usual = np.inf  # see `likelihood.reweigh`
        self.relist()

    def set_strengths(self, strengths: np.ndarray) -> None:
        self.strengths, self.precisions = strengths, self.prior.precisions(strengths)
        # Between two knots the walk strays from the straight line by this much, unmeasured.
        spacing = self.scans.knots.spacing
        y, x = self.variant.integrated * strengths[WALK] ** 2 * (spacing - 1 / spacing) / 6
        self.blur = np.array([self.scans.tiles.blur, [y, 0, x]])

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the sample's vector and the (K, n, 2) nodes."""
        size = self.parameters.size
        return x[:size], x[size:].reshape(len(self.poses), -1, 2)

    def length(self, step: np.ndarray) -> float:
        """The norm of the trust region, in pixels."""
        vector, nodes = self.split(step)
        square = np.sum((vector / self.parameters.units()) ** 2) + np.einsum(
            "kij,kij->", nodes, nodes
        )
        return float(np.sqrt(square))

    def clip(self, x: np.ndarray) -> np.ndarray:
        """Put ``x`` within the bounds, in place."""
        vector = self.split(x)[0]
        np.clip(vector, self.parameters.lower, self.parameters.upper, out=vector)
        return x

    def free(self, gradient: np.ndarray) -> np.ndarray:
        """Which of the sample's parameters are not pressed against a bound."""
        vector, lower, upper = self.split(self.x)[0], self.parameters.lower, self.parameters.upper
        return ~(((vector <= lower) & (gradient > 0)) | ((vector >= upper) & (gradient < 0)))

    def relist(self) -> None:
        """List the columns near each tile, and the pairs of blocks that share one."""
        vector, nodes = self.split(self.x)
        table, tiles = self.parameters.table(vector), self.scans.tiles
        columns, (a, b) = table[: self.parameters.count], table[-1, :2]
        squares = np.exp(2 * columns[:, 3]) * (np.sqrt(1 + a * a + b * b) + np.hypot(a, b))
        reach = _REACH * np.sqrt(squares + self.blur.max() + self.covariance[0, :, 0].mean())
        positions = columns[:, :2].copy()

        def job(k: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
            lists = list_blocks(
                tiles.boxes, tiles.nodes, nodes[k], self.poses[k], positions, reach,
                self.parameters.grid, self._oval,
            )  # fmt: skip
            return lists, shared_pairs(*lists[:2], len(table))

        self.lists, pairs = zip(*self.workers.map(job, self.count), strict=True)
        blocks = np.arange(len(table) + 1) * len(table)
        codes = np.unique(np.concatenate([blocks[:-1] + np.arange(len(table)), *pairs]))
        self.pattern = np.searchsorted(codes, blocks), codes % len(table)
        self.listed = self.x.astype(np.float32)

    def lists_outdated(self) -> bool:
        """Whether columns may have come within reach of tiles that do not list them."""
        parameters = self.parameters
        vector, nodes = self.split(self.x)
        listed, listed_nodes = self.split(self.listed)
        vector, nodes = np.abs(vector - listed), np.abs(nodes[:, ::5] - listed_nodes[:, ::5])
        moved = vector[parameters.atoms].reshape(-1, 3)[:, :2].max() / parameters.width
        grown = vector[parameters.widths].max() + vector[parameters.shape].max() / 2
        strayed = np.mean(nodes > 0.7 * parameters.width)
        return bool(moved > 0.7 or grown > 0.08 or strayed > 0.003)

    def scene(self, k: int, x: np.ndarray, table: np.ndarray) -> Scene:
        starts, blocks, in_cell = self.lists[k]
        tiles, density = self.scans.tiles, self.parameters.density
        return Scene(
            tiles.geometry, tiles.nodes, self.blur, self.split(x)[1][k], self.covariance[k],
            self.poses[k], starts, blocks, in_cell, table, 1 / density.spacing,
            float(density.sign), self._oval,
        )  # fmt: skip

    def data_term(
        self, k: int, scene: Scene, tiles: slice = slice(None), renew: bool = False,
        exact: bool = False,
    ) -> DataTerm:  # fmt: skip
        """Frame k's data term on the scene's ``tiles``.

        With ``renew`` their weights are first set for this point.
        """
        model, values = predict(scene), self.scans.values[k][tiles]
        binning, weights = self.scans.tiles.binning, self.weights[k, tiles]
        if self.variant.row_sums:
            terms = self._line_misfit(values, model[0], exact)
        else:
            terms = likelihood.misfit(self.noise, values, model[0], exact)
        statistics = np.zeros(5)
        if renew:
            statistics = likelihood.reweigh(
                terms, model, binning, binning / self.inflation, self.usual, weights
            )
            if self.variant.dwell_motion:
                weights /= (1 + terms[2] * self._dwell_variance(scene))[:, None]
        return DataTerm(scene, *likelihood.weigh(terms, model, weights), statistics)

    def _line_misfit(self, values: np.ndarray, model: np.ndarray, exact: bool) -> np.ndarray:
        """As `likelihood.misfit`, with each sample standing for the mean of its line."""
        valid = np.isfinite(values)
        lines = np.broadcast_to(self.scans.tiles.lines[:, None], valid.shape)
        counts = np.maximum(np.bincount(lines.ravel(), valid.ravel()), 1)
        measured, modelled = (
            np.bincount(lines.ravel(), np.where(valid, a, 0).ravel()) / counts
            for a in (values, model)
        )
        terms = likelihood.misfit(self.noise, measured.astype(np.float32), modelled, exact)
        return np.ascontiguousarray(terms[:, lines] * valid)

    def _dwell_variance(self, scene: Scene) -> np.ndarray:
        """The paper's s²: what the walk within one dwell time adds to a pixel's variance."""
        y, x = self.strengths[WALK] ** 2 / 12
        blur = np.array([self.blur[0], [y, 0, x]])
        model = predict(scene._replace(blur=blur, covariance=np.zeros_like(scene.covariance)))
        return model[1] ** 2 + model[2] ** 2

    def prior_value(self, k: int, nodes: np.ndarray) -> float:
        return prior_value(self.prior.arrays, self.precisions, self.tears[k], nodes)

    def penalty(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The sample's penalty and its gradient."""
        away = vector - self.parameters.centre
        gradient = self.parameters.penalty @ away
        return float(away @ gradient) / 2, gradient

    def value(self, x: np.ndarray) -> float:
        vector, nodes = self.split(x)
        table = self.parameters.table(vector)

        def job(k: int) -> tuple[float]:
            scene = self.scene(k, x, table)
            data = sum(self.data_term(k, scene.piece(t)[0], t).value for t in self.pieces)
            return (data + self.prior_value(k, nodes[k]),)

        return self.workers.total(job, self.count)[0] + self.penalty(vector)[0]
