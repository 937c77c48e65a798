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
from steadystem.correct.sums import ColumnSums, sums_of
from steadystem.errors import Caution, InputError
from steadystem.io.safety import PathLike
from steadystem.io.scan_tables import write_positions, write_sums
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
    mean = np.empty((*motion.image_shape, len(recorded.energies)), summed_type(recorded.data))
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


def column_sums(result: Result, data: Any, *, energy: tuple[float, float]) -> ColumnSums:
    """Sum the spectra over a range of energies, and over the cell of each column.

    Parameters
    ----------
    result, data, energy : as for `apply_fields`

    Returns
    -------
    An object with ``sums`` and ``errors`` for each of ``result.atoms``, NaN for a column that was
    not wholly scanned, and the number of ``pixels`` that each sum stands for.

    Examples
    --------
    >>> import steadystem
    >>> result = steadystem.fit(steadystem.simulate(frames=2, shape=64).series)
    >>> found = steadystem.column_sums(result, np.ones((2, 64, 64, 8)), energy=(2, 4))
    >>> print(np.nanmean(found.sums / found.pixels).round())
    3.0
    """
    if not len(result.atoms):
        raise InputError("This result has no columns to sum the spectra over.")
    maps = _energy_maps(result, data, energy)
    _check_motion(maps, result.estimate.motion)
    return sums_of(maps.frames, result)


def write_probe_positions(path: PathLike, result: Result, *, overwrite: bool = False) -> None:
    """Write where the probe truly was at each pixel, as ptychography needs it.

    Parameters
    ----------
    path : a .npy file for (K, H, W, 2) positions (y, x) in ångströms along the scan's own axes, or
        a .csv file for a table that also has them on the sample
    result : the fit of the frames that were recorded with the diffraction patterns
    overwrite : replace the file if it exists. An input is never replaced.

    Examples
    --------
    >>> steadystem.write_probe_positions("probe.npy", result)  # doctest: +SKIP
    """
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".npy", ".csv"):
        raise InputError(f"{path} must end in .npy or .csv for probe positions.")
    io.protect_inputs([path], result.sources)
    with io.output_folder(path.parent, overwrite, [path.name]):
        write_positions(path, result)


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
    path : a .hspy file for the spectrum image, a .tif file for an image, a map or a movie, or a
        .csv file for the `column_sums`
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
    whole, is_table = (path.suffix.lower() == suffix for suffix in (".hspy", ".csv"))
    if not whole and not is_table and path.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(
            f"{path} must end in .hspy for a spectrum image, .tif for images, or .csv for sums."
        )
    if is_table and (movie or energy is None):
        raise InputError("A table of the columns' sums needs a range of energies, and no movie.")
    if whole and (movie or energy is not None):
        raise InputError(f"A map or a movie is written as a TIFF: let {path} end in .tif.")
    recorded = _spectra(result, data) if whole or energy is not None else _recorded(result, data)
    io.protect_inputs([path], (*recorded.sources, *result.sources))
    size = result.pixel_size_nm or (recorded.pixel_size_nm if motion.placements is None else None)
    if isinstance(recorded, Spectra) and energy is None and not whole:
        raise InputError(
            f"{recorded.name} holds spectra. Give a range of energies, or write a .hspy file."
        )
    with io.output_folder(path.parent, overwrite, [path.name]):
        if isinstance(recorded, Spectra) and whole:
            _check_motion(recorded, motion)
            slabs = corrected_slabs(recorded.data, motion, progress)
            write_hspy(
                path,
                replace(recorded, pixel_size_nm=size),
                slabs,
                len(motion.used),
                motion.image_shape,
            )
        elif is_table and energy is not None:
            write_sums(path, result, column_sums(result, recorded, energy=energy))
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
    if _is_one_spectrum_image(data, result):
        return _spectra(result, data)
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
        data = data[None] if _is_one_spectrum_image(data, result) else data
        shape: tuple[int, ...] = getattr(data, "shape", ())
        if len(shape) != 4 or not shape[3] or np.dtype(data.dtype).kind not in "buif":
            raise InputError("Spectra must be real numbers by frame, row, column and channel.")
        data = Spectra(data, np.arange(shape[3], dtype=float), name="The array of spectra")
    check_same_scans(data.name, data.data.shape[:3], result.estimate.motion.series_shape)
    return data


def _is_one_spectrum_image(data: Any, result: Result) -> bool:
    """Whether this is an (H, W, E) array, and the fit is of one scan of that size."""
    shape, fitted = getattr(data, "shape", ()), result.estimate.motion.series_shape
    return hasattr(data, "dtype") and len(shape) == 3 and (1, *shape[:2]) == fitted


def _energy_maps(result: Result, data: Any, energy: tuple[float, float]) -> Series:
    if np.shape(energy) != (2,):
        raise InputError(f"A range of energies is two numbers, low and high, not {energy}.")
    spectra = _spectra(result, data)
    return Series(summed_channels(spectra.data, spectra.channels(*energy)), name=spectra.name)


def _is_path(data: Any) -> bool:
    first = data[0] if isinstance(data, list | tuple) and data else data
    return isinstance(first, str | os.PathLike)
