"""The shift between two images of a crystal.

Their correlation has a peak at every lattice vector. Which one is right is told by what does not
repeat: vacancies, edges, contamination, the columns' own disorder. That is each image minus its
mean one lattice vector away, and it has a correlation of its own. Where that is silent, the peak
nearest to the expected shift wins.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter

from steadystem.align import landmarks
from steadystem.compiled import njit
from steadystem.model.scan import pixel_grid
from steadystem.numerics.filters import highest, middle_value

_LEAST_OVERLAP = 0.3  # of a frame: with less, too few columns are compared to trust a peak
_LOWEST_PEAK = 0.4  # of the highest: distortion lowers the right peak, but not this far
_REPEATING = 0.8  # of the highest peak off the centre: lower ones join unlike sublattices
# One sublattice laid on another gives a peak under this share of those within a unit cell's reach.
_FULL_PEAK, _CELL_REACH = 0.88, 7.0  # share, widths
_PRICE_OF_SUBLATTICE = 60.0  # log odds per share below that: decisive by three quarters
_PRICE_OF_WEAKNESS = 8.0  # per share that a whole neighbourhood is lower: only a hint
_FAINT_REACH = 3.0  # widths from the expected shift, within which a faint peak is believed
SAME_PEAK = 2.0  # widths: shifts closer than this lay the same columns on each other
USUAL_STEP = 1.5  # widths between two frames, until the series has shown its own
# Degrees of freedom of the evidence at a wrong peak. One vacancy may fall on another, so chance
# reaches ten standard deviations, and then only the ratio of two peaks' evidence counts.
_TAILS = 12.0
# One defect's agreement reaches this far. It is alone if no other place has this share of it.
_SPOT, _LONE = 3.0, 0.4  # widths, share
_NEIGHBOURS = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])


@dataclass(frozen=True)
class Match:
    """image(x) = reference(x + ``shift``)."""

    shift: np.ndarray
    correlation: float  # at that shift; what does not overlap counts as unmatched
    evidence: float  # of the content that does not repeat, in standard deviations
    margin: float  # log odds against the next best peak
    score: float = 0.0  # log odds of this peak, from that evidence and from what was expected


@dataclass(frozen=True)
class Expectation:
    """What is known of a shift before the images are compared.

    Attributes
    ----------
    shifts : (n, 2) it is near one of these
    spread : by this much, half of the time
    known, seen : (N, 2) the landmarks of the reference and of the image
    steady : whether the stage is so still that a peak just there is no coincidence
    """

    shifts: np.ndarray
    spread: float
    known: np.ndarray = field(default_factory=landmarks.NONE.copy)
    seen: np.ndarray = field(default_factory=landmarks.NONE.copy)
    steady: bool = False

    def misses(self, shifts: np.ndarray) -> np.ndarray:
        """How far each of (N, 2) shifts is from the nearest expected one."""
        return np.linalg.norm(shifts[:, None] - self.shifts, axis=-1).min(1)

    def log_odds(self, shifts: np.ndarray, width: float) -> np.ndarray:
        """Student's t with two degrees of freedom, since stages jump, and the landmarks' vote."""
        misses = self.misses(shifts)
        votes = landmarks.agreeing(self.known, self.seen, shifts, width)
        stage = -2 * np.log1p((misses / self.spread) ** 2)
        return stage + votes * landmarks.odds_of_staying(misses, self.spread, width)


class Matcher:
    """Compares images like these few ``examples``, whose columns have this ``width``."""

    def __init__(self, examples: list[np.ndarray], width: float) -> None:
        shape, self.width = examples[0].shape, width
        self.size = tuple(fft.next_fast_len(math.ceil(1.5 * side), True) for side in shape)
        edges = [np.minimum(np.arange(n) + 0.5, n - 0.5 - np.arange(n)) / 3 for n in shape]
        self._taper = np.outer(*(np.minimum(edge, 1) for edge in edges)).astype(np.float32)
        overlap = fft.irfft2(np.abs(fft.rfft2(self._taper, self.size)) ** 2, self.size)
        self._allowed = overlap > _LEAST_OVERLAP * overlap.max()
        self._per_overlap = self._allowed / np.maximum(overlap / overlap.max(), 1e-6)
        self._root, self._in_row = np.sqrt(self._per_overlap), np.maximum(self._allowed.sum(1), 1)
        self._frequencies = fy, fx = fft.fftfreq(self.size[0])[:, None], fft.rfftfreq(self.size[1])
        radius = np.hypot(fy, fx)
        self._smooth = np.exp(-((2 * np.pi * width * radius) ** 2) / 2).astype(np.float32)
        # The correlation that two images of noise reach somewhere, with a margin.
        self.chance = min(16 * width / math.sqrt(shape[0] * shape[1]), 0.5)

        self._vectors = np.zeros((0, 2))
        power = np.sum([np.abs(self._transform(image)) ** 2 for image in examples], axis=0)
        shifts, heights, _ = self._peaks(power)
        away = np.hypot(*shifts.T) > 2.5 * width
        if away.any() and heights[away].max() > self.chance * heights.max():
            repeats = shifts[
                away & (heights > _REPEATING * heights[away].max()) & (shifts @ [1, 1e-3] > 0)
            ]
            self._vectors = repeats[np.argsort(np.hypot(*repeats.T))[:3]]

        # Jitter leaves streaks through the Bragg spots; they are cut down to the level around them.
        power = np.sum([np.abs(self._transform(self._odd_part(a))) ** 2 for a in examples], axis=0)
        power = gaussian_filter(power, 1.0, mode=("wrap", "mirror")) + 1e-12
        ring = np.minimum(radius * 48, 24).astype(int).ravel()
        level = np.exp(np.bincount(ring, np.log(power).ravel()) / np.maximum(np.bincount(ring), 1))
        floor = 1.5 * level[ring].reshape(power.shape)
        self._whiten = (self._smooth**1.5 / np.maximum(power, floor)).astype(np.float32)

    @property
    def sees_lattice(self) -> bool:
        """Whether the examples repeat."""
        return len(self._vectors) > 0

    def spectrum(self, image: np.ndarray) -> np.ndarray:
        """The transforms of an image and of its part that does not repeat."""
        return np.array([self._transform(image), self._transform(self._odd_part(image))])

    def _transform(self, image: np.ndarray) -> np.ndarray:
        return fft.rfft2(np.where(np.isnan(image), 0, image) * self._taper, self.size)

    def _odd_part(self, image: np.ndarray) -> np.ndarray:
        if not len(self._vectors):
            return image
        return _less_repeats(np.ascontiguousarray(image, np.float32), self._vectors)

    def moved(self, spectrum: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The spectrum of image(x + shift)."""
        fy, fx = (np.exp(2j * np.pi * f * s) for f, s in zip(self._frequencies, shift, strict=True))
        return spectrum * (fy.astype(np.complex64) * fx.astype(np.complex64))

    def _peaks(self, product: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
        """A correlation's high peaks: their shifts, heights per overlap, and the cells at each."""
        plain = fft.irfft2(product * self._smooth, self.size) * self._per_overlap
        rows, columns = _tops(plain, self._allowed, _LOWEST_PEAK * plain.max())
        size = np.array(self.size)
        near = (rows + _NEIGHBOURS[:, :1]) % size[0], (columns + _NEIGHBOURS[:, 1:]) % size[1]
        values = plain[near]
        slopes = (values[[2, 4]] - values[[1, 3]]) / 2
        steps = slopes / np.maximum(2 * values[0] - values[[1, 3]] - values[[2, 4]], 1e-30)
        cells = (np.column_stack([near[0][0], near[1][0]]) + size // 2) % size - size // 2
        return cells + steps.T, values[0] + (slopes * steps).sum(0) / 2, near

    def _is_lone(self, reference: np.ndarray, spectrum: np.ndarray, shift: np.ndarray) -> bool:
        """Whether what does not repeat in two images agrees, at this shift, in one place only."""
        pair = (self.moved(reference, shift), spectrum)
        agreement = math.prod(fft.irfft2(each * self._smooth, self.size) for each in pair)
        top = np.unravel_index(np.argmax(agreement), self.size)
        elsewhere = np.linalg.norm(pixel_grid(self.size) - top, axis=-1) > _SPOT * self.width
        return bool(np.max(agreement * elsewhere) < _LONE * np.max(agreement))

    def match(self, reference: np.ndarray, spectrum: np.ndarray, expected: Expectation) -> Match:
        """The best shift between two spectra."""
        product = reference * spectrum.conj()
        shifts, heights, near = self._peaks(product[0])
        energies = [np.sum(np.abs(s[0]) ** 2 * self._smooth) for s in (reference, spectrum)]
        norm = 2 * math.sqrt(energies[0]) * math.sqrt(energies[1]) / math.prod(self.size)
        correlations = heights / self._per_overlap[near][0] / max(norm, 1e-30)
        if not len(shifts):
            return Match(expected.shifts[0], 0.0, 0.0, math.inf)

        odd = fft.irfft2(product[1] * self._whiten, self.size) * self._root
        spread = 1.48 * middle_value(np.abs(odd[::3, ::3][self._allowed[::3, ::3]]))
        # Two frames' jitter may agree by chance, which lifts all peaks at that number of rows.
        in_row = np.sqrt(np.einsum("ij,ij->i", odd, odd) / self._in_row)
        z = odd[near].max(0)
        own = np.sqrt(np.maximum(in_row[near[0][0]] ** 2 - 3 * self.width * z**2 / self.size[1], 0))
        z -= middle_value(z) if len(z) > 4 else spread / 2
        z /= np.maximum(own, max(spread, 1.48 * middle_value(np.abs(z)) * (len(z) > 10), 1e-30))
        prior = expected.log_odds(shifts, self.width)
        evidence = _TAILS / 2 * np.log1p(np.maximum(z - 1, 0) ** 2 / _TAILS)
        score = evidence + prior
        cells = tuple((a[0] + n // 2) % n for a, n in zip(near, self.size, strict=True))
        around = np.zeros(self.size, np.float32)
        around[cells] = heights
        around = highest(around, round(_CELL_REACH * self.width))[cells]
        score -= _PRICE_OF_SUBLATTICE * np.maximum(_FULL_PEAK - heights / around, 0)
        score -= _PRICE_OF_WEAKNESS * (1 - around / around.max())
        if correlations.max() < self.chance:
            # Too faint to be sure of any peak but one that is close to where it should be.
            score[expected.misses(shifts) > _FAINT_REACH * self.width] = -np.inf
            if not np.isfinite(score.max()):
                return Match(expected.shifts[0], 0.0, 0.0, math.inf)
        # A lone defect that steps by a lattice vector, while the lattice stays, has hopped.
        stays = expected.misses(shifts) < SAME_PEAK * self.width
        while expected.steady and stays.any() and not stays[best := score.argmax()]:
            if not evidence[best] or not self._is_lone(reference[1], spectrum[1], shifts[best]):
                break
            score[best], evidence[best] = score[best] - evidence[best], 0
        best = score.argmax()
        others = score[np.linalg.norm(shifts - shifts[best], axis=1) > SAME_PEAK * self.width]
        margin = float(score[best] - others.max(initial=-np.inf))
        return Match(shifts[best], correlations[best], z[best], margin, score[best])


def _less_repeats(image: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each cell minus the mean of itself and the cells one of the vectors away, either way."""
    sums, counts = np.zeros_like(image), np.zeros_like(image)
    for dy, dx in (*vectors.tolist(), *(-vectors).tolist()):
        _add_shifted(image, float(dy), float(dx), sums, counts)
    return (counts * image - sums) / (counts + np.float32(1))


@njit(cache=True, nogil=True, error_model="numpy")
def _add_shifted(
    image: np.ndarray, dy: float, dx: float, sums: np.ndarray, counts: np.ndarray
) -> None:
    (height, width), top, left = image.shape, math.floor(dy), math.floor(dx)
    down, across = np.float32(dy - top), np.float32(dx - left)
    begin, end = max(-left, 0), max(min(width - 1 - left, width), 0)
    for row in range(max(-top, 0), min(height - 1 - top, height)):
        upper, lower = image[row + top, begin + left :], image[row + top + 1, begin + left :]
        total, count = sums[row, begin:end], counts[row, begin:end]
        for x in range(len(total)):
            first = upper[x] + down * (lower[x] - upper[x])
            value = first + across * (upper[x + 1] + down * (lower[x + 1] - upper[x + 1]) - first)
            total[x] += value if value == value else np.float32(0)
            count[x] += np.float32(value == value)


def _tops(image: np.ndarray, allowed: np.ndarray, least: float) -> np.ndarray:
    """(2, N) the peaks from this height on, in an image that wraps round, amid allowed cells."""
    around = highest(np.pad(np.where(allowed, image, np.inf), 1, "wrap"), 1)[1:-1, 1:-1]
    return np.array(
        np.nonzero((image.astype(np.float32) >= around) & (image >= least) & (image > 0))
    )
