"""Between napari's Image layers and sessions: the frames and their calibration, both ways."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import numpy as np

from steadystem.errors import InputError
from steadystem.gui.session.state import Session
from steadystem.model.series import Series

KEY = "steadystem"  # in the metadata of a layer that our reader or a sample made
PREVIEW = "steadystem preview"  # marks a layer that the workbench replaces with its own
FITTED = "steadystem atoms"  # in the metadata that the Atoms layer hands to a writer
NUMBERS = "steadystem numbers"  # in the metadata of a mark: the `Numbers` that it stands for
INPUTS = "steadystem inputs"  # in the metadata of our layers: the files that must not be replaced
LayerData = tuple[Any, dict[str, Any], str]


@dataclass(frozen=True, eq=False)
class Opened:
    """The session behind a layer. It holds only while the layer still shows ``data``."""

    session: Session
    data: Any

    def __deepcopy__(self, memo: dict) -> None:
        """A duplicate of the layer is a plain image."""


@dataclass(frozen=True)
class Numbers:
    """What a layer of marks is saved as. ``write`` takes the path."""

    write: Callable[[Path], object]

    def __deepcopy__(self, memo: dict) -> None:
        """A duplicate of the layer is plain points."""


def calibration(pixel_size_nm: tuple[float, float] | None, ndim: int) -> dict[str, tuple]:
    """The ``scale`` and ``units`` of a layer whose last two axes are y and x."""
    unit = "nm" if pixel_size_nm else "pixel"
    return {
        "scale": (1.0,) * (ndim - 2) + (pixel_size_nm or (1.0, 1.0)),
        "units": ("pixel",) * (ndim - 2) + (unit, unit),
    }


def grey_limits(image: np.ndarray) -> tuple[float, float]:
    """Contrast limits that a few hot pixels do not spoil."""
    values = image[:: 1 + len(image) // 512, :: 1 + len(image) // 512]
    values = values[np.isfinite(values)]
    low, high = np.percentile(values, (0.1, 99.9)) if values.size else (0.0, 0.0)
    return float(low), float(high if high > low else low + max(1.0, abs(low)))


def frames_layer(session: Session) -> LayerData:
    """The series as a calibrated stack."""
    series = session.series
    data = series.frames if series.shape[0] > 1 else series.frames[0]
    style = {
        "name": series.name + (f" {series.detector}" if len(series.detectors) > 1 else ""),
        "rgb": False,
        "contrast_limits": grey_limits(series.frame(0)),
        "axis_labels": ("frame", "y", "x")[-data.ndim :],
        "metadata": {KEY: Opened(session, data), INPUTS: series.sources},
    }
    return data, style | calibration(series.pixel_size_nm, data.ndim), "image"


def opened_session(layer: Any) -> Session | None:
    """The session that a layer of ours brings with it."""
    opened = layer.metadata.get(KEY)
    return opened.session if isinstance(opened, Opened) and opened.data is layer.data else None


def session_of(layer: Any) -> Session:
    """The session of any Image layer. Lazy data stay lazy."""
    if session := opened_session(layer):
        return session
    frames = layer.data[0] if layer.multiscale else layer.data
    if not isinstance(frames, np.ndarray | dask.array.Array):
        chunks = (1,) * (layer.ndim - 2) + (-1,) * (len(frames.shape) - layer.ndim + 2)
        frames = dask.array.from_array(frames, chunks=chunks, name=False)
    if layer.rgb:
        frames = frames[..., :3].mean(axis=-1, dtype=np.float32)
    while frames.ndim > 3 and frames.shape[0] == 1:
        frames = frames[0]
    if frames.ndim > 3:
        raise InputError(
            f"{layer.name} has {frames.ndim} dimensions, and a series has frame, y and x. "
            "Split the stack (right-click the layer) and choose one part."
        )
    size = pixel_size(layer.scale, layer.units)
    session = Session(Series(frames, pixel_size_nm=size, name=layer.name))
    attach(session, layer)
    return session


def attach(session: Session, layer: Any) -> None:
    """Make this the session behind a layer."""
    layer.metadata[KEY] = Opened(session, layer.data)


def pixel_size(scale: Any, units: Any) -> Any:
    """(y, x) in nm from a layer's scale and units, or None if they are not lengths."""
    sizes = [abs(step) * unit for step, unit in zip(scale, units, strict=True)][-2:]
    if not all(size.check("[length]") for size in sizes):
        return None
    return tuple(size.to("nm").magnitude for size in sizes)
