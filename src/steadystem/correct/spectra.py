"""Spectrum images with the motion taken out, read a block at a time.

Each spectrum is shared among the four pixels around the place where it was taken, so no count is
lost or made. Dividing by the number of spectra that a pixel received gives the mean per frame.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import dask.array
import numpy as np

from steadystem.compiled import njit
from steadystem.correct.events import Events
from steadystem.model.motion import Motion
from steadystem.model.progress import Progress
from steadystem.model.resampling import GAP_REACH, GAP_WIDTH, LEAST_COUNT, fillable_gaps
from steadystem.model.scan import pixel_grid

_BLOCK_BYTES = 2**25  # read at a time: large enough to hide Dask's cost per call
_SLAB_BYTES = 2**29  # of the output, summed at a time: all of 256² pixels × 2048 channels
_STAGE = "Correcting the spectra"


def corrected_slabs(
    data: Any, motion: Motion, progress: Callable[[Progress], object] | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Ranges of the channels of (K, H, W, E) ``data``, each with its (H, W, e) mean per frame.

    A spectrum of NaN is missing, and the mean is NaN where no frame saw the sample.
    """
    if events := Events.behind(data):
        yield from _slabs_of_events(events, motion, progress or (lambda _: None))
        return
    data, (*scans, slabs) = _in_blocks(data, motion.image_shape)
    used = set(motion.used.tolist())
    blocks = [b for b in itertools.product(*scans) if used & {*range(b[0].start, b[0].stop)}]
    for number, channels in enumerate(slabs):
        sums = np.zeros((*motion.image_shape, channels.stop - channels.start), summed_type(data))
        counts = np.zeros(motion.image_shape)
        for done, (frames, rows, columns) in enumerate(blocks, number * len(blocks)):
            if progress is not None:
                progress(Progress(_STAGE, done / (len(slabs) * len(blocks))))
            block = _loaded(data[frames, rows, columns, channels])
            for k, spectra in enumerate(block, frames.start):
                for part in motion.pixel_parts(k) if k in used else ():
                    _deposit(spectra, places_of(motion, k, rows, columns) + part, sums, counts)
        yield channels, _averaged(sums, counts)


