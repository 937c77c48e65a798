"""Sparse matrices in rows, made without copying or sorting."""

from typing import Any

import numpy as np
from scipy import sparse


def compact(matrix: Any, precision: type = np.float32) -> sparse.csr_array:
    """A matrix in this precision, with short indices. SciPy's ``astype`` would sort each row."""
    matrix = sparse.csr_array(matrix)
    indices = (part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr))
    return sparse.csr_array((matrix.data.astype(precision, copy=False), *indices), matrix.shape)


def even_rows(entries: np.ndarray, columns: Any, width: int) -> sparse.csr_array:
    """The sparse matrix with (rows, n) entries in these (rows, n) columns."""
    starts = entries.shape[1] * np.arange(len(entries) + 1, dtype=np.int32)
    columns = np.broadcast_to(np.asarray(columns, np.int32), entries.shape)
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(entries), width))


def widened(matrix: Any, begin: int, width: int) -> sparse.csr_array:
    """A matrix of this width whose columns from ``begin`` on are those given."""
    matrix = sparse.csr_array(matrix)
    arrays = (matrix.data, matrix.indices + begin, matrix.indptr)
    return sparse.csr_array(arrays, (matrix.shape[0], width))
