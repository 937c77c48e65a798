"""Sparse Cholesky factors: CHOLMOD where scikit-sparse is installed, SuperLU where it is not."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import ThreadpoolController

from steadystem.scanfit.paper.ordering import dissection_order

_SMALL = 4000  # unknowns, for which SuperLU's own order will do

Solve = Callable[[np.ndarray], np.ndarray]


def _cholmod() -> Any:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod


@cache
def _openmp() -> list[Any]:
    libraries = ThreadpoolController().select(user_api="openmp").lib_controllers
    return [c.dynlib for c in libraries if hasattr(c.dynlib, "omp_set_max_active_levels")]


@contextmanager
def _without_openmp() -> Iterator[None]:
    """CHOLMOD asks for four threads whatever the limit, and on two cores is 4× slower for it."""
    levels = [library.omp_get_max_active_levels() for library in _openmp()]
    for library in _openmp():
        library.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        for library, level in zip(_openmp(), levels, strict=True):
            library.omp_set_max_active_levels(level)


class Factoriser:
    """Factors symmetric matrices, and analyses a pattern only when it is new."""

    def __init__(self) -> None:
        self._analysis: Any = None
        self._pattern = (np.empty(0), np.empty(0))

    def __call__(self, matrix: Any) -> Solve | None:
        """A function that solves with ``matrix``, or None if it is not positive definite."""
        matrix, cholmod = sparse.csc_matrix(matrix), _cholmod()
        pattern = (matrix.indptr, matrix.indices)
        if not all(map(np.array_equal, pattern, self._pattern, strict=False)):
            self._analysis, self._pattern = None, pattern
        if cholmod is None:
            if self._analysis is None and matrix.shape[0] > _SMALL:
                self._analysis = dissection_order(matrix)
            return _superlu(matrix, self._analysis)
        try:
            with _without_openmp():
                if hasattr(cholmod, "cho_factor"):  # scikit-sparse 0.5 and later
                    return cholmod.cho_factor(sparse.csc_array(matrix)).solve
                # Only the supernodal method notices an indefinite matrix.
                self._analysis = self._analysis or cholmod.analyze(matrix, mode="supernodal")
                return self._analysis.cholesky(matrix).solve_A
        except cholmod.CholmodNotPositiveDefiniteError:
            return None


def _superlu(matrix: Any, order: np.ndarray | None) -> Solve | None:
    """LU without pivoting, whose diagonal then has the signs of the eigenvalues."""
    own = "MMD_AT_PLUS_A" if order is None else "NATURAL"
    order = np.arange(matrix.shape[0]) if order is None else order
    options, back = {"SymmetricMode": True}, np.argsort(order)
    try:
        factor = splu(matrix[order][:, order], own, diag_pivot_thresh=0.0, options=options)
    except RuntimeError:  # exactly singular
        return None
    if np.array_equal(factor.perm_r, factor.perm_c) and np.all(factor.U.diagonal() > 0):
        return lambda right: factor.solve(right[order])[back]
    return None
