"""The compiled kernels against plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from scanfit.problems import after_one_step, tiny, true_fit
from scipy.special import logsumexp
from scipy.stats import norm, poisson

from steadystem import ScanPath, Settings
from steadystem.model.noise import Noise
from steadystem.scanfit.layout import banded
from steadystem.scanfit.layout.knots import Knots
from steadystem.scanfit.objective.kernels import NO_SLOPES, deposit, read
from steadystem.scanfit.objective.likelihood import misfit, mixed
from steadystem.scanfit.objective.prior import Prior, term_variances
from steadystem.scanfit.stages import PIXELS


def rows_of(system, frame, state):
    problem = system.problem
    rows = read(problem.scene(state, frame), system.coefficients, NO_SLOPES)
    return [problem.readings.tiles.scatter(row) for row in rows]


def test_the_model_is_the_density_at_the_displaced_pixels():
    fit = true_fit(
        tiny(angles=(0, 40), width=1.8), Settings(knot_spacing=1), ellipticity=(0.2, 0.1)
    )
    system = after_one_step(fit, PIXELS)
    state, estimate = replace(fit.state, covariance=0 * fit.state.covariance), fit.estimate()
    ours = rows_of(system, 1, state)[0] + state.lights["frame gains"][1, 0, 1]
    expected = estimate.in_frame(1, estimate.density.at(estimate.motion.sample_positions(1)))
    np.testing.assert_allclose(ours, expected, atol=4e-3)


def test_uncertain_motion_gives_the_mean_of_the_displaced_models():
    fit = true_fit(tiny(angles=(0, 90)), Settings(knot_spacing=1))
    system, estimate = after_one_step(fit, PIXELS), fit.estimate()
    covariance = np.tile(np.float32([0.3, 0.1, 0.15]), (*fit.state.nodes.shape[:2], 1))
    state = replace(fit.state, covariance=covariance, lights={})
    mean, *spread = rows_of(system, 0, state)
    moves = np.random.default_rng(0).multivariate_normal([0, 0], [[0.3, 0.1], [0.1, 0.15]], 400)
    moves = np.vstack([moves, -moves])[:, None, None]
    models = estimate.density.at(estimate.motion.sample_positions(0) + moves)
    np.testing.assert_allclose(mean, models.mean(0), atol=5e-3)
    assert np.sum(np.square(spread)) == pytest.approx(models.var(0).sum(), rel=0.12)


def test_depositing_is_the_transpose_of_reading():
    system, rng = after_one_step(true_fit(tiny(angles=(0, 40))), PIXELS), np.random.default_rng(0)
    scene, coefficients = system.frames[1].scene, rng.normal(size=system.coefficients.shape)
    rows = read(scene, coefficients, NO_SLOPES)
    other, sums = rng.normal(size=rows.shape), np.zeros_like(coefficients)
    deposit(scene, other, sums)
    assert np.vdot(sums, coefficients) == pytest.approx(np.vdot(other, rows))


@pytest.mark.parametrize("carry", [False, True])
@pytest.mark.parametrize("path", [ScanPath.raster((5, 12)), ScanPath.hilbert(8)])
def test_banded_algebra_matches_dense(path, carry):
    knots = Knots(path, tuple(path.positions.max(0) + 1), 5)
    prior, rng = Prior(knots, carry), np.random.default_rng(0)
    precisions = rng.uniform(0.5, 2, (len(prior.kinds), 2))
    terms = np.kron(prior.terms.toarray(), np.eye(2))
    dense = terms.T @ (precisions.reshape(-1, 1) * terms)
    nodes, tears = rng.normal(size=(knots.count, 2)), np.full(precisions.shape, 0.5, np.float32)
    matrix, gradient = prior.normal(2 * precisions, tears, nodes)
    np.testing.assert_allclose(gradient.ravel(), dense @ nodes.ravel())
    for node in knots.segment_node:
        rows = rng.normal(size=(3, 4))
        block = rows.T @ rows
        dense[2 * node : 2 * node + 4, 2 * node : 2 * node + 4] += block
        matrix[node, :2] += block[:2, :2], block[:2, 2:]
        matrix[node + 1, 0] += block[2:, 2:]

    banded.factor(matrix, prior.later)
    solution = gradient.copy()
    banded.solve(matrix, prior.later, solution)
    np.testing.assert_allclose(dense @ solution.ravel(), gradient.ravel(), atol=1e-9)
    variances = term_variances(prior.arrays, prior.later, banded.invert(matrix, prior.later))
    np.testing.assert_allclose(variances.ravel(), np.diag(terms @ np.linalg.inv(dense) @ terms.T))


@pytest.mark.parametrize("noise", [0.05, 0.3, 2.0, 40.0])
@pytest.mark.parametrize("electrons", [0.05, 0.7, 12.0, 5000.0])
def test_the_mixed_likelihood_matches_direct_summation(electrons, noise):
    counts, spread = np.arange(12000), np.sqrt(electrons + noise**2)
    for value in electrons + spread * np.array([-4, -1, 0.1, 1.3, 6]):
        logs = poisson.logpmf(counts, electrons) + norm.logpdf(value, counts, noise)
        expected = -logsumexp(logs) - np.log(noise * np.sqrt(2 * np.pi))
        assert mixed(value, electrons, noise)[0] == pytest.approx(expected, rel=1e-9, abs=1e-8)


@pytest.mark.parametrize("model", ["poisson", "gaussian", "poisson-gaussian"])
def test_the_data_term_is_smooth_through_zero_and_ignores_missing_pixels(model):
    noise = Noise(model, 2.0, 5.0, 1.0)
    expected = np.linspace(3, 9, 241) + 1e-3
    for value in (3.0, 5.0, 8.0):
        values = np.full(len(expected), value, np.float32)
        ahead, here, behind = (misfit(noise, values, expected + h, True) for h in (1e-6, 0, -1e-6))
        np.testing.assert_allclose((ahead - behind)[:2] / 2e-6, here[1:], rtol=1e-4, atol=1e-6)
        assert np.all(np.abs(np.diff(here[0])) <= 0.026 * np.abs(here[1]).max())
    assert not misfit(noise, np.full(3, np.nan, np.float32), np.ones(3)).any()
