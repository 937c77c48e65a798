"""The compiled kernels against plain NumPy."""

import numpy as np
import pytest
from refine.problems import after_one_step, tiny, true_fit
from scipy.special import logsumexp
from scipy.stats import norm, poisson

from steadystem import ScanPath, Settings
from steadystem.model.noise import Noise
from steadystem.refine import banded
from steadystem.refine.kernels import predict
from steadystem.refine.knots import Knots
from steadystem.refine.likelihood import misfit, mixed
from steadystem.refine.prior import Prior, add_prior, term_variances
from steadystem.refine.stages import PIXELS
from steadystem.refine.tiles import shared_pairs


def test_the_model_is_the_density_at_the_displaced_pixels():
    settings = Settings(knot_spacing=1, method="paper")
    fit = true_fit(tiny(angles=(0, 40)), settings, ellipticity=(0.2, 0.1))
    energy = after_one_step(fit, PIXELS)
    energy.x[energy.parameters.background] = 0.25
    table, estimate = energy.parameters.table(energy.x[: energy.parameters.size]), fit.estimate()
    ours = energy.scans.tiles.scatter(predict(energy.scene(1, energy.x, table))[0])
    expected = estimate.density.at(estimate.motion.sample_positions(1))
    np.testing.assert_allclose(ours, expected, atol=1e-3)


def test_uncertain_motion_gives_the_mean_of_the_displaced_models():
    fit = true_fit(tiny(), Settings(knot_spacing=1))
    energy = after_one_step(fit, PIXELS)
    energy.x[energy.parameters.background] = 0
    energy.covariance[:] = 0.3, 0.1, 0.15
    table, estimate = energy.parameters.table(energy.x[: energy.parameters.size]), fit.estimate()
    mean, *spread = map(energy.scans.tiles.scatter, predict(energy.scene(0, energy.x, table)))
    moves = np.random.default_rng(0).multivariate_normal([0, 0], [[0.3, 0.1], [0.1, 0.15]], 400)
    moves = np.vstack([moves, -moves])[:, None, None]
    models = estimate.density.at(estimate.motion.sample_positions(0) + moves)
    np.testing.assert_allclose(mean, models.mean(0), atol=4e-3)
    assert np.sum(np.square(spread)) == pytest.approx(models.var(0).sum(), rel=0.12)


@pytest.mark.parametrize("carry", [False, True])
@pytest.mark.parametrize("path", [ScanPath.raster((5, 12)), ScanPath.hilbert(8)])
def test_banded_algebra_matches_dense(path, carry):
    knots = Knots(path, tuple(path.positions.max(0) + 1), 5)
    prior, rng = Prior(knots, carry), np.random.default_rng(0)
    precisions = rng.uniform(0.5, 2, (len(prior.kinds), 2))
    terms = np.kron(prior.terms.toarray(), np.eye(2))
    dense = terms.T @ (precisions.reshape(-1, 1) * terms)
    matrix = np.zeros((knots.count, prior.later.shape[1] + 1, 2, 2))
    gradient, tears = np.zeros((knots.count, 2)), np.full(precisions.shape, 0.5, np.float32)
    nodes = rng.normal(size=gradient.shape)
    add_prior(prior.arrays, prior.later, 2 * precisions, tears, nodes, matrix, gradient)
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


@pytest.mark.parametrize("read", [0.05, 0.3, 2.0, 40.0])
@pytest.mark.parametrize("electrons", [0.05, 0.7, 12.0, 5000.0])
def test_the_mixed_likelihood_matches_direct_summation(electrons, read):
    counts, spread = np.arange(12000), np.sqrt(electrons + read**2)
    for value in electrons + spread * np.array([-4, -1, 0.1, 1.3, 6]):
        logs = poisson.logpmf(counts, electrons) + norm.logpdf(value, counts, read)
        expected = -logsumexp(logs) - np.log(read * np.sqrt(2 * np.pi))
        assert mixed(value, electrons, read)[0] == pytest.approx(expected, rel=1e-9, abs=1e-8)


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


def test_no_pair_of_blocks_is_lost():
    rng = np.random.default_rng(0)
    lists = [np.sort(rng.choice(3000, rng.integers(2, 12), replace=False)) for _ in range(2000)]
    starts = np.cumsum([0, *map(len, lists)])
    expected = {3000 * i + j for blocks in lists for i in blocks for j in blocks if i < j}
    assert set(shared_pairs(starts, np.concatenate(lists).astype(np.int32), 3000)) == expected
