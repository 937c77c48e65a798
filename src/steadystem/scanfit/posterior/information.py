"""What the data and the priors say about the sample, as a factored sparse matrix H = CᵀC.

The first columns of C are the `Unknowns`. Any others are unknowns to be averaged over, such as
the motion. With random signs z, H⁻¹Cᵀz is a draw from the posterior, so error bars cost no dense
matrix.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from steadystem.compiled import njit
from steadystem.density.grid import Grid
from steadystem.numerics.dissection import NOWHERE
from steadystem.numerics.lanes import LANES, load, store
from steadystem.numerics.multifrontal import Cholesky
from steadystem.numerics.parallel import Workers
from steadystem.numerics.sparse import compact, widened
from steadystem.scanfit.model import Penalty, Unknowns

_SIGNS = np.float32(2) * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1) - 1
_BOOSTS = (1e-13, 1e-10, 1e-7, 1e-4)  # of the diagonal, where rounding spoils a nearly free move
_ACCURACY = 0.4  # of a step, in the norm of the Hessian; the next step does the rest
_MOST_ITERATIONS = 12

Product = Callable[[np.ndarray], tuple[np.ndarray, Any]]


class Rows(NamedTuple):
    """Rows of C, and (rows, 3) where each was measured: see `dissection`."""

    matrix: sparse.csr_array
    places: np.ndarray

    @classmethod
    def at_nodes(
        cls, matrix: Any, weights: np.ndarray, nodes: np.ndarray, grid: Grid, times: Any = 0
    ) -> Rows:
        """A Jacobian at a grid's nodes, weighted in place. The scan's time is the third axis."""
        matrix.data *= np.sqrt(weights).repeat(np.diff(matrix.indptr))
        places = np.broadcast_arrays(*np.divmod(nodes, grid.shape[1]), times)
        return cls(compact(matrix), np.stack(places, 1, dtype=np.int32))

    @classmethod
    def of_prior(cls, matrix: sparse.csr_array) -> Rows:
        return cls(matrix, np.full((matrix.shape[0], 3), NOWHERE))

    @classmethod
    def stacked(cls, parts: list[Rows]) -> Rows:
        """One below the other, in single precision."""
        matrix = sparse.vstack([compact(part.matrix) for part in parts], "csr")
        return cls(matrix, np.concatenate([part.places for part in parts], dtype=np.int32))

    def squares(self) -> np.ndarray:
        """The diagonal of CᵀC."""
        own = self.matrix
        squared = sparse.csr_array((own.data**2, own.indices, own.indptr), own.shape)
        return (np.ones(own.shape[0], own.dtype) @ squared).astype(float)


class Information:
    """The posterior for the data's rows of C, in ``parts`` that it uses up, and a ``penalty``.

    Attributes
    ----------
    diagonal : that of H, for the unknowns
    damping : see `Unknowns.damping`; it is part of H
    """

    def __init__(
        self, unknowns: Unknowns, parts: list[Rows], penalty: Penalty, workers: Workers
    ) -> None:
        self.unknowns, self.size, width = unknowns, unknowns.size, parts[0].matrix.shape[1]
        rows = Rows.stacked([*parts, Rows.of_prior(widened(penalty.roots, 0, width))])
        parts.clear()  # never hold the rows twice
        self._roots = rows.matrix
        self._factor, diagonal = workers.both(lambda: Cholesky(*rows, workers), rows.squares)
        self.damping = unknowns.damping(diagonal[: self.size])
        self.diagonal, self._width = diagonal[: self.size] + self.damping, width
        added = np.pad(self.damping, (0, width - self.size))
        for boost in _BOOSTS:
            with suppress(np.linalg.LinAlgError):
                self._factor.factorise(added + boost * diagonal)
                return
        raise ArithmeticError("The information matrix is not positive definite.")

    @cached_property
    def few_draws(self) -> np.ndarray:
        """(size, 16) draws of the unknowns' error, always from the same random numbers."""
        return self.draws(16, seed=1)[0]

    @cached_property
    def typical_error(self) -> float:
        """The median error of a mark's position, in pixels, apart from a common translation."""
        errors = self.unknowns.positions(self.few_draws)
        shared = np.median(np.sum((errors - np.median(errors, axis=0)) ** 2, axis=1))
        return float(np.sqrt(max(shared, np.median(2 / self.diagonal[self.unknowns.marks[:, :2]]))))

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """The unknowns' covariance times a vector, or each column of several."""
        padded = np.zeros((self._width, *gradient.shape[1:]), np.float32)
        padded[: self.size] = gradient
        return self._factor.solve(padded)[: self.size].astype(float)

    def conjugate_gradients(
        self, multiply: Product, vector: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, Any]:
        """The Newton step at a vector, for a Hessian close to ours that is known by its product.

        ``multiply`` may give a second value that is linear in its argument, and that of the step is
        returned too. SciPy's version stops by the plain residual, which hides the soft directions.
        """
        free = self.unknowns.free(vector, gradient)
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
            own *= length  # in place, since it may be large
            more += own
            del own
            residual -= length * product
            smoothed = free * self.solve(residual)
            size, previous = residual @ smoothed, size
            if size <= _ACCURACY**2 * first:
                break
            direction = smoothed + size / previous * direction
        return change, more

    def draws(self, count: int, seed: Any) -> tuple[np.ndarray, np.ndarray]:
        """(size, count) draws of the unknowns' error, and each entry's mean given all others.

        The two differ by independent noise of variance 1 / `diagonal`. Adding that exactly to the
        variance of the means gives better variances than the draws' own (Rao-Blackwellisation).
        """
        random, roots = np.random.default_rng(seed), self._roots
        bits = random.integers(256, size=(roots.shape[0], -(-count // LANES)), dtype=np.uint8)
        sums = np.zeros((self._width, bits.shape[1], LANES), np.float32)
        _add_signed(sums, roots.indptr, roots.indices, roots.data, bits, _SIGNS)
        pulls, damped = sums.reshape(self._width, -1)[:, :count], self.damping.nonzero()
        pulls[damped] += random.normal(0, np.sqrt(self.damping[damped]), (count, len(damped[0]))).T
        draws = self._factor.solve(pulls)[: self.size].astype(float)
        return draws, draws - pulls[: self.size] / self.diagonal[:, None]


@njit(cache=True, nogil=True)
def _add_signed(
    sums: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    bits: np.ndarray,
    signs: np.ndarray,
) -> None:
    """Add a sparse matrix's transpose times a dense one of ±1, given as eight bits to a byte."""
    for row in range(len(bits)):
        for byte in range(bits.shape[1]):
            eight = load(signs, (bits[row, byte],))
            for at in range(starts[row], starts[row + 1]):
                index = columns[at], byte
                store(sums, index, load(sums, index) + entries[at] * eight)
