"""The power spectrum of the fitted motion, in which mains hum and vibration stand out.

Up to half the line rate it is the spectrum of the lines' mean displacements, and above that of the
motion within the lines. One transform of both would echo every slow motion around each multiple of
the line rate, where it would pass for vibration.
"""

from dataclasses import dataclass

import numpy as np

from steadystem.model.motion import Motion
from steadystem.model.series import Series

_SAMPLES_PER_LINE = 16
_SAMPLES_PER_PATH = 8192


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One-sided power spectral density of the motion within a frame, averaged over the frames.

    Attributes
    ----------
    frequencies : (F,) in ``unit``
    power : (F, 2) of (dy, dx), in px² per ``unit``
    unit : "Hz" where the timing is known, else "cycles per line" or "cycles per pixel"
    line_rate : lines per unit of time; None for a scan path of the user's own
    note : what limits the frequency scale, or ""
    """

    frequencies: np.ndarray
    power: np.ndarray
    unit: str
    line_rate: float | None
    note: str


def motion_spectrum(series: Series, motion: Motion) -> Spectrum:
    """The spectrum of the displacement against time, without each frame's shift and drift rate."""
    sampling = _sample_lines if series.path is None else _sample_path
    index, period, unit, note = sampling(series, motion)
    lines, samples = index.shape
    seen = np.isfinite(index[0])
    trend = np.vander(np.linspace(-1, 1, lines), 2)
    slow, fast, within = np.zeros(1), np.zeros(1), np.zeros((lines, samples, 2))
    for frame in motion.used:
        values = motion.at_knot_index(frame, index[:, seen])
        means = values.mean(axis=1)
        within[:, seen] = values - means[:, None]
        slow = slow + _periodogram(means - trend @ np.linalg.lstsq(trend, means)[0], period)
        fast = fast + _periodogram(within.reshape(-1, 2), period / samples) / seen.mean()
    power = np.concatenate([slow, fast[len(slow) :]]) / len(motion.used)
    frequencies = np.arange(len(power)) / (lines * period)
    line_rate = 1 / period if samples > 1 else None
    return Spectrum(frequencies[1:], power[1:], unit, line_rate, note)


def _periodogram(signal: np.ndarray, interval: float) -> np.ndarray:
    window = np.hanning(len(signal) + 2)[1:-1, None]
    return 2 * interval * np.abs(np.fft.rfft(window * signal, axis=0)) ** 2 / np.sum(window**2)


def _sample_lines(series: Series, motion: Motion) -> tuple[np.ndarray, float, str, str]:
    """(lines, samples) knot numbers, NaN during flyback; a line's period; a unit and a note."""
    lines = motion.knot_index if motion.fast_axis == 1 else motion.knot_index.T
    length = motion.shape[motion.fast_axis]
    period, unit, note = 1.0, "cycles per line", ""
    busy = lines.shape[1] / length  # the share of a line's time that the fitted window takes
    if series.line_time:
        period, unit = series.line_time, "Hz"
        busy *= min(1.0, (series.dwell_time or np.inf) * length / period)
    elif series.dwell_time:
        period, unit = series.dwell_time * length, "Hz"
        note = "Flyback time unknown: true frequencies are somewhat lower."
    # Knots are numbered in order of time, whichever way a line runs.
    first, last = lines.min(1, keepdims=True), lines.max(1, keepdims=True)
    taken = max(1, round(busy * _SAMPLES_PER_LINE))
    index = np.full((len(lines), _SAMPLES_PER_LINE), np.nan)
    index[:, :taken] = first + (last - first) * (np.arange(taken) + 0.5) / taken
    return index, period, unit, note


def _sample_path(series: Series, motion: Motion) -> tuple[np.ndarray, float, str, str]:
    """As `_sample_lines`, for a scan path of the user's own, as lines of one sample each."""
    assert series.path is not None
    pixels = series.path.positions - motion.origins[motion.used[0]]
    fitted = np.all((pixels >= 0) & (pixels < motion.knot_index.shape), axis=1)
    times = series.path.times[fitted] / np.median(np.diff(series.path.times))
    even, step = np.linspace(times[0], times[-1], min(len(times), _SAMPLES_PER_PATH), retstep=True)
    index = np.interp(even, times, motion.knot_index[tuple(pixels[fitted].T)])[:, None]
    if series.dwell_time:
        return index, float(step) * series.dwell_time, "Hz", ""
    return index, float(step), "cycles per pixel", ""
