"""Files whose tags, layout or headers say something that a plain reading would miss."""

import json
import os
from zipfile import ZipFile

import h5py
import numpy as np
import pytest
from file_forms import eds_stream, numbered, rosetta, tiff, velox
from PIL import Image

import steadystem
from steadystem import InputError, read, read_spectra
from steadystem.correct import spectra as correction
from steadystem.correct.events import Events
from steadystem.io import microscope
from steadystem.io.metadata import mapped_metadata


@pytest.fixture(scope="module")
def frames(small_simulation):
    return small_simulation.series.frames.astype(np.uint8)


@pytest.mark.parametrize("version", [0, 20140])
@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2"])
def test_mrc_integers_get_their_true_sign_whatever_the_header_says(tmp_path, frames, kind, version):
    limits = np.iinfo(kind)
    data = (limits.min + frames / frames.max() * (limits.max - limits.min)).astype(kind)
    header = np.zeros(256, "<i4")
    header[:3] = header[7:10] = data.shape[::-1]
    header[3], header[27] = data.itemsize - 1, version
    (tmp_path / "s.mrc").write_bytes(header.tobytes() + data.tobytes())
    series = read(tmp_path / "s.mrc")
    np.testing.assert_array_equal(series.frames, data)
    says_signed = data.itemsize == 2 or version > 0
    assert bool(series.notes) == (says_signed != (kind[0] == "i"))


def test_a_tiffs_palette_and_its_white_zero_are_heeded(tmp_path, frames):
    order = np.random.default_rng(0).permutation(256).astype(np.uint8)
    greys = np.tile(257 * np.argsort(order).astype(np.uint16), (3, 1))
    false_colour = np.uint16([257 * np.arange(256), np.zeros(256), np.full(256, 9000)])
    for data, options in [
        (order[frames], {"photometric": "palette", "colormap": greys}),
        (frames, {"photometric": "palette", "colormap": false_colour}),
        (255 - frames, {"photometric": "miniswhite"}),
        (65535 - frames.astype(np.uint16), {"photometric": "miniswhite"}),
        (-np.float32(frames), {"photometric": "miniswhite"}),
    ]:
        np.testing.assert_array_equal(
            read(tiff(tmp_path / "s.tif", data, **options)).frames, frames
        )


def test_jpegs_are_read_with_a_warning_but_never_beside_better_files(tmp_path, frames):
    numbered(tmp_path, frames, "{}.JPG", lambda p, f: Image.fromarray(f).save(p, quality=95))
    series = read(tmp_path)
    assert np.abs(series.frames - np.float32(frames)).mean() < 2 and "lossy" in series.notes[0]
    assert not read(tiff(tmp_path / "stack.tif", frames).parent).notes
    assert "lossy" in read(tiff(tmp_path / "stack.tif", frames, compression="jpeg")).notes[0]


@pytest.mark.parametrize(("mode", "size"), [("MAG", (0.01, 0.01)), ("DIFF", None)])
def test_jeols_pixel_size_is_the_cameras_over_the_magnification(tmp_path, frames, mode, size):
    optics = f"<ModeString>{mode}</ModeString><SelectorValue>2000000</SelectorValue>"
    report = f"<TemReporter><ImageFormingSystem>{optics}</ImageFormingSystem></TemReporter>"
    options = {"description": report, "metadata": None, "resolution": (1270, 1270)}
    assert read(tiff(tmp_path / "s.tif", frames[0], **options)).pixel_size_nm == pytest.approx(size)


@pytest.mark.parametrize("tag", [34682, 34683])
def test_thermo_fishers_xml_tag_gives_the_pixel_size(tmp_path, frames, tag):
    text = '<M><B><PixelSize><X unit="m">2e-11</X><Y unit="m">3e-11</Y></PixelSize></B></M>'
    path = tiff(tmp_path / "s.tif", frames[0], extratags=[(tag, "s", 0, text, True)])
    assert read(path).pixel_size_nm == pytest.approx((0.03, 0.02))


def test_a_swift_library_item(tmp_path, frames):
    record = {
        "datum_dimension_count": 2,
        "dimensional_calibrations": [{"units": ""}] + [{"scale": 0.03, "units": "nm"}] * 2,
        "metadata": {
            "hardware_source": {"channel_name": "MAADF", "pixel_time_us": 4},
            "scan": {"rotation": np.pi},
        },
    }
    with ZipFile(tmp_path / "s.ndata", "w") as archive:
        archive.writestr("metadata.json", json.dumps(record))
        with archive.open("data.npy", "w") as file:
            np.save(file, frames)
    series = read(tmp_path)
    np.testing.assert_array_equal(series.frames, frames)
    assert (series.detector, series.dwell_time, series.angles) == ("MAADF", 4e-6, (180,) * 3)
    assert series.pixel_size_nm == (0.03, 0.03)


class _MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_the_stack_in_an_npz_is_read_and_nothing_is_unpickled(tmp_path, frames):
    objects = np.full((20, 20), _MakesAFolder(tmp_path / "ran"))
    np.savez_compressed(tmp_path / "s.npz", o=objects, mean=frames[0], x=np.ones((99, 2)), s=frames)
    np.testing.assert_array_equal(read(tmp_path / "s.npz").frames, frames)
    np.savez(tmp_path / "s.npz", BF=~frames, HAADF=frames)
    np.testing.assert_array_equal(read(tmp_path / "s.npz", detector="bf").frames, ~frames)
    np.savez(tmp_path / "s.npz", objects)
    with pytest.raises(InputError, match="Python objects"):
        read(tmp_path / "s.npz")
    assert not (tmp_path / "ran").exists()


