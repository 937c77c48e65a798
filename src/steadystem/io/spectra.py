"""Series of spectrum images from files, and their corrected mean to HyperSpy's format."""

import re
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import dask.array
import h5py
import numpy as np

from steadystem import __version__
from steadystem.correct.events import Events
from steadystem.errors import InputError
from steadystem.io.channel import check_values, pixel_size
from steadystem.io.hdf5_lazy import with_file_closed
from steadystem.io.hdf5_stream import Stream
from steadystem.io.metadata import mapped_metadata
from steadystem.io.own_files import SIGNATURE
from steadystem.io.safety import PathLike, atomic, reading
from steadystem.io.sources import list_sources
from steadystem.io.units import nanometres
from steadystem.io.velox import read_stream

Signal = dict[str, Any]

_PLUGINS: dict[str, tuple[str, dict[str, Any]]] = {
    ".dm3": ("digitalmicrograph", {}),
    ".dm4": ("digitalmicrograph", {}),
    # Of a stream, RosettaSciIO gives only the calibration, for which one frame is enough.
    ".emd": ("emd", {"select_type": "spectrum_image", "sum_frames": False, "last_frame": 1}),
    ".pts": ("jeol", {"sum_frames": False, "SI_dtype": np.uint16}),
    ".hspy": ("hspy", {}),
    ".hdf5": ("hspy", {}),
}
SPECTRUM_SUFFIXES = (*_PLUGINS, ".npy")
_ENERGY_UNIT = re.compile(r"[mk]?ev", re.IGNORECASE)
_CHUNK = (16, 16, 1024)  # 1 MiB: HDF5's cache holds one, and HyperSpy reads spectra quickly


class SeveralSpectra(InputError):
    """A file holds spectrum images with these ``titles``, and none was chosen."""

    titles: list[str]


@dataclass(frozen=True, eq=False)
class Spectra:
    """A spectrum for each pixel of each frame.

    Attributes
    ----------
    data : (K, H, W, E), in memory or lazy
    energies : (E,) of the channels, in ``unit``; their numbers if there is no calibration
    pixel_size_nm, name, sources : as in a `Series`
    metadata : HyperSpy's tree: the kind of signal, the beam energy, the elements
    """

    data: Any
    energies: np.ndarray
    _: KW_ONLY
    unit: str | None = None
    pixel_size_nm: tuple[float, float] | None = None
    name: str = "The spectra"
    sources: tuple[str, ...] = ()
    metadata: dict[str, Any] = field(default_factory=dict)

    def channels(self, low: float, high: float) -> slice:
        """The channels whose energies are from ``low`` to ``high``, both included."""
        rounding = 1e-6 * np.ptp(self.energies)
        inside = np.flatnonzero(
            (self.energies >= low - rounding) & (self.energies <= high + rounding)
        )
        if not len(inside):
            raise InputError(
                f"{self.name} has no channel from {low:g} to {high:g}. Give a range within "
                f"{self.energies.min():g} to {self.energies.max():g} {self.unit or '(channels)'}."
            )
        return slice(int(inside[0]), int(inside[-1]) + 1)


def read_spectra(paths: PathLike | Iterable[PathLike], *, detector: str | None = None) -> Spectra:
    """Open a series of spectrum images. The spectra are read only when they are needed.

    Parameters
    ----------
    paths : a Velox, Gatan, JEOL, HyperSpy or .npy file of all scans, or one file for each scan
    detector : which of a file's spectrum images, by its title or a part of that

    Returns
    -------
    An object with ``data`` (K, H, W, E), ``energies`` (E,) and their ``unit``.

    Examples
    --------
    >>> spectra = steadystem.read_spectra("scan.emd")  # doctest: +SKIP
    """
    try:
        files, _ = list_sources(paths)
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from error
    first, *others = parts = [_read(file, detector) for file in files]
    for part in others:
        if part.data.shape[1:] != first.data.shape[1:] or not np.allclose(
            part.energies, first.energies, rtol=0, atol=np.ptp(first.energies) / len(part.energies)
        ):
            raise InputError(
                f"{first.name} and {part.name} differ in size or in their energies, so they "
                "cannot be summed. Give only the files of one series, on one energy axis."
            )
    return replace(
        first,
        data=_joined([part.data for part in parts]),
        name=first.name + (f" … {others[-1].name}" if others else ""),
        sources=tuple(str(file.absolute()) for file in files),
    )


