"""Calibrated TIFF files out."""

import math
from typing import Any

import numpy as np
import tifffile

from steadystem.io.safety import PathLike, atomic


def write_tiff(
    path: PathLike, image: Any, pixel_size_nm: tuple[float, float] | None = None
) -> None:
    """Write a calibrated TIFF that ImageJ reads, one plane at a time if ``image`` is lazy.

    ``image`` is (H, W) or (K, H, W), optionally with a last axis of 3 or 4 uint8 colours or of
    2 components, which become channels.
    """
    is_colour = image.dtype == np.uint8 and image.ndim > 2 and image.shape[-1] in (3, 4)
    axes = "YXS" if is_colour else "YX"
    if image.ndim > 2 and image.shape[-1] == 2:
        image, axes = np.moveaxis(image, -1, -3), "CYX"
    axes = "T" * (image.ndim - len(axes)) + axes
    leading = image.shape[: axes.index("Y")]
    dtype = _stored_type(np.asarray(image[(0,) * len(leading)]))
    calibration: dict[str, Any] = {"unit": "nm"} if pixel_size_nm else {}
    height, width = pixel_size_nm or (1, 1)
    # tifffile's own ImageJ mode refuses float64, which ImageJ does read.
    description = tifffile.imagej_description(image.shape, axes=axes, **calibration)
    with atomic(path) as draft:
        tifffile.imwrite(
            draft,
            (np.asarray(image[index], dtype) for index in np.ndindex(leading)),
            shape=image.shape,
            dtype=dtype,
            photometric="rgb" if is_colour else "minisblack",
            resolution=(1 / width, 1 / height),
            resolutionunit="none",
            description=description,
            metadata=None,
            bigtiff=math.prod(image.shape) * dtype.itemsize > 2**32 - 2**25,
        )


def _stored_type(plane: np.ndarray) -> np.dtype:
    """float32, unless that would round away the signal on a large offset."""
    if plane.dtype in (np.uint8, np.uint16, np.float32):
        return plane.dtype
    values = plane[np.isfinite(plane)].astype(float)
    with np.errstate(over="ignore"):
        rounding = np.abs(values.astype(np.float32) - values).max(initial=0)
    return np.dtype(float if values.size and rounding > 1e-4 * np.ptp(values) else np.float32)
