"""Lengths for display, in pixels or picometres. All else in the package is in pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Locator


@dataclass(frozen=True)
class LengthUnit:
    """A unit, and how many of it make a pixel in y and in x."""

    name: str = "px"
    per_pixel: tuple[float, float] = (1.0, 1.0)

    @classmethod
    def picometres(cls, pixel_size_nm: tuple[float, float] | None) -> LengthUnit:
        """Picometres, or pixels if their size is unknown."""
        if pixel_size_nm is None:
            return cls()
        return cls("pm", (1000 * pixel_size_nm[0], 1000 * pixel_size_nm[1]))

    def of(self, vectors: np.ndarray) -> np.ndarray:
        """(..., 2) positions or vectors (y, x) in pixels, in this unit."""
        return vectors * np.array(self.per_pixel)

    def along(self, direction: np.ndarray) -> float:
        """How many of this unit make a pixel along a direction (dy, dx)."""
        return float(np.hypot(*self.of(direction)) / np.hypot(*direction))

    def decimals(self, pixels: float) -> int:
        """How many decimals in this unit show a step of about so many pixels."""
        return max(round(-np.log10(pixels * min(self.per_pixel))), 0)

    def text(self, pixels: float, axis: int | None = None) -> str:
        """A length along an axis, to three digits. With none, along both if they differ."""
        y, x = (f"{rounded(pixels * factor)} {self.name}" for factor in self.per_pixel)
        if axis is None and y != x:
            return f"{y} in y, {x} in x"
        return x if axis else y


PIXELS = LengthUnit()


def rounded(value: float, digits: int = 3) -> str:
    """So many significant digits, with an exponent only for what is very large or small."""
    return f"{float(f'{value:.{digits}g}'):.9g}"


def round_down(value: float, steps: tuple[float, ...] = (1, 2, 5)) -> float:
    """The largest of ``steps`` times a power of ten that is not above ``value``."""
    power = 10 ** np.floor(np.log10(value))
    return float(f"{power * max(s for s in steps if s * power <= value * (1 + 1e-9)):.3g}")


def convert_axis(axes: Axes, which: str, factor: float, unit: LengthUnit) -> None:
    """Give the "x" or "y" axis of a plot in pixels round ticks in ``unit``, ``factor`` a pixel."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(_ScaledLocator(axis.get_major_locator(), factor))
    axis.set_major_formatter(lambda value, _: rounded(value * factor, 6))
    axis.label.set_text(axis.label.get_text().replace("(px)", f"({unit.name})"))


class _ScaledLocator(Locator):
    def __init__(self, plain: Locator, factor: float) -> None:
        self._plain, self._factor = plain, factor

    def __call__(self) -> Sequence[float]:
        axis: Any = self.axis
        limits = self._factor * axis.get_view_interval()
        return [tick / self._factor for tick in self._plain.tick_values(*limits)]
