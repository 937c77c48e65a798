import numpy as np
import pytest
from scipy import ndimage

from steadystem import read, simulate_specimen
from steadystem.align.directions import fast_axis


@pytest.mark.parametrize("blur", [0, 0.6, 1.0])
def test_the_lines_are_seen_in_a_frame_that_was_resampled(blur):
    frame = simulate_specimen("crystal", frames=1, dose=500, tilt=30).series.frames[0]
    frame = ndimage.gaussian_filter(frame, blur)
    assert (fast_axis(frame), fast_axis(frame.T)) == (1, 0)


@pytest.mark.parametrize("noise", [1, 10])
def test_a_lattice_of_planes_is_not_taken_for_scan_lines(noise):
    rows = np.indices((200, 200))[0]
    frame = 50 * np.exp(2 * np.cos(rows)) + np.random.default_rng(0).normal(0, noise, rows.shape)
    assert fast_axis(frame) is None


@pytest.mark.parametrize(
    ("name", "axis"), [("STO110_ADF.tif", 0), ("STO110_ABF.tif", 0), ("Si110.png", 1)]
)
def test_real_frames(real_data, name, axis):
    assert fast_axis(read(real_data / "frames" / name).frame(0)) == axis
