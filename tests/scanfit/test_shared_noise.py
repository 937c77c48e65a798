"""Error bars and motion in images whose lines do not have noise of their own."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

from steadystem import fit, simulate_specimen

pytestmark = pytest.mark.slow


def frame(**options):
    options = {"frames": 1, "shape": 160, "seed": 11, "tilt": 12, "second_kind": 0.4} | options
    return simulate_specimen("crystal", **options)


def errors_and_bars(result, truth):
    """Of the columns away from the edges, all of which must have been found."""
    true = truth.positions[np.all(np.abs(truth.positions - 80) < 64, axis=1)]
    gaps, rows = KDTree(result.atoms.positions).query(true)
    assert gaps.max() < 2
    errors = result.atoms.positions[rows] - true
    return errors - errors.mean(0), result.atoms.position_errors[rows]


@pytest.mark.parametrize("blur", [0.8, 1.5])
def test_smoothing_does_not_shrink_the_error_bars(blur):
    made = frame(preset="still")
    result = fit(ndimage.gaussian_filter(made.series.frame(0), blur))
    errors, bars = errors_and_bars(result, made.atoms)
    assert 0.6 < np.sqrt(np.mean((errors / bars) ** 2)) < 1.4
    assert result.estimate.noise.across == pytest.approx(np.sqrt(4 * np.pi) * blur, rel=0.2)


def test_jitter_that_smoothing_hides_is_in_the_error_bars():
    made = frame(preset="gentle", dose=500)
    result = fit(ndimage.gaussian_filter(made.series.frame(0), 1.0))
    errors, bars = errors_and_bars(result, made.atoms)
    assert 0.25 < result.estimate.noise.hidden_jitter < 0.7  # the truth is 0.45
    assert np.sqrt(np.mean((errors / bars) ** 2)) < 2  # one frame's slow drift is in no error bar


def test_an_image_without_noise_gets_no_motion():
    made = frame(preset="still", dose=1e9, tilt=0, polar=(1, 0.5))
    result = fit(made.series)
    assert np.abs(result.displacement(0)).max() < 0.1
    assert np.abs(errors_and_bars(result, made.atoms)[0]).max() < 0.05


def test_the_misfit_of_a_simulation_leaves_its_columns_clear(real_data):
    result = fit(real_data / "frames" / "PbTiO3_multislice.dm4")
    assert np.abs(result.displacement(0)).max() < 0.3
    assert np.median(result.atoms.position_errors) < 0.3
