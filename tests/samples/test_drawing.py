"""The sample's image on a grid, against its density, and the three forms of its Jacobian."""

import numpy as np
import pytest

from steadystem.density.density import Density
from steadystem.density.grid import Grid
from steadystem.density.warp import Warp
from steadystem.samples.columns.drawing import Drawing
from steadystem.samples.columns.parameters import Freedom, Parameters

CASES = {
    "plain": {"gaussian": True},
    "dark": {"sign": -1},
    "warp along y": {"axis": 0},
    "warp along x": {"axis": 1},
    "narrower than a tile": {"shape": (30, 3), "axis": 0},
    "far from the origin": {"origin": 4000.0},
}


def drawing(precision, shape=(23, 29), origin=-3.0, sign=1, axis=None, gaussian=False):
    rng, grid = np.random.default_rng(0), Grid((origin, origin), 1.3, shape)
    form = {"ellipticity": (0.2, -0.1), "weights": tuple(rng.normal(0, 0.03, 8))}
    density = Density(
        rng.uniform(grid.box[0] - 3, grid.box[1] + 3, (9, 2)),
        rng.uniform(1, 2, 9),
        np.resize([2.0, 2.5], 9),
        rng.normal(size=(6, 7)),
        (origin - 8, origin - 8),
        12.0,
        **({} if gaussian else form) | {"sign": sign, "order": 2},
    )
    warp = None if axis is None else Warp(grid.box, axis, 2.0)
    freedom = Freedom(np.arange(9) % 2, np.zeros((9, 2)), gaussian=gaussian, warp=warp)
    return Drawing(Parameters(density, freedom), grid, precision)


@pytest.mark.parametrize("case", CASES)
def test_the_image_is_the_densitys(case):
    own = drawing(np.float32, **CASES[case])
    expected = own.parameters.density.at(own.grid.points())
    np.testing.assert_allclose(own.image(own.parameters.start), expected, atol=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_the_jacobian_is_the_images_derivative(case):
    single, double = (drawing(precision, **CASES[case]) for precision in (np.float32, np.float64))
    rng, vector = np.random.default_rng(1), single.parameters.start
    change, pulls = rng.normal(size=len(vector)), rng.normal(size=single.grid.shape)
    expected = (double.image(vector + 1e-7 * change) - double.image(vector - 1e-7 * change)) / 2e-7
    sample = single.linearised(vector)
    matrix = sample.matrix()
    np.testing.assert_allclose(sample.times(change), expected, atol=1e-3)
    np.testing.assert_allclose(matrix @ change, expected.ravel(), atol=1e-3)
    np.testing.assert_allclose(sample.transposed(pulls), pulls.ravel() @ matrix, atol=1e-3)
    assert matrix.tocoo().tocsr().nnz == matrix.nnz  # no entry is repeated
