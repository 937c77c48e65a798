"""Files that hold more than one detector's scans, and the vendors' ways of describing them."""

import json
import struct

import h5py
import numpy as np
import pytest
import tifffile
from file_forms import as_rgb, imagej, numbered, pages, rosetta, tiff

from steadystem import InputError, io
from steadystem.io.detectors import choose_detector


@pytest.fixture
def frames(small_simulation):
    return np.uint16(small_simulation.series.frames)


@pytest.fixture
def bright_field(frames):
    return np.uint16(np.random.default_rng(0).poisson(900 - 3.0 * frames))


def display(frame):
    picture = np.uint8(255 * (frame / frame.max()) ** 0.7)
    picture[-8:-5, 5:40] = 255
    return picture


@pytest.mark.parametrize(
    "style", [display, lambda f: as_rgb(display(f)), lambda f: as_rgb(f) * np.uint8([1, 0, 1])]
)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("count", [1, 3])
def test_a_display_page_is_left_out(tmp_path, frames, style, order, count):
    images = [style(frames[0]), *frames[:count]][::order]
    series = io.read_series(pages(tmp_path / "s.tif", images, metadata=None))
    np.testing.assert_array_equal(series.frames, frames[:count][::order])
    assert "8-bit page" in series.notes[0]


def test_a_scan_that_was_saved_in_8_bits_is_kept(tmp_path, frames):
    path = pages(tmp_path / "s.tif", [frames[0], np.uint8(frames[1]), frames[2]], metadata=None)
    np.testing.assert_array_equal(io.read_series(path).frames, frames)


@pytest.mark.parametrize("name", ["Sum.tif", "AVG_frames.tif", "all.tif", "result 2.tif"])
def test_a_sum_in_the_folder_is_left_out(tmp_path, frames, name):
    numbered(tmp_path, frames)
    tiff(tmp_path / name, np.float32(frames.mean(0)))
    series = io.read_series(tmp_path)
    np.testing.assert_array_equal(series.frames, frames)
    assert series.notes == (
        f"{name} was taken for a sum or an average of the frames, and left out.",
    )


def test_frames_that_are_all_called_sums_or_all_named_differently_are_kept(tmp_path, frames):
    np.testing.assert_array_equal(
        io.read_series(numbered(tmp_path, frames, "sum{}.tif")).frames, frames
    )
    paths = [tiff(tmp_path / f"{name}.tif", f) for name, f in zip("abc", frames, strict=True)]
    np.testing.assert_array_equal(io.read_series(paths).frames, frames)


@pytest.mark.parametrize(
    ("first", "second"),
    [("HAADF", "dDPC"), ("DFI", "BFI"), ("DF-O", "DF-S"), ("inner", "outer"), ("HAADF", "aux")],
)
@pytest.mark.parametrize("count", [1, 3])
def test_detectors_in_files_of_their_own(tmp_path, frames, bright_field, first, second, count):
    numbered(tmp_path, frames[:count], f"STO {{}} {first}.tif")
    numbered(tmp_path, bright_field[:count], f"STO {{}} {second}.tif")
    series = io.read_series(tmp_path)
    np.testing.assert_array_equal(series.frames, frames[:count])
    assert series.detector == first and second.lower() in series.notes[0].lower()
    other = io.read_series(tmp_path, detector=second)
    np.testing.assert_array_equal(other.frames, bright_field[:count])


def test_two_runs_of_one_detector_stay_one_series(tmp_path, frames):
    numbered(tmp_path, frames, "before {}.tif")
    numbered(tmp_path, frames * 0.9, "later {}.tif")
    assert io.read_series(tmp_path).shape[0] == 6


def test_a_whole_detector_is_preferred_to_its_segments(tmp_path):
    segments, notes = ["B-D", "DF4-C", "DF4-B", "DF4-A", "A-C", "DF4-D"], []
    names = [*segments, "Filtered iDPC", "iDPC"]
    assert choose_detector(tmp_path, names, None, notes) == "iDPC"
    assert choose_detector(tmp_path, [*names, "DCFI(HAADF)", "HAADF"], None, notes) == "HAADF"
    assert len(notes) == 2
    choose_detector(tmp_path, segments, None, notes)
    assert "off its centre" in notes[-1]


