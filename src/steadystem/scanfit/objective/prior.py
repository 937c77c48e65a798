"""The motion's prior: a sum of squared terms, each a few nodes of one axis added up.

walk    knot - previous knot                     variance walk² × dwell times between them
drift   drift state - previous one - rate        drift²
jitter  a line's first knot - its drift state    jitter², with heavy tails for torn lines
rate    the frame's rate                         rate²
shift   the first drift state                    wide enough to leave the shift free
ridge   a knot, for the paper's R₂

Where the walk outlasts its line (``carry``), a line's own walk is added to the next drift state.

A new kind needs a name below, its terms in `Prior`, and a row in `strength_table`. Where its
strength depends on how many lines a line stands for, it also needs one in `coarsened`.
"""

import math

import numpy as np
from scipy import sparse

from steadystem.compiled import njit
from steadystem.model.motion import MotionStrengths
from steadystem.scanfit.layout.banded import later_nodes, require_couplings, slot
from steadystem.scanfit.layout.knots import Knots

WALK, DRIFT, JITTER, RATE, SHIFT, RIDGE = _ALL = range(6)
KINDS = len(_ALL)
TEARING = np.isin(_ALL, (WALK, DRIFT, JITTER))  # the kinds with heavy tails
# The least strengths, in px. At these a part is as good as absent, and the algebra still sound.
LEAST = np.zeros((KINDS, 1))
LEAST[[WALK, DRIFT, JITTER, RATE], 0] = 2e-4, 2e-3, 1e-2, 1e-5
_FREE = 30.0  # px: a strength that holds nothing

_kernel = njit(cache=True, nogil=True, error_model="numpy")


def strength_table(strengths: MotionStrengths, fast_axis: int) -> np.ndarray:
    """(kinds, 2) standard deviation of each kind of term on the y and x axes."""
    table = free_table()
    table[WALK], table[DRIFT] = strengths.walk, strengths.drift
    table[JITTER], table[RATE] = strengths.jitter, strengths.rate
    return np.maximum(table[:, :: 1 if fast_axis else -1], LEAST)


def free_table() -> np.ndarray:
    """The `strength_table` in which no kind holds anything."""
    return np.full((KINDS, 2), _FREE)


def coarsened(table: np.ndarray, stride: float, carried: int) -> np.ndarray:
    """The strengths for lines that each stand for ``stride`` real ones.

    ``carried`` is the number of pixels whose walk a real line hands on to the next.
    """
    table = table.copy()
    table[DRIFT] = np.sqrt((table[DRIFT] ** 2 + carried * table[WALK] ** 2) * stride)
    table[JITTER] /= math.sqrt(stride)
    table[RATE] *= stride
    return table


def named_strengths(table: np.ndarray, fast_axis: int) -> MotionStrengths:
    """The reverse of `strength_table`."""
    return MotionStrengths(*(tuple(row) for row in table[:4, :: 1 if fast_axis else -1].tolist()))