def _joined(arrays: list[dask.array.Array]) -> dask.array.Array:
    """The frames of all the arrays, still as events if they all are."""
    lists = [events for array in arrays if (events := Events.behind(array))]
    if len(lists) < len(arrays):
        return dask.array.concatenate(arrays)
    pixels = [frame for events in lists for frame in events.pixels]
    channels = [frame for events in lists for frame in events.channels]
    return Events((len(pixels), *lists[0].shape[1:]), pixels, channels).as_array()


def signal_spectra(signal: Any) -> Spectra:
    """The spectra of a HyperSpy signal with two or three navigation axes."""
    axes = [axis.get_axis_dictionary() for axis in signal.axes_manager._axes]
    metadata = signal.metadata.as_dictionary()
    found = _spectra({"data": signal.data, "axes": axes, "metadata": metadata}, "The signal")
    if found is None:
        raise InputError("The signal is not a spectrum image, or a series of them.")
    return found


def _read(path: Path, detector: str | None) -> Spectra:
    suffix = path.suffix.lower()
    with reading(path, f"a {suffix} file"):
        if suffix == ".npy":
            data = dask.array.from_array(_Unmapped(path), (1, "auto", -1, -1), name=False)
            signals = [{"data": data, "axes": [{"navigate": i < 3} for i in range(4)]}]
        elif suffix in _PLUGINS:
            signals = _signals(path)
        else:
            raise InputError(
                f"{path} is not in a format for spectra: {', '.join(_PLUGINS)} or .npy."
            )
        found = [each for signal in signals if (each := _spectra(signal, path.name))]
    if not found:
        pruned = " If Velox reduced the file's size, the single scans are gone." * (
            suffix == ".emd"
        )
        raise InputError(f"{path} holds no spectrum image.{pruned}")
    titles = [each.metadata.get("General", {}).get("title") or "" for each in found]
    titles = [f"{t} {i + 1}" if titles.count(t) > 1 else t for i, t in enumerate(titles)]
    check_values(path, found[0].data.dtype)
    wanted = (detector or "").casefold()
    chosen = [i for i, title in enumerate(titles) if wanted and wanted == title.casefold()]
    chosen = chosen or [i for i, title in enumerate(titles) if wanted in title.casefold()]
    if len(chosen) != 1:
        several = SeveralSpectra(
            f"{path} holds the spectrum images {', '.join(map(repr, titles))}. Name one as the "
            "detector."
        )
        several.titles = titles
        raise several
    return replace(found[chosen[0]], data=dask.array.asarray(found[chosen[0]].data))


def _signals(path: Path) -> list[Signal]:
    """A file's lazy signals, with each stream of X-rays as its events."""
    plugin, options = _PLUGINS[path.suffix.lower()]
    read = import_module(f"rsciio.{plugin}").file_reader
    signals = with_file_closed(path, lambda: read(str(path), lazy=True, **options))
    for signal in signals:
        is_eds = signal.get("metadata", {}).get("Signal", {}).get("signal_type", "")[:3] == "EDS"
        if is_eds and plugin in ("emd", "jeol"):
            events = read_stream(path) if plugin == "emd" else _sparse_events(signal["data"])
            signal["data"] = events.as_array() if events else signal["data"]
    return signals


def _sparse_events(data: dask.array.Array) -> Events | None:
    """The events in the sparse array that a lazy one was made from, if it was."""
    for task in data.dask.values():
        source = getattr(task, "value", task)
        if hasattr(source, "coords") and source.shape == data.shape:
            *place, channels = np.repeat(source.coords, source.data, axis=1)
            places = np.asarray(np.ravel_multi_index(place, data.shape[:3]))
            return Events.of(data.shape, places, channels)
    return None


class _Unmapped:
    """A .npy file, mapped anew for each block, so that what was read does not stay in memory."""

    def __init__(self, path: Path) -> None:
        self._path, self.ndim = path, 4
        data = np.load(path, mmap_mode="r")
        if data.ndim not in (3, 4):
            raise InputError(f"{path} has the shape {data.shape}, so it holds no spectrum image.")
        self.shape, self.dtype = (1, *data.shape)[-4:], data.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(np.load(self._path, mmap_mode="r").reshape(self.shape)[index])


