"""The shape of one column. All drawing and all derivatives follow from `profile`.

In the column's own coordinates z = A (point - position) / width, with q = |z|² / 2,

    profile(z) = exp(-q) + Σ weightₘ × termₘ(z)

A makes the ovals round. All columns share A and the weights. The radial terms vanish at the
centre and at half maximum, so a height is still the peak, and a width still the full width at half
maximum / 2.355. The lopsided terms do not move a Gaussian that is fitted to the column.

To add a term, put it last in `_terms` and give it a place at the end of `GROUPS`. Saved weights
go by position, so the order must stay.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from steadystem.compiled import njit
from steadystem.numerics.lanes import root

# The terms in order, as groups that the data switch on or off together: how many terms each has,
# and the standard deviation of their `effects` before anything is known.
GROUPS = {"tails": (4, 0.05), "lopsidedness": (4, 0.03)}
TERMS = sum(count for count, _ in GROUPS.values())

REACH = 6.5  # widths. Further out, a tail is smooth enough to be part of the background.
_HALF = math.log(2)  # q at half maximum
_END = REACH**2 / 2

# These functions take floats or `lanes`, so they use nothing but arithmetic and `root`.
_inline = njit(fastmath={"contract"}, error_model="numpy", forceinline=True)
Sloped = tuple[Any, Any, Any]  # a value, and its slopes by zy and zx


def _corrections(halo: Callable[[Any], Any]) -> tuple[float, float, float, float]:
    """What `_halo` takes off a function of q: a + b q, and (c + d q) exp(-q).

    The line is its tangent at the reach. The rest makes it vanish at the centre and half maximum.
    """
    b = halo(_END + 1e-20j).imag / 1e-20
    a = halo(_END) - b * _END
    c = halo(0.0) - a
    return a, b, c, (2 * (halo(_HALF) - a - b * _HALF) - c) / _HALF


_MIDDLE = _corrections(lambda q: math.e ** (-q / 2))
_WIDE = _corrections(lambda q: math.e ** (-q / 4))
_FAR = _corrections(lambda q: (1 + q / 2) ** -1.5)


@_inline
def _terms(zy: Any, zx: Any) -> tuple[Any, tuple[Sloped, ...]]:
    """exp(-q), and the terms."""
    yy, yx, xx = zy * zy, zy * zx, zx * zx
    q, rim = (yy + xx) / 2, yy + xx - 2
    wide = _falling(q / 4)
    middle = wide * wide
    core, base = middle * middle, 1 / (1 + q / 2)
    far, top = base * root(base), q * (q - _HALF)
    by_q = (2 * q - _HALF - top) * core
    return core, (
        # A flatter or sharper top, halos √2 and 2 times as wide, and the r⁻³ tail of every probe.
        (top * core, by_q * zy, by_q * zx),
        _halo(zy, zx, core, middle, -0.5 * middle, _MIDDLE),
        _halo(zy, zx, core, wide, -0.25 * wide, _WIDE),
        _halo(zy, zx, core, far, -0.75 * far * base, _FAR),
        # Coma along y and x, and the two threefold terms.
        _times_core(zy, zx, core, zy * rim, rim + 2 * yy, 2 * yx),
        _times_core(zy, zx, core, zx * rim, 2 * yx, rim + 2 * xx),
        _times_core(zy, zx, core, zy * (yy - 3 * xx), 3 * (yy - xx), -6 * yx),
        _times_core(zy, zx, core, zx * (xx - 3 * yy), -6 * yx, 3 * (xx - yy)),
    )


@_inline
def _falling(x: Any) -> Any:
    """exp(-x) for x from 0 to 6, to 1e-8: a series for expm1(-x / 16), doubled four times."""
    t = x / -16
    tt = t * t
    less = t + tt * (1 / 2 + t * (1 / 6) + tt * (1 / 24 + t * (1 / 120) + tt * (1 / 720)))
    for _ in range(4):
        less *= less + 2
    return 1 + less


@_inline
def _halo(zy: Any, zx: Any, core: Any, halo: Any, by_q: Any, less: tuple[float, ...]) -> Sloped:
    """A radial function, given with its slope by q, ``less`` its `_corrections`."""
    q, (a, b, c, d) = (zy * zy + zx * zx) / 2, less
    inner = (c + d * q) * core
    slope = by_q - b + inner - d * core
    return halo - a - b * q - inner, slope * zy, slope * zx


@_inline
def _times_core(zy: Any, zx: Any, core: Any, factor: Any, by_y: Any, by_x: Any) -> Sloped:
    """A factor, given with its slopes, times exp(-q)."""
    return factor * core, (by_y - factor * zy) * core, (by_x - factor * zx) * core


@njit(cache=True, fastmath={"contract"}, error_model="numpy", forceinline=True)
def profile(zy: Any, zx: Any, weights: np.ndarray) -> tuple[Sloped, tuple[Sloped, ...]]:
    """The profile for `TERMS` weights, within `REACH`, and each of its terms."""
    value, terms = _terms(zy, zx)
    by_y, by_x = 0 - value * zy, 0 - value * zx
    for row in range(TERMS):
        value += weights[row] * terms[row][0]
        by_y += weights[row] * terms[row][1]
        by_x += weights[row] * terms[row][2]
    return (value, by_y, by_x), terms


def halo(weights: np.ndarray) -> float:
    """By what share of its height a column exceeds a Gaussian, three widths from its centre."""
    sides = [profile(z, 0.0, weights)[0][0] for z in (-3.0, 3.0)]
    return sum(sides) / 2 - math.exp(-4.5)


@cache
def effects(group: str) -> np.ndarray:
    """The matrix from a group's weights to independent changes of a column, as shares of its norm.

    Terms that look alike take large weights that cancel, so the prior is on these changes.
    """
    first = sum(count for count, _ in list(GROUPS.values())[: list(GROUPS).index(group)])
    points = [z for z in np.mgrid[-7:7:0.5, -7:7:0.5].reshape(2, -1).T if z @ z < REACH**2]
    profiles = (profile(y, x, np.zeros(TERMS)) for y, x in points)
    core, terms = map(np.array, zip(*profiles, strict=True))
    images = terms[:, first : first + GROUPS[group][0], 0] / np.linalg.norm(core[:, 0])
    return np.linalg.qr(images).R


def rounding(ellipticity: np.ndarray | tuple[float, float]) -> np.ndarray:
    """(3, 2, 2): the matrix A for an ellipticity (a, b), and its derivatives by a and b.

    A column's covariance is width² [[c + a, b], [b, c - a]], with c = sqrt(1 + a² + b²), so that
    its area does not depend on them. A is the inverse square root of that matrix.
    """
    step = 1e-20  # the imaginary part of f(a + i step) is step × f'(a), with no rounding error
    a, b = np.asarray(ellipticity, float)[:, None] + 1j * step * np.eye(2)
    norm = np.sqrt(2 + 2 * np.sqrt(1 + a * a + b * b))
    both = np.array([[norm / 2 - a / norm, -b / norm], [-b / norm, norm / 2 + a / norm]])
    return np.array([both[..., 0].real, both[..., 0].imag / step, both[..., 1].imag / step])
