"""The detector's gain, offset and read noise, from the residuals of a model.

How the variance grows with the intensity is read from the residuals' finest detail along the
line, which neither a wrong model nor wrong motion reaches. That detail is too weak where the
detector smears its signal along the line, so the scale comes from differences between lines.

In a smoothed or enlarged image, neighbouring lines share their noise and their jitter. The lines
that are compared are then further apart, and the error bars are told what the smoothing hides.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from steadystem.density.density import Density
from steadystem.model.fourier import middle
from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.noise import Noise
from steadystem.model.processing import Processing, correlation_between_lines, processing_of
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.scanfit.objective.likelihood import misfit

_LEAST_NOISE = 2e-3  # of the frames' contrast, so that noise-free images can be fitted too
_FLOOR = 0.1  # of the mean variance, or a slight misfit in vacuum would outweigh the columns
_LEAST_READ = 0.05  # electrons
_BLOCK = 256  # px a side, from which is read what neighbouring lines share
_FURTHEST = 8  # lines; noise that reaches further is taken for background
_PARTS = 4  # of a line, whose shifts agree only as far as the whole line has moved
_LEFT = 0.6  # of smoothed jitter stays in the residual, and the columns follow the rest


def calibrate(
    frames: Frames,
    motion: Motion,
    density: Density,
    settings: Settings,
    pixels: int,
    workers: Workers,
) -> Noise:
    """The noise of ``frames``, in their units, from about this many pixels."""
    number, jitter = frames.used[len(frames) // 2], 0.0
    if processing_of(frames[number]) is Processing.NONE:
        across = 1 + 2 * correlation_between_lines(frames[number])
    else:
        pixels_of = np.indices(motion.knot_index.shape)
        rows, columns = middle(pixels_of[0], _BLOCK), middle(pixels_of[1], _BLOCK)
        both = _model_and_residual(frames, number, motion, density, rows, columns)
        model, residual = np.nan_to_num(both if motion.fast_axis else both.swapaxes(1, 2))
        across = _lines_alike(residual)
        # Frames that differ show their jitter by that, however they were smoothed.
        jitter = _hidden_jitter(model, residual, across) if len(frames) == 1 else 0.0
    noise = _of_one_pixel(frames, motion, density, settings, pixels, workers, round(across))
    return replace(noise, correlation=across, across=across, hidden_jitter=jitter)


def _lines_alike(residual: np.ndarray) -> float:
    """`Noise.across`: the sum of the residual's correlations between one row and all others."""
    detail = np.diff(residual)
    sums = [np.vdot(detail[lag:], detail[:-lag]) for lag in range(1, _FURTHEST)]
    return float(
        1 + 2 * np.cumsum(sums).max(initial=0) / max(float(np.vdot(detail, detail)), 1e-30)
    )


def _hidden_jitter(model: np.ndarray, residual: np.ndarray, across: float) -> float:
    """`Noise.hidden_jitter`, from the shifts along and across the rows that the residual shows.

    Different parts of a row share its jitter and not its noise, so only their products count.
    Smoothing has left 1 / ``across`` of the jitter's variance.
    """
    starts = np.arange(_PARTS) * model.shape[1] // _PARTS
    slopes = np.array(np.gradient(model))
    pulls, weights = (np.add.reduceat(slopes * a, starts, axis=-1) for a in (residual, slopes))
    shared, most = (np.sum(a.sum(-1) ** 2) - np.sum(a**2) for a in (pulls, weights))
    return math.sqrt(across * max(shared, 0) / max(most, 1e-30)) / _LEFT


