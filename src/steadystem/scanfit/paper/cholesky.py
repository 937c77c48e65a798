"""The paper's step: the exact Hessian, factored whole, in the exact trust-region subproblem.

The subproblem is solved as in Conn, Gould and Toint, Trust-Region Methods, algorithm 7.3.4.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from steadystem.scanfit.paper.factors import Factoriser
from steadystem.scanfit.paper.hessian import derivatives
from steadystem.scanfit.posterior.information import Information
from steadystem.scanfit.solve.step import Step, StepWithin
from steadystem.scanfit.solve.system import System

_EASY, _HARD, _ADVANCE = 0.1, 0.2, 0.01  # their κ_easy, κ_hard and θ


class CholeskySolver:
    """Keeps the factorisation's analysis and the multiplier from one step to the next."""

    def __init__(self) -> None:
        self._factorise, self._multiplier = Factoriser(), 0.0

    def __call__(self, system: System, information: Information | None) -> StepWithin:
        assert information is not None
        problem, state, size = system.problem, system.state, system.problem.shared.size
        gradient, hessian = derivatives(system)
        units, free = np.ones(len(gradient)), np.full(len(gradient), problem.variant.moving)
        units[:size] = problem.shared.units()
        free[:size] = problem.shared.free(state.vector, gradient[:size])
        hessian.setdiag(hessian.diagonal() + np.pad(information.damping, (0, len(free) - size)))
        columns = np.repeat(np.arange(len(free)), np.diff(hessian.indptr))
        hessian.data *= units[hessian.indices] * units[columns]
        hessian, gradient = hessian[free][:, free], (gradient * units)[free]

        def within(radius: float) -> Step:
            scaled, self._multiplier = subproblem(
                hessian, gradient, radius, self._factorise, self._multiplier, problem.workers.check
            )
            step = np.zeros(len(free))
            step[free] = scaled * units[free]
            gain = float(-scaled @ (gradient + hessian @ scaled / 2))
            nodes, length = step[size:].reshape(state.nodes.shape), float(np.linalg.norm(scaled))
            return Step(step[:size], nodes, length, gain, self._multiplier == 0)

        return within


def subproblem(
    hessian: Any,
    gradient: np.ndarray,
    radius: float,
    factorise: Factoriser,
    guess: float = 0.0,
    check: Any = lambda: None,
) -> tuple[np.ndarray, float]:
    """Nearly the least g·s + ½ s·Hs with |s| ≤ radius, and its Lagrange multiplier λ."""
    shifted, diagonal = sparse.csc_array(hessian, copy=True), hessian.diagonal()
    discs = abs(hessian).sum(axis=0) - abs(diagonal)
    pull = float(np.linalg.norm(gradient)) / radius
    lower = max(0.0, -diagonal.min(), pull - (diagonal + discs).max())
    upper = pull + max(0.0, (discs - diagonal).max()) * 1.01 + 1e-12
    multiplier = 0.0 if lower == 0 else min(max(guess, 1.1 * lower), upper)
    best = (-gradient / (upper + max((diagonal + discs).max(), 0)), upper)
    direction = np.random.default_rng(0).normal(size=len(gradient))
    for _ in range(50):
        check()
        shifted.setdiag(diagonal + multiplier)
        solve, proposal = factorise(shifted), guess if multiplier == 0 else -1.0
        if solve is None:
            lower = multiplier
        else:
            step = -solve(gradient)
            length = float(np.linalg.norm(step))
            if abs(length - radius) <= _EASY * radius or (multiplier == 0 and length < radius):
                return step, multiplier
            if length > 0:
                proposal = multiplier + (length / radius - 1) * length**2 / (step @ solve(step))
            if length > radius:
                lower = multiplier
            else:
                # Perhaps the hard case: reach the boundary along the lowest curvature.
                upper, best = multiplier, (step, multiplier)
                for _ in range(6):
                    direction = solve(direction)
                    direction /= np.linalg.norm(direction)
                curvature = float(direction @ (shifted @ direction))
                lower = max(lower, multiplier - curvature)
                along = float(step @ direction)
                reach = math.copysign(math.sqrt(along**2 + radius**2 - length**2), along) - along
                if reach**2 * curvature <= _HARD * (multiplier * radius**2 - step @ gradient):
                    return step + reach * direction, multiplier
        between = max(math.sqrt(lower * upper), lower + _ADVANCE * (upper - lower))
        multiplier = proposal if lower < proposal < upper else between
    return best
