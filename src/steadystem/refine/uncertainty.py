"""Error bars, from draws of the posterior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from steadystem.numerics.parallel import Workers
from steadystem.refine.energy import Energy
from steadystem.refine.information import Information
from steadystem.refine.prior import DRIFT, RATE

_BATCH = 32


@dataclass(frozen=True)
class Uncertainty:
    """Of the chosen columns, with the translation that they share taken out."""

    position_errors: np.ndarray  # (N, 2)
    height_errors: np.ndarray  # (N,)
    draws: np.ndarray  # (N, 2, S) of the positions' errors


def uncertainty(
    information: Information, columns: np.ndarray, workers: Workers, count: int = 256,
    seed: int = 0,
    shared_drift: Callable[[np.random.Generator, int], np.ndarray] | None = None,
    widening: np.ndarray | float = 1.0,
) -> Uncertainty:  # fmt: skip
    """The errors of the columns with these numbers, from ``count`` draws.

    ``shared_drift`` draws (N, 2, count) errors that ``information`` does not know of, and
    ``widening`` is from `disagreement`.
    """
    rows = 3 * columns[:, None] + np.arange(3)

    def job(batch: int) -> list[np.ndarray]:
        parts = information.draws(_BATCH, (seed, batch))
        return [part[rows].astype(np.float32) for part in parts]

    batches = workers.map(job, -(-count // _BATCH))
    draws, means = (np.concatenate([batch[i] for batch in batches], -1) for i in range(2))
    factor = np.broadcast_to(widening, 3)
    draws *= factor[:, None]
    means *= factor[:, None]
    if shared_drift is not None:
        extra = shared_drift(np.random.default_rng(seed), draws.shape[-1])
        draws[:, :2] += extra
        means[:, :2] += extra
    own = batches[0][2] * factor**2
    # Columns too faint to be placed must not drag the common translation about.
    spread = np.mean(draws[:, :2] ** 2, axis=(1, 2))
    sound = spread <= 25 * np.median(spread)
    shared = draws[sound, :2].mean(0)
    means[:, :2] -= shared
    own[sound, :2] *= max(1 - 2 / sound.sum(), 0)
    errors = np.sqrt(own + np.mean(means**2, axis=-1))
    if sound.sum() < 3:  # too few for the approximation above
        errors[:, :2] = np.sqrt(np.mean((draws[:, :2] - shared) ** 2, axis=-1))
    return Uncertainty(errors[:, :2], errors[:, 2], (draws[:, :2] - shared)[..., :count])


def disagreement(energy: Energy, information: Information, columns: np.ndarray) -> np.ndarray:
    """(3,) by how much the frames' verdicts on y, x and height scatter more than they should.

    Each frame pulls the columns its own way, and the information says how far noise and motion
    alone would make it. More than that is something the model lacks: vibration, a changing focus,
    moving atoms. The factor is 1 unless the excess is significant.
    """
    count = energy.count
    if count < 2:
        return np.ones(3)
    gradients = energy.frame_gradients - energy.frame_gradients.mean(0)
    gradients = gradients[:: -(-count // _BATCH)].T.astype(float)
    rows = 3 * columns[:, None] + np.arange(3)
    squares = (gradients * information.solve(gradients))[rows].mean(-1) * count**2 / (count - 1)
    ratios = np.minimum(squares, 12 * np.median(np.abs(squares), axis=0)).mean(0)
    chance = 2 * np.sqrt(2 / (len(columns) * min(count - 1, gradients.shape[1])))
    return np.sqrt(np.where(ratios > 1 + chance, ratios, 1))


def unseen_drift(
    energy: Energy, along: np.ndarray, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Draws of the frames' mean drift between pinned bands, at places ``along`` the slow axis."""
    bands, strengths = energy.parameters.bands, energy.strengths[:, :, None] / np.sqrt(energy.count)
    if len(bands) < 2:
        return np.zeros((len(along), 2, count))
    gaps = np.diff(bands)[:, None, None]
    steps = np.sqrt(gaps) * strengths[DRIFT] * rng.normal(size=(len(gaps), 2, count))
    steps += gaps * strengths[RATE] * rng.normal(size=(2, count))
    walk = np.cumsum(np.concatenate([steps[:1] * 0, steps]), axis=0)
    return make_interp_spline(bands, walk, k=1)(along)
