"""A fit held against a list of true columns, and its line motion against what is credible."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal
from scipy.spatial import KDTree
from tables import rms

from steadystem import Atoms, Result
from steadystem.model.scan import to_sample

MARGIN = 24.0  # pixels at each edge that are not scored
_MATCH = 0.3  # a column is found within this share of the distance between neighbours
_LONGEST_MATCH = 5.0  # pixels, for atoms that are far apart
_FEWEST = 6  # matched columns that determine an affine map, with some to spare
_LATTICE_PEAKS = 6  # strongest spatial frequencies that stand for the lattice
_PERIODS = (4.0, 64.0)  # lines; anything slower cannot be told from drift


@dataclass(frozen=True, eq=False)
class Score:
    """A fit's columns against the true ones, away from the edges. Pairs are (y, x).

    Attributes
    ----------
    columns, missed, false : how many are true, were not found, and were invented
    found, fitted : (F,) the rows of the truth that were found, and their rows in the fit
    errors, bars : (F, 2) their errors after the best affine map, and their error bars
    shifted_errors : (F, 2) their errors after the best shift alone
    linear : (2, 2) the linear part of that map, from the truth to the fit
    shared_motion : (2,) see `shared_motion`
    """

    columns: int
    missed: int
    false: int
    found: np.ndarray
    fitted: np.ndarray
    errors: np.ndarray
    bars: np.ndarray
    shifted_errors: np.ndarray
    linear: np.ndarray
    shared_motion: np.ndarray

    @property
    def wrong_share(self) -> float:
        return (self.missed + self.false) / max(self.columns, 1)

    @property
    def error(self) -> np.ndarray:
        return rms(self.errors) if len(self.found) else np.full(2, np.nan)

    @property
    def error_over_bar(self) -> np.ndarray:
        return rms(self.errors / self.bars) if len(self.found) else np.full(2, np.nan)

    @property
    def met(self) -> bool:
        """Whether the targets for a specimen are met."""
        return bool(
            self.wrong_share <= 0.03
            and np.all(self.error <= 0.2)
            and np.all((self.error_over_bar >= 0.7) & (self.error_over_bar <= 1.5))
            and np.all(self.shared_motion <= 2)
        )

    def fault(self) -> str:
        """Why a user would be misled by this fit, or "" if it is right.

        It is wrong if over 5 % of the columns (and more than one) are missed or false; or if on
        an axis its errors are over 0.1 px and twice their bars; or if, with only a shift taken
        out, they are over 0.5 px and three times their bars, and the lattice is stretched or
        sheared by over 2 %. Large errors with bars to match mislead nobody.
        """
        if len(self.found) < _FEWEST or (self.wrong_share > 0.05 and self.missed + self.false > 1):
            return "columns"
        stretched = np.abs(self.linear - np.eye(2)).max() > 0.02
        for name, errors, pixels, bars in (
            ("positions", self.errors, 0.1, 2),
            ("lattice", self.shifted_errors * stretched, 0.5, 3),
        ):
            if np.any((rms(errors) > pixels) & ~(rms(errors / self.bars) <= bars)):
                return name
        return ""


def score(result: Result, truth: Atoms, margin: float = MARGIN) -> Score:
    """Match the fitted columns, whatever their status, with the true ones."""
    true, size = truth.positions, result.corrected.shape
    fitted, bars = result.atoms.positions, result.atoms.position_errors
    if angles := result.settings.angles:
        # The fit's axes are those of the first frame that it used.
        turn = angles[result.estimate.motion.used[0] % len(angles)] - angles[0]
        fitted = to_sample(fitted, turn, size)
        bars = np.sqrt(bars**2 @ to_sample(np.eye(2), turn, (1, 1)) ** 2)
    rows, linear, shift = _match(true, fitted)
    inside = _inside(true, size, margin)
    found = np.flatnonzero(inside & (rows >= 0))
    if len(found) >= _FEWEST:
        linear, shift = _affine(true[found], fitted[rows[found]])
    spare = (np.delete(fitted, rows[rows >= 0], axis=0) - shift) @ np.linalg.inv(linear).T
    differences = fitted[rows[found]] - true[found]
    return Score(
        columns=int(inside.sum()),
        missed=int(inside.sum()) - len(found),
        false=int(_inside(spare, size, margin).sum()),
        found=found,
        fitted=rows[found],
        errors=fitted[rows[found]] - true[found] @ linear.T - shift,
        bars=bars[rows[found]],
        shifted_errors=differences - differences.sum(0) / max(len(found), 1),
        linear=linear,
        shared_motion=shared_motion(result),
    )


def line_motion(result: Result) -> np.ndarray:
    """(lines, 2) each line's displacement, averaged over the frames, less a linear trend."""
    motion = result.estimate.motion
    lines = [result.displacement(k).mean(motion.fast_axis, dtype=float) for k in motion.used]
    return signal.detrend(np.mean(lines, axis=0), axis=0)


