"""How a frame sees the sample: compiled code that reads a cubic spline at the frame's readings.

The sample's image u is drawn once on a grid, as the *template*, and every frame reads from that.
So nothing here knows what a column looks like, and a frame costs the same whatever it shows.

Where the motion is uncertain, with covariance Σ = L Lᵀ, a reading has the expected value
ū = u + ½ tr(Σ ∇²u) and the variance |Lᵀ∇u|². So each reading gives three *rows*: ū, and the two
components of Lᵀ∇u. All three are linear in the template.

The kernels work in the precision of their arrays, see `Problem.precision`.
"""

from typing import Any, NamedTuple

import numpy as np

from steadystem.compiled import njit
from steadystem.numerics.filters import correlated
from steadystem.numerics.lanes import (
    LANES,
    clip,
    flat_index,
    floor,
    gather,
    load,
    plus,
    root,
    scatter,
    store,
)

_helper = njit(fastmath={"contract"}, error_model="numpy", forceinline=True)
_kernel = njit(cache=True, nogil=True, error_model="numpy")

# The inverse of the spline's own blur [1, 4, 1] / 6, as the series 1 - δ²/6 + δ⁴/36 - δ⁶/216.
SHARPEN = np.array([-1, 12, -75, 344, -75, 12, -1]) / 216
BORDER = 5  # cells at the template's edge that are spoilt by that filter, and never read
# Dividing Σ by 1 + this × Σ / width² makes ū right to second order at a column's peak.
_SATURATION = 0.75


class Scene(NamedTuple):
    """What the kernels need to know about one frame."""

    geometry: np.ndarray  # Tiles.geometry
    tile_nodes: np.ndarray  # Tiles.nodes
    blur: np.ndarray  # (yy, yx, xx) in the frame's axes, from binning and the walk between knots
    nodes: np.ndarray  # (n, 2) motion
    covariance: np.ndarray  # (n, 3) its mean Σ from each node to the next, as (yy, yx, xx)
    pose: np.ndarray  # (2, 3) from the window's pixels to the template's cells
    gains: np.ndarray  # (T, 8) the brightness of each lane's line
    width: float  # the sample's, in pixels

    def piece(self, tiles: slice) -> Scene:
        """The scene of some tiles."""
        return self._replace(
            geometry=self.geometry[tiles],
            tile_nodes=self.tile_nodes[tiles],
            gains=self.gains[tiles],
        )


def template(image: np.ndarray) -> np.ndarray:
    """The coefficients of the spline through an image. This map is its own transpose."""
    return correlated(image, SHARPEN, SHARPEN)


@_helper
def basis(t: Any) -> Any:
    """The four cubic B-splines at a share ``t`` of a cell, and their first three derivatives."""
    s = 1 - t
    tt, ss = t * t, s * s
    return (
        (
            ss * s * (1 / 6),
            2 / 3 + tt * (0.5 * t - 1),
            2 / 3 + ss * (0.5 * s - 1),
            tt * t * (1 / 6),
        ),
        (-0.5 * ss, 1.5 * tt - 2 * t, 2 * s - 1.5 * ss, 0.5 * tt),
        (s, 3 * t - 2, 3 * s - 2, t),
        (-1.0, 3.0, -3.0, 1.0),
    )


@_helper
def _scaled(factor: Any, four: Any) -> Any:
    return factor * four[0], factor * four[1], factor * four[2], factor * four[3]


@_helper
def _mixed(shares: Any, rows: Any) -> Any:
    sums = plus(_scaled(shares[0], rows[0]), shares[1], rows[1])
    return plus(plus(sums, shares[2], rows[2]), shares[3], rows[3])


@_helper
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@_helper
def _turned(pose: np.ndarray, yy: Any, yx: Any, xx: Any) -> Any:
    a, b, c, d = pose[0, 0], pose[0, 1], pose[1, 0], pose[1, 1]
    return (
        a * a * yy + 2 * a * b * yx + b * b * xx,
        a * c * yy + (a * d + b * c) * yx + b * d * xx,
        c * c * yy + 2 * c * d * yx + d * d * xx,
    )


@_kernel
def place(scene: Scene, t: int, points: np.ndarray, lanes: np.ndarray) -> None:
    """Fill in a tile's ``points`` (m, 2, 8) on the template, and ``lanes`` (6, 8).

    Those, in the template's cells, are what multiplies uyy, uyx and uxx in ū, and the entries
    (yy, xy, xx) of L.
    """
    geometry, blur, pose = scene.geometry, scene.blur, scene.pose
    firsts = load(scene.tile_nodes, (t,))
    y0, x0, y1, x1 = gather(scene.nodes, firsts, 0)
    a, b, c, d = pose[0, 0], pose[0, 1], pose[1, 0], pose[1, 1]
    for s in range(geometry.shape[1]):
        share = load(geometry, (t, s, 2))
        y = load(geometry, (t, s, 0)) + (y0 + share * (y1 - y0))
        x = load(geometry, (t, s, 1)) + (x0 + share * (x1 - x0))
        store(points, (s, 0), a * y + b * x + pose[0, 2])
        store(points, (s, 1), c * y + d * x + pose[1, 2])
    yy, yx, xx, _ = gather(scene.covariance, firsts, 0)
    limit = _SATURATION / (scene.width * scene.width)
    down, across = 1.0 / (1 + limit * yy), 1.0 / (1 + limit * xx)
    yy, yx, xx = _turned(pose, yy * down, yx * root(down * across), xx * across)
    more = _turned(pose, blur[0], blur[1], blur[2])
    first = root(clip(yy, 1e-14, 1e30))
    store(lanes, (0,), 0.5 * (yy + more[0]))
    store(lanes, (1,), yx + more[1])
    store(lanes, (2,), 0.5 * (xx + more[2]))
    store(lanes, (3,), first)
    store(lanes, (4,), yx / first)
    store(lanes, (5,), root(clip(xx - (yx / first) * (yx / first), 0.0, 1e30)))


