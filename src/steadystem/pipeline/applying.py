"""A fit's displacement fields, applied to what was recorded together with its frames."""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array
import numpy as np

from steadystem import io
from steadystem.correct.agreement import moved_otherwise
from steadystem.correct.images import corrected_average, corrected_stack, mean_as_recorded
from steadystem.correct.spectra import corrected_slabs, summed_channels, summed_type
from steadystem.errors import Caution, InputError
from steadystem.io.safety import PathLike
from steadystem.io.spectra import Spectra, read_spectra, signal_spectra, write_hspy
from steadystem.model.motion import Motion
from steadystem.model.progress import Progress
from steadystem.model.result import Result
from steadystem.model.series import Series, check_same_scans


def apply_fields(
    result: Result, data: Any, *, energy: tuple[float, float] | None = None
) -> np.ndarray:
    """Correct and average another channel that was recorded together with the fitted one.

    Parameters
    ----------
    result : the fit
    data : images, as for `fit`; or spectrum images: a (K, H, W, E) array, in memory or lazy, a
        HyperSpy signal, their files, or what `read_spectra` gives
    energy : (low, high), to sum the spectra over this range: in the file's unit, or channel numbers

    Returns
    -------
    The mean per frame, NaN where no frame saw the sample: (H, W) like ``result.corrected`` for
    images or with ``energy``, and (H, W, E) for spectra.

    Examples
    --------
    >>> import steadystem
    >>> series = steadystem.simulate(frames=2, shape=64).series
    >>> result, spectra = steadystem.fit(series), np.ones((2, 64, 64, 8))
    >>> steadystem.apply_fields(result, spectra).shape
    (64, 64, 8)
    >>> print(steadystem.apply_fields(result, spectra, energy=(2, 4))[32, 32].round())
    3.0
    """
    motion = result.estimate.motion
    recorded = _recorded(result, data) if energy is None else _energy_maps(result, data, energy)
    _check_motion(recorded, motion)
    if isinstance(recorded, Series):
        return (corrected_average if energy is None else mean_as_recorded)(recorded, motion)
    mean = np.empty(recorded.data.shape[1:], summed_type(recorded.data))
    for channels, slab in corrected_slabs(recorded.data, motion):
        if slab.shape == mean.shape:
            return slab  # saves a copy
        mean[..., channels] = slab
    return mean


def corrected_series(
    result: Result, data: Any, *, energy: tuple[float, float] | None = None
) -> dask.array.Array:
    """Each frame with its motion taken out, computed when it is looked at.

    Parameters
    ----------
    result, data, energy : as for `apply_fields`. Spectra need an ``energy`` range.

    Returns
    -------
    A (K, H, W) Dask array, NaN where a frame did not see the sample and in frames left out.

    Examples
    --------
    >>> import steadystem
    >>> series = steadystem.simulate(frames=2, shape=64).series
    >>> steadystem.corrected_series(steadystem.fit(series), series)[1].compute().shape
    (64, 64)
    """
    series = _recorded(result, data) if energy is None else _energy_maps(result, data, energy)
    if isinstance(series, Spectra):
        raise InputError(f"{series.name}: a movie of spectra needs a range of energies to show.")
    _check_motion(series, result.estimate.motion)
    return corrected_stack(series, result.estimate.motion, as_recorded=energy is not None)


