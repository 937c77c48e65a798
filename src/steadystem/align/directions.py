"""Which way the scans ran: the fast axis, unlabelled rotations, and the drift that they reveal."""

import numpy as np
from scipy import fft, ndimage

from steadystem.align.rigid import USUAL_STEP, Expectation, Match, Matcher
from steadystem.model.fourier import frequencies, middle, standard_patch, tapered_spectrum
from steadystem.model.scan import pixel_grid, rotation

_BETWEEN_LINES, _ALONG_LINES = 0.3, 0.12  # cycles per pixel: beyond the columns, and within them
_NO_NOISE = 1e-7  # of the frame's variance; under it lies only what leaks from the lattice
# The logarithm of the ratio of the two powers must exceed the first, and the second over the root
# of the number of coefficients, which is six standard deviations of white noise.
_STREAKED, _CHANCE = 0.2, 27.0
# A frame is taken as turned if its lattice then correlates this many times better,
_BETTER_LATTICE = 1.6
# or if the lattice does this well still, and its defects agree by more than chance ever does.
_SAME_LATTICE, _BEYOND_CHANCE = 0.8, 6.0  # ratio, standard deviations


def fast_axis(frame: np.ndarray) -> int | None:
    """The axis along which noise, jitter and vibration streak the frame, if that is clear.

    Streaks change quickly from line to line and slowly along a line. That part of the spectrum is
    compared with its mirror image in the diagonal. Smoothing or resampling weakens both alike, and
    taking logarithms keeps the few Bragg peaks from deciding.
    """
    power = np.abs(tapered_spectrum(standard_patch(frame))) ** 2
    down, across = frequencies(power.shape)
    columns, rows = (
        np.log(power[(slow > _BETWEEN_LINES) & (fast < _ALONG_LINES)] + _NO_NOISE)
        for slow, fast in ((across, down), (down, across))
    )
    if not (count := min(len(rows), len(columns))):
        return None
    excess = rows.mean() - columns.mean()
    return int(excess > 0) if abs(excess) > max(_STREAKED, _CHANCE / np.sqrt(count)) else None


def best_turn(first: np.ndarray, image: np.ndarray, turns: list[float], width: float) -> float:
    """The right angle at which a reduced frame was scanned: ``turns[0]`` unless clearly not."""
    side = min(*first.shape, 160)
    first, image = middle(first, side), middle(image, side)
    matcher = Matcher([first], width)
    reference, still = matcher.spectrum(first), Expectation(np.zeros((1, 2)), USUAL_STEP * width)

    def attempt(turn: float) -> Match:
        upright = np.rot90(image, round(turn / 90))
        return matcher.match(reference, matcher.spectrum(upright), still)

    best, chosen = attempt(turns[0]), turns[0]
    for turn in turns[1:]:
        other = attempt(turn)
        ratio = other.correlation / max(best.correlation, 1e-9)
        by_lattice = ratio > _BETTER_LATTICE and other.correlation > max(0.3, 25 * width / side)
        least = max(1.5 * best.evidence, best.evidence + 2, _BEYOND_CHANCE * (chosen == turns[0]))
        if by_lattice or (ratio > _SAME_LATTICE and other.evidence > least):
            best, chosen = other, turn
    return chosen


def unlabelled_turns(images: list[np.ndarray], width: float) -> list[float] | None:
    """The repeating angles of a series whose second frame is turned by a right angle."""
    second = best_turn(images[0], images[1], [0, 90, -90], width)
    if not second:
        return None
    third = best_turn(images[0], images[2], [0, 180, second], width) if len(images) > 2 else 0
    if third == second:
        return [0, *[second] * (len(images) - 1)]
    return [0, second] if third == 0 else [0, second, 180, -second]


def drift_rates(means: list[np.ndarray], angles: np.ndarray, width: float) -> np.ndarray:
    """(G, 2) steady drift per row, from the mean image at each scan angle.

    Drift changes only the slow component of a Bragg spot's wave vector, by rate · wave vector. So
    the fast components give the true wave vectors, and the slow ones then give the rates.
    """
    side = min(*means[0].shape, 512)
    window = np.outer(np.hanning(side), np.hanning(side))
    size = fft.next_fast_len(2 * side)
    powers = [
        fft.fftshift(np.abs(fft.fft2(np.nan_to_num(middle(m, side)) * window, (size, size))) ** 2)
        for m in means
    ]
    powers = [ndimage.gaussian_filter(power, 1.5) for power in powers]
    waves = pixel_grid((size, size)).astype(int) - size // 2
    radius = np.linalg.norm(waves, axis=-1)
    power = powers[0] * (radius > 8) * (radius < size / (2 * width))
    tops = (power == ndimage.maximum_filter(power, 7)) & (power > 0.05 * power.max())
    tops &= (waves @ [size, 1] > 0) & (power > 8 * ndimage.uniform_filter(powers[0], 25) / 4)
    spots = waves[tops][np.argsort(-power[tops])[:6]]
    if len(spots) < 2:
        return np.zeros((len(means), 2))

    turns = np.array([rotation(angle) for angle in angles])
    seen, weights = np.zeros((len(means), len(spots), 2)), np.zeros((len(means), len(spots)))
    for g, (turn, power) in enumerate(zip(turns, powers, strict=True)):
        for s, spot in enumerate(spots @ turns[0].T @ turn):
            reach = max(0.2 * float(np.hypot(*spot)), 3)
            box = tuple(slice(max(int(c - reach), 0), int(c + reach) + 2) for c in spot + size // 2)
            local = power[box] * (np.linalg.norm(waves[box] - spot, axis=-1) <= reach)
            peak = np.maximum(local - local.max() / 2, 0) + 1e-30
            seen[g, s], weights[g, s] = np.tensordot(peak, waves[box], 2) / peak.sum(), local.max()
    # Where the angles are too alike to tell, the wave vectors stay at the mean of those seen.
    rows = np.vstack([turns[:, :, 1], 0.05 * turns[:, :, 0]])
    true = np.linalg.lstsq(rows, np.vstack([seen[..., 1], 0.05 * seen[..., 0]]))[0].T
    weight = np.sqrt(weights.min(0) / weights.min(0).max())
    rates = []
    for turn, found in zip(turns, seen, strict=True):
        turned = true @ turn
        shift = weight * (found[:, 0] - turned[:, 0])
        rates.append(np.linalg.lstsq(weight[:, None] * turned, shift, rcond=0.1)[0])
    return np.array(rates)
