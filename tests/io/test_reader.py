import pickle
import shutil

import numpy as np
import pytest
import tifffile
from file_forms import FORMS, imagej, mrc, npy, numbered, rosetta, tiff

from steadystem import InputError, io
from steadystem.io import microscope, reader

REAL = {
    "series/WSe2_HAADF.tif": ((5, 128, 128), 0.03125, 9.92e-6),
    "series/SrTiO3_ABF.hspy": ((5, 512, 512), 0.009202, None),
    "frames/16_STOimage.emi": ((1, 1024, 1024), 0.010013, 29e-6),
    "frames/16_STOimage_1.ser": ((1, 1024, 1024), 0.010013, 29e-6),
    "frames/Acquisition_18.emd": ((1, 1024, 1024), 0.012247, 1e-6),
    "frames/SI-Survey_Image.dm3": ((1, 512, 512), None, 31.5e-6),
    "frames/HAADF26.dm3": ((1, 512, 512), 0.020217, 63.6e-6),
    "frames/PtIr_512.npy": ((1, 512, 512), None, None),
    "formats/test_stackbuilder_imagestack.dm3": ((3, 2, 16), 59.983, 0.03),
    "formats/test_STEM_image.dm3": ((1, 68, 68), 0.248538, 3.5e-6),
    "formats/dmTest_float32_nonSquare_diffPixelSize.dm4": ((1, 64, 128), (0.2, 1), None),
    "formats/fei_emd_si.emd": ((5, 16, 16), 5.302415, 50e-6),
    "formats/fei_emd_image.emd": ((1, 512, 512), 5.302, 20e-6),
    "formats/STEM HAADF-DF4-DF2-BF Diffraction Micro.emd": ((1, 128, 128), 87.371, 10e-6),
    "formats/03_Scanning Preview.emi": ((5, 128, 128), 0.384352, 12e-6),
    "formats/03_Scanning Preview_1.ser": ((5, 128, 128), 0.384352, 12e-6),
    "formats/16x16x5_STEM_BF_DF_preview.emi": ((5, 16, 16), 21.510044, 16e-6),
    "formats/16x16x5_STEM_BF_DF_preview_1.ser": ((5, 16, 16), 21.510044, 16e-6),
    "formats/16x16x5_STEM_BF_DF_preview_2.ser": ((5, 16, 16), 21.510044, 16e-6),
    "formats/test_loading_image_saved_with_imageJ_stack.tif": ((2, 68, 68), 168.675, None),
    "formats/HAADFscan.mrc": ((1, 16, 16), 5.679131, None),
}


@pytest.fixture
def frames(small_simulation):
    return small_simulation.series.frames


