"""Which optional parts of the model a sample needs, by automatic relevance determination.

Each group of `Unknowns.optional`, such as the tails or the warp, has a prior with
one standard deviation. That becomes what the data show of the group beyond their noise. A group
that shows nothing significant is held near zero, where it costs the others no precision
(MacKay, Neural Computation 4, 415, 1992).
"""

import math
from dataclasses import dataclass

import numpy as np

from steadystem.scanfit.objective.problem import State
from steadystem.scanfit.posterior.information import Information
from steadystem.scanfit.solve.system import System

_PROBES = 8  # random vectors for each group; a smaller group is measured exactly
_SIGNIFICANT = 3.0  # standard deviations of the mean square that noise alone gives
HELD = 0.1  # of the noise: the spread of a group that is not needed
_UNMEASURED = 0.05  # share of its terms that the data set, under which a group shows nothing
_WORTH_CHANGING = 2.0  # factor in that share


@dataclass(frozen=True)
class Sensitivity:
    """The data measure ``count`` of a group's terms, each with this standard deviation."""

    count: float
    noise: float


def _sensitivities(information: Information, spreads: dict[str, float]) -> dict[str, Sensitivity]:
    """Each group's, from the information that was built with these ``spreads``.

    With R the terms over their spread, F = 1 - R H⁻¹ Rᵀ says which share of each is set by the
    data. Its trace, and that of its square, come from probes (Hutchinson, Communications in
    Statistics 19, 433, 1990).
    """
    groups, random, probes = information.unknowns.optional, np.random.default_rng(0), {}
    for name, terms in groups.items():
        size = terms.shape[0]
        signs = random.choice([-1.0, 1.0], (size, _PROBES)) / math.sqrt(_PROBES)
        probes[name] = signs if size > _PROBES else np.eye(size, _PROBES)
    if not groups:
        return {}
    solved = information.solve(np.hstack([groups[name].T @ z for name, z in probes.items()]))
    found = {}
    for (name, z), part in zip(probes.items(), np.hsplit(solved, len(probes)), strict=True):
        shared = z - groups[name] @ part / spreads[name] ** 2
        trace, square = max(np.vdot(z, shared), 1e-9), max(np.vdot(shared, shared), 1e-18)
        share = min(square / trace, 1 - 1e-9)
        found[name] = Sensitivity(trace / share, spreads[name] * math.sqrt(1 / share - 1))
    return found


def revised(system: System, information: Information, state: State) -> dict[str, float]:
    """The state's spreads, renewed."""
    shared, known = system.problem.shared, _sensitivities(information, state.spreads)
    spreads = state.spreads | {
        name: _revised(state.spreads[name], shared.optional[name] @ state.vector, known[name])
        for name in state.sample.learnt_spreads()
    }
    for bend in shared.bends:
        if _chi_square(information, state, bend.name) < bend.least_chi_square:
            spreads[bend.name] = HELD * known[bend.name].noise
    return spreads | state.sample.own_spreads(system.problem, state, known)


def _chi_square(information: Information, state: State, name: str) -> float:
    """A small group's terms against their covariance."""
    terms = information.unknowns.optional[name]
    values = terms @ state.vector
    return float(values @ np.linalg.solve(terms @ information.solve(terms.T.toarray()), values))


def is_significant(mean_square: float, noise: float, count: float) -> bool:
    return mean_square > noise * (1 + _SIGNIFICANT * math.sqrt(2 / count))


def _revised(spread: float, terms: np.ndarray, sensitivity: Sensitivity) -> float:
    """A group's new spread, given its fitted terms. It stays if it is held, or hardly changes."""
    count, noise = max(sensitivity.count, 1.0), sensitivity.noise**2
    share = spread**2 / (spread**2 + noise)
    measured = float(terms @ terms) / (count * share**2)  # as if there had been no prior
    new = measured - noise if is_significant(measured, noise, count) else HELD**2 * noise
    change = new / (new + noise) / share
    if share < _UNMEASURED or 1 / _WORTH_CHANGING < change < _WORTH_CHANGING:
        return spread
    return math.sqrt(new)
