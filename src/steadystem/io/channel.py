"""What every format's reader hands on: one detector's frames in one file, not yet read."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from steadystem.errors import InputError
from steadystem.io.units import nanometres
from steadystem.model.screening import MIN_SIDE

# Coarser than any electron image: a printer's resolution, or a placeholder.
_COARSEST_NM = 1e4
LOSSY = (
    "The frames are JPEG pictures, whose lossy compression changes the noise and can shift "
    "columns. The error bars may be too small. Fit the microscope's own file if you have it."
)


@dataclass(frozen=True)
class Channel:
    """``read(k)`` gives frame k of a (K, H, W) stack. The other attributes are a `Series`'s."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int], np.ndarray]
    _: KW_ONLY
    name: str | None = None
    pixel_size_nm: tuple[float, float] | None = None
    dwell_time: float | None = None
    line_time: float | None = None
    angle: float | None = None
    fast_axis: int | None = None
    notes: tuple[str, ...] = ()


def array_channel(path: Path, data: Any, stack_axis: int | None = None, **facts: Any) -> Channel:
    """The frames in an array, which may be lazy. The axis that counts them may be left open."""
    check_values(path, data.dtype)
    if stack_axis is None and data.ndim > 2:
        data = data[tuple(0 if size == 1 else slice(None) for size in data.shape)]
    shape = tuple(map(int, data.shape))
    if len(shape) == 2 and min(shape) > 1:
        data, stack_axis = data[None], 0
    elif len(shape) in (3, 4) and _is_colour(data):
        stack = data if len(shape) == 4 else data[None]
        return Channel(stack.shape[:3], data.dtype, lambda k: grey(path, stack[k]), **facts)
    elif len(shape) != 3 or 0 in shape:
        raise not_frames(path, shape)
    elif stack_axis is None:
        few = shape[2] < MIN_SIDE <= shape[0] or 4 * shape[2] <= shape[0] == shape[1]
        stack_axis = 2 if few else 0
        if few:
            facts["notes"] = (
                f"{path.name} is {_times(shape)}; its last axis was taken as frames.",
            )
    stack = data.transpose(stack_axis, *(axis for axis in range(3) if axis != stack_axis))
    return Channel(tuple(map(int, stack.shape)), data.dtype, lambda k: stack[k], **facts)


def check_values(path: Path, dtype: np.dtype) -> None:
    """Refuse values that are not real numbers."""
    if dtype.kind == "c":
        raise InputError(
            f"{path} holds complex values, such as an FFT or a wave. Give the scanned images."
        )
    if dtype.kind not in "buif":
        raise InputError(f"{path} holds values of the type {dtype}, not image intensities.")


def not_frames(path: Path, shape: tuple[int, ...]) -> InputError:
    """The refusal of an array that is neither a frame nor a stack."""
    if 0 in shape:
        return InputError(f"{path} is empty: its array has the shape {shape}.")
    if len(shape) > 3:
        return InputError(
            f"{path} holds {len(shape)}-D data ({_times(shape)}), not a stack of frames. "
            "Reduce it to one image per scan, as a virtual detector does."
        )
    return InputError(f"{path} holds a spectrum or a line of {np.prod(shape):g} values, no image.")


def grey(path: Path, image: Any) -> np.ndarray:
    """One plane of an (H, W, samples) image whose colours are all the same."""
    image = np.asarray(image)
    if not is_grey(image):
        raise InputError(
            f"{path} is in colour, or has coloured annotations, so its values are not "
            "intensities. Export it again in grey, without a scale bar."
        )
    return image[..., 0]


def is_grey(image: np.ndarray) -> bool:
    """Whether an (H, W, samples) image is grey, with or without alpha."""
    others = (1, 2) if image.shape[-1] > 2 else ()
    return all(np.array_equal(image[..., 0], image[..., i], equal_nan=True) for i in others)


def pixel_size(*axes: tuple[Any, Any]) -> tuple[float, float] | None:
    """(y, x) in nm from each axis's step and unit; None unless both are plausible lengths."""
    y, x = ((positive(step) or 0.0) * (nanometres(unit) or 0.0) for step, unit in axes)
    if not (0 < y < _COARSEST_NM and 0 < x < _COARSEST_NM):
        return None
    return (x, x) if np.isclose(y, x, rtol=1e-6, atol=0) else (y, x)


def finite(value: Any, factor: float = 1.0) -> float | None:
    """A number from metadata, times ``factor``; None if it is anything else."""
    try:
        number = float(value) * factor
    except TypeError, ValueError:
        return None
    return number if np.isfinite(number) else None


def positive(value: Any, factor: float = 1.0) -> float | None:
    """Like `finite`, for the size of a step, where 0 stands for unknown."""
    return abs(finite(value, factor) or 0.0) or None


def _is_colour(data: Any) -> bool:
    if data.shape[-1] not in (3, 4) or min(data.shape[-3:-1]) < MIN_SIDE:
        return False
    return is_grey(np.asarray(data if data.ndim == 3 else data[0]))


def _times(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))
