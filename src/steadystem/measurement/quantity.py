"""A measure of each column, with draws of its error.

Every measure is computed for the fitted positions and again for each draw from their posterior.
The two travel together, on a last axis of length 1 + S, so that whatever is derived from them has
the right error, however much of it neighbours share.
"""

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
    limit : the scatter that the instrument may add to the errors, which ``significant`` allows for
    """

    label: str
    unit: str
    values: np.ndarray
    errors: np.ndarray
    significant: np.ndarray
    draws: np.ndarray
    neutral: float | None = None
    period: float | None = None
    limit: float = 0.0

    def mean(self, rows: np.ndarray) -> tuple[float, float]:
        """The mean over those of ``rows`` that have a value, and its error."""
        rows = np.arange(len(self.values))[rows]
        rows = rows[np.isfinite(self.values[rows])]
        if not len(rows):
            return np.nan, np.nan
        values, draws = self.values[rows], self.draws[rows]
        if self.period is None:
            return float(values.mean()), float(spread(draws.mean(axis=0)))
        turn = 2j * np.pi / self.period
        mean = np.exp(turn * values).mean()
        drawn = np.exp(turn * (values[:, None] + draws)).mean(axis=0)
        return np.angle(mean) / turn.imag, float(spread(np.angle(drawn / mean))) / turn.imag

    def scaled(self, factor: float, label: str, unit: str) -> "Quantity":
        """The same in another unit."""
        values, errors, draws = factor * self.values, factor * self.errors, factor * self.draws
        return replace(self, label=label, unit=unit, values=values, errors=errors, draws=draws)


def from_samples(
    label: str,
    unit: str,
    samples: np.ndarray,
    neutral: float | None = None,
    control: np.ndarray | None = None,
) -> Quantity:
    """The quantity with these (N, 1 + S) values: the fit's, and then each draw's.

    The (N,) ``control`` columns should be neutral. How far they are from it sets the limit.
    """
    values = samples[:, 0].astype(float)
    draws = (samples[:, 1:] - samples[:, :1]).astype(np.float32)
    errors = spread(draws)
    significant, limit = np.isfinite(values), 0.0
    if neutral is not None:
        if control is not None and np.any(control & significant):
            limit = float(np.sqrt(np.nanmean((values[control] - neutral) ** 2)))
        significant = np.abs(values - neutral) > SIGNIFICANT * np.maximum(errors, limit)
    return Quantity(label, unit, values, errors, significant, draws, neutral, limit=limit)


def spread(draws: np.ndarray) -> np.ndarray:
    """The standard deviation along the last axis; NaN if there are no draws."""
    if draws.shape[-1] == 0:
        return np.full(draws.shape[:-1], np.nan)
    return draws.std(axis=-1).astype(float)


def is_significant_vector(samples: np.ndarray) -> np.ndarray:
    """(N,) whether complex (N, 1 + S) samples differ from zero, given their error ellipse."""
    value, draws = samples[:, 0], samples[:, 1:] - samples[:, :1]
    count = max(draws.shape[1], 1)
    size, stretch = (np.abs(draws) ** 2).sum(axis=1) / count, (draws**2).sum(axis=1) / count
    # The squared Mahalanobis distance, cleared of its denominator.
    distance = 2 * (size * np.abs(value) ** 2 - (stretch.conj() * value**2).real)
    return distance > SIGNIFICANT_VECTOR**2 * (size**2 - np.abs(stretch) ** 2)
