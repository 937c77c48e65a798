"""Calibrated TIFF files out."""

import math
import warnings
from typing import Any

import numpy as np
import tifffile

from steadystem.errors import Caution
from steadystem.io.own_files import SIGNATURE
from steadystem.io.safety import PathLike, atomic

_MOST_BYTES = 2**32 - 2**25  # that a TIFF can address, with room for its directories
_ROUNDING = 1e-3  # of an image's range: less than the noise of any average of scans


def write_tiff(
    path: PathLike,
    image: Any,
    pixel_size_nm: tuple[float, float] | None = None,
    *,
    derived: bool = True,
) -> None:
    """Write a calibrated TIFF that ImageJ reads, one plane at a time if ``image`` is lazy.

    ``image`` is (H, W) or (K, H, W), optionally with a last axis of 3 or 4 uint8 colours or of
    2 components, which become channels. A ``derived`` image is signed, so that it is never taken
    for one of a series' frames, and becomes float32. Any other keeps its type and every value.
    """
    is_colour = image.dtype == np.uint8 and image.ndim > 2 and image.shape[-1] in (3, 4)
    axes = "YXS" if is_colour else "YX"
    if image.ndim > 2 and image.shape[-1] == 2:
        image, axes = np.moveaxis(image, -1, -3), "CYX"
    axes = "T" * (image.ndim - len(axes)) + axes
    leading = image.shape[: axes.index("Y")]
    first = np.asarray(image[(0,) * len(leading)])
    dtype = _stored_type(first) if derived else first.dtype
    calibration: dict[str, Any] = {"unit": "nm"} if pixel_size_nm else {}
    height, width = pixel_size_nm or (1, 1)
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
            software=SIGNATURE if derived else None,
            # ImageJ reads no BigTIFF. Its own large stacks list only their first plane.
            bigtiff=False,
            truncate=math.prod(image.shape) * dtype.itemsize > _MOST_BYTES,
        )


def _stored_type(plane: np.ndarray) -> np.dtype:
    """float32, unless that would round away the signal on a large offset."""
    if plane.dtype in (np.uint8, np.uint16, np.float32):
        return plane.dtype
    values = plane[np.isfinite(plane)].astype(float)
    with np.errstate(over="ignore"):
        rounding = np.abs(values.astype(np.float32) - values).max(initial=0)
    if not values.size or rounding <= _ROUNDING * (np.ptp(values) or abs(values[0])):
        return np.dtype(np.float32)
    warnings.warn(
        "An image lies on so large an offset that it was saved as float64, which ImageJ opens only "
        "through Bio-Formats. To avoid that, subtract the offset from the frames.",
        Caution,
        stacklevel=3,
    )
    return np.dtype(float)
