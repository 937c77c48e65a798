"""One versioned HDF5 file for the work at any stage. A fit's result.h5 is such a file."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from steadystem import __version__
from steadystem.errors import InputError
from steadystem.io.hdf5_stream import Stream
from steadystem.io.migration import from_format_1, from_format_2
from steadystem.io.reader import read_series
from steadystem.io.records import frozen, restore, store
from steadystem.io.safety import PathLike, atomic, note_inputs, protect_inputs, reading
from steadystem.model.atoms import Atoms
from steadystem.model.motion import Motion
from steadystem.model.result import Detection, Result
from steadystem.model.series import Series
from steadystem.model.settings import Settings

FORMAT_VERSION = 3
_FORMAT = "steadystem"
_AVERAGE = "corrected.tif"
_EMBEDDED_BYTES = 256 * 2**20
_PARTS = ("settings", "detection", "atoms", "result", "extras")
_FACTS = [spec.name for spec in fields(Series) if spec.name != "frames"]


@dataclass(frozen=True, eq=False)
class Work:
    """Everything about one series.

    Attributes
    ----------
    series : None after loading if the frames were not embedded and their files are gone
    atoms : the atoms to refine, hand edits included
    extras : arrays, `Atoms` and plain values, also in lists and in dicts with string keys
    """

    series: Series | None
    settings: Settings
    detection: Detection | None = None
    atoms: Atoms | None = None
    result: Result | None = None
    extras: dict[str, Any] = field(default_factory=dict)


def save_work(path: PathLike, work: Work, *, light: bool = False) -> None:
    """Write ``work`` atomically.

    With ``light``, for autosaves and checkpoints, what can be had again is left out: the
    per-pixel fields, and frames that are in files.
    """
    for holder in filter(None, (work.series, work.result)):
        protect_inputs([path], holder.sources)  # type: ignore[attr-defined]
    with atomic(path) as draft, Stream(draft) as stream:
        with h5py.File(stream, "w") as file:
            file.attrs.update(format=_FORMAT, format_version=FORMAT_VERSION, written_by=__version__)
            for name in _PARTS:
                store(file, name, getattr(work, name))
            if work.series is not None:
                _store_facts(file, work.series, draft.parent)
                if _needs_embedding(work.series, light):
                    _store_frames(file, work.series, stream)
            if work.result is not None and not light:
                _store_displacement(file, work.result.estimate.motion, stream)
        stream.check()


def load_work(path: PathLike, *, frames: bool = True) -> Work:
    """Read a file written by `save_work`; without ``frames``, all of it but the series."""
    path = Path(path).expanduser()
    with _opened(path) as file:
        series = _restore_series(file, path.parent) if frames and "series" in file else None
        parts = {name: _restored(file, name) for name in _PARTS}
        parts["result"] = _with_sources(parts["result"], file, path.parent)
    return Work(series, **parts)


def save_result(
    path: PathLike, series: Series | None, result: Result, *, overwrite: bool = False
) -> None:
    """Write a result, with its series if given, to one file that `load` and napari open.

    Parameters
    ----------
    path : an HDF5 file, such as ``result.h5``
    series, result : the frames, or None, and their fit
    overwrite : replace the file if it exists. An input is never replaced.

    Examples
    --------
    >>> import steadystem
    >>> series = steadystem.simulate(frames=2, shape=64).series
    >>> steadystem.save("result.h5", series, steadystem.fit(series))
    """
    if not overwrite and Path(path).expanduser().exists():
        raise InputError(f"{path} exists already. Choose another name, or pass overwrite=True.")
    save_work(path, Work(series, result.settings, result=result))


def load_result(path: PathLike) -> Result:
    """Read the result in a result.h5, in saved work, or in the output folder of a fit.

    Parameters
    ----------
    path : the file or folder

    Returns
    -------
    The `Result` as it was saved.

    Examples
    --------
    >>> import steadystem
    >>> result = steadystem.fit(steadystem.simulate(frames=2, shape=64).series)
    >>> steadystem.save("result.h5", None, result)
    >>> np.array_equal(steadystem.load("result.h5").atoms.positions, result.atoms.positions)
    True
    """
    path = Path(path).expanduser()
    saved = path / "result.h5" if path.is_dir() else path
    with _opened(saved) as file:
        result = _with_sources(_restored(file, "result"), file, saved.parent)
    if result is None:
        raise InputError(f"{path} was saved before refining, so it holds no result yet.")
    return result


def load_extras(path: PathLike) -> dict[str, Any]:
    """Read only the `Work.extras` of saved work, or of a fit's folder, which has none."""
    path = Path(path).expanduser()
    with _opened(path / "result.h5" if path.is_dir() else path) as file:
        return _restored(file, "extras") or {}


def is_work_file(path: PathLike) -> bool:
    """Whether SteadySTEM wrote this file, in any version."""
    with suppress(OSError, ValueError), open(path, "rb") as stream, h5py.File(stream) as file:
        return bool(file.attrs.get("format") == _FORMAT)
    return False


