"""Brightness that changes from line to line."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from steadystem import fit, simulate_specimen

pytestmark = pytest.mark.slow


def scanned(kind, **options):
    options = {"frames": 4, "shape": 128, "seed": 21, "dose": 200, "second_kind": 0.4} | options
    return simulate_specimen(kind, **options)


def flickering(made, share):
    frames = made.series.frames
    return frames * np.random.default_rng(0).normal(1, share, (*frames.shape[:2], 1))


def inner_columns(result, made):
    """The true columns away from the edges, and the fitted ones that are nearest to them."""
    true = made.atoms[np.all(np.abs(made.atoms.positions - 64) < 50, axis=1)]
    return true, result.atoms[KDTree(result.atoms.positions).query(true.positions)[1]]


def test_flicker_on_a_bright_field_is_not_taken_for_motion():
    made = scanned("crystal", dark=True, dose=1000)
    result = fit(flickering(made, 0.03), invert=True)
    true, found = inner_columns(result, made)
    assert np.std(found.positions - true.positions, axis=0).max() < 0.2
    assert result.verdict == "fine"
    assert any("from line to line" in text for text in result.warnings)


def test_layers_along_the_lines_are_no_flicker_and_outlast_it():
    made = scanned("superlattice")
    steady, flickered = fit(made.series), fit(flickering(made, 0.05))
    assert steady.estimate.lights["line gains"].shape[1] == 1
    assert flickered.estimate.lights["line gains"].shape[1] == 128
    (true, first), (_, second) = inner_columns(steady, made), inner_columns(flickered, made)
    for height in np.unique(true.heights):
        own = true.heights == height
        assert second.heights[own].mean() == pytest.approx(first.heights[own].mean(), rel=0.05)
