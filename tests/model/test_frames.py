import numpy as np
import pytest

from steadystem import Series, simulate
from steadystem.correct.images import corrected_average
from steadystem.model.frames import Frames
from steadystem.model.motion import Motion
from steadystem.model.resampling import accumulate, average, common_view
from steadystem.numerics.parallel import Workers


def cleaned(frame):
    frames = Frames(Series(frame), np.arange(1))
    return frames[0] * frames.scale + frames.level


def test_hot_pixels_are_masked_and_a_heavy_column_is_not():
    frame = simulate(frames=1, shape=200).series.frames[0]
    rows, columns = np.indices(frame.shape)
    frame += 400 * np.exp(-((rows - 90) ** 2 + (columns - 70) ** 2) / 4)
    frame[10, 20], frame[150, 3] = 5000, -3000
    assert np.argwhere(np.isnan(cleaned(frame))).tolist() == [[10, 20], [150, 3]]


def test_a_hot_pixel_stays_out_of_the_corrected_image():
    frames = simulate("still", frames=2, shape=40).series.frames
    frames[1, 10, 20] = 1e5
    image = corrected_average(Series(frames), rigid([(0, 0), (0, 0)], [0, 0]))
    assert image[10, 20] == pytest.approx(frames[0, 10, 20], rel=1e-5)
    assert image[11] == pytest.approx(frames[:, 11].mean(0), rel=1e-5)


def test_padding_is_masked():
    frame = simulate(frames=1, shape=100).series.frames[0]
    frame[:, :20] = 0
    np.testing.assert_array_equal(np.isnan(cleaned(frame)), frame == 0)


def test_sparse_counts_are_kept():
    frame = simulate(frames=1, shape=200, height=1.0, background=0.01).series.frames[0]
    np.testing.assert_allclose(cleaned(frame), frame, atol=1e-5)


def rigid(shifts, angles, shape=(40, 40)):
    knots = np.array(shifts, float)[:, None]
    return Motion(
        shape, np.array(angles, float), knots, np.zeros(shape), np.zeros((len(knots), 2), int)
    )


def test_pixels_go_where_they_were_taken():
    image = np.random.default_rng(0).random((40, 40), np.float32)
    motion = rigid([(3, 0)], [90])
    moved = average(*accumulate(lambda k: image, [0], motion, (0, 0), (40, 40), Workers(1)))
    assert moved[:, 3:] == pytest.approx(np.rot90(image)[:, :-3], abs=1e-6)
    assert np.isnan(moved[:, :2]).all()


def test_the_view_is_what_most_frames_saw_within_the_region():
    view = common_view(rigid([(0, 0), (10, 0), (20, 0)], [0, 0, 0]), (0, 5, 40, 30))
    rows, columns = np.nonzero(view)
    assert (rows.min(), rows.max(), columns.min(), columns.max()) == (10, 39, 5, 29)


@pytest.mark.parametrize("share", [0.002, 0.02])
@pytest.mark.parametrize("size", [400, -400, 60000])
def test_many_spikes_are_masked_and_leave_the_scale_alone(share, size):
    frame = simulate(frames=1, shape=200).series.frames[0]
    hit = np.random.default_rng(0).random(frame.shape) < share
    clean, spiked = (Frames(Series(f), np.arange(1)) for f in (frame, frame + size * hit))
    masked = np.isnan(spiked[0])
    assert masked[hit].mean() > 0.99 and masked[~hit].sum() < 3
    assert spiked.scale == pytest.approx(clean.scale, rel=0.1)


@pytest.mark.parametrize("streak", [np.s_[50, 60:63], np.s_[60:63, 50], np.s_[:2, 7]])
def test_spikes_that_touch_are_masked_and_a_torn_line_is_not(streak):
    frame = simulate(frames=1, shape=100, height=2000).series.frames[0]
    frame[20:80:10] = np.roll(frame[20:80:10], 8, axis=1)
    frame[streak] = 1e6
    np.testing.assert_array_equal(np.isnan(cleaned(frame)), frame == 1e6)


def test_single_electrons_over_a_little_read_noise_are_no_spikes():
    rng = np.random.default_rng(0)
    counts = simulate(frames=1, shape=200, height=0.05, background=0.005).series.frames[0]
    assert np.isnan(cleaned(counts + rng.normal(0, 0.03, counts.shape))).sum() < counts.sum() / 50
