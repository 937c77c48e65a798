"""A measure of each column, with draws of its error.

Every measure is computed for the fitted positions and again for each draw from their posterior.
The two travel together, on a last axis of length 1 + S, so that whatever is derived from them has
the right error, however much of it neighbours share.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

# Standard deviations beyond which chance leaves 5 %, of a number and of a vector's length.
SIGNIFICANT, SIGNIFICANT_VECTOR = 1.96, 2.45


@dataclass(frozen=True, eq=False)
class Quantity:
    """One measure of N columns.

    Attributes
    ----------
    label, unit : for a figure. The unit "" is a fraction.
    values, errors : (N,), NaN where undefined. An error is one standard deviation.
    significant : (N,) bool, whether the value differs from ``neutral`` by more than chance
    draws : (N, S) draws of the errors, which are correlated between columns
    neutral : the value that means no effect; None if there is none
    period : of a direction; None for other measures
    vectors, of_length : if the measure is a function of a vector's length, the (N, 1 + S) vectors
        and that function. Means are then taken of the vectors, since noise adds to every length.
    signed : if the measure is ``of_length`` of a number's size, its (N, 1 + S) samples. The number
        goes either way from one column to the next, so a mean is taken of its square.
    sites : (N,) each column's site, if the sites count equally towards a mean
    """

    label: str
    unit: str
    values: np.ndarray
    errors: np.ndarray
    significant: np.ndarray
    draws: np.ndarray
    neutral: float | None = None
    period: float | None = None
    vectors: np.ndarray | None = None
    of_length: Callable[[np.ndarray], np.ndarray] = np.abs
    sites: np.ndarray | None = None
    signed: np.ndarray | None = None
    limit: float = 0.0  # kept for programs that add it to ``errors``, which now hold it

    @property
    def samples(self) -> np.ndarray:
        """(N, 1 + S) the values, and then each draw's."""
        return self.values[:, None] + np.pad(self.draws, ((0, 0), (1, 0)))

    def mean(self, rows: np.ndarray) -> tuple[float, float]:
        """The mean over those of ``rows`` that have a value, and its error."""
        rows = np.arange(len(self.values))[rows]
        rows = rows[np.isfinite(self.values[rows])]
        if not len(rows):
            return np.nan, np.nan
        weights = np.ones(len(rows))
        if self.sites is not None:
            weights /= np.bincount(self.sites[rows])[self.sites[rows]]
        weights /= weights.sum()
        if self.vectors is not None:
            return self._of(*length_of(weights @ self.vectors[rows]))
        if self.signed is not None:
            return self._of(*_root_mean_square(self.signed[rows]))
        values, draws = self.values[rows], self.draws[rows]
        if self.period is None:
            return float(weights @ values), float(spread(weights @ draws))
        turn = 2j * np.pi / self.period
        mean = np.exp(turn * values).mean()
        drawn = np.exp(turn * (values[:, None] + draws)).mean(axis=0)
        return np.angle(mean) / turn.imag, float(spread(np.angle(drawn / mean))) / turn.imag

    def _of(self, length: float, error: float) -> tuple[float, float]:
        value, above = self.of_length(np.array([length, length + error]))
        return float(value), float(abs(above - value))

    def scaled(self, factor: float, label: str, unit: str) -> Quantity:
        """The same in another unit."""
        values, errors, draws = factor * self.values, factor * self.errors, factor * self.draws
        return replace(self, label=label, unit=unit, values=values, errors=errors, draws=draws)


def from_samples(
    label: str, unit: str, samples: np.ndarray, neutral: float | None = None
) -> Quantity:
    """The quantity with these (N, 1 + S) values: the fit's, and then each draw's."""
    values = samples[:, 0].astype(float)
    draws = (samples[:, 1:] - samples[:, :1]).astype(np.float32, copy=False)
    errors = spread(draws)
    significant = np.isfinite(values)
    if neutral is not None:
        significant = np.abs(values - neutral) > SIGNIFICANT * errors
    return Quantity(label, unit, values, errors, significant, draws, neutral)


def from_vectors(
    label: str,
    unit: str,
    vectors: np.ndarray,
    of_length: Callable[[np.ndarray], np.ndarray] = np.abs,
) -> Quantity:
    """The length of complex (N, 1 + S) vectors, or a function of it."""
    quantity = from_samples(label, unit, of_length(np.abs(vectors)))
    significant = _is_significant_vector(vectors)
    return replace(quantity, significant=significant, vectors=vectors, of_length=of_length)


def length_of(samples: np.ndarray) -> tuple[float, float]:
    """The size of a number or vector with (1 + S) samples, less what noise adds, and its error."""
    value, draws = samples[0], samples[1:] - samples[0]
    if not len(draws):
        return float(abs(value)), np.nan
    along = (draws * np.exp(-1j * np.angle(value))).real
    return float(np.sqrt(max(abs(value) ** 2 - np.var(draws), 0))), float(spread(along))


def _root_mean_square(samples: np.ndarray) -> tuple[float, float]:
    """That of n numbers with (n, 1 + S) samples, less what noise adds, and its error."""
    values, draws = samples[:, :1].astype(float), samples[:, 1:] - samples[:, :1]
    if not draws.size:
        return float(np.sqrt(np.mean(values**2))), np.nan
    size = np.sqrt(max(np.mean(values**2) - np.mean(draws**2), 0))
    true = values * size / (np.sqrt(np.mean(values**2)) or 1)
    error = spread(np.mean((true + draws) ** 2, axis=0))
    return float(size), float(np.sqrt(size**2 + error) - size)


def spread(draws: np.ndarray) -> np.ndarray:
    """The standard deviation along the last axis; NaN if there are no draws."""
    if draws.shape[-1] == 0:
        return np.full(draws.shape[:-1], np.nan)
    return draws.std(axis=-1).astype(float)


def _is_significant_vector(samples: np.ndarray) -> np.ndarray:
    """(N,) whether complex (N, 1 + S) samples differ from zero, given their error ellipse."""
    value, draws = samples[:, 0], samples[:, 1:] - samples[:, :1]
    count = max(draws.shape[1], 1)
    size, stretch = (np.abs(draws) ** 2).sum(axis=1) / count, (draws**2).sum(axis=1) / count
    # The squared Mahalanobis distance, cleared of its denominator.
    distance = 2 * (size * np.abs(value) ** 2 - (stretch.conj() * value**2).real)
    return distance > SIGNIFICANT_VECTOR**2 * (size**2 - np.abs(stretch) ** 2)
