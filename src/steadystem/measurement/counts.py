"""Atoms per column, from a mixture of normal distributions over the intensities.

As in StatSTEM, the components share one width, and their number is a local minimum of the
integrated classification likelihood (ICL). Here their means also lie on a smooth ladder, one rung
for each further atom. So a thickness that no column has does not shift the counts above it, and
the ladder, carried on to zero intensity, says how many atoms the thinnest columns hold.

Where the intensities show no steps, nothing says what one atom adds. There are then no counts,
unless the user sets that scale through the number of components.
"""

from dataclasses import dataclass

import numpy as np

from steadystem.errors import InputError
from steadystem.measurement.quantity import Quantity, spread

MOST_COMPONENTS = 30  # that are tried unasked: in thicker columns, one more atom adds too little
_FEWEST_COLUMNS = 8
_MOST_COLUMNS = 1000  # that the mixture is fitted to
_CURVED = 5  # components from which the ladder may bend, as intensity saturates with thickness
_ITERATIONS = 30
_INSETS = (-0.15, 0.15, 0.45)  # starts: how far the end rungs are inside the data, in steps
_RESOLVED = 4.0  # widths between rungs, at which 95 % of the columns are nearest to their own
# Among unordered intensities, a ladder's Rayleigh statistic passes this once in 3,000 tries.
_BEYOND_CHANCE = 8.0
_MOST_GAIN, _MOST_LOSS = 2.0, 5.0  # of the last step of a ladder against its first
# The first component's count is in doubt this far from a whole number, or this many steps from 0.
_OFF_RUNG, _FAR_FROM_ZERO = 0.3, 5


@dataclass(frozen=True, eq=False)
class Counts:
    """The atoms in each of N columns.

    Attributes
    ----------
    memberships : (N, G) each column's probability of each component; NaN if it is not counted
    means, shares : (G,) each component's intensity and share of the columns
    width : the components' standard deviation
    first : the atoms in the first component
    criterion : the ICL of 1, 2, … components
    proposed : the number of components at its deepest local minimum
    resolved : whether the intensities show steps of single atoms
    blur : the standard deviation of a count, in atoms, if they do not
    notes : reasons for caution, in words
    """

    memberships: np.ndarray
    means: np.ndarray
    shares: np.ndarray
    width: float
    first: int
    criterion: np.ndarray
    proposed: int
    resolved: bool
    notes: tuple[str, ...]
    blur: float = 0.0

    @property
    def probability(self) -> np.ndarray:
        """(N,) that each column's count is right, if the components are."""
        return self.memberships.max(axis=1)

    @property
    def atoms(self) -> np.ndarray:
        """(N,) the likeliest count."""
        return np.where(self.probability > 0, self.first + self.memberships.argmax(axis=1), np.nan)

    @property
    def total(self) -> int:
        """The atoms in all counted columns."""
        return int(np.nansum(self.atoms))

    @property
    def given(self) -> bool:
        """Whether any column was counted."""
        return bool(np.isfinite(self.memberships).any())

    @property
    def range(self) -> np.ndarray:
        """(2, N) the least and the most atoms in each column, at the level of 95 %."""
        below = self.memberships.cumsum(axis=1)
        low, high = (self.first + np.sum(below < share, axis=1) for share in (0.025, 0.975))
        reach = np.ceil(2 * self.blur)
        return np.array(
            [np.minimum(low, self.atoms - reach).clip(0), np.maximum(high, self.atoms + reach)]
        )

    @property
    def is_certain(self) -> np.ndarray:
        """(N,) which counts are right at the level of 95 %."""
        return self.resolved & (self.probability >= 0.95)

    def samples(self, draws: int) -> np.ndarray:
        """(N, 1 + draws) the likeliest counts, and then counts drawn by their probabilities."""
        atoms = self.atoms[:, None]
        chance = np.random.default_rng(3).random((len(atoms), draws))
        passed = sum(chance > edge[:, None] for edge in self.memberships.cumsum(axis=1).T)
        drawn = (
            self.first + passed + self.blur * np.random.default_rng(4).standard_normal(chance.shape)
        )
        return np.hstack([atoms, np.where(np.isnan(atoms), np.nan, drawn)])


