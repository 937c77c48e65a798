"""Following a frame row by row across the mean of other frames.

The Newton stages see only about a column's width ahead. Here dynamic programming finds the best
whole path of displacements within a window, however far it wanders.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from steadystem.align.cells import Stack, mean_of
from steadystem.compiled import njit

_LONGEST_STEP = 3  # cells from one row to the next
_MOST_COLUMNS = 384  # cells of a row that are compared: more add time, and no certainty
_WIDEST = 40  # cells to each side, since the cost grows with the square
_EVIDENCE = 4.0  # the most independent numbers that a row counts for
_NEUTRAL = 1.7  # misfit of a cell off the reference, in units of the row's best: neither wins
_TETHER = 2.0  # price of a path along the window's edge, per cell of the window's radius
_AT_EDGE, _TOO_OFTEN = 0.75, 0.03  # of the radius, and of the rows: then the window is too narrow


def follow(
    stack: Stack, movers: np.ndarray, others: np.ndarray, step: float, radius: int | None = None
) -> tuple[bool, float]:
    """Move the rows of ``movers``, all of one angle, onto the mean of ``others``.

    ``step`` is the usual change of displacement from row to row, in cells. Without a ``radius``
    the window is narrower than a lattice, and is widened for a frame that reaches its edge.
    Returns whether any was, and the cost of the paths.
    """
    step *= (max(stack.width, 1.5) / 1.5) ** 0.5  # given for columns 1.5 cells wide
    narrow = max(round(3 * stack.width), 3)
    widest = max(min(_WIDEST, min(stack.shape) // 2), narrow)
    radii = [min(radius, widest)] if radius else sorted({narrow, min(3 * narrow, widest), widest})
    angle = stack.angles[movers[0]]
    (top, left), (height, width) = stack.grid(angle, movers)
    margin = radii[-1] + 2
    corner = (top - margin, left - margin)
    sums, counts = stack.total(angle, others, corner, (height + 2 * margin, width + 2 * margin))
    reference = np.nan_to_num(mean_of(sums, counts))
    # A difference from the mean of few frames is noisier, and must not seem worse for that.
    counts = uniform_filter1d(counts, 5, axis=0) * (counts > 0.3)
    mask = np.where(counts > 0, 1 / (1 + 1 / np.maximum(counts, 1)), 0).astype(np.float32)
    first = max(stack.shape[1] - _MOST_COLUMNS, 0) // 2
    rows = np.arange(stack.shape[0])
    home = np.column_stack([rows, np.full(len(rows), first)]) - corner

    def job(i: int) -> tuple[bool, float]:
        k = movers[i]
        image = stack.images[k][:, first : first + _MOST_COLUMNS]
        image = np.where(np.isnan(image), np.float32(0), image)
        base = stack.lines[k] if not radius else np.broadcast_to(stack.lines[k].mean(0), home.shape)
        base = gaussian_filter1d(base, 6, axis=0, mode="nearest")
        whole = np.round(base).astype(np.int64)
        slip = np.diff(whole - base, axis=0, prepend=0)
        for reach in radii:
            path, cost = best_path(
                image, reference, mask, whole + home, reach, slip, step, stack.width
            )
            if np.mean(np.abs(path).max(1) > _AT_EDGE * reach) < _TOO_OFTEN:
                break
        stack.lines[k] = gaussian_filter1d(whole + path, 0.6 / step, axis=0, mode="nearest")
        return reach > radii[0], cost

    widened, cost = stack.workers.total(job, len(movers))
    return bool(widened), cost


def best_path(
    image: np.ndarray,
    reference: np.ndarray,
    mask: np.ndarray,
    starts: np.ndarray,
    radius: int,
    slip: np.ndarray,
    step: float,
    width: float,
) -> tuple[np.ndarray, float]:
    """Each row's (rows, 2) offset from its place in ``starts`` on the reference, and the cost."""
    squares, counts = _compare(image, reference, mask, starts, radius)
    # What is left of a good match is mostly distortion, shared by the whole row, so a row counts
    # by the logarithm of its misfit, and for no more than a few independent numbers.
    weight = min(_EVIDENCE, image.shape[1] / (8 * width))
    costs = _misfits(squares, counts, image.shape[1])
    costs = np.log(costs, out=costs) * np.float32(weight)
    # On a perfect lattice nothing else keeps a frame from wandering off by lattice vectors.
    far = np.linspace(-1, 1, 2 * radius + 1, dtype=np.float32) ** 2
    costs += (far[:, None] + far) * np.float32(_TETHER * radius / len(image))
    return cheapest_path(costs, squares, slip, step)