def _slabs_of_events(
    events: Events, motion: Motion, progress: Callable[[Progress], object]
) -> Iterator[tuple[slice, np.ndarray]]:
    """`corrected_slabs`, by placing each X-ray."""
    _, height, width, depth = events.shape
    counts, empty = np.zeros(motion.image_shape), np.zeros((height, width, 1), np.float32)
    nothing, placed = np.zeros((*counts.shape, 1), np.float32), []
    for done, k in enumerate(motion.used):
        progress(Progress(_STAGE, 0.3 * done / len(motion.used)))
        places, parts = (
            places_of(motion, k, slice(0, height), slice(0, width)),
            motion.pixel_parts(k),
        )
        for part in parts:
            _deposit(empty, places + part, nothing, counts)
        placed.append((places.reshape(-1, 2)[events.pixels[k]], events.channels[k], parts))
    thickness = max(_SLAB_BYTES // nothing.nbytes, 1)
    for first in range(0, depth, thickness):
        progress(Progress(_STAGE, 0.3 + 0.7 * first / depth))
        channels = slice(first, min(first + thickness, depth))
        sums = np.zeros((*counts.shape, channels.stop - first), np.float32)
        for places, numbers, parts in placed:
            for part in parts:
                _deposit_events(places + part, numbers, first, sums)
        yield channels, _averaged(sums, counts)


def summed_type(data: Any) -> np.dtype:
    """float32, which halves the memory, unless the data are floats that hold more."""
    return np.dtype(float if data.dtype.kind == "f" and data.dtype.itemsize > 4 else np.float32)


def summed_channels(data: Any, channels: slice, frames: slice = slice(None)) -> np.ndarray:
    """(k, H, W) the sum over some channels of (K, H, W, E) ``data``, for all or some frames."""
    if events := Events.behind(data):
        return np.array([events.frame_map(k, channels) for k in range(len(data))[frames]], float)
    data, cuts = _in_blocks(data if frames == slice(None) else _lazy(data)[frames])
    maps = np.zeros(data.shape[:3])
    for *scan, part in itertools.product(*cuts):
        begin, end = max(part.start, channels.start), min(part.stop, channels.stop)
        if begin < end:
            maps[*scan] += _loaded(data[*scan, begin:end]).sum(-1, dtype=float)
    return maps


def summed_spectrum(data: Any, frames: slice) -> np.ndarray:
    """(E,) the sum of the spectra of some frames of (K, H, W, E) ``data`` that are not missing."""
    if events := Events.behind(data):
        return np.bincount(np.concatenate(events.channels[frames]), minlength=data.shape[3])
    data, cuts = _in_blocks(_lazy(data)[frames])
    total = np.zeros(data.shape[3])
    for *scan, part in itertools.product(*cuts):
        total[part] += np.nansum(_loaded(data[*scan, part]), axis=(0, 1, 2), dtype=float)
    return total


def _lazy(data: Any) -> Any:
    """An HDF5 or Zarr array as Dask's, so that slicing reads nothing. Others stay as they are."""
    if not isinstance(data, dask.array.Array) and getattr(data, "chunks", None):
        return dask.array.from_array(data, data.chunks, name=False)
    return data


def _in_blocks(data: Any, output: tuple[int, ...] = ()) -> tuple[Any, list[list[slice]]]:
    """The data, and where to cut each axis so that a stored chunk is unpacked only once.

    ``output`` is the (H, W) of the corrected image, if that is not the frames'.
    """
    _, height, width, depth = data.shape
    pixels = math.prod(output or (height, width))
    thickest = max(_SLAB_BYTES // (pixels * summed_type(data).itemsize), 1)
    if isinstance(data := _lazy(data), dask.array.Array):
        if math.prod(data.chunksize) * data.dtype.itemsize < _BLOCK_BYTES / 2:
            data = data.rechunk("auto", block_size_limit=_BLOCK_BYTES)
        *steps, thickness = data.chunksize
    else:
        line = width * min(depth, thickest) * data.dtype.itemsize
        steps, thickness = [1, max(_BLOCK_BYTES // line, 1), width], depth
    return data, [
        [slice(begin, min(begin + step, size)) for begin in range(0, size, step)]
        for size, step in zip(data.shape, [*steps, min(thickness, thickest)], strict=True)
    ]


def _loaded(block: Any) -> np.ndarray:
    """A block in memory, of a type that the kernel takes, with NaN where it is masked."""
    if isinstance(block, dask.array.Array):
        block = block.compute(scheduler="synchronous")
    if hasattr(block, "todense"):
        block = block.todense()
    if np.ma.isMaskedArray(block):
        block = np.ma.filled(block.astype(summed_type(block)), np.nan)
    dtype = np.dtype(np.float32 if block.dtype == np.float16 else block.dtype)
    return np.ascontiguousarray(block, dtype.newbyteorder("="))


def places_of(motion: Motion, frame: int, rows: slice, columns: slice) -> np.ndarray:
    """(h, w, 2) where these pixels of a frame saw the sample; NaN outside the fitted window."""
    size = (rows.stop - rows.start, columns.stop - columns.start)
    pixels = pixel_grid(size).astype(int) + np.array([rows.start, columns.start])
    moved = pixels + motion.at_pixels(frame, pixels)
    places = motion.to_sample(frame, moved)
    inside = pixels - motion.origins[frame]
    places[np.any((inside < 0) | (inside >= motion.knot_index.shape), axis=-1)] = np.nan
    return places


@njit(cache=True, nogil=True)
def _deposit(spectra: np.ndarray, places: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> None:
    height, width, depth = sums.shape
    weight = np.empty(1, sums.dtype)  # in the sums' type, or each product is made in float64
    for row, column in np.ndindex(spectra.shape[:2]):
        spectrum, (y, x) = spectra[row, column], places[row, column]
        if not (-1 < y < height and -1 < x < width):
            continue
        if spectrum[0] != spectrum[0] and np.all(spectrum != spectrum):
            continue
        for i in range(max(math.floor(y), 0), min(math.floor(y) + 2, height)):
            for j in range(max(math.floor(x), 0), min(math.floor(x) + 2, width)):
                weight[0] = (1 - abs(y - i)) * (1 - abs(x - j))
                share, target = weight[0], sums[i, j]
                counts[i, j] += share
                for channel in range(depth):
                    target[channel] += share * spectrum[channel]


@njit(cache=True, nogil=True)
def _deposit_events(places: np.ndarray, channels: np.ndarray, first: int, sums: np.ndarray) -> None:
    """As `_deposit`, for single counts, and ``sums`` that begin at the channel ``first``."""
    height, width, depth = sums.shape
    for event in range(len(places)):
        (y, x), channel = places[event], np.int64(channels[event]) - first
        if 0 <= channel < depth and -1 < y < height and -1 < x < width:
            for i in range(max(math.floor(y), 0), min(math.floor(y) + 2, height)):
                for j in range(max(math.floor(x), 0), min(math.floor(x) + 2, width)):
                    sums[i, j, channel] += (1 - abs(y - i)) * (1 - abs(x - j))


def _averaged(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`resampling.average` of each channel, in place of ``sums``."""
    gaps, reach = np.argwhere(fillable_gaps(counts)), math.ceil(GAP_REACH * GAP_WIDTH)
    filled = np.empty((len(gaps), sums.shape[2]), sums.dtype)
    for mean, gap in zip(filled, gaps, strict=True):
        corner = np.maximum(gap - reach, 0)
        near = tuple(map(slice, corner, gap + reach + 1, strict=False))
        squares = np.sum((pixel_grid(counts[near].shape) + corner - gap) ** 2, axis=-1)
        weights = np.exp(-squares / (2 * GAP_WIDTH**2))
        mean[:] = np.tensordot(weights, sums[near], 2) / np.sum(weights * counts[near])
    sums /= np.where(counts < LEAST_COUNT, np.nan, counts).astype(sums.dtype)[..., None]
    sums[*gaps.T] = filled
    return sums
