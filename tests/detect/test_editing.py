"""Kinds, suggestions and snapping."""

import numpy as np
import pytest

from steadystem import pipeline
from steadystem.detect import missed_atoms, snap
from steadystem.model.atoms import Atoms
from steadystem.model.series import Series
from steadystem.samples.columns.kinds import column_kinds
from steadystem.simulation.presets import simulate


@pytest.mark.parametrize("levels", [[45], [45, 30], [60, 35, 15], [260, 170, 105, 35]])
def test_kinds_are_numbered_from_the_strongest(levels):
    kinds = np.arange(400) % len(levels)
    heights = np.array(levels)[kinds] * np.random.default_rng(0).normal(1, 0.04, 400)
    np.testing.assert_array_equal(column_kinds(heights), kinds)


@pytest.mark.parametrize(
    "heights",
    [[], [3.0], [np.nan] * 20, [5.0] * 50, np.linspace(10, 60, 300), [*np.linspace(44, 46, 99), 9]],
)
def test_there_is_one_kind_unless_there_are_clearly_more(heights):
    np.testing.assert_array_equal(column_kinds(heights), np.zeros(len(heights)))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_column_left_out_is_suggested(sign):
    simulation = simulate("mixed", frames=3, shape=112, seed=2)
    truth, series = simulation.atoms, Series(200 + sign * simulation.series.frames)
    gone = np.argmin(np.hypot(*(truth.positions - 56).T))
    assert len(missed_atoms(pipeline.fit(series, invert=sign < 0))) == 0
    result = pipeline.fit(series, atoms=truth[np.arange(len(truth)) != gone], invert=sign < 0)
    missed = missed_atoms(result)
    np.testing.assert_allclose(missed.positions, truth.positions[[gone]], atol=1)
    assert missed.heights[0] == pytest.approx(45, rel=0.25)
    assert missed.ids[0] not in result.atoms.ids


@pytest.fixture(scope="module")
def image():
    atoms = Atoms([[20.3, 30.6], [20.0, 44.0]], [45, 90])
    return simulate("still", frames=32, shape=64, atoms=atoms).series.frames.mean(0)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_click_snaps_to_the_nearest_peak(image, sign):
    position, height = snap(sign * image, (23, 34), 3.0, invert=sign < 0)
    np.testing.assert_allclose(position, [20.3, 30.6], atol=0.2)
    assert height == pytest.approx(45, rel=0.08)


def test_a_click_outside_the_image_stays(image):
    position, height = snap(image, (-40, 300), 3.0)
    assert position.tolist() == [-40, 300] and np.isnan(height)
