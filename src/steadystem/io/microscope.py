"""The vendors' formats and HyperSpy's, through RosettaSciIO."""

import math
import re
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from steadystem.errors import InputError
from steadystem.io.channel import Channel, array_channel, finite, pixel_size, positive
from steadystem.io.hdf5_lazy import with_file_closed
from steadystem.io.metadata import branch, nion_scan
from steadystem.io.mrc import check_mrc_length, with_true_sign
from steadystem.io.plain import ndata_signal
from steadystem.io.sources import emi_of, sers_of
from steadystem.io.units import nanometres
from steadystem.io.velox import image_labels

Signal = dict[str, Any]

_LAZY_BYTES = 2**26
_NO_LENGTH_NM = 1e12  # a kilometre; an uncalibrated .ser file has steps of one metre
_VELOX = {"select_type": "images", "load_SI_image_stack": True}
_PLUGINS: dict[str, tuple[str, dict[str, Any]]] = {
    ".dm3": ("digitalmicrograph", {}),
    ".dm4": ("digitalmicrograph", {}),
    ".emd": ("emd", _VELOX),
    ".hdf5": ("hspy", {}),  # HyperSpy's former suffix
    ".hspy": ("hspy", {}),
    ".img": ("jeol", {"lazy": False}),
    ".pts": ("jeol", {"lazy": True, "sum_frames": False, "read_em_image": True}),
    ".mrc": ("mrc", {"metadata_file": None}),
    ".ser": ("tia", {"lazy": False}),  # its lazy arrays read the whole file for each frame
}
_TRANSPOSED = (
    "The frames are oriented as in HyperSpy, which transposes this file: our y is the file's X, "
    "and our x its Y."
)
_SPECTRAL = re.compile(r"[mk]?ev|cm-1|[kmgt]?hz")
_RECIPROCAL = re.compile(r"1\s*/.*|.*\^?-1|m?rad")


def read_microscope(path: Path) -> list[Channel]:
    """The images in a file. Spectra and FFTs are refused only where there is nothing else."""
    if path.suffix.lower() == ".emi":
        sers = sers_of(path)
        if not sers:
            raise InputError(
                f"{path} holds no frames itself: they are in {path.stem}_1.ser, which is missing. "
                "Copy that file into the same folder."
            )
        signals = [signal for ser in sers for signal in _signals(ser)]
    else:
        signals = _signals(path)
    channels, refusals = [], []
    for signal in signals:
        try:
            channels += _channels(path, signal)
        except InputError as refusal:
            refusals.append(refusal)
    if not channels:
        raise refusals[0] if refusals else InputError(f"{path} holds spectra or nothing, no image.")
    if path.suffix.lower() == ".mrc":
        return [with_true_sign(path, channels[0])]
    if len(channels) == 1 and path.suffix.lower() in (".dm3", ".dm4", ".hspy", ".hdf5", ".img"):
        return [replace(channels[0], name=None)]  # the title is not a detector's name
    # Of a stack and a survey by one detector, the stack gets the detector's plain name.
    names = [channel.name for channel in channels]
    return sorted(channels, key=lambda channel: (names.index(channel.name), -channel.shape[0]))


def _signals(path: Path) -> list[Signal]:
    if path.suffix.lower() == ".ndata":
        return [ndata_signal(path)]
    plugin, options = _PLUGINS[path.suffix.lower()]
    if plugin == "mrc":
        check_mrc_length(path)
    elif plugin == "hspy":
        _check_from_hyperspy(path)
    options = {"lazy": _stored_bytes(path) > _LAZY_BYTES} | options
    read = import_module(f"rsciio.{plugin}").file_reader
    signals = with_file_closed(path, lambda: read(str(path), **options))
    if plugin == "tia":
        _add_emi(path, signals[0])
        _mark_diffraction(signals[0])
    if plugin == "emd" and len(labels := image_labels(path)) == len(signals):
        for signal, label in zip(signals, labels, strict=True):
            general = signal["metadata"]["General"]
            if "DCFI" in label and "DCFI" not in general.get("title", ""):
                general["title"] = label  # Velox's running average, under its detector's name
    if plugin == "emd" and _is_from_prismatic(path):
        for axis in (axis for signal in signals for axis in signal["axes"]):
            if axis.get("units") == "nm":
                axis["units"] = "Å"
    return signals