@pytest.fixture
def lazily(monkeypatch):
    monkeypatch.setattr(reader, "_IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(microscope, "_LAZY_BYTES", 0)


def standardised(frames):
    frames = np.asarray(frames, float)
    return (frames - frames.mean()) / frames.std()


@pytest.mark.parametrize("name", REAL)
def test_real_file_has_its_shape_and_calibration(real_data, name, request):
    shape, size, dwell = REAL[name]
    series = io.read_series(real_data / name)
    assert series.shape == shape
    assert series.pixel_size_nm == (size and pytest.approx(np.resize(size, 2), rel=1e-4))
    assert series.dwell_time == (dwell and pytest.approx(dwell, rel=1e-3))
    request.getfixturevalue("lazily")
    np.testing.assert_array_equal(io.read_series(real_data / name).frames, series.frames)


@pytest.mark.parametrize("name", [name for name in REAL if not name.endswith(".emi")])
def test_real_file_cut_short_is_refused(real_data, tmp_path, name):
    content = (real_data / name).read_bytes()
    for share in (0.01, 0.5, 0.9):
        path = tmp_path / f"{share}{(real_data / name).suffix}"
        path.write_bytes(content[: int(share * len(content))])
        if name.endswith(".mrc") and share > 0.01:
            continue  # all but its start is unused
        with pytest.raises(InputError, match=f"{path.name} is truncated"):
            io.read_series(path)


def test_rotation_and_line_time_are_kept(real_data):
    velox = io.read_series(real_data / "formats/fei_emd_image.emd")
    assert np.radians(velox.angles) == pytest.approx([1.658], abs=1e-3)
    assert velox.line_time == pytest.approx(0.0118)
    assert io.read_series(real_data / "frames/SI-Survey_Image.dm3").angles == (328,)
    nion = io.read_series(real_data / "series/WSe2_HAADF.tif")
    assert nion.line_time == pytest.approx(1527e-6, rel=1e-3)


def test_berkeley_files_say_that_their_lines_run_down_the_columns(real_data):
    series = io.read_series(real_data / "frames/Acquisition_18.emd")
    assert series.fast_axis == 0 and "transposes" in series.notes[0]
    assert io.read_series(real_data / "series/SrTiO3_ABF.hspy").fast_axis is None


def test_haadf_is_taken_and_the_others_are_offered(real_data):
    path = real_data / "formats/STEM HAADF-DF4-DF2-BF Diffraction Micro.emd"
    haadf, bright = io.read_series(path), io.read_series(path, detector="bf")
    assert (haadf.detector, bright.detector) == ("HAADF", "BF")
    assert set(haadf.detectors) == {"HAADF", "DF4", "DF2", "BF"}
    assert all(name in haadf.notes[0] for name in haadf.detectors)
    assert not np.array_equal(haadf.frames, bright.frames)


def test_tia_files_are_paired_whatever_their_names(real_data, tmp_path):
    for path in (real_data / "formats").glob("16x16x5*"):
        shutil.copy(path, tmp_path / path.name.replace("16x16x5", "é [1]").upper())
    series = io.read_series(tmp_path)
    assert (series.shape, series.detectors, series.detector) == ((5, 16, 16), ("BF", "DF4"), "DF4")
    for path in tmp_path.glob("*.SER"):
        path.unlink()
    with pytest.raises(InputError, match=r"_1\.ser, which is missing"):
        io.read_series(tmp_path)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_frames(tmp_path, frames, name, request):
    given = FORMS[name](tmp_path, frames)
    before = {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}
    series = io.read_series(given)
    np.testing.assert_allclose(standardised(series.frames), standardised(frames), atol=1e-5)
    request.getfixturevalue("lazily")
    lazy = io.read_series(given)
    assert not isinstance(lazy.frames, np.ndarray)
    sent_to_a_worker = pickle.loads(pickle.dumps(lazy))
    np.testing.assert_array_equal(sent_to_a_worker.frame(2), series.frame(2))
    assert all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.parametrize("name", FORMS)
def test_no_form_cut_short_gives_a_shorter_series(tmp_path, frames, name):
    given = FORMS[name](tmp_path, frames)
    whole = io.read_series(given)
    last = tmp_path / whole.sources[-1]
    content = last.read_bytes()
    for length in np.linspace(1, len(content) - 1, 14).astype(int):
        last.write_bytes(content[:length])
        try:
            series = io.read_series(given)
        except InputError as refusal:
            assert last.name in str(refusal)
        else:
            np.testing.assert_array_equal(series.frames, whole.frames)


@pytest.mark.parametrize(
    ("save", "size"),
    [
        (lambda d, f: imagej(d / "s.tif", f, (0.2, 0.02), unit="nm", yunit="A"), (0.02, 0.02)),
        (lambda d, f: imagej(d / "s.tif", f, (3e-5, 2e-5), unit="\\u00B5m"), (0.03, 0.02)),
        (lambda d, f: imagej(d / "s.tif", f, unit="pixel"), None),
        (lambda d, f: tiff(d / "s.tif", f, resolution=(300, 300), resolutionunit="inch"), None),
        (lambda d, f: tiff(d / "s.tif", f, resolution=(5e8, 5e8), resolutionunit=3), (0.02, 0.02)),
        (lambda d, f: rosetta(d / "s.hspy", f, ("s", "Å", "pm"), (1, 0.3, 20)), (0.03, 0.02)),
        (lambda d, f: rosetta(d / "s.emd", f, ("s", "Å", "nm"), (1, 0.3, 0.02)), (0.03, 0.02)),
        (FORMS["ncem_emd"], (0.02, 0.02)),
        (lambda d, f: mrc(d / "s.mrc", f, 0.2), (0.02, 0.02)),
        (lambda d, f: mrc(d / "s.mrc", f, 0), None),
        (lambda d, f: mrc(d / "s.mrc", f, 1), None),
        (
            lambda d, f: tiff(
                d / "s.ome.tif",
                f,
                metadata={"PhysicalSizeX": 2e-5, "PhysicalSizeY": 30, "PhysicalSizeYUnit": "pm"},
            ),
            (0.03, 0.02),
        ),
    ],
)
def test_pixel_size(tmp_path, frames, save, size):
    path = save(tmp_path, frames)
    assert io.read_series(path).pixel_size_nm == (size and pytest.approx(size, rel=1e-5))
    assert io.read_series(path, pixel_size_nm=0.5).pixel_size_nm == (0.5, 0.5)


def test_named_channels_are_detectors(tmp_path, frames):
    metadata = {"axes": "TCYX", "Channel": {"Name": ["BF", "HAADF"]}}
    path = tiff(tmp_path / "s.ome.tif", np.stack([-frames, frames], 1), metadata=metadata)
    np.testing.assert_array_equal(io.read_series(path).frames, frames)
    np.testing.assert_array_equal(io.read_series(path, detector="BF").frames, -frames)


def test_detectors_exported_side_by_side_are_not_mixed(tmp_path, frames):
    numbered(tmp_path, frames, "{} HAADF.tif")
    numbered(tmp_path, -frames, "{}_ABF.tif")
    np.testing.assert_array_equal(io.read_series(tmp_path).frames, frames)
    np.testing.assert_array_equal(io.read_series(tmp_path, detector="ABF").frames, -frames)


@pytest.mark.parametrize("name", ["DF", "ADF", "HAADF "])
def test_numbered_frames_of_one_detector_are_not_split(tmp_path, frames, name):
    for k, frame in enumerate(frames):
        tiff(tmp_path / f"{name}{k + 2}.tif", frame)
    np.testing.assert_array_equal(io.read_series(tmp_path).frames, frames)


def test_a_list_in_the_users_own_order_keeps_it(tmp_path, frames):
    paths = numbered(tmp_path, frames)
    np.testing.assert_array_equal(io.read_series(paths[::-1]).frames, frames[::-1])


def test_exported_copies_and_our_outputs_in_a_folder_are_not_frames(tmp_path, frames):
    numbered(tmp_path, frames)
    numbered(tmp_path, frames / 2, "frame{}.npy", npy)
    tiff(tmp_path / "corrected.tif", frames[0])
    (tmp_path / "result.h5").touch()
    np.testing.assert_array_equal(io.read_series(tmp_path).frames, frames)


@pytest.mark.filterwarnings("ignore:An image lies on so large an offset")
@pytest.mark.parametrize("offset", [0, 1e9])
def test_written_tiff_keeps_values_and_calibration(tmp_path, frames, offset):
    image = frames[0].astype(float) / 3 + offset
    image[0, 0] = np.nan
    io.write_tiff(tmp_path / "out.tif", image, (0.03, 0.02))
    series = io.read_series(tmp_path / "out.tif")
    np.testing.assert_allclose(series.frame(0) - offset, image - offset, atol=1e-4)
    assert series.pixel_size_nm == pytest.approx((0.03, 0.02))
    assert series.frames.dtype == (np.float64 if offset else np.float32)


def test_written_fields_and_colours_have_imagej_axes(tmp_path, small_simulation):
    fields = small_simulation.displacement
    colours = np.zeros((2, 20, 30, 3), np.uint8)
    for image, axes, stored in [
        (fields, "TCYX", np.moveaxis(fields, -1, 1)),
        (colours, "TYXS", colours),
    ]:
        io.write_tiff(tmp_path / "out.tif", image)
        with tifffile.TiffFile(tmp_path / "out.tif") as file:
            assert file.series[0].axes == axes
            np.testing.assert_array_equal(file.asarray(), stored)