@_helper
def _cell(points: np.ndarray, s: int, shape: tuple[int, int]) -> Any:
    """The flat index of the first of a reading's 4 × 4 coefficients, and the two axes' `basis`."""
    y = clip(load(points, (s, 0)), BORDER, shape[0] - 1 - BORDER)
    x = clip(load(points, (s, 1)), BORDER, shape[1] - 1 - BORDER)
    top, left = floor(y), floor(x)
    return flat_index(top - 1, left - 1, shape[1]), basis(y - top), basis(x - left)


@_helper
def _inside(points: np.ndarray, s: int, shape: tuple[int, int]) -> Any:
    """1 for a reading on the template, and 0 for one that `_cell` has moved to its edge."""
    y, x = load(points, (s, 0)) - BORDER, load(points, (s, 1)) - BORDER
    down, across = y * (shape[0] - 1 - 2 * BORDER - y), x * (shape[1] - 1 - 2 * BORDER - x)
    return clip(down * 1e9, 0.0, 1.0) * clip(across * 1e9, 0.0, 1.0)


@_helper
def _rows(lanes: np.ndarray, down: Any, across: Any) -> Any:
    """The three rows, from the patch mixed by, and the basis of, three orders of derivative."""
    uy, ux = _dot(down[1], across[0]), _dot(down[0], across[1])
    mean = _dot(down[0], across[0]) + load(lanes, (0,)) * _dot(down[2], across[0])
    mean += load(lanes, (1,)) * _dot(down[1], across[1])
    mean += load(lanes, (2,)) * _dot(down[0], across[2])
    return mean, load(lanes, (3,)) * uy + load(lanes, (4,)) * ux, load(lanes, (5,)) * ux


@_kernel
def read(scene: Scene, coefficients: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """(3, T, m, 8) the rows at every reading, for a template with these coefficients.

    Unless it is empty, ``slopes`` (T, m, 3, 2, 8) gets their derivatives by the displacement.
    """
    count, readings = scene.geometry.shape[:2]
    flat, stride, pose = coefficients.ravel(), coefficients.shape[1], scene.pose
    a, b, c, d = pose[0, 0], pose[0, 1], pose[1, 0], pose[1, 1]
    out = np.empty((3, count, readings, LANES), flat.dtype)
    points, lanes = np.empty((readings, 2, LANES), flat.dtype), np.empty((6, LANES), flat.dtype)
    for t in range(count):
        place(scene, t, points, lanes)
        gain = load(scene.gains, (t,))
        for s in range(readings):
            at, by, bx = _cell(points, s, coefficients.shape)
            upper = gather(flat, at, 0), gather(flat, at, stride)
            patch = (*upper, gather(flat, at, 2 * stride), gather(flat, at, 3 * stride))
            down = _mixed(by[0], patch), _mixed(by[1], patch), _mixed(by[2], patch)
            rows = _rows(lanes, down, bx)
            for i in range(3):
                store(out, (i, t, s), gain * rows[i])
            if len(slopes):
                by_y = _rows(lanes, (down[1], down[2], _mixed(by[3], patch)), bx)
                by_x = _rows(lanes, down, bx[1:])
                inside = gain * _inside(points, s, coefficients.shape)
                for i in range(3):
                    store(slopes, (t, s, i, 0), inside * (a * by_y[i] + c * by_x[i]))
                    store(slopes, (t, s, i, 1), inside * (b * by_y[i] + d * by_x[i]))
    return out


@_kernel
def deposit(scene: Scene, rows: np.ndarray, coefficients: np.ndarray) -> None:
    """The transpose of `read`: add to the coefficients what these rows make of them."""
    count, readings = scene.geometry.shape[:2]
    flat, stride = coefficients.ravel(), coefficients.shape[1]
    points, lanes = np.empty((readings, 2, LANES), flat.dtype), np.empty((6, LANES), flat.dtype)
    # Each run of four has a place of its own at first. Writing to runs that half overlap is slow.
    runs = np.zeros((len(flat), 4), flat.dtype)
    for t in range(count):
        place(scene, t, points, lanes)
        gain = load(scene.gains, (t,))
        for s in range(readings):
            at, by, bx = _cell(points, s, coefficients.shape)
            mean, first = gain * load(rows, (0, t, s)), gain * load(rows, (1, t, s))
            second = gain * load(rows, (2, t, s))
            ux = load(lanes, (4,)) * first + load(lanes, (5,)) * second
            plain = plus(plus(_scaled(mean, bx[0]), ux, bx[1]), mean * load(lanes, (2,)), bx[2])
            sloped = plus(
                _scaled(first * load(lanes, (3,)), bx[0]), mean * load(lanes, (1,)), bx[1]
            )
            bent = _scaled(mean * load(lanes, (0,)), bx[0])
            for i in range(4):
                four = plus(plus(_scaled(by[0][i], plain), by[1][i], sloped), by[2][i], bent)
                scatter(runs, at, 4 * i * stride, four)
    for i in range(len(flat) - 3):
        flat[i + 3] += (runs[i, 3] + runs[i + 1, 2]) + (runs[i + 2, 1] + runs[i + 3, 0])


NO_SLOPES = np.empty((0, 0, 3, 2, LANES), np.float32)
