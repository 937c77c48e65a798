"""The sample model by itself: what its parameters mean, and what its background can follow."""

import numpy as np
import pytest

from steadystem.density import background, shape
from steadystem.density.density import Density
from steadystem.detect.fitter import relearnt
from steadystem.model.scan import pixel_grid
from steadystem.numerics.parallel import Workers
from steadystem.samples.columns.fitting import Picture, fitted
from steadystem.samples.columns.parameters import Freedom, Parameters

TAILS, LOPSIDED = (shape.GROUPS[name][0] for name in ("tails", "lopsidedness"))


def columns(positions, **more):
    ones = np.ones(len(positions))
    return Density(np.array(positions, float), ones, 2.5 * ones, np.zeros((1, 1)), **more)


@pytest.mark.parametrize("term", range(TAILS))
def test_tails_leave_the_peak_and_the_half_maximum_where_they_are(term):
    density = columns([(0, 0)], weights=tuple(0.4 * np.eye(shape.TERMS)[term]))
    radii = 2.5 * np.array([0, np.sqrt(2 * np.log(2)), 3, shape.REACH - 1e-6])
    peak, half, flank, end = density.at(np.outer(radii, (0.6, 0.8)))
    assert (peak, half) == pytest.approx((1, 0.5)) and abs(end) < 1e-4
    assert flank > np.exp(-4.5) + 0.01


@pytest.mark.parametrize("term", range(TAILS, TAILS + LOPSIDED))
def test_lopsided_terms_do_not_move_a_fitted_gaussian(term):
    points = pixel_grid((41, 41)) - 20.0
    image = columns([(0, 0)], weights=tuple(0.1 * np.eye(shape.TERMS)[term])).at(points)
    slopes = points * columns([(0, 0)]).at(points)[..., None]
    assert np.abs(image - image[::-1, ::-1]).max() > 0.03
    assert np.einsum("yx,yxi->i", image, slopes) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("term", range(shape.TERMS))
def test_a_term_s_slopes_are_its_derivatives(term):
    def profile(z):
        return shape.profile(*z, np.eye(shape.TERMS)[term])[0]

    for z in np.random.default_rng(0).normal(0, 1.5, (10, 2)):
        slopes = [(profile(z + h)[0] - profile(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
        assert profile(z)[1:] == pytest.approx(slopes, abs=1e-7)


@pytest.mark.parametrize("degrees", [0, 30, 45, 90])
def test_the_background_follows_a_step_in_any_direction_and_is_smooth_elsewhere(degrees):
    points, rng = pixel_grid((160, 160)), np.random.default_rng(0)
    across = (points - 80) @ [np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]
    true, level = columns(20 * pixel_grid((8, 8)).reshape(-1, 2) + 10), np.tanh(across / 3) / 4
    image = true.at(points) + level + rng.normal(0, 0.05, level.shape)
    picture = Picture.of(image, np.full(level.shape, 0.05**-2), (0, 0), 2.5)
    rest = picture.values - true.at(picture.grid.points())
    density = background.learnt(true, picture.grid, rest, picture.weights)
    for _ in range(2):
        freedom = Freedom(np.zeros(64, int), np.zeros((64, 2)))
        fit = fitted(Parameters(density, freedom), picture, Workers())
        density = relearnt(fit.density, picture)
    assert np.std((fit.density.background_at(points) - level)[8:-8, 8:-8]) < 0.012
    assert np.std(fit.density.positions - true.positions) < 0.07
    detail = background.has_detail(density, points.reshape(-1, 2)).reshape(level.shape)
    assert detail[np.abs(across) < 3].mean() > 0.8 and not detail[np.abs(across) > 45].any()
