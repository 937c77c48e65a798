"""What the data and the priors say about the sample, as a factored sparse matrix H = CᵀC.

The first columns of C are the `Parameters`. Any others are unknowns to be averaged over, such as
the motion. With random signs z, H⁻¹Cᵀz is a draw from the posterior, so error bars cost no dense
matrix.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numba import njit
from scipy import sparse

from steadystem.numerics.lanes import LANES, load, store, zero
from steadystem.numerics.sparse import Factoriser
from steadystem.sample.parameters import Parameters, Penalty

_SIGNS = 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1) - 1
_BOOSTS = (1e-13, 1e-10, 1e-7, 1e-4)  # of the diagonal, where rounding spoils a nearly free move
_ACCURACY = 0.4  # of a step, in the norm of the Hessian; the next step does the rest
_MOST_ITERATIONS = 12

Product = Callable[[np.ndarray], tuple[np.ndarray, Any]]


class Information:
    """The posterior for the data's ``rows`` of C and a ``penalty``.

    Attributes
    ----------
    diagonal : that of H, for the parameters
    damping : see `Parameters.damping`; it is part of H
    """

    def __init__(self, parameters: Parameters, rows: sparse.csr_array, penalty: Penalty) -> None:
        self.parameters, self.size, width = parameters, parameters.size, rows.shape[1]
        roots = sparse.vstack([rows, widened(penalty.roots, 0, width)], format="csr")
        turned, self._rows = sparse.csr_array(roots.T), roots.shape[0]
        matrix = turned @ roots
        self._roots = turned.indptr.astype(np.uint32), turned.indices.astype(np.uint32), turned.data
        del roots, turned  # factoring is the peak of a large fit's memory
        diagonal = matrix.diagonal()
        self.damping = parameters.damping(diagonal[: self.size])
        self.diagonal, self._width = diagonal[: self.size] + self.damping, width
        added = np.pad(self.damping, (0, width - self.size))
        for boost in _BOOSTS:
            solve = Factoriser()(matrix + sparse.diags_array(added + boost * diagonal))
            if solve is not None:
                break
        else:
            raise ArithmeticError("The information matrix is not positive definite.")
        self._solve = solve

    @cached_property
    def few_draws(self) -> np.ndarray:
        """(size, 16) draws of the parameters' error, always from the same random numbers."""
        return self.draws(16, seed=1)[0]

    @cached_property
    def typical_error(self) -> float:
        """The median error of a column's position, in pixels, apart from a common translation."""
        errors = self.parameters.positions(self.few_draws)
        shared = np.median(np.sum((errors - np.median(errors, axis=0)) ** 2, axis=1))
        return float(
            np.sqrt(max(shared, np.median(2 / self.diagonal[self.parameters.rows[:, :2]])))
        )

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """The parameters' covariance times a vector, or each column of several."""
        padded = np.zeros((self._width, *gradient.shape[1:]))
        padded[: self.size] = gradient
        return self._solve(padded)[: self.size]

    def conjugate_gradients(
        self, multiply: Product, vector: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, Any]:
        """The Newton step at a vector, for a Hessian close to ours that is known by its product.

        ``multiply`` may give a second value that is linear in its argument, and that of the step is
        returned too. SciPy's version stops by the plain residual, which hides the soft directions.
        """
        free = self.parameters.free(vector, gradient)
        residual, change, more = -gradient * free, np.zeros_like(gradient), 0.0
        direction = free * self.solve(residual)
        size = first = residual @ direction
        for _ in range(_MOST_ITERATIONS):
            product, own = multiply(direction)
            product = free * (product + self.damping * direction)
            if not (curvature := direction @ product) > 0:
                break
            length = float(size / curvature)
            change += length * direction
            more += length * own
            residual -= length * product
            smoothed = free * self.solve(residual)
            size, previous = residual @ smoothed, size
            if size <= _ACCURACY**2 * first:
                break
            direction = smoothed + size / previous * direction
        return change, more

    def draws(self, count: int, seed: Any) -> tuple[np.ndarray, np.ndarray]:
        """(size, count) draws of the parameters' error, and each entry's mean given all others.

        The two differ by independent noise of variance 1 / `diagonal`. Adding that exactly to the
        variance of the means gives better variances than the draws' own (Rao-Blackwellisation).
        """
        random = np.random.default_rng(seed)
        bits = random.integers(256, size=(self._rows, -(-count // 8)), dtype=np.uint8)
        pulls, damped = _signed_sums(*self._roots, bits, _SIGNS)[:, :count], self.damping.nonzero()
        pulls[damped] += random.normal(0, np.sqrt(self.damping[damped]), (count, len(damped[0]))).T
        draws = self._solve(pulls)[: self.size]
        return draws, draws - pulls[: self.size] / self.diagonal[:, None]


def widened(matrix: Any, begin: int, width: int) -> sparse.csr_array:
    """A matrix of this width whose columns from ``begin`` on are those given."""
    matrix = sparse.csr_array(matrix)
    arrays = (matrix.data, matrix.indices + begin, matrix.indptr)
    return sparse.csr_array(arrays, (matrix.shape[0], width))


@njit(cache=True, nogil=True)
def _signed_sums(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    bits: np.ndarray,
    signs: np.ndarray,
) -> np.ndarray:
    """A sparse matrix times a dense one of ±1, given as eight bits to a byte."""
    sums = np.empty((len(starts) - 1, bits.shape[1], LANES))
    for row in range(len(sums)):
        for byte in range(bits.shape[1]):
            total = zero(sums)
            for at in range(starts[row], starts[row + 1]):
                total += entries[at] * load(signs, (bits[columns[at], byte],))
            store(sums, (row, byte), total)
    return sums.reshape(len(sums), -1)