def shared_motion(result: Result) -> np.ndarray:
    """(2,) the range of `line_motion` from the first line to the last."""
    return np.ptp(line_motion(result), axis=0)


def periodic_motion(result: Result, frame: np.ndarray) -> tuple[float, float, float]:
    """The largest amplitude of `line_motion` at a period of the frame's lattice.

    The periods are those, across the lines, of the strongest peaks in the frame's spectrum, and
    their halves. Returns the amplitude over the whole frame, its period, and the largest amplitude
    over any eight periods: this shows a local swing, but holds more of the true jitter. All are
    NaN if no period is within `_PERIODS`.
    """
    lines = line_motion(result)
    frame = frame if result.estimate.motion.fast_axis else frame.T
    # One step of the spectrum to each side, since a peak may lie between two.
    steps = np.outer((1, 2), _lattice_steps(frame)).reshape(-1, 1) + np.linspace(-1, 1, 17)
    frequencies = steps.ravel() / len(lines)
    frequencies = frequencies[(frequencies > 1 / _PERIODS[1]) & (frequencies < 1 / _PERIODS[0])]
    if not len(frequencies):
        return np.nan, np.nan, np.nan

    def amplitude(frequency: float, length: int) -> float:
        wave = np.exp(2j * np.pi * frequency * np.arange(min(length, len(lines))))
        return 2 * np.abs(signal.fftconvolve(lines, wave[:, None], "valid", 0)).max() / len(wave)

    whole, frequency = max((amplitude(f, len(lines)), f) for f in frequencies)
    return whole, 1 / frequency, max(amplitude(f, round(8 / f)) for f in frequencies)


def _lattice_steps(frame: np.ndarray) -> np.ndarray:
    """The strongest spatial frequencies' components down the frame, in cycles per frame."""
    window = np.outer(*map(np.hanning, frame.shape))
    power = np.abs(np.fft.fft2(np.nan_to_num(frame - np.nanmean(frame)) * window))
    down, across = np.meshgrid(*map(np.fft.fftfreq, frame.shape), indexing="ij")
    peaks = power == ndimage.maximum_filter(power, 5, mode="wrap")
    peaks &= (np.hypot(down, across) > 1 / _PERIODS[1]) & (down >= 0)
    return down[peaks][np.argsort(power[peaks])[-_LATTICE_PEAKS:]] * len(frame)


def _inside(points: np.ndarray, size: tuple[int, ...], margin: float) -> np.ndarray:
    return np.all((points >= margin) & (points <= np.array(size) - 1 - margin), axis=1)


def _affine(true: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    solution = np.linalg.lstsq(np.column_stack([true, np.ones(len(true))]), fitted)[0]
    return solution[:2].T, solution[2]


def _match(true: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each true column its fitted row or -1, and the affine map under which they pair up.

    The map grows from the middle outwards, so that a stretched lattice does not slip by a site.
    """
    rows, linear, shift = np.full(len(true), -1), np.eye(2), np.zeros(2)
    if min(len(true), len(fitted)) < _FEWEST:
        return rows, linear, shift
    neighbours = np.median(KDTree(true).query(true, 2)[0][:, 1])
    radius, tree = min(_MATCH * neighbours, _LONGEST_MATCH), KDTree(fitted)
    outwards = np.argsort(np.hypot(*(true - true.mean(0)).T))
    middle = true[outwards[: 3 * _FEWEST]]
    shift = np.median(fitted[tree.query(middle)[1]] - middle, axis=0)
    for share in (0.1, 0.2, 0.4, 0.7, 1, 1, 1):
        near = outwards[: max(int(share * len(true)), len(middle))]
        misses, nearest = tree.query(true[near] @ linear.T + shift)
        rows[near] = np.where(misses < radius, nearest, -1)
        paired = rows >= 0
        # Columns in one row would leave the map open across it.
        if paired.sum() >= _FEWEST and np.linalg.eigvalsh(np.cov(true[paired].T))[0] > radius**2:
            linear, shift = _affine(true[paired], fitted[rows[paired]])
    return rows, linear, shift
