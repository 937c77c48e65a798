"""The shape of one column. All drawing and all derivatives follow from `profile`.

In the column's own coordinates z = A (point - position) / width, with q = |z|² / 2,

    profile(z) = exp(-q) + Σ weightₘ × termₘ(z)

A makes the ovals round. All columns share A and the weights. The radial terms vanish at the
centre and at half maximum, so a height is still the peak, and a width still the full width at half
maximum / 2.355. The lopsided terms do not move a Gaussian that is fitted to the column.

To add a term, give it the next row in `_terms` and a place at the end of `GROUPS`. Saved weights
go by position, so the order must stay.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import njit

# The terms in order, as groups that the data switch on or off together: how many terms each has,
# and the standard deviation of their `effects` before anything is known.
GROUPS = {"tails": (4, 0.05), "lopsidedness": (4, 0.03)}
TERMS = sum(count for count, _ in GROUPS.values())

REACH = 6.5  # widths. Further out, a tail is smooth enough to be part of the background.
_HALF = math.log(2)  # q at half maximum
_END = REACH**2 / 2

_inline = njit(inline="always")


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
def _terms(zy: float, zx: float, out: np.ndarray) -> float:
    """Fill in ``out`` (TERMS, 3): each term, and its slopes by zy and zx. Returns exp(-q)."""
    q = (zy * zy + zx * zx) / 2
    wide = math.exp(-q / 4)
    middle = wide * wide
    core = middle * middle

    # A flatter or sharper top, halos √2 and 2 times as wide, and the r⁻³ tail of every probe.
    _radial(out, 0, zy, zx, q * (q - _HALF) * core, (2 * q - _HALF - q * (q - _HALF)) * core)
    _halo(out, 1, zy, zx, core, (middle, -middle / 2), _MIDDLE)
    _halo(out, 2, zy, zx, core, (wide, -wide / 4), _WIDE)
    base = 1 / (1 + q / 2)
    far = base * math.sqrt(base)
    _halo(out, 3, zy, zx, core, (far, -0.75 * far * base), _FAR)

    # Coma along y and x, and the two threefold terms.
    yy, yx, xx, rim = zy * zy, zy * zx, zx * zx, 2 * q - 2
    _times_core(out, 4, zy, zx, core, (zy * rim, rim + 2 * yy, 2 * yx))
    _times_core(out, 5, zy, zx, core, (zx * rim, 2 * yx, rim + 2 * xx))
    _times_core(out, 6, zy, zx, core, (zy * (yy - 3 * xx), 3 * (yy - xx), -6 * yx))
    _times_core(out, 7, zy, zx, core, (zx * (xx - 3 * yy), -6 * yx, 3 * (xx - yy)))
    return core


@_inline
def _radial(out: np.ndarray, row: int, zy: float, zx: float, value: float, by_q: float) -> None:
    out[row, 0], out[row, 1], out[row, 2] = value, by_q * zy, by_q * zx


@_inline
def _halo(
    out: np.ndarray,
    row: int,
    zy: float,
    zx: float,
    core: float,
    halo: tuple[float, float],
    corrections: tuple[float, float, float, float],
) -> None:
    """A radial function, given with its slope by q, less its `_corrections`."""
    q, (a, b, c, d) = (zy * zy + zx * zx) / 2, corrections
    less = (c + d * q) * core
    _radial(out, row, zy, zx, halo[0] - a - b * q - less, halo[1] - b + less - d * core)


@_inline
def _times_core(
    out: np.ndarray, row: int, zy: float, zx: float, core: float, factor: tuple[float, float, float]
) -> None:
    """A factor, given with its slopes, times exp(-q)."""
    out[row, 0] = factor[0] * core
    out[row, 1] = (factor[1] - factor[0] * zy) * core
    out[row, 2] = (factor[2] - factor[0] * zx) * core


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def profile(
    zy: float, zx: float, weights: np.ndarray, terms: np.ndarray
) -> tuple[float, float, float]:
    """The profile and its slopes by zy and zx, within `REACH`. With no weights it is a Gaussian.

    Otherwise ``terms`` (TERMS, 3) is left holding each term and its slopes.
    """
    value = _terms(zy, zx, terms) if len(weights) else math.exp(-(zy * zy + zx * zx) / 2)
    by_y, by_x = -value * zy, -value * zx
    for row in range(len(weights)):
        value += weights[row] * terms[row, 0]
        by_y += weights[row] * terms[row, 1]
        by_x += weights[row] * terms[row, 2]
    return value, by_y, by_x


def halo(weights: np.ndarray) -> float:
    """By what share of its height a column exceeds a Gaussian, three widths from its centre."""
    sides = [profile(z, 0.0, weights, np.empty((TERMS, 3)))[0] for z in (-3.0, 3.0)]
    return sum(sides) / 2 - math.exp(-4.5)


@cache
def effects(group: str) -> np.ndarray:
    """The matrix from a group's weights to independent changes of a column, as shares of its norm.

    Terms that look alike take large weights that cancel, so the prior is on these changes.
    """
    first = sum(count for count, _ in list(GROUPS.values())[: list(GROUPS).index(group)])
    points = [z for z in np.mgrid[-7:7:0.5, -7:7:0.5].reshape(2, -1).T if z @ z < REACH**2]
    terms = np.empty((len(points), TERMS, 3))
    core = [profile(y, x, np.zeros(TERMS), terms[i])[0] for i, (y, x) in enumerate(points)]
    images = terms[:, first : first + GROUPS[group][0], 0] / np.linalg.norm(core)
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
