import numpy as np
import pytest
from scipy import ndimage, signal

from steadystem import Series, fit, read, simulate_specimen
from steadystem.model.afterglow import Afterglow, afterglow_of


def glowing(frames, length, share=1.0):
    """Through a detector that spreads this share of its signal, and never rests between lines."""
    decay = np.exp(-1 / length)
    late = signal.lfilter([1 - decay], [1, -decay], frames.ravel()).reshape(frames.shape)
    return share * late + (1 - share) * frames


def crystal(**options):
    return simulate_specimen("crystal", **{"frames": 4, "shape": 192, "tilt": 12} | options)


@pytest.fixture(scope="module")
def frames():
    return crystal(polar=(0, 2), second_kind=0.4).series.frames.astype(float)


def test_undoing_gives_back_every_pixel_that_can_be_known(frames):
    recorded = glowing(frames[0], 3)
    recorded[5, 50] = np.nan
    undone = Afterglow(np.exp(-1 / 3)).undone(recorded)
    known = np.isfinite(undone)
    assert np.argwhere(~known[:, 1:]).tolist() == [[5, 49], [5, 50]] and not known[:, 0].any()
    np.testing.assert_allclose(undone[known], frames[0][known], atol=1e-9)


@pytest.mark.parametrize(("length", "share"), [(1.5, 1), (3, 1), (6, 1), (4, 0.5)])
def test_its_length_is_measured(frames, length, share):
    found = afterglow_of(Series(glowing(frames, length, share)))
    assert found.delay == pytest.approx(share / np.expm1(1 / length), rel=0.2)


def test_its_direction_is_found_in_turned_and_inverted_frames(frames):
    turned = np.rot90(-glowing(frames, 3), axes=(1, 2))
    found = afterglow_of(Series(turned))
    assert (found.axis, found.direction) == (0, -1)


@pytest.mark.parametrize("blur", [(0, 0, 0), (0, 0, 0.8), (0, 0, 1.5), (0, 1, 1)])
def test_lopsided_columns_and_symmetric_blurs_are_no_afterglow(blur):
    frames = crystal(frames=2, dose=500, coma=2, polar=(0, 3), second_kind=0.6).series.frames
    assert afterglow_of(Series(ndimage.gaussian_filter(frames, blur))) is None


def test_correlated_noise_without_tails_is_no_afterglow():
    assert afterglow_of(crystal(frames=2, correlation=0.7).series) is None


@pytest.mark.parametrize("name", ["series/WSe2_HAADF.tif", "frames/HAADF26.dm3"])
def test_real_lopsided_columns_are_no_afterglow(real_data, name):
    assert afterglow_of(read(real_data / name)) is None


@pytest.mark.slow
def test_turned_scans_with_afterglow_are_fitted_within_their_bars(scoring):
    made = crystal(shape=160, dose=200, angles=(0, 90))
    result = fit(glowing(made.series.frames, 3), angles=(0, 90))
    score = scoring.score(result, made.atoms)
    assert score.wrong_share == 0 and score.error.max() < 0.12 and score.error_over_bar.max() < 1.5
    assert result.verdict == "fine" and any("afterglow" in text for text in result.warnings)
