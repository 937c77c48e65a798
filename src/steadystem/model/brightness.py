"""Changes of brightness, as (..., 2) pairs: a line shows gain × the image + offset."""

from collections.abc import Iterable

import numpy as np

STEADY = np.array([1.0, 0.0])


def combined(lights: Iterable[np.ndarray]) -> np.ndarray:
    """(lines or 1, 2) the change that several make, one after the other."""
    total = np.array([[1.0, 0.0]])
    for light in lights:
        total = total * light[:, :1] + light * [0, 1]
    return total


def rescaled(light: np.ndarray, factor: float, level: float) -> np.ndarray:
    """The same change, for intensities that are ``factor`` × ours + ``level``."""
    return light * [1, factor] + (1 - light[..., :1]) * [0, level]
