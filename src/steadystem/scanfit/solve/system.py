"""The energy's gradient and Fisher information at a state, with the motion eliminated.

    [ A   B ] [ shared ]     [ g ]
    [ Bᵀ  D ] [ motion ] = - [ h ]

D has one banded block per frame, factored here. What is left for the shared unknowns is the Schur
complement S = A - B D⁻¹ Bᵀ. Neither A nor B is ever formed: to multiply with S, a change is drawn
on the template, each frame reads it and lets its motion answer, and deposits what is left.
"""

from dataclasses import dataclass, replace

import numpy as np

from steadystem.scanfit.layout import banded
from steadystem.scanfit.objective import energy
from steadystem.scanfit.objective.kernels import NO_SLOPES, Scene, deposit, read, template
from steadystem.scanfit.objective.problem import Problem, State
from steadystem.scanfit.solve.elimination import add_from_nodes, add_normal, apply_weights, to_nodes


@dataclass(frozen=True, eq=False)
class FrameSystem:
    """One frame's part of a `System`. See `energy.DataTerm` too."""

    scene: Scene
    weights: np.ndarray
    slopes: np.ndarray
    sums: np.ndarray
    factor: np.ndarray  # of D
    gradient: np.ndarray  # h
    step: np.ndarray  # -D⁻¹ h
    reduced: np.ndarray  # its share of g - B D⁻¹ h, by the template's coefficients
    by_bend: np.ndarray  # and by the bends


class System:
    """The linearisation of a problem at a state.

    Attributes
    ----------
    sample : the sample's image and Jacobian
    value : the energy
    reduced : g - B D⁻¹ h
    """

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.state = problem, state
        self.sample = state.sample.drawn(state.vector[problem.shared.own], problem.canvas)
        self.coefficients = problem.coefficients(self.sample.image)
        self.penalty = problem.shared.penalty(state.spreads)
        self.precisions = problem.prior.precisions(state.strengths)
        frames: dict[int, FrameSystem] = {}

        def job(k: int) -> tuple[float, np.ndarray, np.ndarray]:
            value, frames[k], by_template, by_bend = self._linearise(k)
            return value, by_template, by_bend

        value, *gradients = problem.workers.total(job, problem.count)
        self.frames = [frames[k] for k in range(problem.count)]
        self.value = value + self.penalty.value(state.vector)
        self.reduced = self.by_vector(*gradients) + self.penalty.gradient(state.vector)

    def _linearise(self, k: int) -> tuple[float, FrameSystem, np.ndarray, np.ndarray]:
        problem, state, prior = self.problem, self.state, self.problem.prior
        scene, data = (
            problem.scene(state, k),
            energy.data_term(problem, state, k, self.coefficients),
        )
        matrix, gradient = prior.normal(self.precisions, state.term_weights[k], state.nodes[k])
        value = data.value + float(np.vdot(gradient, state.nodes[k])) / 2
        if problem.variant.moving:
            gradient += to_nodes(scene, data.slopes, data.pulls)
            add_normal(scene, data.slopes, data.weights, matrix)
            banded.factor(matrix, prior.later)
        matrix = matrix.astype(precision := problem.precision)  # harmless once factored
        step = self.solve_motion(matrix, gradient)
        add_from_nodes(scene, data.slopes, data.weights, step, data.pulls)
        reduced, by_bend = self._transposed(k, scene, data.slopes, data.pulls)
        frame = FrameSystem(
            scene,
            data.weights,
            data.slopes,
            data.sums,
            matrix,
            gradient.astype(precision),
            step,
            reduced.astype(np.float32),
            by_bend.copy(),
        )
        return value, frame, reduced, by_bend

    def solve_motion(self, factor: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """-D⁻¹ gradient; zero if the motion is fixed."""
        if not self.problem.variant.moving:
            return np.zeros(gradient.shape, factor.dtype)
        step = np.negative(gradient, dtype=float)
        banded.solve(factor, self.problem.prior.later, step)
        return step.astype(factor.dtype)

    def _transposed(
        self, k: int, scene: Scene, slopes: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A gradient by a frame's rows, as one by the coefficients and one by the bends."""
        by_template, shapes = np.zeros_like(self.coefficients), self.problem.bend_shapes(k)
        deposit(scene, rows, by_template)
        by_bend = np.zeros(0) if shapes is None else shapes.T @ to_nodes(scene, slopes, rows)
        return by_template, by_bend

    def by_vector(self, by_template: np.ndarray, by_bend: np.ndarray) -> np.ndarray:
        """A gradient by the shared unknowns, from one by the coefficients and by the bends."""
        return np.append(self.sample.transposed(template(by_template)), by_bend)

    def drawn(self, change: np.ndarray) -> np.ndarray:
        """How a change of the shared unknowns changes the template's coefficients."""
        return self.problem.coefficients(self.sample.times(change[self.problem.shared.own]))

    def answer(
        self, k: int, change: np.ndarray, drawn: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How frame k's motion answers a change, -D⁻¹ Bᵀ change, and the weighted rows before."""
        frame = self.frames[k]
        if frame.slopes is NO_SLOPES:  # the kernels do not check their bounds
            raise RuntimeError("The slopes have been dropped.")
        rows = read(frame.scene, drawn, NO_SLOPES)
        apply_weights(frame.weights, rows)
        if isinstance(bend := self.problem.bend(k, change), np.ndarray):
            add_from_nodes(frame.scene, frame.slopes, frame.weights, bend.astype(rows.dtype), rows)
        return self.solve_motion(frame.factor, to_nodes(frame.scene, frame.slopes, rows)), rows

    def multiply(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S change, and the (K, n, 2) motion that answers the change."""
        drawn, motion = self.drawn(change), np.zeros(self.state.nodes.shape, np.float32)

        def job(k: int) -> tuple[np.ndarray, np.ndarray]:
            frame, (answer, rows) = self.frames[k], self.answer(k, change, drawn)
            add_from_nodes(frame.scene, frame.slopes, frame.weights, answer, rows)
            motion[k] = answer
            return self._transposed(k, frame.scene, frame.slopes, rows)

        product = self.by_vector(*self.problem.workers.total(job, len(self.frames)))
        return product + self.penalty.times(change), motion

    def drop_slopes(self) -> None:
        """Free the largest arrays. Nothing can be multiplied after this."""
        self.frames = [replace(frame, slopes=NO_SLOPES) for frame in self.frames]

    def value_at(self, state: State) -> float:
        """The energy at another state, with this one's weights."""
        weights = [frame.weights for frame in self.frames]
        return energy.value(self.problem, state, weights, self.penalty)