class Prior:
    """The terms for one frame.

    Attributes
    ----------
    terms : sparse (terms, nodes) coefficients
    kinds : (terms,) which kind each is; ``spans`` holds the slice of each kind
    lengths : (terms,) variance in units of the kind's
    later : the pattern of the motion block, see `banded`
    """

    def __init__(self, knots: Knots, carry: bool = False, ridge: bool = False) -> None:
        drift, first = knots.drift_nodes, knots.segment_node
        rate = np.array([knots.count - 1])
        step = [(drift[1:], 1), (drift[:-1], -1), (rate.repeat(len(drift) - 1), -1)]
        if carry:
            step += [(drift[1:] - 1, -1), (drift[:-1] + 1, 1)]
        by_kind = {  # (nodes, sign) of each summand, with a node for each term
            WALK: [(first + 1, 1), (first, -1)],
            DRIFT: step,
            JITTER: [(drift + 1, 1), (drift, -1)],
            RATE: [(rate, 1)],
            SHIFT: [(drift[:1], 1)],
            RIDGE: [(first if ridge else first[:0], 1)],
        }
        parts = [by_kind[kind] for kind in _ALL]
        counts = np.array([len(part[0][0]) for part in parts])
        begins = np.cumsum(counts) - counts
        self.spans = [slice(b, b + n) for b, n in zip(begins, counts, strict=True)]
        entries = [
            np.stack([begin + np.arange(len(nodes)), nodes, np.full(len(nodes), sign)])
            for begin, part in zip(begins, parts, strict=True)
            for nodes, sign in part
        ]
        rows, columns, signs = np.hstack(entries)
        self.terms = sparse.csr_array((1.0 * signs, (rows, columns)), (counts.sum(), knots.count))
        self.terms.sort_indices()
        self.kinds = np.repeat(np.arange(KINDS), counts)
        self.lengths = np.ones(len(self.kinds))
        self.lengths[self.spans[WALK]] = knots.segment_time
        self.lengths[self.spans[RIDGE]] = 1 / knots.spacing
        self.later, self.carry, self.segment_nodes = later_nodes(knots, carry), carry, first
        for part in parts:
            require_couplings(self.later, [nodes for nodes, _ in part])
        self.arrays = (
            self.terms.indptr.astype(np.int64),
            self.terms.indices.astype(np.int64),
            self.terms.data,
        )

    def precisions(self, strengths: np.ndarray) -> np.ndarray:
        """(terms, 2) inverse variance of each term, from a `strength_table`."""
        return 1 / (strengths[self.kinds] ** 2 * self.lengths[:, None])

    def value(self, precisions: np.ndarray, weights: np.ndarray, nodes: np.ndarray) -> float:
        """Half the sum of the squared terms, each times its precision and its weight."""
        values = term_values(self.arrays, nodes)
        return float(np.vdot(values * weights, values * precisions)) / 2

    def normal(
        self, precisions: np.ndarray, weights: np.ndarray, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian of `value` as a `banded` matrix, and its gradient."""
        return _normal(self.arrays, self.later, precisions * weights, nodes)

    def roots(self, strengths: np.ndarray, weights: np.ndarray | float = 1.0) -> sparse.csr_array:
        """R, for the value ½ |R nodes|² with the nodes' two axes interleaved."""
        terms, roots = sparse.coo_array(self.terms), np.sqrt(self.precisions(strengths) * weights)
        rows, columns = (np.add.outer(2 * a, (0, 1)).ravel() for a in (terms.row, terms.col))
        entries = (terms.data[:, None] * roots[terms.row]).ravel()
        return sparse.csr_array((entries, (rows, columns)), (roots.size, 2 * terms.shape[1]))

    def by_kind(self, values: np.ndarray) -> np.ndarray:
        """(kinds, 2) the sums of (terms, 2) values."""
        pairs = values.view(complex)  # which NumPy sums much faster than the short axis
        return np.array([pairs[span].sum(0) for span in self.spans]).view(float)


@_kernel
def term_values(arrays: tuple[np.ndarray, ...], nodes: np.ndarray) -> np.ndarray:
    """(terms, 2) the terms at these nodes."""
    starts, members, signs = arrays
    values = np.empty((len(starts) - 1, 2))
    for term in range(len(values)):
        y = x = 0.0
        for i in range(starts[term], starts[term + 1]):
            y += signs[i] * nodes[members[i], 0]
            x += signs[i] * nodes[members[i], 1]
        values[term, 0], values[term, 1] = y, x
    return values


@_kernel
def _normal(
    arrays: tuple[np.ndarray, ...], later: np.ndarray, precisions: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    matrix, gradient = np.zeros((len(later), later.shape[1] + 1, 2, 2)), np.zeros(nodes.shape)
    starts, members, signs = arrays
    values = term_values(arrays, nodes)
    for term in range(len(values)):
        for i in range(starts[term], starts[term + 1]):
            node = members[i]
            y = signs[i] * precisions[term, 0]
            x = signs[i] * precisions[term, 1]
            gradient[node, 0] += y * values[term, 0]
            gradient[node, 1] += x * values[term, 1]
            for j in range(i, starts[term + 1]):
                at = slot(later, node, members[j])
                matrix[node, at, 0, 0] += y * signs[j]
                matrix[node, at, 1, 1] += x * signs[j]
    return matrix, gradient


@_kernel
def term_variances(
    arrays: tuple[np.ndarray, ...], later: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """(terms, 2) the terms' variances under a covariance from `banded.invert`."""
    starts, members, signs = arrays
    variances = np.empty((len(starts) - 1, 2))
    for term in range(len(variances)):
        y = x = 0.0
        for i in range(starts[term], starts[term + 1]):
            for j in range(i, starts[term + 1]):
                at = slot(later, members[i], members[j])
                times = signs[i] * signs[j] * (1 if i == j else 2)
                y += times * inverse[members[i], at, 0, 0]
                x += times * inverse[members[i], at, 1, 1]
        variances[term, 0], variances[term, 1] = y, x
    return variances