def _is_from_prismatic(path: Path) -> bool:
    """That simulator works in ångströms throughout, but labels its axes as nanometres."""
    with h5py.File(path, "r") as file:
        return "4DSTEM_simulation/metadata/metadata_0/original/simulation_parameters" in file


def _stored_bytes(path: Path) -> int:
    """The size of the data once it is unpacked."""
    sizes = [path.stat().st_size]
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            file.visititems(lambda _, node: sizes.append(getattr(node, "nbytes", 0)))
    return max(sizes[0], sum(sizes[1:]))


def _check_from_hyperspy(path: Path) -> None:
    with h5py.File(path, "r") as file:
        if "Experiments" not in file:
            raise InputError(
                f"{path} is an HDF5 file, but HyperSpy did not write it. Save the frames as "
                ".hspy, .tif or .npy."
            )


def _add_emi(ser: Path, signal: Signal) -> None:
    """TIA keeps the detector's name, timing and rotation in the .emi file beside the frames."""
    emi = emi_of(ser)
    if emi is None:
        return
    index, content = int(ser.stem.rpartition("_")[2]) - 1, emi.read_bytes()
    names = re.findall(rb"(?:Preview|Acquire|Search|Focus) ([ -~]{1,20}) Scanning Display", content)
    if len(names) == content.count(b"<ObjectInfo>") > index:
        signal["metadata"]["General"]["title"] = names[index].decode()
    patterns = {
        "dwell": rb"<DwellTimePath>([^<]*)",
        "frame": rb"<FrameTime>([^<]*)",
        "angle": rb"<Label>Stem rotation</Label><Value>([^<]*)",
        "mode": rb"<Label>Mode</Label><Value>([^<]*)",
    }
    found = {name: re.search(pattern, content) for name, pattern in patterns.items()}
    signal["original_metadata"]["TIA"] = {name: hit[1] for name, hit in found.items() if hit}


def _mark_diffraction(signal: Signal) -> None:
    """A .ser file names no unit, so RosettaSciIO takes a pattern's steps in 1/m for metres."""
    mode = signal["original_metadata"].get("TIA", {}).get("mode", b"")
    in_diffraction = b"Diffraction" in mode and b"STEM" not in mode  # STEM is a diffraction mode
    for axis in signal["axes"]:
        if axis.get("units") == "nm" and (in_diffraction or axis["scale"] > _NO_LENGTH_NM):
            axis["units"] = "1/nm"


