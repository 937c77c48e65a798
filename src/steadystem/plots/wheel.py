"""Displacement as colour: hue is the direction, and white fades to full colour with the length.

As displayed, with y down: right is red, up is yellow-green, left is cyan and down is violet.
"""

import numpy as np
from skimage.color import lab2rgb

from steadystem.model.motion import Motion
from steadystem.model.scan import pixel_grid
from steadystem.plots.units import PIXELS, LengthUnit

_UNKNOWN = 128  # grey, for frames left out
# In CIELAB. Every hue can be shown at this lightness and chroma, and at any on the way to white.
_RIM_LIGHTNESS, _RIM_CHROMA, _CENTRE_LIGHTNESS = 70, 38, 98
_RED = np.radians(30)  # the hue of "right", as on the viewer's wheel
_ROUND_SCALES = np.array([1, 1.5, 2, 3, 4, 5, 6, 8, 10])


def field_to_rgb(field: np.ndarray, scale: float) -> np.ndarray:
    """(..., 3) uint8 colours of (..., 2) displacements (dy, dx), saturated at ``scale`` px."""
    dy, dx = np.moveaxis(np.asarray(field, np.float32), -1, 0)
    sextant = np.arctan2(-dy, dx) * np.float32(3 / np.pi)
    saturation = np.minimum(np.hypot(dy, dx) / np.float32(scale), 1)
    rgb = np.empty((*dy.shape, 3), np.uint8)
    for channel in range(3):
        from_primary = np.abs((sextant - 2 * channel + 3) % 6 - 3)
        level = 255.5 - 255 * saturation * np.clip(from_primary - 1, 0, 1)
        rgb[..., channel] = np.nan_to_num(level, nan=_UNKNOWN)
    return rgb


def even_colours(vectors: np.ndarray) -> np.ndarray:
    """(..., 3) RGB of vectors x + iy: near white at 0, and equally light in every direction."""
    length = np.minimum(np.abs(vectors), 1)
    hue = _RED - np.angle(vectors)
    lightness = _CENTRE_LIGHTNESS + (_RIM_LIGHTNESS - _CENTRE_LIGHTNESS) * length
    chroma = _RIM_CHROMA * length
    return lab2rgb(np.stack([lightness, chroma * np.cos(hue), chroma * np.sin(hue)], axis=-1))


def wheel_image(size: int = 129) -> np.ndarray:
    """(size, size, 4) uint8 legend: a pixel has the colour of its offset from the centre."""
    radius = (size - 1) / 2
    offsets = pixel_grid((size, size)) - radius
    opacity = np.clip(radius + 1 - np.linalg.norm(offsets, axis=-1), 0, 1)
    return np.dstack([field_to_rgb(offsets, radius), (255 * opacity).astype(np.uint8)])


def frame_shifts(motion: Motion) -> np.ndarray:
    """(K, 2) each frame's rigid shift, its mean displacement; NaN for a frame left out."""
    return motion.knots.mean(axis=1, dtype=float)


def shown_field(motion: Motion, frame: int, remove_shift: bool = True) -> np.ndarray:
    """(H, W, 2) displacement of a frame, with or without its rigid shift."""
    field = motion.field(frame)
    if remove_shift:
        field -= motion.knots[frame].mean(axis=0, dtype=float)
    return field


def field_scale(motion: Motion, remove_shift: bool = True) -> float:
    """A round length in pixels that 99 % of the displacements of all frames stay within."""
    knots = motion.knots[motion.used, :: 1 + motion.knots.shape[1] // 5000]
    if remove_shift:
        knots = knots - knots.mean(axis=1, keepdims=True)
    length = max(float(np.percentile(np.linalg.norm(knots, axis=-1), 99)), 0.01)
    scales = _ROUND_SCALES * 10 ** np.floor(np.log10(length))
    return float(scales[np.argmax(scales >= length)])


def length_text(
    pixels: float, pixel_size_nm: tuple[float, float] | None, axis: int | None = None
) -> str:
    """A length as "2 px = 62.5 pm". With no ``axis``, along both where pixels are not square."""
    units = dict.fromkeys((PIXELS, LengthUnit.picometres(pixel_size_nm)))
    return " = ".join(unit.text(pixels, axis) for unit in units)
