"""A nested-dissection order for SuperLU, whose own orders fill in badly where scan lines cross."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

_LEAF = 150


def dissection_order(matrix: Any) -> np.ndarray:
    """An elimination order for a symmetric sparse matrix."""
    graph = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr))
    degrees = np.diff(graph.indptr)
    everywhere = degrees > 8 * np.sqrt(len(degrees)) + 4 * np.median(degrees)
    rest = np.flatnonzero(~everywhere)
    return np.concatenate([rest[_order(graph[rest][:, rest])], np.flatnonzero(everywhere)])


def _order(graph: Any) -> np.ndarray:
    """Two halves, each in this order, and then what separates them."""
    count = graph.shape[0]
    if count <= _LEAF:
        return np.argsort(np.diff(graph.indptr), kind="stable")
    pieces, labels = csgraph.connected_components(graph, directed=False)
    if pieces > 1:
        ends = np.cumsum(np.bincount(labels))
        reached, middle = (
            np.argsort(labels, kind="stable"),
            ends[np.abs(ends - count / 2)[:-1].argmin()],
        )
    else:
        # Averaging over neighbours turns distances from two far ends into a smooth coordinate.
        from_one = _distances(graph, _distances(graph, 0).argmax())
        along = from_one - _distances(graph, from_one.argmax())
        for _ in range(20):
            along = graph @ along / np.diff(graph.indptr)
        reached, middle = np.argsort(along, kind="stable"), count // 2
    left, right = reached[:middle], reached[middle:]
    cut_left, cut_right = _cover(sparse.csr_array(graph[left][:, right]))
    halves = left[~cut_left], right[~cut_right]
    ordered = [half[_order(graph[half][:, half])] for half in halves]
    return np.concatenate([*ordered, left[cut_left], right[cut_right]])


def _distances(graph: Any, start: Any) -> np.ndarray:
    return csgraph.dijkstra(graph, indices=start, unweighted=True)


def _cover(edges: Any) -> tuple[np.ndarray, np.ndarray]:
    """The fewest rows and columns that touch all edges, by König's theorem."""
    partner = csgraph.maximum_bipartite_matching(edges, perm_type="row")
    rows, columns = np.ones(edges.shape[0], bool), np.zeros(edges.shape[1], bool)
    rows[partner[partner >= 0]] = False
    fresh = np.flatnonzero(rows)
    while len(fresh):
        found = np.unique(edges[fresh].indices)
        found = found[~columns[found]]
        fresh = partner[found]
        columns[found] = rows[fresh] = True
    return ~rows, columns