def _channels(path: Path, signal: Signal) -> list[Channel]:
    data, original = signal["data"], signal.get("original_metadata", {})
    axes = sorted(signal["axes"], key=lambda axis: axis.get("index_in_array") or 0)
    if any("index_in_array" not in axis for axis in axes):
        axes = signal["axes"]
    if data.dtype.names and {"R", "G", "B"} <= set(data.dtype.names):
        data = np.stack([data[colour] for colour in "RGB"], axis=-1)
    axes = [axis for axis, size in zip(axes, data.shape, strict=False) if size != 1]
    data = data[tuple(0 if size == 1 else slice(None) for size in data.shape)]
    units = [str(axis.get("units")).strip().lower() for axis in axes]
    is_line = len(axes) > 1 and sum(not axis.get("navigate") for axis in axes) == 1
    if any(map(_SPECTRAL.fullmatch, units)) or is_line:
        raise InputError(f"{path} holds spectra, not images. Give the scanned images instead.")
    if len(axes) not in (2, 3):
        return [array_channel(path, data)]
    stack_axis = _stack_axis(axes) if data.ndim == len(axes) == 3 else None
    plane = [axis for index, axis in enumerate(axes) if index != stack_axis][-2:]
    if data.dtype.kind != "c" and _RECIPROCAL.fullmatch(str(plane[1].get("units"))):
        raise InputError(
            f"{path} holds diffraction patterns (its unit is {plane[1]['units']}), not images."
        )
    size = pixel_size(*((axis.get("scale"), axis.get("units")) for axis in plane))
    if path.suffix.lower() == ".mrc" and size in ((1.0, 1.0), (0.1, 0.1)):
        size = None  # what writers put where there is no calibration
    channel = array_channel(
        path,
        data,
        stack_axis,
        name=signal["metadata"].get("General", {}).get("title") or None,
        pixel_size_nm=size,
    )
    if [str(axis.get("name")).lower() for axis in plane] == ["x", "y"]:
        channel = replace(channel, fast_axis=0, notes=(_TRANSPOSED,))
    channel = replace(channel, **_scan_facts(original, *channel.shape[1:]))
    if stack_axis is not None and units[stack_axis] == "mrad":
        return _annular_detectors(path, channel, axes[stack_axis])
    return [channel]


def _annular_detectors(path: Path, rings: Channel, axis: dict[str, Any]) -> list[Channel]:
    """Simulators save one scan as rings of scattering angle. Each sum runs to the outermost."""
    count = rings.shape[0]
    note = (
        f"{path.name} holds one scan as {count} detector rings, since its axis "
        f"{axis.get('name')} is in mrad. They were summed to an annular detector."
    )

    def detector(first: int) -> Channel:
        angle = axis.get("offset", 0) + first * axis.get("scale", 1)
        return replace(
            rings,
            shape=(1, *rings.shape[1:]),
            dtype=np.dtype(float),
            read=lambda _: np.sum(
                [np.asarray(rings.read(k), float) for k in range(first, count)], 0
            ),
            name="ADF " * (first == count // 2) + f"from {angle:g} mrad",
            notes=(*rings.notes, note),
        )

    return [detector(first) for first in sorted({count * part // 8 for part in range(8)})]


def _stack_axis(axes: list[dict[str, Any]]) -> int:
    """Which of three axes counts the frames. Berkeley EMD files come with their axes reversed."""
    clues = (
        [bool(axis.get("navigate")) for axis in axes],
        [nanometres(axis.get("units")) is None for axis in axes],
        [str(axis.get("name")).lower() not in ("x", "y") for axis in axes],
    )
    sizes = [axis.get("size", 0) for axis in axes]
    return next((c.index(True) for c in clues if sum(c) == 1), 2 if sizes[2] < sizes[0] else 0)


def _scan_facts(original: Signal, height: int, width: int) -> dict[str, Any]:
    """Dwell and line time in seconds, and scan rotation in degrees."""
    if scan := branch(original, "DigiScan"):
        dwell, flyback = positive(scan.get("Sample Time"), 1e-6), finite(scan.get("Flyback"), 1e-6)
        line = width * dwell + flyback if dwell and flyback is not None else None
        angle = finite(scan.get("Rotation"))
    elif scan := original.get("TIA"):
        dwell, line = positive(scan.get("dwell")), positive(scan.get("frame"), 1 / height)
        angle = finite(scan.get("angle"))
    elif scan := original.get("Scan"):
        dwell, line = positive(scan.get("DwellTime")), positive(scan.get("LineTime"))
        angle = finite(scan.get("ScanRotation"), 180 / math.pi)
    elif "ScanR" in (scan := original.get("Instrument", {})):  # JEOL
        dwell, line, angle = None, None, finite(scan["ScanR"])
    elif facts := nion_scan(original):
        return facts
    else:
        dwell, line, angle = positive(original.get("microscope", {}).get("dwell time")), None, None
    return {"dwell_time": dwell, "line_time": line, "angle": angle}
