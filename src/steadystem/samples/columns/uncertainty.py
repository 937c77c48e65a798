"""Error bars, from draws of the posterior."""

from dataclasses import dataclass

import numpy as np

from steadystem.numerics.parallel import Workers
from steadystem.scanfit.objective.prior import JITTER, LEAST, RATE
from steadystem.scanfit.posterior.information import Information
from steadystem.scanfit.posterior.mean_frames import information_at
from steadystem.scanfit.solve.system import System

_BATCH = 32  # draws that are solved for together
_UNPLACED = 5.0  # times the median error: a column so faint must not drag the common translation
_MOST_SCATTER = 12.0  # times the median: the most that one column's disagreement counts for


@dataclass(frozen=True)
class Uncertainty:
    """Of the chosen columns, with the translation that they share taken out."""

    position_errors: np.ndarray  # (N, 2)
    height_errors: np.ndarray  # (N,)
    draws: np.ndarray  # (N, 2, S) of the positions' errors

    def widened(self, factors: np.ndarray) -> Uncertainty:
        """The errors of y, x and height times these factors."""
        draws = self.draws * factors[:2, None].astype(np.float32)
        return Uncertainty(
            self.position_errors * factors[:2], self.height_errors * factors[2], draws
        )

    def with_biases(self, biases: list[np.ndarray]) -> Uncertainty:
        """With each of these (N, 2) shifts of the positions as one more error, which all share."""
        random, errors, draws = np.random.default_rng(0), self.position_errors, self.draws
        for shifts in biases:
            signs = random.choice([-1.0, 1.0], draws.shape[1:])
            errors, draws = np.hypot(errors, shifts), draws + np.float32(shifts[..., None] * signs)
        return Uncertainty(errors, self.height_errors, draws)


def final_information(system: System) -> Information:
    """The posterior for the error bars. They leave out a steady drift that no scan can see."""
    strengths = system.state.strengths.copy()
    strengths[JITTER] = np.maximum(strengths[JITTER], system.problem.noise.hidden_jitter)
    if system.problem.motion.slow_axis is not None:
        strengths[RATE] = LEAST[RATE]
    return information_at(system, strengths)


def uncertainty(
    information: Information, columns: np.ndarray, workers: Workers, count: int = 256, seed: int = 0
) -> Uncertainty:
    """The errors of the columns with these numbers, from ``count`` draws."""
    unknowns = information.unknowns
    rows = unknowns.marks[columns]

    def job(batch: int) -> np.ndarray:
        draws, means = information.draws(_BATCH, (seed, batch))
        both = np.array([draws[rows], means[rows]], np.float32)
        both[:, :, :2] += unknowns.positions(draws)[columns] - draws[rows[:, :2]]
        return both

    draws, means = np.concatenate(workers.map(job, -(-count // _BATCH)), -1)
    own = 1 / information.diagonal[rows]
    spread = np.mean(draws[:, :2] ** 2, axis=(1, 2))
    sound = spread <= _UNPLACED**2 * np.median(spread)
    shared = draws[sound, :2].mean(0)
    means[:, :2] -= shared
    own[sound, :2] *= max(1 - 2 / sound.sum(), 0)
    errors = np.sqrt(own + np.mean(means**2, axis=-1))
    if sound.sum() < 3:  # too few for the approximation above
        errors[:, :2] = np.sqrt(np.mean((draws[:, :2] - shared) ** 2, axis=-1))
    return Uncertainty(errors[:, :2], errors[:, 2], (draws[:, :2] - shared)[..., :count])


def disagreement(system: System, information: Information, columns: np.ndarray) -> np.ndarray:
    """(3,) by how much the frames' pulls on y, x and height scatter more than they should.

    Each frame pulls the columns its own way, and the information says how far noise and motion
    alone would make it. More than that is something the model lacks: vibration, a changing focus,
    moving atoms. The factor is 1 unless the excess is significant.
    """
    frames, workers = system.frames[:: -(-len(system.frames) // _BATCH)], system.problem.workers
    if (count := len(frames)) < 2:
        return np.ones(3)
    pulls = np.array(
        workers.map(lambda k: system.by_vector(frames[k].reduced, frames[k].by_bend), count)
    ).T
    pulls -= pulls.mean(1, keepdims=True)
    squares = (pulls * information.solve(pulls))[information.unknowns.marks[columns]].sum(-1)
    squares *= len(system.frames) / (count - 1)
    ratios = np.minimum(squares, _MOST_SCATTER * np.median(np.abs(squares), axis=0)).mean(0)
    chance = 2 * np.sqrt(2 / (len(columns) * (count - 1)))  # two standard deviations
    return np.sqrt(np.where(ratios > 1 + chance, ratios, 1))