def _spectra(signal: Signal, name: str) -> Spectra | None:
    """A signal as RosettaSciIO gives it, if it has a spectrum at each pixel of a scan."""
    data, axes = signal["data"], signal["axes"]
    spectral = [i for i, a in enumerate(axes) if _ENERGY_UNIT.fullmatch(str(a.get("units")))]
    spectral = spectral or [i for i, axis in enumerate(axes) if not axis.get("navigate")]
    if len(spectral) != 1 or len(axes) not in (3, 4):
        return None
    scan = [i for i in range(len(axes)) if i not in spectral]
    untimed = [i for i in scan if nanometres(axes[i].get("units"))]
    if len(untimed) == 2:  # the frames' axis may be anywhere
        scan.sort(key=untimed.__contains__)
    if [*scan, *spectral] != list(range(len(axes))):
        data = data.transpose(*scan, *spectral)
    energy = axes[spectral[0]]
    steps = np.arange(data.shape[-1])
    uniform = energy.get("offset", 0.0) + energy.get("scale", 1.0) * steps
    return Spectra(
        data if data.ndim == 4 else data[None],
        np.asarray(energy.get("axis", uniform), float),
        unit=energy["units"] if isinstance(energy.get("units"), str) else None,
        pixel_size_nm=pixel_size(
            *((axes[i].get("scale"), axes[i].get("units")) for i in scan[-2:])
        ),
        name=name,
        metadata=mapped_metadata(signal),
    )


def write_hspy(
    path: PathLike,
    spectra: Spectra,
    slabs: Iterable[tuple[slice, np.ndarray]],
    frames: int,
    pixels: tuple[int, int],
) -> None:
    """Write an (H, W, E) mean of ``frames`` frames, given in slabs, calibrated as ``spectra``.

    ``pixels`` is (H, W).
    Where no frame saw the sample it holds zeros: HyperSpy's sums and decompositions take no NaN.
    """
    from rsciio.hspy import file_writer

    shape = (*pixels, len(spectra.energies))
    metadata = {k: v for k, v in deepcopy(spectra.metadata).items() if k != "_HyperSpy"}
    metadata["General"] = {"title": "Corrected spectrum image"} | metadata.get("General", {})
    metadata["Signal"] = {"signal_type": ""} | metadata.get("Signal", {})
    metadata["Signal"].pop("Noise_properties", None)  # those of one frame
    metadata[SIGNATURE] = {"frames": frames, "values": "mean per frame"}
    signal = {
        "axes": _axes(spectra, pixels),
        "metadata": metadata,
        "attributes": {"_lazy": False},
        "package_info": {"name": "SteadySTEM", "version": __version__},
        **{
            key: {} for key in ("original_metadata", "tmp_parameters", "learning_results", "models")
        },
    }
    with atomic(path) as draft:
        file_writer(str(draft), signal, write_dataset=False)
        header = draft.read_bytes()
        with Stream(draft) as stream:
            stream.write(header)
            with h5py.File(stream, "r+") as file:
                (group,) = file["Experiments"].values()
                for channels, slab in slabs:
                    _store(group, shape, channels, slab, stream)
            stream.check()


def _store(
    group: h5py.Group, shape: tuple[int, ...], channels: slice, slab: np.ndarray, stream: Stream
) -> None:
    chunks = tuple(map(min, slab.shape, _CHUNK, strict=False))
    data = group.require_dataset("data", shape, slab.dtype, chunks=chunks, compression=1)
    for top in range(0, len(slab), chunks[0]):
        rows = slice(top, top + chunks[0])
        data[rows, :, channels] = np.where(np.isnan(slab[rows]), 0, slab[rows])
        stream.check()


def _axes(spectra: Spectra, pixels: tuple[int, int]) -> list[dict[str, Any]]:
    size, energies = spectra.pixel_size_nm, spectra.energies
    axes: list[dict[str, Any]] = [
        {"name": name, "size": length, "navigate": True, "offset": 0.0, "scale": scale}
        | ({"units": "nm"} if size else {})
        for name, length, scale in zip("yx", pixels, size or (1, 1), strict=True)
    ]
    energy = {"name": "Energy", "navigate": False, "is_binned": True}
    energy |= {"units": spectra.unit} if spectra.unit else {}
    step = (energies[-1] - energies[0]) / max(len(energies) - 1, 1) or 1.0
    if np.allclose(np.diff(energies), step, atol=0):
        return [*axes, energy | {"size": len(energies), "offset": energies[0], "scale": step}]
    return [*axes, energy | {"axis": energies}]
