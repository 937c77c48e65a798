"""An order of elimination for least squares whose rows each have a place: nested dissection.

An unknown's box holds the places of its rows. Unknowns on either side of a cut then share no row,
so each side is eliminated by itself, and those whose boxes cross the cut come last. Any places give
a valid order. Good ones make the factor sparse.
"""

import numpy as np
from scipy import sparse

from steadystem.compiled import njit

NOWHERE = -1  # the place of a row that should take one from its unknowns
_FEWEST, _MOST = 40, 160  # unknowns in a group: to be worth a call, and where nothing can be cut
_SWEEPS = 8  # rows by which an unknown may be away from the placed ones
_FAR = np.iinfo(np.int32).max


def dissected(rows: sparse.csr_array, places: np.ndarray) -> list[np.ndarray]:
    """The unknowns in groups, in order. ``places`` (rows, axes) are whole numbers from 0 on."""
    low, high = _boxes(rows, places)
    groups: list[np.ndarray] = []

    def split(unknowns: np.ndarray) -> np.ndarray:
        """Put these in groups, and return any that are too few for one."""
        if len(unknowns) > 2 * _FEWEST:
            left, right = _sides(low.take(unknowns, 1), high.take(unknowns, 1))
            if not right.any():
                groups.extend(np.array_split(unknowns, -(-len(unknowns) // _MOST)))
                return unknowns[:0]
            crossing = unknowns[~(left | right)]
            unknowns = np.concatenate([split(unknowns[left]), split(unknowns[right]), crossing])
        if len(unknowns) < _FEWEST:
            return unknowns
        groups.append(unknowns)
        return unknowns[:0]

    rest = split(np.arange(rows.shape[1]))
    return [*groups, rest] if len(rest) else groups


def _sides(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The boxes before and after the cut that parts most pairs for each box that it crosses."""
    count, ends = low.shape[1], np.sort(high)
    before = np.arange(1, count + 1)
    after = count - np.array(list(map(np.searchsorted, np.sort(low), ends + 1, strict=False)))
    worth = before * after / (count + 1 - before - after)
    axis, at = divmod(worth.argmax(), count)
    return high[axis] <= ends[axis, at], low[axis] > ends[axis, at]


def _boxes(rows: sparse.csr_array, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(axes, unknowns) the least and the greatest place of each unknown's rows."""
    low = np.full((rows.shape[1], places.shape[1]), _FAR, np.int32)
    high = np.full_like(low, NOWHERE)
    for _ in range(_SWEEPS):
        _extend(low, high, rows.indptr, rows.indices, places.astype(np.int32, copy=False))
        rows = rows[(places[:, 0] == NOWHERE) & (np.diff(rows.indptr) > 0)]
        if not rows.nnz:
            break
        # Where the boxes of a row's unknowns overlap, this place makes none of them larger.
        ends = np.where(high == NOWHERE, _FAR, high)[rows.indices]
        places = np.minimum.reduceat(ends, rows.indptr[:-1])
        places[places == _FAR] = NOWHERE
    return np.minimum(low, high).T.copy(), high.T.copy()


@njit(cache=True, nogil=True)
def _extend(
    low: np.ndarray, high: np.ndarray, starts: np.ndarray, columns: np.ndarray, places: np.ndarray
) -> None:
    for row in range(len(places)):
        for axis in range(places.shape[1] * (places[row, 0] != NOWHERE)):
            place = places[row, axis]
            for column in columns[starts[row] : starts[row + 1]].view(np.uint32):
                low[column, axis] = min(low[column, axis], place)
                high[column, axis] = max(high[column, axis], place)