def write_corrected(
    path: PathLike,
    result: Result,
    data: Any,
    *,
    energy: tuple[float, float] | None = None,
    movie: bool = False,
    overwrite: bool = False,
    progress: Callable[[Progress], object] | None = None,
) -> None:
    """Correct a channel and write it with its calibration, without holding all of it in memory.

    Parameters
    ----------
    path : a .hspy file for the spectrum image, or a .tif file for an image, a map or a movie
    result, data, energy : as for `apply_fields`
    movie : write each frame, as `corrected_series` gives them, instead of their mean
    overwrite : replace the file if it exists. An input is never replaced.
    progress : called now and then, as by `fit`, while a spectrum image is corrected

    Examples
    --------
    >>> steadystem.write_corrected("eds.hspy", result, "scan.emd")  # doctest: +SKIP
    >>> steadystem.write_corrected("movie.tif", result, series, movie=True)  # doctest: +SKIP
    """
    path, motion = Path(path).expanduser(), result.estimate.motion
    whole = path.suffix.lower() == ".hspy"
    if not whole and path.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(f"{path} must end in .hspy for a spectrum image, or .tif for images.")
    if whole and (movie or energy is not None):
        raise InputError(f"A map or a movie is written as a TIFF: let {path} end in .tif.")
    recorded = _spectra(result, data) if whole or energy is not None else _recorded(result, data)
    io.protect_inputs([path], (*recorded.sources, *result.sources))
    size = result.pixel_size_nm or recorded.pixel_size_nm
    if isinstance(recorded, Spectra) and energy is None and not whole:
        raise InputError(
            f"{recorded.name} holds spectra. Give a range of energies, or write a .hspy file."
        )
    with io.output_folder(path.parent, overwrite, [path.name]):
        if isinstance(recorded, Spectra) and whole:
            _check_motion(recorded, motion)
            slabs = corrected_slabs(recorded.data, motion, progress)
            write_hspy(path, replace(recorded, pixel_size_nm=size), slabs, len(motion.used))
        else:
            correct = corrected_series if movie else apply_fields
            io.write_tiff(path, correct(result, recorded, energy=energy), size)


def _check_motion(recorded: Series | Spectra, motion: Motion) -> None:
    """Warn of frames that did not move as the fitted ones did."""

    def frame(number: int) -> np.ndarray:
        if isinstance(recorded, Series):
            return recorded.frame(number)
        channels = slice(0, len(recorded.energies))
        return summed_channels(recorded.data, channels, slice(number, number + 1))[0]

    if moved_otherwise(frame, motion):
        warnings.warn(
            f"{recorded.name} seems to be another series than the fitted one: the fit's motion "
            "aligns its frames worse than a plain shift does. Give what was recorded in the same "
            "scans, or fit this series by itself.",
            Caution,
            stacklevel=3,
        )


def _recorded(result: Result, data: Any) -> Series | Spectra:
    """Images or spectra of the fitted scans. Of a file that holds both, the images."""
    if _is_path(data):
        try:
            data = io.read_series(data)
        except InputError as refusal:
            with suppress(InputError):
                data = read_spectra(data)
            if not isinstance(data, Spectra):
                raise refusal
    if hasattr(data, "axes_manager") and data.axes_manager.signal_dimension == 2:
        data = data.data
    if not any(hasattr(data, name) for name in ("dtype", "sources", "axes_manager")):
        data = np.asarray(data)
    if not isinstance(data, Series) and (not hasattr(data, "dtype") or len(data.shape) == 4):
        return _spectra(result, data)
    series = data if isinstance(data, Series) else Series(data)
    check_same_scans(series.name, series.shape, result.estimate.motion.series_shape)
    return series


def _spectra(result: Result, data: Any) -> Spectra:
    if _is_path(data):
        data = read_spectra(data)
    elif hasattr(data, "axes_manager"):
        data = signal_spectra(data)
    elif not isinstance(data, Spectra):
        shape: tuple[int, ...] = getattr(data, "shape", ())
        if len(shape) != 4 or not shape[3] or np.dtype(data.dtype).kind not in "buif":
            raise InputError("Spectra must be real numbers by frame, row, column and channel.")
        data = Spectra(data, np.arange(shape[3], dtype=float), name="The array of spectra")
    check_same_scans(data.name, data.data.shape[:3], result.estimate.motion.series_shape)
    return data


def _energy_maps(result: Result, data: Any, energy: tuple[float, float]) -> Series:
    if np.shape(energy) != (2,):
        raise InputError(f"A range of energies is two numbers, low and high, not {energy}.")
    spectra = _spectra(result, data)
    return Series(summed_channels(spectra.data, spectra.channels(*energy)), name=spectra.name)


def _is_path(data: Any) -> bool:
    first = data[0] if isinstance(data, list | tuple) and data else data
    return isinstance(first, str | os.PathLike)
