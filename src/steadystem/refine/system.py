"""The energy's gradient and Fisher information at a point, with the motion eliminated.

    [ A   B ] [ sample ]     [ g ]
    [ Bᵀ  D ] [ motion ] = - [ h ]

D has one banded block per frame, factored here. What is left for the sample is the Schur
complement S = A - B D⁻¹ Bᵀ, which is only ever multiplied with.
"""

from typing import Any

import numpy as np
from scipy import sparse

from steadystem.numerics.lanes import LANES
from steadystem.refine import banded
from steadystem.refine.elimination import echo, eliminate, follow
from steadystem.refine.energy import Energy
from steadystem.refine.kernels import Normal, normal_equations
from steadystem.refine.swings import Swings


class System:
    """The linearisation of ``energy`` at its point, for which the weights are renewed first.

    It overwrites the arrays of a ``spent`` system of the same energy.

    Attributes
    ----------
    frames : each one's `Eliminated` motion
    x, value : the point and the energy there
    gradient, reduced : g, and g - B D⁻¹ h
    diagonal : that of A, roughly so for parameters that several blocks share
    damping : see `Parameters.damping`; it is part of `multiply`
    statistics : the sums of `likelihood.reweigh` over all frames
    """

    def __init__(self, energy: Energy, renew: bool = True, spent: "System | None" = None) -> None:
        self.energy, self.x, parameters = energy, energy.x, energy.parameters
        vector, _ = energy.split(energy.x)
        self._table = parameters.table(vector)
        self.frames: list[Any] = [None] * energy.count if spent is None else spent.frames
        value, pulls, pushed, pairs, self.statistics = energy.workers.total(
            lambda k: self._linearise(k, renew), energy.count
        )
        penalty, gradient = energy.penalty(vector)
        self.value = value + penalty
        self.gradient = gradient + parameters.collect(pulls)
        self.reduced = self.gradient - parameters.collect(pushed)

        starts, blocks = energy.pattern
        own = np.einsum("bii->bi", pairs[starts[:-1]])
        self.diagonal = parameters.collect(own) + parameters.stiffness
        self.damping = parameters.damping(self.diagonal)
        pairs[starts[:-1]] /= 2
        self._upper = sparse.bsr_array((pairs, blocks, starts), (self._table.size,) * 2)
        self._lower = self._upper.T

    def _linearise(self, k: int, renew: bool) -> tuple[Any, ...]:
        energy = self.energy
        scene, parts = energy.scene(k, energy.x, self._table), 3 if energy.variant.integrated else 1
        coupling, matrix = self._room(k, len(scene.blocks))
        normal = Normal.blank(scene, len(energy.pattern[1]), coupling)
        value, statistics = energy.prior_value(k, scene.nodes), np.zeros(5)
        pulls, pushed = np.zeros_like(self._table), np.zeros_like(self._table)
        for tiles in energy.pieces:
            piece, slots = scene.piece(tiles)
            data, out = energy.data_term(k, piece, tiles, renew), normal.piece(tiles, slots)
            own = normal_equations(piece, data.slopes, data.curvatures, parts, *energy.pattern, out)
            pulls += banded.sum_pulls(own, piece.blocks, len(pulls))
            value, statistics = value + data.value, statistics + data.statistics
        if energy.variant.moving:
            self.frames[k], pushed = eliminate(
                scene, normal, matrix, energy.prior.arrays, energy.prior.later, energy.precisions,
                energy.tears[k],
            )  # fmt: skip
        energy.frame_gradients[k] = energy.parameters.collect(pulls - pushed)
        return value, pulls, pushed, normal.pairs, statistics

    def _room(self, k: int, slots: int) -> tuple[np.ndarray, np.ndarray]:
        """Arrays for a frame's B and D. Old ones are used again, as fresh memory is slow to map."""
        old, (count, later) = self.frames[k], self.energy.prior.later.shape
        if old is not None and len(old.coupling) == slots:
            return old.coupling, old.factor
        return np.empty((slots, 4, 4, LANES), np.float32), np.empty((count, later + 1, 2, 2))

    def multiply(self, change: np.ndarray) -> np.ndarray:
        """S change."""
        energy, parameters = self.energy, self.energy.parameters
        table = parameters.table(change)
        product = self._upper @ table.ravel() + self._lower @ table.ravel()
        if energy.variant.moving:
            (through_motion,) = energy.workers.total(
                lambda k: (echo(self.frames[k], table),), energy.count
            )
            product -= through_motion.ravel()
        return parameters.collect(product) + parameters.penalty @ change + self.damping * change

    def complete(self, change: np.ndarray, swings: Swings) -> tuple[np.ndarray, float, float]:
        """The step in which the sample changes so, and the energy's slope and curvature along it.

        The motion follows the sample, and takes its own step D⁻¹ h as far as ``swings`` lets it.
        """
        energy, table = self.energy, self.energy.parameters.table(change)
        step = np.zeros_like(energy.x)
        vector, nodes = energy.split(step)
        vector[:] = change

        def job(k: int) -> tuple[float, float]:
            frame = self.frames[k]
            return follow(frame, table, swings.calmed(k, frame.gradient, frame.step), nodes[k])

        fall, bend = energy.workers.total(job, energy.count) if energy.variant.moving else (0, 0)
        shared = -float(change @ self.reduced)  # equals change · S change, for a solution by CG
        return step, -shared - fall, shared + bend

    def sample_block(self) -> sparse.csr_array:
        """A, with the penalty and the damping."""
        parameters = self.energy.parameters
        pick = sparse.eye_array(parameters.size + 1, parameters.size, format="csr")
        pick = pick[parameters.source.ravel()]
        half = pick.T @ sparse.csr_array(self._upper) @ pick
        return half + half.T + parameters.penalty + sparse.diags_array(self.damping)
