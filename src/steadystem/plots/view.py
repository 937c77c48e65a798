"""The part of a picture that a figure shows, turned and cropped.

A place in the view is a complex number x + iy with y down, in widths of a pixel. So oblong pixels
come out in their true shape, and turning is a multiplication.
"""

from dataclasses import dataclass, replace

import numpy as np
from matplotlib.transforms import Affine2D
from numpy.typing import ArrayLike

from steadystem.errors import InputError
from steadystem.model.result import Result
from steadystem.plots.style import FigureStyle

_SMALLEST = 4  # pixels along each side


@dataclass(frozen=True)
class View:
    """A rectangle on a picture that was turned about its centre.

    Attributes
    ----------
    aspect : a pixel's height over its width
    centre, turn : the place that stays, and the factor of length 1 that turns about it
    start, end : the upper left and lower right corners
    """

    aspect: float
    centre: complex
    turn: complex
    start: complex
    end: complex

    @classmethod
    def of(
        cls, result: Result, pixel_size_nm: tuple[float, float] | None, style: FigureStyle
    ) -> View:
        """As the style crops it; or else the largest upright rectangle that the picture fills."""
        aspect = pixel_size_nm[0] / pixel_size_nm[1] if pixel_size_nm else 1.0
        rows, columns = result.corrected.shape
        centre = complex(columns - 1, aspect * (rows - 1)) / 2
        turn = np.exp(1j * np.radians(style.turn))
        cos, sin = abs(turn.real), abs(turn.imag)
        half = _inscribed(columns, aspect * rows, cos, sin) / 2
        view = cls(aspect, centre, turn, centre - half, centre + half)
        if style.crop is None:
            return view
        reach = complex(cos * columns + sin * aspect * rows, sin * columns + cos * aspect * rows)
        everything = replace(view, start=centre - reach / 2, end=centre + reach / 2)
        return everything.within(*np.reshape(style.crop, (2, 2)) @ (1j * aspect, 1))

    @property
    def size(self) -> complex:
        """Width + i height."""
        return self.end - self.start

    @property
    def crop(self) -> tuple[float, ...]:
        """The crop of a style that gives this view."""
        corners = (self.start, self.end)
        return tuple(round(part, 1) for z in corners for part in (z.imag / self.aspect, z.real))

    @property
    def corners(self) -> np.ndarray:
        """(4, 2) the view's corners in the fit's pixels."""
        width = self.size.real
        return self.pixels([self.start, self.start + width, self.end, self.end - width])

    @property
    def slices(self) -> tuple[slice, ...]:
        """The rows and columns of the fit's picture that hold the view."""
        ends = np.sort(self.corners, axis=0)[[0, -1]].clip(0).astype(int)
        return tuple(slice(first, last + 1) for first, last in ends.T)

    @property
    def transform(self) -> Affine2D:
        """`places` for Matplotlib, whose points are (x, y)."""
        x, y = self.centre.real, self.centre.imag
        return Affine2D().scale(1, self.aspect).rotate_around(x, y, float(np.angle(self.turn)))

    def vectors(self, steps: ArrayLike) -> np.ndarray:
        """(..., 2) steps (dy, dx) in pixels, as the view shows them."""
        return np.asarray(steps) @ np.array([1j * self.aspect, 1]) * self.turn

    def places(self, points: ArrayLike) -> np.ndarray:
        """Where (..., 2) points (y, x) of the fit lie in the view."""
        return self.vectors(points) + self.centre * (1 - self.turn)

    def pixels(self, places: ArrayLike) -> np.ndarray:
        """(..., 2) the points of the fit at these places."""
        unturned = (np.asarray(places) - self.centre) / self.turn + self.centre
        return np.stack([unturned.imag / self.aspect, unturned.real], axis=-1)

    def shows(self, points: ArrayLike, margin: float = 0.0) -> np.ndarray:
        """Which of the fit's points are in view, or within ``margin`` pixels of it."""
        apart = self.places(points) - (self.start + self.end) / 2
        reach = self.size / 2 + margin * (1 + 1j)
        return (np.abs(apart.real) <= reach.real) & (np.abs(apart.imag) <= reach.imag)

    def within(self, corner: complex, opposite: complex) -> View:
        """The part of this view between two places."""
        x = np.sort(np.clip([corner.real, opposite.real], self.start.real, self.end.real))
        y = np.sort(np.clip([corner.imag, opposite.imag], self.start.imag, self.end.imag))
        if min(np.ptp(x), np.ptp(y)) < _SMALLEST:
            raise InputError("The crop holds almost nothing of the picture. Choose another.")
        return replace(self, start=complex(x[0], y[0]), end=complex(x[1], y[1]))

    def narrowed(self, flattest: float, about: float) -> View:
        """The part about an x, whose width over its height is at most ``flattest``."""
        width = flattest * self.size.imag
        if width >= self.size.real:
            return self
        left = np.clip(about - width / 2, self.start.real, self.end.real - width)
        start, end = complex(left, self.start.imag), complex(left + width, self.end.imag)
        return replace(self, start=start, end=end)


def turned(style: FigureStyle, view: View, degrees: float) -> FigureStyle:
    """The style with another turn. Its crop, which gave this view, keeps its middle and size."""
    if style.crop is None:
        return replace(style, turn=degrees)
    middle = view.pixels((view.start + view.end) / 2)
    place = replace(view, turn=np.exp(1j * np.radians(degrees))).places(middle)
    moved = replace(view, start=complex(place - view.size / 2), end=complex(place + view.size / 2))
    return replace(style, turn=degrees, crop=moved.crop)


def levelled(style: FigureStyle, view: View, direction: complex) -> FigureStyle:
    """The style, turned the least that makes a direction in its view horizontal or vertical."""
    more = (45 - np.degrees(np.angle(direction))) % 90 - 45
    return turned(style, view, round((style.turn + more + 180) % 360 - 180, 2))


def _inscribed(width: float, height: float, cos: float, sin: float) -> complex:
    """Width + i height of the largest upright rectangle within a turned one.

    Each of the turned rectangle's two pairs of sides bounds it. The largest either touches both
    pairs, or touches one pair where that alone would allow the most.
    """
    sides, room = np.array([[cos, sin], [sin, cos]]), np.array([width, height])
    sizes = [np.linalg.lstsq(sides, room)[0], *(room[:, None] / np.maximum(2 * sides, 1e-12))]
    fitting = [size for size in sizes if size.min() > 0 and np.all(sides @ size <= room + 1e-6)]
    return complex(*max(fitting, key=np.prod))
