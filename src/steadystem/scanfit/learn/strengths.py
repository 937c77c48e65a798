"""The motion's posterior covariance, the strengths of its prior, and its tears.

The strengths go towards the maximum of the marginal likelihood by MacKay's rule: a kind's variance
is the sum of its squared terms over the number of them that the data determine. Motion that the
sample could mimic does not count as determined (as in restricted likelihood). Where all scans run
one way, only the differences between the frames count, which no misfit of the sample can reach.
In a single frame, the differences between neighbouring lines stand in for them.
"""

from dataclasses import replace

import numpy as np

from steadystem.compiled import njit
from steadystem.scanfit.layout import banded
from steadystem.scanfit.objective.prior import (
    JITTER,
    KINDS,
    LEAST,
    TEARING,
    Prior,
    term_values,
    term_variances,
)
from steadystem.scanfit.objective.problem import Problem, State
from steadystem.scanfit.posterior.information import Information
from steadystem.scanfit.solve.system import System

_TEAR = 3.0  # standard deviations, beyond which a term's price grows only slowly
_DRAWS = 12  # of the sample's error, times frames, to find the motion that it mimics
_LEAST_DETERMINED = 0.05  # share of the terms that count as determined, whatever is mimicked
_FIRST_GUESS = 0.5  # terms that the first guess counts for in one frame; it soon fades with more
_NO_EVIDENCE = 0.1  # terms that keep a strength where it is if nothing is determined
_FASTEST, _LARGEST_CHANGE = 0.87, 3.0  # the exponent of the rule, and its factor in one step
_SLOWER, _FASTER = 0.7, 1.2  # change of that exponent after overshooting, and otherwise