def _of_one_pixel(
    frames: Frames,
    motion: Motion,
    density: Density,
    settings: Settings,
    pixels: int,
    workers: Workers,
    gap: int,
) -> Noise:
    """The noise that pairs of lines show, which are ``gap`` lines apart."""
    chosen = frames.used[np.linspace(0, len(frames) - 1, min(len(frames), 4)).astype(int)]
    parts = workers.map(
        lambda i: _line_pairs(frames, chosen[i], motion, density, pixels // len(chosen), gap),
        len(chosen),
    )
    model, residual = np.concatenate(parts, axis=1)
    between = (residual[:, 0] - residual[:, 1]) ** 2 / 2
    if gap > 1:  # smoothing has taken the finest detail away
        levels, variances, counts = _binned(model.mean(1), between)
    elif np.isfinite(detail := np.diff(residual, 4) ** 2 / 70).mean() > 0.1:
        levels, variances, counts = _binned(model[..., 2:-2], detail)
    else:  # a scan that skips most pixels
        levels, variances, counts = _binned(model, between := residual**2)
        model = model[:, :, None].swapaxes(1, 2)
    variances = np.maximum(variances, _LEAST_NOISE**2)
    slope, intercept = _line(levels, variances, counts)
    least = 0.8 * variances.min()
    law = np.maximum(slope * model.mean(1) + intercept, least)
    scale = max(_clipped_mean((between / law)[np.isfinite(between)]), 1.0)
    mean = float(np.average(levels, weights=counts))
    variance = scale * float(np.average(variances, weights=counts))

    gain = None if settings.gain is None else settings.gain / frames.scale
    offset = None if settings.offset is None else (settings.offset - frames.level) / frames.scale
    read = None if settings.read_noise is None else settings.read_noise / frames.scale
    if settings.noise == "gaussian":
        return Noise("gaussian", gain or 1.0, offset or 0.0, read or math.sqrt(variance))
    if gain is None and offset is not None and mean > offset and settings.noise == "poisson":
        gain = max(variance - (read or 0) ** 2, 0.1 * variance) / (mean - offset)
    slope = gain or scale * slope
    # Read noise looks like extra electrons, so plain Poisson noise has an effective offset.
    effective = mean - variance / slope if gain else -scale * intercept / slope
    if settings.noise == "poisson":
        zero = effective if offset is None else offset - (read or 0) ** 2 / slope
        return Noise(
            "poisson",
            slope,
            zero,
            floor=max(scale * float(least) / 2, _FLOOR * variance) / slope**2,
        )
    seen = np.isfinite(residual)
    start = Noise("poisson-gaussian", slope, effective, floor=0.02)
    return _mixed(start, model.reshape(seen.shape)[seen], residual[seen], (gain, offset, read))


def _line_pairs(
    frames: Frames, number: int, motion: Motion, density: Density, pixels: int, gap: int
) -> np.ndarray:
    """(2, pairs, 2, length): the model and the residual on pairs of lines."""
    fast, window = motion.fast_axis, motion.knot_index.shape
    pairs = int(np.clip(pixels // (2 * window[fast]), 4, window[1 - fast] // 2))
    first = 2 * np.linspace(0, (window[1 - fast] - 1 - gap) // 2, pairs).astype(int)
    grid = np.broadcast_arrays((first[:, None] + [0, gap])[..., None], np.arange(window[fast]))
    rows, columns = grid if fast else grid[::-1]
    return _model_and_residual(frames, number, motion, density, rows, columns)


def _model_and_residual(
    frames: Frames,
    number: int,
    motion: Motion,
    density: Density,
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """Both at these pixels of a frame's window."""
    shift = motion.at_knot_index(number, motion.knot_index[rows, columns])
    pose = motion.pose(number)
    model = density.at((np.stack([rows, columns], -1) + shift) @ pose[:, :2].T + pose[:, 2])
    return np.array([model, frames.window(number, motion)[rows, columns] - model])


def _clipped_mean(squares: np.ndarray) -> float:
    """The mean without outliers. The median will not do: most pixels may hold no electron."""
    return float(np.minimum(squares, 40 * np.minimum(squares, 40 * squares.mean()).mean()).mean())


def _binned(model: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean intensity, variance and count in some bands of intensity."""
    known = np.isfinite(squares)
    model, squares = model[known], squares[known]
    low, high = np.percentile(model[::7], (0.5, 99.5))
    band = np.clip((model - low) * (10 / max(high - low, 1e-9)), 0, 9).astype(int)
    counts = np.bincount(band)
    kept = squares
    for _ in range(2):
        kept = np.minimum(squares, (40 * np.bincount(band, kept) / np.maximum(counts, 1))[band])
    enough = counts >= min(50, int(counts.max()))
    levels, variances = (np.bincount(band, a)[enough] / counts[enough] for a in (model, kept))
    return levels, variances, counts[enough]


def _line(levels: np.ndarray, variances: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Slope and intercept of the variance. The slope is positive, if only just."""
    weights = counts / variances**2
    level, variance = (float(np.average(a, weights=weights)) for a in (levels, variances))
    spread = np.average((levels - level) ** 2, weights=weights)
    slope = np.average((levels - level) * variances, weights=weights) / max(spread, 1e-18)
    slope = max(float(slope), 0.02 * variance)
    return slope, variance - slope * level


def _mixed(
    start: Noise, model: np.ndarray, residual: np.ndarray, given: tuple[float | None, ...]
) -> Noise:
    """Split the noise into counting and read noise, by its skew and then by its likelihood."""
    gain, signal = start.gain, float(model.mean()) - start.offset
    electrons = np.clip(np.mean(residual**3) / gain**3, 0.05 * signal / gain, signal / gain)
    offset = float(model.mean() - gain * electrons) if given[1] is None else given[1]
    if given[2] is not None and given[1] is None:
        offset = start.offset + given[2] ** 2 / gain
    read = math.sqrt(max(offset - start.offset, 0) * gain) if given[2] is None else given[2]
    read = max(read, _LEAST_READ * gain)
    free = np.array([value is None for value in given])
    step = max(len(model) // 15000, 1)
    values, model = (model + residual)[::step].astype(np.float32), model[::step].copy()

    def noise(change: np.ndarray) -> Noise:
        a, b, c = (free * change).tolist()
        return replace(
            start,
            gain=gain * math.exp(a),
            offset=offset + b * gain,
            read_noise=max(read * math.exp(c), _LEAST_READ * gain),
        )

    def surprise(change: np.ndarray) -> float:
        trial = noise(change)
        return float(np.minimum(misfit(trial, values, model)[0], 30).mean()) + math.log(
            trial.read_noise
        )

    if not free.any():
        return noise(np.zeros(3))
    options = {"initial_simplex": 0.1 * np.eye(4, 3, -1), "xatol": 3e-3, "maxfev": 150}
    return noise(minimize(surprise, np.zeros(3), method="Nelder-Mead", options=options).x)