@dataclass(frozen=True, eq=False)
class _Mixture:
    means: np.ndarray
    shares: np.ndarray
    width: float

    def joint(self, values: np.ndarray) -> np.ndarray:
        """(n, G) the log density of each value together with each component."""
        squares = ((values[:, None] - self.means) / self.width) ** 2
        return np.log(self.shares / (self.width * np.sqrt(2 * np.pi))) - squares / 2

    def memberships(self, values: np.ndarray) -> np.ndarray:
        joint = self.joint(values)
        odds = np.exp(joint - joint.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def icl(self, values: np.ndarray) -> float:
        parameters = len(self.means) + _degree(len(self.means)) + 1
        return -2 * self.joint(values).max(axis=1).sum() + parameters * np.log(len(values))


def count_atoms(
    intensity: Quantity, components: int | None = None, first: int | None = None
) -> Counts:
    """Count with this many ``components``, of which the ``first`` holds so many atoms."""
    known = np.isfinite(intensity.values)
    values = intensity.values[known]
    if len(values) < max(_FEWEST_COLUMNS, components or 0) or np.ptp(values) == 0:
        raise InputError(
            f"{len(values)} columns with an intensity are too few, or too alike, to count atoms. "
            "Use fewer components, or fit a larger area."
        )
    some = np.sort(values)[np.linspace(0, len(values) - 1, _MOST_COLUMNS).round().astype(int)]
    some = values if len(values) <= _MOST_COLUMNS else some
    # No component is narrower than the noise, which keeps one from closing in on a single value.
    own = intensity.draws[known] - intensity.draws[known].mean(axis=0)  # less the level's error
    narrowest = max(np.median(spread(own)), 1e-4 * np.ptp(values))
    most = max(min(MOST_COMPONENTS, len(values) // 3), components or 0)
    mixtures = [_best_mixture(some, size, narrowest) for size in range(1, most + 1)]
    criterion = np.array([mixture.icl(some) for mixture in mixtures])
    inner = criterion[1:]
    dips = (inner < criterion[:-1]) & (inner <= np.append(inner[1:], inner[-1]))
    proposed = 2 + int(np.argmin(np.where(dips, inner, np.inf))) if dips.any() else 1
    mixture = mixtures[(components or proposed) - 1]

    means, resolved = mixture.means, _is_resolved(mixture, some)
    if resolved:
        reach = means[0] / (means[1] - means[0])
        likeliest = max(round(reach), 0)
    else:  # the rungs mark nothing, so the thinnest and thickest columns set the scale
        reach = max(values.min() * (len(means) - 1) / np.ptp(values), 1)
        likeliest = int(reach)  # thin columns gain the light of atoms that are too faint to find
    notes, memberships = [], mixture.memberships(intensity.values)
    # Without steps, a count is out by the noise, and by where the rungs happen to lie.
    blur = (
        0.0
        if resolved
        else float(np.hypot(narrowest * max(len(means) - 1, 1) / np.ptp(values), 0.5))
    )
    if not resolved and components is None:
        memberships[:] = np.nan
        notes.append(
            "These intensities do not resolve single atoms, so no counts are given. Record more "
            "dose, or give the number of components: how many thicknesses you know there to be."
        )
    elif not resolved:
        notes.append(
            "These intensities do not resolve single atoms. The counts are in proportion to the "
            f"{components} components that were chosen, and even if that number is right, each is "
            f"only known within ±{np.ceil(2 * blur):.0f} atoms. Their probabilities are too high."
        )
    uncertain = abs(reach - likeliest) > _OFF_RUNG or reach > _FAR_FROM_ZERO
    if first is None and uncertain and (resolved or components):
        notes.append(
            f"The thinnest columns seem to hold {reach:.1f} atoms, which is uncertain, and all "
            "counts shift with it. Check the vacuum level, or give that number."
        )
    first = likeliest if first is None else first
    return Counts(
        memberships=memberships,
        means=means,
        shares=mixture.shares,
        width=mixture.width,
        first=first,
        criterion=criterion,
        proposed=proposed,
        resolved=resolved,
        notes=tuple(notes),
        blur=blur,
    )


def _degree(size: int) -> int:
    return 2 if size >= _CURVED else min(size - 1, 1)


def _best_mixture(values: np.ndarray, size: int, narrowest: float) -> _Mixture:
    """The ladder of ``size`` rungs with the least ICL, from several starts."""
    low, span, mixtures = values.min(), np.ptp(values), []
    for below in _INSETS:
        for above in _INSETS:
            step = span / (max(size - 1, 1) + below + above)
            means = low + step * (below + np.arange(size))
            start = _Mixture(means, np.full(size, 1 / size), max(step / 4, narrowest))
            mixtures.append(_improved(start, values, narrowest, _ITERATIONS // 5))
    best = min(mixtures, key=lambda mixture: mixture.icl(values))
    return _improved(best, values, narrowest, _ITERATIONS)


def _improved(mixture: _Mixture, values: np.ndarray, narrowest: float, steps: int) -> _Mixture:
    """Expectation-maximisation, with the means on a rising polynomial of the rung's number."""
    size = len(mixture.means)
    basis = np.vander(np.linspace(-1, 1, size), _degree(size) + 1)
    for _ in range(steps):
        memberships = mixture.memberships(values)
        members = memberships.sum(axis=0) + 1e-6
        weighted = basis.T * members
        means = basis @ np.linalg.solve(weighted @ basis, basis.T @ (values @ memberships))
        if np.any(np.diff(means) <= 0):
            break
        width = np.sqrt(np.sum(memberships * (values[:, None] - means) ** 2) / len(values))
        mixture = _Mixture(means, members / members.sum(), max(float(width), narrowest))
    return mixture


def _is_resolved(mixture: _Mixture, values: np.ndarray) -> bool:
    """Whether the rungs stand apart, and gather the values more tightly than chance would."""
    if len(mixture.means) < 2:
        return False
    steps = np.interp(values, mixture.means, np.gradient(mixture.means))
    separation = np.median(steps) / mixture.width
    rayleigh = len(values) * np.exp(-((2 * np.pi / separation) ** 2))
    # One more atom never adds several times what the first did. Such a ladder fits something else.
    rising = np.diff(mixture.means)
    saturates = rising[-1] < _MOST_GAIN * rising[0] and rising[-1] > rising[0] / _MOST_LOSS
    return bool(separation >= _RESOLVED and rayleigh > _BEYOND_CHANCE and saturates)
