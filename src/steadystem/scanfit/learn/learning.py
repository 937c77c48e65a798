"""All that is learnt between steps, and the posterior that this and the solver need."""

import math
from dataclasses import replace

import numpy as np

from steadystem.scanfit.learn import relevance
from steadystem.scanfit.learn.strengths import Strengths, covariances, term_weights
from steadystem.scanfit.objective import energy
from steadystem.scanfit.objective.problem import Problem, State
from steadystem.scanfit.posterior.information import Information
from steadystem.scanfit.posterior.mean_frames import information_at
from steadystem.scanfit.solve.system import System

_REVISION_STEP = 2  # of a stage, after which the optional groups have shown their size
_REVISED = 0.5  # the change that their revision counts for
# The noise that the fitted motion absorbs at a column's frequencies, over the variance it leaves.
_ABSORBED = 2.5
_LEAST_INFLATION = 0.7  # resampling by the microscope's software can make noise look too small
_LIKE_A_COLUMN = 1.8  # widths; set on frames that were blurred by 0.7 to 1.5 px, or enlarged
_MOST_ALIKE = 1.2  # as under that blur of 1.5 px; what reaches further is misfit and not noise
_STALE = 0.6  # relative change of a strength, weight or height


class Learning:
    """The `trust_region.Learner` of one stage. ``groups`` names the spreads that are learnt.

    Those that an earlier stage has learnt are only ``narrowing``, as the motion explains more.
    """

    def __init__(self, strengths: Strengths, groups: set[str], narrowing: set[str]) -> None:
        self._strengths, self._groups, self._steps = strengths, groups, 0
        self._narrowing = narrowing
        self._information: Information | None = None
        self._built_for: tuple[dict[str, float], np.ndarray] = {}, np.zeros(0)

    def information(self, system: System) -> Information | None:
        """The posterior, built anew only when the state has changed too much for the last one."""
        if not system.problem.shared.size:
            return None
        if self._information is None or self._is_stale(system):
            self._information = None  # never hold two
            self._information = information_at(system, system.state.strengths)
            self._built_for = system.state.spreads, _telling(system)
            if system.problem.variant.moving and system.problem.variant.integrated:
                self._strengths.measure_mimicry(system, self._information)
        return self._information

    def _is_stale(self, system: System) -> bool:
        spreads, then = self._built_for
        return spreads != system.state.spreads or np.abs(_telling(system) - then).max() > _STALE

    def learn(self, system: System, state: State) -> tuple[State, float]:
        """The state after a step with its priors and weights renewed, and by what share."""
        variant, changes = system.problem.variant, [0.0]
        state = replace(state, sample=state.sample.renewed(system))
        if variant.robust:
            lights = {light.name: light.renewed(system) for light in system.problem.lights}
            state = replace(_weighed(system, state), lights=lights)
            changes.append(abs(math.log(state.inflation / system.state.inflation)))
        if variant.moving and variant.integrated:
            state, change = self._strengths.learn(system, state)
            changes.append(change)
        self._steps += 1
        if self._groups and self._steps < _REVISION_STEP:
            changes.append(math.inf)
        elif self._groups and self._steps == _REVISION_STEP:
            assert self._information is not None
            spreads = relevance.revised(system, self._information, state)
            spreads |= {
                n: min(spreads[n], state.spreads[n]) for n in self._narrowing & self._groups
            }
            changes.append(_REVISED * (spreads != state.spreads))
            state = replace(state, spreads=spreads)
        return state, max(changes)


def _telling(system: System) -> np.ndarray:
    """The logarithms of what the posterior depends on most."""
    state = system.state
    contrasts = state.sample.contrasts(state.vector[system.problem.shared.own])
    return np.log(np.concatenate([contrasts, state.strengths.ravel() + 0.02, [state.inflation]]))


def prepared(problem: Problem, state: State) -> State:
    """A stage's first state, with its tears, its residuals' size and its covariance."""
    variant, prior = problem.variant, problem.prior
    if variant.robust:
        precisions = prior.precisions(state.strengths)
        certain = np.zeros_like(precisions)
        weights = [term_weights(prior, precisions, nodes, certain) for nodes in state.nodes]
        state = replace(state, term_weights=np.array(weights))
    if variant.moving and variant.integrated and not state.covariance.any():
        for light in problem.lights:
            state = replace(state, lights=state.lights | {light.name: light.first(problem, state)})
        system = System(problem, state)
        # The lines go first: until they have moved, nothing balances what their variance costs,
        # and the sample would stretch to pay less.
        nodes = state.nodes + np.array([frame.step for frame in system.frames])
        return replace(_weighed(system, state), nodes=nodes, covariance=covariances(system))
    if variant.robust:
        first = energy.data_term(problem, state, 0, problem.template(state))
        count, squares = first.sums[:2]
        return replace(state, mean_square=max(squares / max(count, 1), 1.0))
    return state


def _weighed(system: System, state: State) -> State:
    """The data's weight falls by as much as the residuals exceed independent noise."""
    count, squares, windows, filtered, variance = np.sum([f.sums[:5] for f in system.frames], 0)
    state = replace(state, mean_square=max(squares / count, 1.0))
    if not windows:
        return state
    across = _across_lines(system.problem)  # the sums run along single lines
    inflation = across * filtered / windows + _ABSORBED * variance / count
    return replace(state, inflation=max(inflation, across * _LEAST_INFLATION))


def _across_lines(problem: Problem) -> float:
    """The factor by which lines that share their noise raise its sum over a column.

    The more such noise looks like a column, the more of it the fit takes out of the residuals.
    """
    lines = problem.noise.across
    likeness = (lines**2 - 1) / (_LIKE_A_COLUMN * problem.shared.width) ** 2
    return lines * math.exp(min(likeness, _MOST_ALIKE))
