"""The convex initializer against dense linear algebra."""

from threading import Event

import numpy as np
import pytest
from scipy.optimize import nnls

from steadystem.detect.background import Background
from steadystem.detect.components import components
from steadystem.detect.deconvolution import Deconvolution
from steadystem.errors import Stopped

SIZE, WIDTH = 26, 1.2
CELLS = np.mgrid[:SIZE, :SIZE].reshape(2, -1).T


def bumps(centres):
    offsets = (CELLS[:, None] - centres + SIZE / 2) % SIZE - SIZE / 2
    return np.exp(-np.sum(offsets**2, axis=-1) / (2 * WIDTH**2))


def scene(seed):
    rng = np.random.default_rng(seed)
    image = bumps(rng.uniform(3, SIZE - 3, (7, 2))) @ rng.uniform(0.3, 1, 7)
    weights = np.pad(rng.uniform(0.3, 1.5, (SIZE - 8, SIZE - 8)), 4)
    return image.reshape(SIZE, SIZE) + rng.normal(0, 0.03, (SIZE, SIZE)), weights


@pytest.mark.parametrize("seed", range(3))
def test_the_minimum_is_that_of_an_active_set_solver(seed):
    image, weights = scene(seed)
    problem = Deconvolution(image, weights, WIDTH, 0.05)
    allowed = problem.allowed.ravel()
    matrix = np.sqrt(weights).reshape(-1, 1) * bumps(CELLS[allowed])
    data, penalty = (np.sqrt(weights) * image).ravel(), problem.penalty.ravel()[allowed]
    # The linear term, as one more squared residual far from its zero.
    far = 1e4
    expected, _ = nnls(np.vstack([matrix, penalty / far]), np.append(data, -far), maxiter=10**5)

    def energy(measure):
        return np.sum((matrix @ measure - data) ** 2) / 2 + penalty @ measure

    found = problem.solve(1e-9).ravel()[allowed]
    assert energy(found) == pytest.approx(energy(expected), rel=1e-7)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("sparsity", [0.005, 0.05, 0.3])
def test_the_optimality_conditions_hold_with_a_background(sparsity):
    image, weights = scene(4)
    image += 2 + np.arange(SIZE) / 20
    background = Background(weights, WIDTH)
    problem = Deconvolution(image, weights, WIDTH, sparsity, background)
    measure, kernel = problem.solve(1e-8).ravel(), bumps(CELLS)
    residual = (kernel @ measure).reshape(image.shape) - image
    residual -= background.fit(residual)
    beta = kernel @ (weights * residual).ravel() + problem.penalty.ravel()
    assert measure.min() == 0 and measure.max() > 0
    assert beta[problem.allowed.ravel()].min() > -1e-6
    assert np.abs(beta[measure > 0]).max() < 1e-6


def test_a_lone_column_is_debiased_to_its_height():
    image = bumps(np.array([[12.0, 13.0]])).reshape(SIZE, SIZE)
    measure = Deconvolution(image, np.pad(np.ones((18, 18)), 4), WIDTH, 0.2).solve(1e-9)
    found = np.column_stack(components(measure, WIDTH, 0.2))
    np.testing.assert_allclose(found, [[12, 13, 1]], atol=1e-3)


def test_touching_components_are_cut_apart():
    measure = np.zeros((9, 12))
    measure[4, 3:8] = [1, 0.1, 0.02, 0.1, 0.8]
    np.testing.assert_allclose(components(measure, WIDTH, 0)[0], [[4, 3], [4, 7]], atol=0.2)


def test_it_stops_when_asked():
    stop = Event()
    stop.set()
    with pytest.raises(Stopped):
        Deconvolution(*scene(0), WIDTH, 0.05, stop=stop).solve(1e-9)
