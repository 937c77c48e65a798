"""Files to a `Series`: the one reader behind napari, the command and Python."""

import logging
import math
import os
import threading
import uuid
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from steadystem.errors import InputError
from steadystem.io.channel import Channel
from steadystem.io.detectors import choose_detector
from steadystem.io.grouping import Part, by_detector, without_named_sums, without_sums
from steadystem.io.microscope import read_microscope
from steadystem.io.plain import read_npy, read_npz, read_picture
from steadystem.io.safety import PathLike, reading
from steadystem.io.sources import OTHER_SUFFIXES, SUFFIXES, list_sources
from steadystem.io.tiff import read_tiff
from steadystem.model.screening import check_size
from steadystem.model.series import Series

_IN_MEMORY_BYTES = 256 * 2**20
_READERS = {".tif": read_tiff, ".tiff": read_tiff, ".npy": read_npy, ".npz": read_npz}
_READERS |= dict.fromkeys((".png", ".jpg", ".jpeg"), read_picture)

# Their complaints about a damaged file would reach the terminal beside our refusal of it.
for _library in ("tifffile", "rsciio"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


def read_series(
    paths: PathLike | Iterable[PathLike],
    *,
    detector: str | None = None,
    pixel_size_nm: float | tuple[float, float] | None = None,
) -> Series:
    """Read a stack, a frame, several files or a folder. A long series is read as it is needed.

    Parameters
    ----------
    paths : a file, a folder, or a list of them
    detector : which of several to read, by name. HAADF if not given.
    pixel_size_nm : a number or (y, x), in place of the file's

    Returns
    -------
    A `Series`, with the file's calibration, and ``notes`` on what was left out.

    Examples
    --------
    >>> import steadystem
    >>> np.save("frames.npy", steadystem.simulate(frames=2, shape=64).series.frames)
    >>> series = steadystem.read("frames.npy", pixel_size_nm=0.02)
    >>> series.shape, series.pixel_size_nm
    ((2, 64, 64), (0.02, 0.02))
    """
    try:
        files, notes = list_sources(paths)
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from error
    frames = _Frames()
    by_file = [frames.parts(path) for path in files]
    offers = by_detector(without_named_sums(by_file, notes), frames.read)
    chosen = choose_detector(files[0], list(offers), detector, notes)
    _check_alike(offers[chosen])
    parts = without_sums(offers[chosen], frames.read, notes)
    name = parts[0].path.name + (f" … {parts[-1].path.name}" if len(parts) > 1 else "")
    headers = [part.header for part in parts]
    shape = (sum(header.shape[0] for header in headers), *headers[0].shape[1:])
    check_size(shape, name)
    angles = [header.angle for header in headers for _ in range(header.shape[0])]
    size: Any = _common_pixel_size(parts) if pixel_size_nm is None else pixel_size_nm
    return Series(
        frames.array(parts, shape),
        pixel_size_nm=size,
        dwell_time=headers[0].dwell_time,
        line_time=headers[0].line_time,
        angles=None if None in angles else tuple(np.array(angles, float).tolist()),
        fast_axis=headers[0].fast_axis,
        name=name.encode(errors="replace").decode(),  # a file name need not be valid Unicode
        sources=tuple(os.path.abspath(file) for file in files),
        detector=chosen,
        detectors=tuple(name for name in offers if name is not None),
        notes=(*notes, *dict.fromkeys(note for header in headers for note in header.notes)),
    )


class _Frames:
    """Reads frames from their files, one file open at a time. It can be sent to other processes."""

    def __init__(self, places: list[tuple[Path, int, int]] | None = None) -> None:
        self._places = places or []
        self._lock = threading.Lock()
        self._open: tuple[Path | None, list[Channel]] = (None, [])

    def __reduce__(self) -> tuple[type, tuple]:
        return _Frames, (self._places,)

    def channels(self, path: Path) -> list[Channel]:
        suffix, key = path.suffix.lower(), path.absolute()
        if self._open[0] != key:
            with reading(path, f"a {suffix} file"):
                if suffix not in SUFFIXES + OTHER_SUFFIXES:
                    raise InputError(
                        f"{path} is not in a format that can be read. Those are "
                        f"{', '.join(SUFFIXES + OTHER_SUFFIXES)}; export it as one of them."
                    )
                self._open = key, _READERS.get(suffix, read_microscope)(path)
        return self._open[1]

    def parts(self, path: Path) -> list[Part]:
        return [Part(path, i, replace(c, read=np.empty)) for i, c in enumerate(self.channels(path))]

    def read(self, part: Part, k: int) -> np.ndarray:
        return self._read(part.path, part.index, k)

    def array(self, parts: list[Part], shape: tuple[int, ...]) -> Any:
        self._places = [
            (part.path.absolute(), part.index, k)
            for part in parts
            for k in range(part.header.shape[0])
        ]
        dtype = np.result_type(*(part.header.dtype.newbyteorder("=") for part in parts))
        if math.prod(shape) * dtype.itemsize <= _IN_MEMORY_BYTES:
            stack = np.empty(shape, dtype)
            for k in range(len(stack)):
                stack[k] = self.block(k, dtype)[0]
            return stack
        import dask.array

        name = f"frames-{uuid.uuid4().hex}"
        graph = {(name, k, 0, 0): (self.block, k, dtype) for k in range(shape[0])}
        return dask.array.Array(graph, name, ((1,) * shape[0], shape[1:2], shape[2:]), dtype)

    def block(self, frame: int, dtype: np.dtype) -> np.ndarray:
        return np.array(self._read(*self._places[frame]), dtype)[None]

    def _read(self, path: Path, index: int, k: int) -> np.ndarray:
        with self._lock, reading(path, f"a {path.suffix.lower()} file"):
            return np.asarray(self.channels(path)[index].read(k))


def _check_alike(parts: list[Part]) -> None:
    first = parts[0]
    for part in parts:
        if part.header.shape[1:] != first.header.shape[1:]:
            raise InputError(
                "The frames have different sizes: {} is {}×{} px and {} is {}×{} px. Give only the "
                "files of one series.".format(
                    first.path, *first.header.shape[1:], part.path, *part.header.shape[1:]
                )
            )


def _common_pixel_size(parts: list[Part]) -> tuple[float, float] | None:
    known = [(part.path, size) for part in parts if (size := part.header.pixel_size_nm)]
    if not known:
        return None
    first, common = known[0]
    for path, size in known:
        if not np.allclose(size, common, rtol=0.005, atol=0):
            raise InputError(
                f"The frames have different pixel sizes: {first} has {common[0]:.4g}×"
                f"{common[1]:.4g} nm and {path} has {size[0]:.4g}×{size[1]:.4g} nm. Give only the "
                "files of one series, or the true pixel size."
            )
    return common