class Strengths:
    """Learns the kinds marked in ``learnt``, starting from a ``guess``."""

    def __init__(self, learnt: np.ndarray, guess: np.ndarray) -> None:
        self._learnt, self._guess = learnt, guess
        self._pace, self._last_change = np.ones(guess.shape), np.zeros(guess.shape)
        self._mimicked = np.zeros(guess.shape)

    def measure_mimicry(self, system: System, information: Information) -> None:
        """Count the terms that errors of the sample could account for."""
        problem, prior = system.problem, system.problem.prior
        if _one_way(problem):
            return
        draws = information.few_draws[:, : -(-_DRAWS // problem.count)].T
        drawn = [system.drawn(draw) for draw in draws]

        def job(k: int) -> tuple[np.ndarray]:
            answers = (system.answer(k, *pair)[0] for pair in zip(draws, drawn, strict=True))
            terms = (term_values(prior.arrays, answer.astype(float)) for answer in answers)
            squares = sum(values**2 for values in terms) / len(draws)
            return (prior.by_kind(squares * system.precisions * system.state.term_weights[k]),)

        self._mimicked = problem.workers.total(job, problem.count)[0]
        self._mimicked[JITTER] *= problem.count > 1

    def learn(self, system: System, state: State) -> tuple[State, float]:
        """The state with these three renewed, and the largest relative change of a strength."""
        problem, prior, before = system.problem, system.problem.prior, system.state
        covariance, weights = np.empty_like(state.covariance), np.empty_like(state.term_weights)

        # The rule needs the motion's posterior mean, which a shortened step has not reached.
        def terms(k: int) -> np.ndarray:
            return term_values(prior.arrays, before.nodes[k] + system.frames[k].step)

        def weighted(k: int) -> tuple[np.ndarray]:
            return (terms(k) * before.term_weights[k],)

        shared, one_way = 0.0, _one_way(problem)
        if one_way:
            shared = problem.workers.total(weighted, problem.count)[0] / before.term_weights.sum(0)

        def job(k: int) -> tuple[np.ndarray, np.ndarray]:
            variances = _variances(system.frames[k].factor, prior, covariance[k])
            values = terms(k) - shared
            if problem.count == 1:
                jitter = values[prior.spans[JITTER]]
                jitter[:] = (jitter - np.roll(jitter, 1, 0)) / np.sqrt(2)
            precisions = system.precisions * before.term_weights[k]
            weights[k] = term_weights(prior, system.precisions, state.nodes[k], variances)
            return prior.by_kind(precisions * values**2), prior.by_kind(1 - precisions * variances)

        squares, determined = problem.workers.total(job, problem.count)
        mimicked, old = determined / problem.count if one_way else self._mimicked, state.strengths
        determined = np.maximum(determined - mimicked, _LEAST_DETERMINED * determined)
        guess = _FIRST_GUESS / problem.count**2
        ratio = squares + _NO_EVIDENCE + guess * (self._guess / old) ** 2
        ratio /= determined + _NO_EVIDENCE + guess

        # The rule's square root goes only half of the way where few of the terms are determined.
        counts = np.bincount(prior.kinds, minlength=KINDS)[:, None] * problem.count
        power = np.minimum(1 / (1 + determined / np.maximum(counts, 1)), _FASTEST)
        overshot, self._last_change = (ratio - 1) * self._last_change < 0, ratio - 1
        self._pace = np.minimum(np.where(overshot, _SLOWER, _FASTER) * self._pace, 1)
        factor = np.clip(ratio ** (power * self._pace), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        new = np.where(self._learnt[:, None], np.maximum(old * factor, LEAST), old)
        # A change matters only as far as it exceeds the strength's own uncertainty.
        change = float(np.max(np.abs(np.log(new / old)) * determined / (determined + 2)))
        return replace(state, strengths=new, covariance=covariance, term_weights=weights), change


def _one_way(problem: Problem) -> bool:
    """Whether there are several frames, all scanned along the same axis."""
    return problem.motion.slow_axis is not None and problem.count > 1


def covariances(system: System) -> np.ndarray:
    """The `State.covariance` that a system implies."""
    problem, out = system.problem, np.empty_like(system.state.covariance)
    problem.workers.map(
        lambda k: _variances(system.frames[k].factor, problem.prior, out[k]), len(out)
    )
    return out


def _variances(factor: np.ndarray, prior: Prior, covariance: np.ndarray) -> np.ndarray:
    """The posterior variances of a frame's terms. Also fills in its ``covariance``."""
    inverse = banded.invert(factor, prior.later)
    _segment_means(inverse, prior.segment_nodes, covariance)
    return term_variances(prior.arrays, prior.later, inverse)


@njit(cache=True, nogil=True)
def _segment_means(inverse: np.ndarray, firsts: np.ndarray, covariance: np.ndarray) -> None:
    """The data pin the motion between the knots, so it is surer there than at the knots."""
    for i in range(3):
        a, b = i // 2, (i + 1) // 2
        for node in range(len(inverse)):
            covariance[node, i] = inverse[node, 0, a, b]
        for node in firsts:
            ends = inverse[node, 0, a, b] + inverse[node + 1, 0, a, b]
            covariance[node, i] = (ends + (inverse[node, 1, a, b] + inverse[node, 1, b, a]) / 2) / 3


def term_weights(
    prior: Prior, precisions: np.ndarray, nodes: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """(terms, 2) what each term counts for: 1, or less where it is large enough to be a tear."""
    values = term_values(prior.arrays, nodes)
    return _torn(values, variances, precisions, prior.kinds, TEARING)


@njit(cache=True, nogil=True)
def _torn(
    values: np.ndarray,
    variances: np.ndarray,
    precisions: np.ndarray,
    kinds: np.ndarray,
    tearing: np.ndarray,
) -> np.ndarray:
    weights = np.ones(values.shape, np.float32)
    for term in range(len(values)):
        for axis in range(2):
            square = (values[term, axis] ** 2 + variances[term, axis]) * precisions[term, axis]
            if square > _TEAR**2 and tearing[kinds[term]]:
                weights[term, axis] = _TEAR**2 / square
    return weights