@pytest.mark.parametrize("mode", ["composite", "grayscale"])
def test_tifffiles_channels_are_judged_by_content(tmp_path, frames, bright_field, mode):
    np.testing.assert_array_equal(
        io.read_series(imagej(tmp_path / "s.tif", frames, mode=mode)).frames, frames
    )
    both = io.read_series(imagej(tmp_path / "s.tif", [frames[0], bright_field[0]], mode=mode))
    assert (both.shape[0], both.detectors) == (1, ("channel 1", "channel 2"))


def test_a_composite_from_imagej_itself_is_channels(tmp_path, frames):
    description = "ImageJ=1.54f\nimages=3\nchannels=3\nmode=composite\n"
    path = tiff(tmp_path / "s.tif", frames, description=description, metadata=None)
    assert io.read_series(path).shape[0] == 1


@pytest.mark.parametrize(
    "where",
    [
        {"properties": {"pixel_time_us": 4, "rotation": np.pi / 2}},
        {"properties": {"pixel_time_us": 4, "scan": {"rotation": np.pi / 2}}},
        {"metadata": {"hardware_source": {"pixel_time_us": 4}, "scan": {"rotation": np.pi / 2}}},
    ],
)
def test_nions_rotation_is_found(tmp_path, frames, where):
    record = {"spatial_calibrations": [{"scale": 0.02, "units": "nm"}] * 2, **where}
    tiff_path = imagej(tmp_path / "s.tif", frames[0], **{"nion.1": json.dumps(record)})
    for path in (tiff_path, rosetta(tmp_path / "s.hspy", frames[:1], original=where)):
        series = io.read_series(path)
        assert (*series.angles, series.dwell_time) == pytest.approx((90, 4e-6))


def test_hyperspys_former_suffix(tmp_path, frames):
    series = io.read_series(rosetta(tmp_path / "s.hspy", frames).rename(tmp_path / "s.hdf5"))
    np.testing.assert_array_equal(series.frames, frames)
    assert series.pixel_size_nm == (0.02, 0.02)
    with h5py.File(tmp_path / "other.hdf5", "w") as file:
        file["data"] = frames
    with pytest.raises(InputError, match="HyperSpy did not write it"):
        io.read_series(tmp_path / "other.hdf5")
    tifffile.imwrite(tmp_path / "frame.tif", frames[0])
    assert io.read_series(tmp_path).name == "frame.tif"


def ser(path, frame, step):
    """A TIA series file of one 16-bit image, with pixels of ``step`` metres or 1/metres."""
    dimension = struct.pack("<lddll", 1, 0, 1, 0, 6) + b"Number" + struct.pack("<l", 0)
    table = 30 + len(dimension)
    header = struct.pack("<3H6l", 0x4949, 0x0197, 0x0210, 0x4122, 0x4152, 1, 1, table, 1)
    image = struct.pack("<ddlddlHll", 0, step, 0, 0, step, 0, 2, *frame.shape[::-1])
    image += frame[::-1].astype("<u2").tobytes()
    offsets = struct.pack("<2l", table + 8, table + 8 + len(image))
    path.write_bytes(header + dimension + offsets + image + struct.pack("<2l", 0x4152, 0))
    return path


def test_tia_diffraction_patterns_are_refused(tmp_path, frames):
    square = frames[0, :80, :80]
    image = io.read_series(ser(tmp_path / "image.ser", square, 2e-11))
    assert image.pixel_size_nm == pytest.approx((0.02, 0.02))
    ser(tmp_path / "uncalibrated_1.ser", square, 1)
    (tmp_path / "uncalibrated.emi").write_bytes(b"<Label>Mode</Label><Value>TEM uP Diffraction<")
    for path in (ser(tmp_path / "pattern.ser", square, 1e8), tmp_path / "uncalibrated.emi"):
        with pytest.raises(InputError, match="diffraction patterns"):
            io.read_series(path)