def fingerprint(series: Series, *, quick: bool = False) -> str:
    """A digest of the pixel values; with ``quick``, of three frames only."""
    count = series.shape[0]
    digest = hashlib.sha256(repr(series.shape).encode())
    for index in sorted({0, count // 2, count - 1}) if quick else range(count):
        digest.update(np.nan_to_num(series.frame(index), copy=False).data)
    return digest.hexdigest()


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    # Through a stream, HDF5 takes no lock, and does not mind how else this process has it open.
    with reading(path, "a SteadySTEM file"), open(path, "rb") as stream, h5py.File(stream) as file:
        if file.attrs.get("format") != _FORMAT:
            raise InputError(f"{path} is an HDF5 file, but SteadySTEM did not write it.")
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} was written by a newer SteadySTEM (format {file.attrs['format_version']}; "
                f"this one reads up to {FORMAT_VERSION}). Update SteadySTEM to open it."
            )
        yield file


def _restored(file: h5py.File, name: str) -> Any:
    value = restore(file, name)
    for migrate in (from_format_1, from_format_2)[file.attrs["format_version"] - 1 :]:
        value = migrate(value, file[name]) if name in file else value
    return value


def _store_displacement(file: h5py.File, motion: Motion, stream: Stream) -> None:
    shape = (len(motion.knots), *motion.shape, 2)
    dataset = file.create_dataset(
        "displacement", shape, np.float32, chunks=(1, *shape[1:]), fillvalue=np.nan
    )
    dataset.attrs.update(axes="frame, y, x, (dy, dx)", unit="px")
    for index in motion.used:
        dataset[index] = motion.displacement(index)
        stream.check()


def _store_facts(file: h5py.File, series: Series, folder: Path) -> None:
    facts = {name: getattr(series, name) for name in _FACTS}
    facts["fingerprint"] = fingerprint(series, quick=True)
    with suppress(ValueError):  # there is no relative path to another Windows drive
        facts["relative_sources"] = [
            Path(os.path.relpath(source, folder)).as_posix() for source in series.sources
        ]
    store(file, "series", facts | {"shape": np.array(series.shape)})


def _needs_embedding(series: Series, light: bool) -> bool:
    on_disk = series.sources and all(map(os.path.exists, series.sources))
    size = np.prod(series.shape) * series.frames.dtype.itemsize
    return not on_disk or (not light and bool(size <= _EMBEDDED_BYTES))


def _store_frames(file: h5py.File, series: Series, stream: Stream) -> None:
    is_masked = np.ma.isMaskedArray(series.frames)
    dtype = float if is_masked else series.frames.dtype
    frames = file.create_dataset(
        "frames", series.shape, dtype, chunks=(1, *series.shape[1:]), fletcher32=True
    )
    for index in range(len(frames)):
        frames[index] = series.frame(index) if is_masked else np.asarray(series.frames[index])
        stream.check()


def _places(stored: dict[str, Any], folder: Path) -> list[list[Path]]:
    """Where the frames' files may be: as seen from the saved file, at their old path, beside it."""
    places = (
        [Path(os.path.normpath(folder.resolve() / s)) for s in stored.get("relative_sources", ())],
        [Path(source) for source in stored["sources"]],
        [folder.absolute() / Path(s.replace("\\", "/")).name for s in stored["sources"]],
    )
    return [place for i, place in enumerate(places) if place and place not in places[:i]]


def _with_sources(result: Result | None, file: h5py.File, folder: Path) -> Result | None:
    """The result, knowing also where its frames' files are after a move or a copy."""
    if result is None:
        return None
    places = _places(restore(file, "series"), folder) if "series" in file else []
    # A fit of another fit's corrected.tif has its own output of that name beside it.
    found = [str(p) for place in places for p in place if os.path.isfile(p) and p.name != _AVERAGE]
    sources = tuple(dict.fromkeys([*result.sources, *found]))
    note_inputs(sources)
    return replace(result, sources=sources)


def _restore_series(file: h5py.File, folder: Path) -> Series | None:
    """The series. Its ``sources`` never name files that now hold other frames."""
    stored = restore(file, "series")
    facts = {name: frozen(stored[name]) for name in _FACTS if name in stored}
    frames = file["frames"][...] if "frames" in file else None
    for sources in _places(stored, folder):
        with suppress(InputError):
            found = read_series(
                sources, detector=facts["detector"], pixel_size_nm=facts["pixel_size_nm"]
            )
            if fingerprint(found, quick=True) == stored["fingerprint"]:
                series = Series(found.frames if frames is None else frames, **facts)
                return replace(series, sources=found.sources)
    if any(map(os.path.exists, facts["sources"])):
        facts["sources"] = ()
    return None if frames is None else Series(frames, **facts)