def cheapest_path(
    costs: np.ndarray, squares: np.ndarray, slip: np.ndarray, step: float
) -> tuple[np.ndarray, float]:
    """The (rows, 2) offsets with the least sum of ``costs`` and of their steps' price, and that.

    ``slip`` is the move of each row's window, and ``squares`` give the fractions of a cell.
    """
    steps = np.arange(-_LONGEST_STEP, _LONGEST_STEP + 1) + slip[..., None]
    return _viterbi(costs, squares, steps**2 / (2 * step**2))


@njit(cache=True, nogil=True, fastmath=True)
def _misfits(squares: np.ndarray, counts: np.ndarray, length: int) -> np.ndarray:
    """Each row's mean squared difference at the best fraction of a cell around each offset.

    Cells off the reference count as if they matched about as well as the row does at best, so
    that neither more overlap nor less is an advantage.
    """
    misfits, size = np.empty_like(squares), squares.shape[1]
    for row in range(len(squares)):
        means, best = squares[row], np.float32(1e9)
        for i in range(size):
            for j in range(size):
                gain = np.float32(0)
                if 0 < i < size - 1 and min(counts[row, i - 1, j], counts[row, i + 1, j]) > 0:
                    gain += _parabola(means[i - 1, j], means[i, j], means[i + 1, j])[1]
                if 0 < j < size - 1:
                    gain += _parabola(means[i, j - 1], means[i, j], means[i, j + 1])[1]
                misfits[row, i, j] = max(means[i, j] - gain, means[i, j] / 2) + 0.03
                if counts[row, i, j] > 0.6 * length:
                    best = min(best, misfits[row, i, j])
        neutral = _NEUTRAL * best if best < 1e9 else 1.0
        for i in range(size):
            for j in range(size):
                share = counts[row, i, j] / length
                misfits[row, i, j] = share * misfits[row, i, j] + (1 - share) * neutral
    return misfits


@njit(inline="always")
def _parabola(before: float, middle: float, after: float) -> tuple[float, float]:
    """Where within half a step the parabola through three values is lowest, and by how much."""
    slope, bend = (before - after) / 2, max(before + after - 2 * middle, 0.02)
    place = min(max(slope / bend, -0.5), 0.5)
    return place, place * (slope - bend * place / 2)