def test_gatans_in_situ_folders_are_read_in_the_order_of_the_clock(tmp_path, frames):
    for frame, clock in zip(frames, [(0, 59, 59), (1, 0, 2), (1, 0, 10)], strict=True):
        folder = tmp_path / "Hour_{:02}/Minute_{:02}/Second_{:02}".format(*clock)
        folder.mkdir(parents=True)
        tiff(folder / "Frame_0000.tif", frame)
    tiff(tmp_path / "overview.tif", frames[0])
    np.testing.assert_array_equal(read(tmp_path).frames, frames)


def test_detector_rings_are_one_scan(tmp_path, frames):
    rings = np.float32([*frames, frames[0]])
    path = rosetta(tmp_path / "s.hspy", rings, ("mrad", "nm", "nm"), (30, 0.02, 0.02))
    series = read(path)
    np.testing.assert_array_equal(series.frames, [rings[2:].sum(0)])
    assert "mrad" in series.notes[-1] and series.detector == "ADF from 60 mrad"
    np.testing.assert_array_equal(read(path, detector="from 0 mrad").frames, [rings.sum(0)])


def test_prismatics_axes_are_in_angstroms_whatever_their_label(real_data):
    series = read(real_data / "inputs/prismatic_rings.emd")
    assert np.multiply(series.shape[1:], series.pixel_size_nm) == pytest.approx((1.6, 1.92))


def test_veloxs_raw_stack_is_taken_whatever_sorts_first(tmp_path, frames):
    images = {"0": ("DCFI(HAADF)", frames // 2), "1": ("HAADF", frames[:1]), "2": ("HAADF", frames)}
    np.testing.assert_array_equal(read(velox(tmp_path / "s.emd", images)).frames, frames)


@pytest.mark.parametrize("survey", ["0", "f"])
def test_a_velox_stream_is_placed_as_its_dense_counts_are(
    tmp_path, frames, small_result, survey, monkeypatch
):
    counts = np.random.default_rng(0).poisson(frames[..., None] / 3000, (*frames.shape, 64))
    pixels, channels = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 64)
    images = {survey: ("HAADF", np.ones((1, 166, 202), np.uint8)), "7": ("HAADF", frames)}
    stream = eds_stream(pixels, channels, frames.size)[:-1]  # the last mark can be missing
    path = velox(tmp_path / "s.emd", images, stream, (0.25, 0.5, 0.75, 1), (166, 202))
    spectra = read_spectra(path)
    assert Events.behind(spectra.data) and spectra.metadata["Sample"]["elements"] == ["Ti"]
    np.testing.assert_array_equal(spectra.data, counts)
    monkeypatch.setattr(correction, "_SLAB_BYTES", 83 * 101 * 4 * 25)
    for ours, dense in [({}, {}), ({"energy": (0.1, 0.2)}, {"energy": (10, 20)})]:
        expected = steadystem.apply_fields(small_result, counts, **dense)
        found = steadystem.apply_fields(small_result, spectra, **ours)
        np.testing.assert_allclose(found, expected, atol=1e-5)
    total = correction.summed_spectrum(spectra.data, slice(1, 3))
    np.testing.assert_array_equal(total, counts[1:].sum((0, 1, 2)))
    h5py.File(path, "r+").close()


def test_jeols_image_and_stream(real_data):
    image = read(real_data / "formats/View000_0000000.img")
    spectra = read_spectra(real_data / "formats/View000_0000006.pts")
    assert image.shape == (1, 512, 512) and Events.behind(spectra.data).shape == (
        14,
        512,
        512,
        4096,
    )
    assert image.pixel_size_nm == spectra.pixel_size_nm == pytest.approx((8.69, 8.69), abs=0.01)


def test_the_vendors_metadata_is_found_under_hyperspys_names():
    tags = {"Detector Info": {"Elevation angle": 18.0}, "Acquisition": {"Integration time (s)": 2}}
    mapping = {
        "EDS.Detector_Info.Elevation_angle": ("TEM.elevation", None),
        "EDS.Acquisition": (
            "TEM.dwell",
            lambda tree: tree[tree.keys()[0]] * tree.Integration_time_s,
        ),
        "EDS.Detector Info.Absent": ("TEM.absent", None),
    }
    signal = {"original_metadata": {"EDS": tags}, "mapping": mapping}
    assert mapped_metadata(signal) == {"TEM": {"elevation": 18, "dwell": 4}}


def test_a_hspy_input_is_not_held_open(tmp_path, frames, monkeypatch):
    monkeypatch.setattr(microscope, "_LAZY_BYTES", 0)
    monkeypatch.setattr("steadystem.io.reader._IN_MEMORY_BYTES", 0)
    cube = rosetta(tmp_path / "c.hspy", frames.T, ("nm", "nm", "eV"), navigate=2)
    series, spectra = read(rosetta(tmp_path / "s.hspy", frames)), read_spectra(cube)
    for name in ("s.hspy", "c.hspy"):
        h5py.File(tmp_path / name, "r+").close()
    np.testing.assert_array_equal(series.frames, frames)
    with h5py.File(cube) as theirs:  # nor is the user's own handle closed
        np.testing.assert_array_equal(read_spectra(cube).data, spectra.data)
        assert theirs
    np.testing.assert_array_equal(spectra.data[0], frames.T)


@pytest.mark.parametrize("text", ["id,x,y\n-,-,-", "id,x (px),y (px)\n,px,px", "id,x,y\n-,px,px"])
def test_a_row_of_units_under_an_atom_tables_header(tmp_path, small_simulation, text):
    (path := tmp_path / "atoms.csv").write_text(text + "\n1,90,70\n2,20,30\n")
    positions = steadystem.read_atoms(path, small_simulation.series).positions
    assert positions.tolist() == [[70, 90], [30, 20]]
