"""The sparse Cholesky factor of CᵀC, straight from the rows of C, by the multifrontal method.

The unknowns are eliminated in groups. A group's *front* is a small dense matrix over its own
unknowns and the later ones that they are tied to. It sums the rows that begin in the group, and
what earlier fronts have left. CᵀC is never formed, and fronts of different branches share threads.

General libraries spend most of their time on finding an order, which here follows from the rows'
places. The factor is computed in double precision, and kept and used in single.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy import sparse

from steadystem.compiled import njit
from steadystem.numerics.dissection import dissected
from steadystem.numerics.parallel import Workers

_NEGLIGIBLE = 1e-18  # entries of the factor whose products would underflow, which is slow
_TOGETHER = 32  # the most columns that one thread solves for
_kernel = njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")


@dataclass(eq=False)
class _Front:
    own: int  # how many of the unknowns are eliminated here
    rows: np.ndarray
    unknowns: np.ndarray = field(init=False)  # ascending, as numbered in the order of elimination
    children: list[int] = field(default_factory=list)
    parent: int | None = None


class Cholesky:
    """For the ``rows`` of C, without repeated entries, and their ``places``: see `dissected`."""

    def __init__(self, rows: sparse.csr_array, places: np.ndarray, workers: Workers) -> None:
        groups, self._workers = dissected(rows, places), workers
        self._rows, self._order = rows, np.concatenate(groups)
        self._ranks = np.argsort(self._order).astype(np.uint32)
        self._fronts = fronts = self._planned([len(group) for group in groups])
        sizes = np.array([(len(f.unknowns), f.own * len(f.unknowns)) for f in fronts])
        # Where each front's unknowns and its part of the factor begin.
        self._starts = np.vstack([[0, 0], sizes.cumsum(0)])
        self._unknowns = np.concatenate([front.unknowns for front in fronts])
        self._factor = np.empty(self._starts[-1, 1], np.float32)

    def _planned(self, sizes: list[int]) -> list[_Front]:
        rows, group_of = self._rows, np.arange(len(sizes), dtype=np.int32).repeat(sizes)
        first = _least(rows.indptr, rows.indices, group_of[self._ranks], len(sizes))
        ends = np.bincount(first, minlength=len(sizes)).cumsum()
        fronts = list(
            map(_Front, sizes, np.split(np.argsort(first, kind="stable"), ends), strict=False)
        )
        seen, end = np.zeros(len(group_of), bool), 0
        for number, front in enumerate(fronts):
            known = [np.arange(end, end := end + front.own, dtype=np.uint32)]
            known += [fronts[child].unknowns[fronts[child].own :] for child in front.children]
            tied = rows.indptr, rows.indices, self._ranks, front.rows
            front.unknowns = np.sort(_union(np.concatenate(known), *tied, seen))
            if len(front.unknowns) > front.own:
                front.parent = int(group_of[front.unknowns[front.own]])
                fronts[front.parent].children.append(number)
        return fronts

    def factorise(self, diagonal: np.ndarray) -> None:
        """Factor CᵀC with this added to its diagonal, or raise `numpy.linalg.LinAlgError`."""
        fronts, diagonal = self._fronts, diagonal[self._order]
        left: dict[int, np.ndarray] = {}
        leaves = [number for number, front in enumerate(fronts) if not front.children]
        waiting = [list(range(len(front.children))) for front in fronts]

        def climb(leaf: int) -> None:
            """Whichever thread ends the last child of a front goes on with that front."""
            number = leaves[leaf]
            while True:
                left[number] = self._eliminate(number, diagonal, left)
                if (parent := fronts[number].parent) is None or waiting[parent].pop():
                    return
                number = parent

        self._workers.map(climb, len(leaves))

    def _eliminate(
        self, number: int, diagonal: np.ndarray, left: dict[int, np.ndarray]
    ) -> np.ndarray:
        """Store a front's part of the factor. Returns the front, whose corner is left over."""
        front, rows = self._fronts[number], self._rows
        matrix = np.zeros((len(front.unknowns),) * 2)
        np.fill_diagonal(matrix[: front.own], diagonal[front.unknowns[: front.own]])
        local = np.empty(len(diagonal), np.uint32)
        local[self._order[front.unknowns]] = np.arange(len(matrix))
        _add_rows(matrix, local, rows.indptr, rows.indices, rows.data, front.rows)
        for child in front.children:
            tied = self._fronts[child].unknowns[self._fronts[child].own :]
            _add_corner(matrix, local[self._order[tied]], left.pop(child))
        _partly_factor(matrix, front.own)
        _keep(matrix.ravel(), self._factor[slice(*self._starts[number : number + 2, 1])])
        return matrix

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse of the factored matrix times a vector, or each column of several."""
        columns = right.reshape(len(right), -1)
        parts = np.array_split(columns, -(-columns.shape[1] // _TOGETHER), axis=1)

        def job(number: int) -> np.ndarray:
            values = np.ascontiguousarray(parts[number][self._order], np.float32)
            _substitute(self._starts, self._unknowns, self._factor, values)
            return values[self._ranks]

        return np.hstack(self._workers.map(job, len(parts))).reshape(right.shape)


def _partly_factor(matrix: np.ndarray, own: int) -> None:
    """Eliminate the first unknowns of an upper triangle in place: a lower one, to LAPACK.

    For the factor's columns (A; B) that leaves (A⁻¹; -B A⁻¹), so that solving is only multiplying.
    """
    size, first = len(matrix), matrix.ctypes.data
    n, p, rest, failed = (ctypes.pointer(ctypes.c_int(i)) for i in (size, own, size - own, 0))
    plus, minus = (ctypes.pointer(ctypes.c_double(x)) for x in (1, -1))
    beside, corner = first + 8 * own, first + 8 * own * (size + 1)
    _routine("lapack", "dpotrf", 5)(b"L", p, first, n, failed)
    if failed[0] or not np.isfinite(matrix[own - 1, own - 1]):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    _routine("lapack", "dtrtri", 6)(b"L", b"N", p, first, n, failed)
    _routine("blas", "dtrmm", 11)(b"R", b"L", b"T", b"N", rest, p, plus, first, n, beside, n)
    _routine("blas", "dsyrk", 10)(b"L", b"N", rest, p, minus, beside, n, plus, corner, n)
    _routine("blas", "dtrmm", 11)(b"R", b"L", b"N", b"N", rest, p, minus, first, n, beside, n)


@cache
def _routine(library: str, name: str, count: int) -> Callable[..., Any]:
    """SciPy's own wrappers would copy each block, and hold the interpreter lock."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address)