@njit(cache=True, nogil=True, fastmath=True)
def _compare(
    image: np.ndarray, reference: np.ndarray, mask: np.ndarray, starts: np.ndarray, radius: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each row and offset: the mean squared difference, and the number of cells compared."""
    size, length = 2 * radius + 1, image.shape[1]
    squares = np.empty((len(image), size, size), np.float32)
    counts, known = np.empty_like(squares), np.zeros((len(mask), mask.shape[1] + 1), np.int32)
    for top in range(len(mask)):
        for left in range(mask.shape[1]):
            known[top, left + 1] = known[top, left] + (mask[top, left] > 0)
    for row in range(len(image)):
        line = image[row]
        for i in range(size):
            for j in range(size):
                top, left = starts[row, 0] + i - radius, starts[row, 1] + j - radius
                other, valid = reference[top, left : left + length], mask[top, left : left + length]
                total = np.float32(0)
                for column in range(length):
                    difference = line[column] - other[column]
                    total += valid[column] * difference * difference
                count = known[top, left + length] - known[top, left]
                squares[row, i, j], counts[row, i, j] = total / max(count, 1), count
    return squares, counts


@njit(cache=True, nogil=True, fastmath=True)
def _viterbi(costs: np.ndarray, means: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, float]:
    """The offsets (rows, 2), to a fraction of a cell, with the least cost and bending, and that.

    ``prices`` (rows, 2, steps) are those of each step along each axis.
    ``costs`` is overwritten with the least sum up to each row and offset.
    """
    rows, size = costs.shape[:2]
    reach = _LONGEST_STEP
    halfway, best = np.empty(size + 2 * reach, np.float32), np.empty(size, np.float32)
    for row in range(1, rows):
        # The price of a step is a sum over the axes, so they are taken in turn.
        for i in range(size):
            halfway[:], best[:] = 1e30, 1e30
            for d in range(max(-reach, i - size + 1), min(reach, i) + 1):
                _relax(halfway[reach:], costs[row - 1, i - d], prices[row, 0, reach + d], size)
            for d in range(-reach, reach + 1):
                _relax(best, halfway[reach - d :], prices[row, 1, reach + d], size)
            for j in range(size):
                costs[row, i, j] += best[j]
    path = np.empty((rows, 2))
    i = j = 0
    for a in range(size):
        for b in range(size):
            if costs[-1, a, b] < costs[-1, i, j]:
                i, j = a, b
    total = costs[-1, i, j]
    for row in range(rows - 1, -1, -1):
        for axis in range(2):
            at, fraction = (i, j)[axis], 0.0
            if 0 < at < size - 1:
                before, after = (
                    means[row, i - 1 + axis, j - axis],
                    means[row, i + 1 - axis, j + axis],
                )
                fraction = 0.8 * _parabola(before, means[row, i, j], after)[0]
            path[row, axis] = at + fraction - size // 2
        least, came = 1e30, (i, j)
        for a in range(max(i - reach, 0), min(i + reach + 1, size) if row else 0):
            for b in range(max(j - reach, 0), min(j + reach + 1, size)):
                price = prices[row, 0, reach + i - a] + prices[row, 1, reach + j - b]
                if costs[row - 1, a, b] + price < least:
                    least, came = costs[row - 1, a, b] + price, (a, b)
        i, j = came
    return path, total


@njit(inline="always")
def _relax(target: np.ndarray, source: np.ndarray, price: float, count: int) -> None:
    for j in range(count):
        target[j] = min(target[j], source[j] + np.float32(price))


def straighten(stack: Stack, members: np.ndarray) -> None:
    """Take out the distortion that frames of one angle share, which is that of their reference."""
    rows = np.arange(stack.shape[0])
    places = rows + stack.lines[members, :, 0]
    places -= np.floor(places.min())
    size = int(places.max()) + 2
    steps, counts = np.zeros((size - 1, 2)), np.zeros(size - 1)
    for place, lines in zip(places, stack.lines[members], strict=True):
        # Each frame's displacement as a function of the height on the sample that it is at.
        near = np.round(place).astype(int)
        sums = [np.bincount(near, a, size) for a in (np.ones(len(rows)), *lines.T)]
        weights, *moved = gaussian_filter1d(np.array(sums), 1.0, axis=1, mode="constant")
        seen = (weights[1:] > 0.15) & (weights[:-1] > 0.15)
        steps[seen] += np.diff(np.array(moved) / np.maximum(weights, 1e-9), axis=1).T[seen]
        counts += seen
    shared = np.cumsum(np.vstack([(0, 0), steps / np.maximum(counts, 1)[:, None]]), axis=0)
    for axis in range(2):
        change = np.interp(places, np.arange(size), shared[:, axis])
        stack.lines[members, :, axis] -= change - change.mean()


def roughness(lines: np.ndarray, width: float) -> float:
    """How far a path (rows, 2) wanders within five column widths, in column widths."""
    lag = min(round(5 * width), len(lines) // 2)
    steps = lines[lag:] - lines[:-lag]
    return 1.48 * float(np.median(np.abs(steps - np.median(steps, axis=0)))) / width
