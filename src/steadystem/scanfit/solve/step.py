"""A step of the fit, and how long it is."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from steadystem.scanfit.objective.problem import Problem


@dataclass(frozen=True, eq=False)
class Step:
    vector: np.ndarray  # the change of `State.vector`
    nodes: np.ndarray  # and of `State.nodes`
    length: float
    gain: float  # the fall of the energy that the quadratic model predicts
    whole: bool  # whether the trust radius left it alone


StepWithin = Callable[[float], Step]  # the best step within a trust radius


def length(problem: Problem, vector: np.ndarray, nodes: np.ndarray) -> float:
    """The norm of the trust region, in pixels."""
    return math.sqrt(np.sum((vector / problem.shared.units()) ** 2) + np.vdot(nodes, nodes))