@_kernel
def _least(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, most: int) -> np.ndarray:
    """For each row, the least of the values of its columns."""
    least = np.empty(len(starts) - 1, np.int32)
    for row in range(len(least)):
        found = most
        for at in range(starts[row], starts[row + 1]):
            found = min(found, values[columns[at]])
        least[row] = found
    return least


@_kernel
def _union(
    known: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    ranks: np.ndarray,
    rows: np.ndarray,
    seen: np.ndarray,
) -> np.ndarray:
    """Each of the ``known`` unknowns and those of some rows, once. ``seen`` is false throughout."""
    found, count = np.empty(len(seen) + 1, np.uint32), 0
    for unknown in known:
        found[count], count, seen[unknown] = unknown, count + (not seen[unknown]), True
    for row in rows:
        for at in range(starts[row], starts[row + 1]):
            unknown = ranks[columns[at]]
            if not seen[unknown]:
                found[count], count, seen[unknown] = unknown, count + 1, True
    for at in range(count):
        seen[found[at]] = False
    return found[:count]


@_kernel
def _add_rows(
    matrix: np.ndarray,
    local: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Add the rows' outer products to an upper triangle."""
    places, values = np.empty(len(matrix), np.uint32), np.empty(len(matrix))
    for row in rows:
        count = starts[row + 1] - starts[row]
        for i in range(count):
            place, value = local[columns[starts[row] + i]], float(entries[starts[row] + i])
            places[i], values[i] = place, value
            for j in range(i + 1):
                matrix[min(place, places[j]), max(place, places[j])] += value * values[j]


@_kernel
def _add_corner(matrix: np.ndarray, places: np.ndarray, other: np.ndarray) -> None:
    """Add the last rows and columns of an upper triangle to another, at ascending places."""
    skipped = len(other) - len(places)
    for i in range(len(places)):
        target, source, later = matrix[places[i]], other[skipped + i, skipped + i :], places[i:]
        for j in range(len(later)):
            target[later[j]] += source[j]


@_kernel
def _keep(entries: np.ndarray, kept: np.ndarray) -> None:
    for i in range(len(kept)):
        kept[i] = entries[i] if abs(entries[i]) > _NEGLIGIBLE else 0.0


@_kernel
def _substitute(
    starts: np.ndarray, unknowns: np.ndarray, factor: np.ndarray, values: np.ndarray
) -> None:
    """Solve with the factor and then with its transpose, for each column of ``values``."""
    fronts, count = len(starts) - 1, values.shape[1]
    for step in range(2 * fronts):
        front = min(step, 2 * fronts - 1 - step)
        tied = unknowns[starts[front, 0] : starts[front + 1, 0]]
        part = factor[starts[front, 1] : starts[front + 1, 1]].reshape(-1, len(tied))
        forward, own = step < fronts, len(part)
        given = np.empty((own if forward else len(tied), count), np.float32)
        for j in range(len(given)):
            for k in range(count):
                given[j, k] = values[tied[j], k]
        found = part.T @ given if forward else part @ given
        for j in range(len(found)):
            for k in range(count):
                values[tied[j], k] = found[j, k] + (j >= own) * values[tied[j], k]
