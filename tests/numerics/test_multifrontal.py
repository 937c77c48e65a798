"""The sparse Cholesky factor of rows that have places."""

import numpy as np
import pytest
from scipy import sparse

from steadystem.numerics.dissection import NOWHERE
from steadystem.numerics.multifrontal import Cholesky
from steadystem.numerics.parallel import Workers

SIDE = 50


def membrane():
    """A row for each node, with its place, and one for each pair of neighbours, without."""
    step, same = sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(SIDE - 1, SIDE)), np.eye(SIDE)
    ties = [sparse.kron(step, same), sparse.kron(same, step)]
    rows = sparse.vstack([sparse.eye_array(SIDE**2) / 4, *ties], "csr", np.float32)
    rows.eliminate_zeros()
    places = np.full((rows.shape[0], 2), NOWHERE)
    places[: SIDE**2] = np.indices((SIDE, SIDE)).reshape(2, -1).T
    return rows[:, np.random.default_rng(0).permutation(SIDE**2)], places


def factored(rows, places, diagonal=0.5, threads=1):
    factor = Cholesky(rows, places, Workers(threads))
    factor.factorise(np.full(rows.shape[1], diagonal))
    return factor


@pytest.mark.parametrize("places", ["right", "half known", "random", "all alike", "unknown"])
@pytest.mark.parametrize("shape", [(), (41,)])
def test_any_places_give_the_solution(places, shape):
    rows, right = membrane()
    rng = np.random.default_rng(1)
    places = {
        "right": right,
        "half known": np.where(right[:, :1] < SIDE / 2, right, NOWHERE),
        "random": rng.integers(9, size=right.shape),
        "all alike": 0 * right,
        "unknown": 0 * right + NOWHERE,
    }[places]
    solution = rng.normal(size=(SIDE**2, *shape))
    found = factored(rows, places).solve(rows.T @ (rows @ solution) + solution / 2)
    np.testing.assert_allclose(found, solution, atol=1e-4)


def test_right_places_keep_the_factor_sparse():
    assert factored(*membrane())._factor.size < SIDE**4 / 20  # a tenth of the triangle


def test_threads_change_nothing():
    one, four = (factored(*membrane(), threads=n).solve(np.arange(SIDE**2)) for n in (1, 4))
    np.testing.assert_array_equal(one, four)


def test_empty_rows_and_unknowns_without_any():
    rows = sparse.csr_array(np.float32([[0, 0, 0], [2, 0, 0], [0, 0, 0]]))
    found = factored(rows, np.array([[0], [NOWHERE], [NOWHERE]]), 1.0).solve(np.ones(3))
    np.testing.assert_allclose(found, [0.2, 1, 1], rtol=1e-6)


@pytest.mark.parametrize("diagonal", [-0.1, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(diagonal):
    with pytest.raises(np.linalg.LinAlgError):
        factored(*membrane(), diagonal, threads=2)
