"""Moving measured values to where they were taken, and which part of the sample was seen."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from steadystem.compiled import njit
from steadystem.model.motion import Motion
from steadystem.model.scan import pixel_grid
from steadystem.numerics.filters import blurred, highest
from steadystem.numerics.parallel import Workers

LEAST_COUNT = 0.25  # of a measured pixel: what the nearest of its four neighbours always receives
GAP_WIDTH, GAP_REACH = 1.2, 4  # px, and widths: the Gaussian that bridges a few skipped lines


@njit(cache=True, nogil=True)
def deposit(
    image: np.ndarray,
    knots: np.ndarray,
    knot_index: np.ndarray,
    pose: np.ndarray,
    canvas: np.ndarray,
) -> None:
    """Add each pixel to its four neighbours in ``canvas`` (h, w, 2): the value, and 1."""
    (a, b, c), (d, e, f) = pose
    flat, stride, last = canvas.reshape(-1), 2 * canvas.shape[1], len(knots) - 1
    places = np.empty((2, image.shape[1]))
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            index = knot_index[row, column]
            knot, after = np.uint64(index), np.uint64(min(int(index) + 1, last))
            share = index - int(index)
            y = row + knots[knot, 0] + share * (knots[after, 0] - knots[knot, 0])
            x = column + knots[knot, 1] + share * (knots[after, 1] - knots[knot, 1])
            places[0, column], places[1, column] = a * y + b * x + c, d * y + e * x + f
        for column in range(image.shape[1]):
            value, y, x = image[row, column], places[0, column], places[1, column]
            if value == value and 0 <= y < canvas.shape[0] - 1 and 0 <= x < canvas.shape[1] - 1:
                at, down, across = int(y) * stride + 2 * int(x), y - int(y), x - int(x)
                _share(flat, at, np.float32(1 - down), np.float32(across), np.float32(value))
                _share(flat, at + stride, np.float32(down), np.float32(across), np.float32(value))


@njit(fastmath={"contract"})
def _share(flat: np.ndarray, at: int, weight: Any, across: Any, value: Any) -> None:
    right = weight * across
    flat[np.uint64(at)] += (weight - right) * value
    flat[np.uint64(at + 1)] += weight - right
    flat[np.uint64(at + 2)] += right * value
    flat[np.uint64(at + 3)] += right


def accumulate(
    window: Callable[[int], np.ndarray],
    numbers: np.ndarray,
    motion: Motion,
    corner: tuple[int, int],
    shape: tuple[int, int],
    workers: Workers,
) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the frames' windows on a grid of the sample, and how many pixels went into it."""

    def job(k: int) -> tuple[np.ndarray]:
        canvas = np.zeros((shape[0] + 2, shape[1] + 2, 2), np.float32)
        pose = motion.pose(numbers[k])
        pose[:, 2] += 1 - np.array(corner)
        knots = motion.knots[numbers[k]].astype(float)
        pixels = window(numbers[k])
        for part in motion.pixel_parts(numbers[k]):
            deposit(pixels, knots, motion.knot_index, pose + np.outer(part, (0, 0, 1)), canvas)
        return (canvas,)

    (canvas,) = workers.total(job, len(numbers))
    return canvas[1:-1, 1:-1, 0].astype(float), canvas[1:-1, 1:-1, 1].astype(float)


def average(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The mean. Gaps between jittered lines take their neighbours' mean; others are NaN."""
    image = sums / np.where(counts < LEAST_COUNT, np.nan, counts).astype(counts.dtype)
    fill = fillable_gaps(counts)
    if fill.any():
        near, covered = (blurred(a, GAP_WIDTH, GAP_REACH)[fill] for a in (sums, counts))
        image[fill] = near / covered
    return image


def fillable_gaps(counts: np.ndarray) -> np.ndarray:
    """The pixels that received next to nothing, but lie between others that did."""
    gaps = counts < LEAST_COUNT
    if not gaps.any():
        return gaps
    enclosed = highest(-highest(np.pad(~gaps, 4), 4), 4)[4:-4, 4:-4] < 0
    return gaps & enclosed & (blurred(counts, GAP_WIDTH, GAP_REACH) > 1e-4)


def footprints(motion: Motion) -> np.ndarray:
    """(used, 2, 3) the affine map that best takes each window's pixels to the sample."""
    size = np.array(motion.knot_index.shape)
    pixels = (pixel_grid((17, 17)) * (size - 1) / 16).astype(int).reshape(-1, 2)
    fit = np.linalg.pinv(np.column_stack([pixels, np.ones(len(pixels))]))
    used, index = motion.used, motion.knot_index[tuple(pixels.T)]
    moved = pixels + np.array([motion.at_knot_index(k, index) for k in used])
    return (fit @ (moved @ motion.poses[used, :, :2].mT + motion.poses[used, None, :, 2])).mT


def extent(motion: Motion, margin: float) -> tuple[tuple[int, int], tuple[int, int]]:
    """The first pixel and the shape of a grid of the sample that holds all frames."""
    height, width = motion.knot_index.shape
    corners = np.array([(0, 0), (0, width - 1), (height - 1, 0), (height - 1, width - 1)])
    used = motion.used
    knots, poses = np.ascontiguousarray(motion.knots[used].mT), motion.poses[used]
    moved = corners + np.where(corners > 0, knots.max(2)[:, None], knots.min(2)[:, None])
    points = moved @ poses[..., :2].mT + poses[:, None, :, 2]
    low, high = np.min(points, axis=(0, 1)) - margin, np.max(points, axis=(0, 1)) + margin
    top, left = math.floor(low[0]), math.floor(low[1])
    return (top, left), (math.ceil(high[0]) - top + 1, math.ceil(high[1]) - left + 1)


def common_view(motion: Motion, roi: tuple[int, ...] | None) -> np.ndarray:
    """(H, W) the pixels of the first frame, and of the region of interest, that most frames saw."""
    height, width = motion.shape
    rows = np.arange(height)
    edges = np.zeros((height, width + 1), np.int32)
    for footprint in footprints(motion):
        inverse = np.linalg.inv(footprint[:, :2])
        begin, end = np.zeros(height), np.full(height, float(width))
        for (by_row, by_column), size in zip(inverse, motion.knot_index.shape, strict=True):
            start = by_row * (rows - footprint[0, 2]) - by_column * footprint[1, 2]
            ends = (np.array([[-0.9], [size - 0.1]]) - start) / (by_column or 1e-12)
            begin, end = np.maximum(begin, ends.min(0)), np.minimum(end, ends.max(0))
        seen = begin < end
        edges[rows[seen], np.ceil(begin[seen]).astype(int)] += 1
        edges[rows[seen], np.ceil(end[seen]).astype(int)] -= 1
    view = np.cumsum(edges, axis=1)[:, :-1] > len(motion.used) / 2
    if roi is not None:
        view[: roi[0]] = view[roi[2] :] = view[:, : roi[1]] = view[:, roi[3] :] = False
    return view


def within(mask: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Which of (N, 2) points lie on true pixels of ``mask``."""
    pixels = np.floor(points + 0.5).astype(int)
    inside = np.all((pixels >= 0) & (pixels < mask.shape), axis=1)
    inside[inside] = mask[tuple(pixels[inside].T)]
    return inside
