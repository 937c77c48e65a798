"""What was drawn into a frame is masked, all of it, and nothing that was scanned."""

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage
from scipy.spatial import KDTree

from steadystem import Series, Settings, fit, simulate
from steadystem.model.blanks import mask_blanks
from steadystem.model.screening import usable_frames


@pytest.fixture(scope="module")
def scan():
    return simulate("jitter", frames=1, shape=(110, 128), seed=3).series.frames[0].astype(float)


def data_bar(width, ground=0, ink=255, rule=False):
    bar = Image.new("L", (width, 26), ground)
    draw = ImageDraw.Draw(bar)
    draw.text((3, 7), "HAADF 300 kV 10 Mx", ink)
    draw.rectangle((width - 30, 10, width - 5, 13), ink)
    if rule:
        draw.rectangle((0, 0, width - 1, 25), outline=ink)
    return np.asarray(bar, float)


def masked(frame):
    frame = np.array(frame, float)
    return mask_blanks(frame), np.isnan(frame)


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("style", [{}, {"ground": 255, "ink": 0}, {"ground": 40, "rule": True}])
def test_a_data_bar_is_masked_exactly(scan, style, turns):
    kinds, mask = masked(np.rot90(np.vstack([scan, data_bar(128, **style)]), turns))
    mask = np.rot90(mask, -turns)
    assert kinds == {"data bar"} and mask[110:].all() and not mask[:110].any()


def test_a_frame_with_a_data_bar_fits_as_the_cropped_one(scan):
    cropped = fit(scan, threads=1)
    for roi in (None, (0, 0, 110, 128)):
        whole = fit(np.vstack([scan, data_bar(128)]), roi=roi, threads=1)
        assert len(whole.atoms) == len(cropped.atoms)
        gaps, rows = KDTree(cropped.atoms.positions).query(whole.atoms.positions, p=np.inf)
        assert gaps.max() < 0.3 and len(set(rows)) == len(rows)
        assert whole.atom_width == pytest.approx(cropped.atom_width, rel=0.01)
        assert any("data bar" in text for text in whole.warnings)


def test_a_data_bar_does_not_make_the_second_frame_look_unfinished():
    frames = [np.vstack([f, data_bar(128)]) for f in simulate(frames=2, shape=128).series.frames]
    used, (note,) = usable_frames(Series(frames), Settings())
    assert used.tolist() == [0, 1] and note.frames == (0, 1)


@pytest.mark.parametrize("fill", [0, 45, 65535])
@pytest.mark.parametrize("widths", [((1, 0), (0, 0)), ((0, 2), (5, 0)), ((3, 3), (1, 30))])
def test_borders_of_any_width_are_masked(scan, widths, fill):
    kinds, mask = masked(np.pad(scan, widths, constant_values=fill))
    assert kinds == {"border"}
    np.testing.assert_array_equal(mask, np.pad(scan < 0, widths, constant_values=True))


def test_a_line_that_a_shift_blended_with_the_border_is_masked(scan):
    _, mask = masked(ndimage.shift(scan, (2.5, 0), order=1, mode="grid-constant"))
    assert mask[:3].all() and not mask[3:].any()


def test_the_wedges_of_a_turned_frame_are_masked(scan):
    turned = ndimage.rotate(scan, 3, reshape=False, order=0)
    np.testing.assert_array_equal(masked(turned)[1], turned == 0)


def test_a_burnt_in_scale_bar_and_its_label_are_masked(scan):
    picture = Image.fromarray(np.uint8(scan))
    draw = ImageDraw.Draw(picture)
    draw.fontmode = "1"
    draw.rectangle((8, 100, 48, 102), 255)
    draw.text((14, 86), "1 nm", 255)
    kinds, mask = masked(picture)
    assert kinds == {"scale bar"} and mask[np.asarray(picture) == 255].all() and mask.mean() < 0.04


@pytest.mark.parametrize("dose", [0.003, 0.02, 0.1, 1])
@pytest.mark.parametrize("width", [1.3, 3])
def test_vacuum_around_a_crystal_at_low_dose_is_kept(dose, width):
    y, x = np.indices((128, 128))
    phase = [(axis % (6 * width) - 3 * width) ** 2 for axis in (y, x)]
    inside = ndimage.gaussian_filter(1.0 * (np.maximum(abs(y - 64), abs(x - 64)) < 44), width)
    expected = dose * inside * (10 + 100 * np.exp(-sum(phase) / (2 * width**2)))
    for seed in range(5):
        counts = np.random.default_rng(seed).poisson(expected + 0.002)
        assert not masked(counts)[1][20:108, 20:108].any()


def test_saturated_columns_and_frames_without_noise_are_kept(scan):
    spot = 50 * np.exp(-np.sum((np.indices((90, 90)) - 45.0) ** 2, axis=0) / 18) + 10
    for frame in (np.minimum(scan, 70), np.minimum(scan, 50), spot, np.float32(spot)):
        assert masked(frame)[0] == set()
