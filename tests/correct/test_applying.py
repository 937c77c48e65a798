"""Count maps, spectrum images and movies under known fields, and their files."""

import shutil
from dataclasses import replace

import dask.array
import numpy as np
import pytest
import tifffile

import steadystem
from steadystem import InputError, apply_fields, corrected_series, read_spectra, write_corrected
from steadystem.correct import spectra as correction
from steadystem.model.motion import Motion

SIZE = (0.02, 0.03)


@pytest.fixture(scope="module")
def result(small_result):
    return replace(small_result, pixel_size_nm=SIZE)


@pytest.fixture(scope="module")
def counts(small_simulation):
    frames = small_simulation.series.frames
    rates = frames[..., None] / 400 * np.linspace(0.1, 1, 12)
    return np.random.default_rng(0).poisson(rates).astype(np.uint16)


def with_motion(result, motion):
    return replace(result, estimate=replace(result.estimate, motion=motion))


def shifted(result, shifts, shape, angles=0.0):
    knots, count = np.array(shifts, float)[:, None], len(shifts)
    turns, origins = np.resize(angles, count), np.zeros((count, 2), int)
    return with_motion(result, Motion(shape, turns, knots, np.zeros(shape), origins))


@pytest.mark.filterwarnings("ignore:series seems to be another")  # its edges do not move
@pytest.mark.parametrize("rate", [0.0009, 0.02, 1.5])
def test_a_sparse_map_keeps_every_count(result, rate):
    maps = np.zeros((3, 200, 200))
    maps[:, 10:-10, 10:-10] = np.random.default_rng(1).poisson(rate, (3, 180, 180))
    maps[1, 50, 50] += 12
    moving = shifted(result, [(0, 0), (2.3, -1.6), (-4.5, 0.2)], (200, 200), (0, 90))
    image = apply_fields(moving, maps)
    assert np.isfinite(image).all()
    assert 3 * image.sum() == pytest.approx(maps.sum(), rel=1e-5)
    movie = corrected_series(moving, maps).compute()
    np.testing.assert_allclose(np.nansum(movie, axis=(1, 2)), maps.sum((1, 2)), rtol=1e-5)


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        lambda a: a.astype(">f4"),
        lambda a: dask.array.from_array(a, (2, 30, 50, 5)),
    ],
)
def test_each_channel_is_corrected_like_an_image(result, counts, form, monkeypatch):
    monkeypatch.setattr(correction, "_BLOCK_BYTES", 20_000)
    monkeypatch.setattr(correction, "_SLAB_BYTES", 83 * 101 * 4 * 7)
    cube = apply_fields(result, form(counts))
    images = np.stack([apply_fields(result, counts[..., e]) for e in range(12)], axis=-1)
    np.testing.assert_allclose(cube, images, atol=1e-3)
    assert np.nanmean(cube) == pytest.approx(counts.mean(), rel=0.01)
    peak = apply_fields(result, form(counts), energy=(3, 8))
    np.testing.assert_allclose(peak, cube[..., 3:9].sum(-1), atol=1e-3)


def test_missing_spectra_turned_scans_and_frames_left_out(result):
    sample = np.random.default_rng(2).random((20, 20, 3))
    data = np.array([sample, np.rot90(sample, -1), 9 * sample])
    data[0, 4, 5] = np.nan
    turned = shifted(result, [(0, 0), (0, 0), (np.nan, np.nan)], (20, 20), (0, 90))
    np.testing.assert_allclose(apply_fields(turned, data), sample)
    assert np.isnan(corrected_series(turned, data, energy=(0, 2))[2].compute()).all()


def test_a_map_is_sharper_than_after_rigid_alignment(small_simulation, result):
    frames = small_simulation.series.frames
    motion = result.estimate.motion
    knots = np.broadcast_to(motion.knots.mean(1, keepdims=True), motion.knots.shape)
    rigid = with_motion(result, replace(motion, knots=knots))
    # An element that lies within 1 px of each column's centre, and its true map.
    atoms, grid = small_simulation.atoms.positions, np.moveaxis(np.indices(frames.shape[1:]), 0, -1)
    seen = (grid + small_simulation.displacement)[..., None, :]
    spectra = np.exp(-np.sum((seen - atoms) ** 2, axis=-1) / 2).sum(-1)[..., None]
    ours, theirs = (apply_fields(r, spectra)[10:-10, 10:-10] for r in (result, rigid))
    assert np.sum(ours**2) > 1.05 * np.sum(theirs**2)


def eds_signal(data):
    hs = pytest.importorskip("hyperspy.api")
    signal = hs.signals.Signal1D(data, metadata={"Sample": {"elements": ["Ti"]}})
    energy = signal.axes_manager[-1]
    energy.offset, energy.scale, energy.units = 4.0, 0.1, "keV"
    return signal


def test_hyperspy_files_in_and_out(result, counts, tmp_path, command):
    hs = pytest.importorskip("hyperspy.api")
    (tmp_path / "scans").mkdir()
    for k, scan in zip((1, 2, 10), counts, strict=True):
        eds_signal(scan).save(tmp_path / "scans" / f"scan{k}.hspy")
    steadystem.save(tmp_path / "result.h5", None, result)
    words = ("apply", tmp_path / "result.h5", tmp_path / "scans", "-o")
    assert command(*words, tmp_path / "out.hspy").status == 0
    cube, back = apply_fields(result, counts), hs.load(tmp_path / "out.hspy")
    np.testing.assert_allclose(back.data, np.nan_to_num(cube), atol=1e-6)
    x, y, energy = (back.axes_manager[i] for i in range(3))
    assert (y.scale, x.scale, x.units, energy.units) == (*SIZE, "nm", "keV")
    np.testing.assert_allclose(energy.axis, 4 + 0.1 * np.arange(12))
    assert back.metadata.Sample.elements == ["Ti"]

    assert command(*words, tmp_path / "map.tif", "--energy", "4.3,4.5").status == 0
    expected = cube[..., 3:6].sum(-1)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "map.tif"), expected, atol=1e-3)
    from_signal = apply_fields(result, eds_signal(counts), energy=(4.3, 4.5))
    np.testing.assert_allclose(from_signal, expected, atol=1e-3)
    for rest, cause in [
        (["out.hspy"], "--overwrite"),
        (["scans/scan1.hspy", "--overwrite"], "never replaced"),
        (["b.tif", "--energy", "400,500"], "within 4 to 5.1 keV"),
        (["b.tif"], "range of energies"),
        (["b.png"], "must end in"),
    ]:
        ended = command(*words, tmp_path / rest[0], *rest[1:])
        assert ended.status == 2 and cause in ended.err
    with pytest.raises(InputError, match="were summed"):
        apply_fields(result, tmp_path / "out.hspy")


def test_gatan_s_order_of_axes_and_a_choice_of_spectra(counts, tmp_path, monkeypatch):
    """Nothing writes .dm4, so this is what RosettaSciIO returns for a DualEELS scan."""
    plane = [{"units": "µm", "scale": 2e-5, "navigate": False}] * 2
    axes = [{"units": "eV", "offset": 400.0, "scale": 0.5, "navigate": True}, *plane]
    cube = np.moveaxis(counts[0], -1, 0)
    signals = [{"data": cube[0], "axes": plane}] + [
        {"data": factor * cube, "axes": axes, "metadata": {"General": {"title": title}}}
        for factor, title in [(1, "EELS LL SI"), (2, "EELS HL SI")]
    ]
    monkeypatch.setattr("rsciio.digitalmicrograph.file_reader", lambda *_, **__: signals)
    (tmp_path / "scan.dm4").write_bytes(b"dm4")
    with pytest.raises(InputError, match="'EELS LL SI', 'EELS HL SI'"):
        read_spectra(tmp_path / "scan.dm4")
    found = read_spectra(tmp_path / "scan.dm4", detector="hl")
    np.testing.assert_array_equal(found.data, 2 * counts[:1])
    assert (found.energies[2], found.pixel_size_nm) == (401, pytest.approx((0.02, 0.02)))


def test_a_velox_stream_is_read_scan_by_scan(result, real_data, tmp_path):
    hs = pytest.importorskip("hyperspy.api")
    path = shutil.copy(real_data / "formats" / "fei_emd_si.emd", tmp_path)
    still = replace(shifted(result, np.zeros((5, 2)), (16, 16)), pixel_size_nm=None)
    write_corrected(tmp_path / "eds.hspy", still, path)
    ours, theirs = hs.load(tmp_path / "eds.hspy"), hs.load(path, select_type="spectrum_image")
    assert theirs.data.sum() > 0
    np.testing.assert_allclose(5 * ours.data, theirs.data, atol=1e-4)
    np.testing.assert_allclose(ours.axes_manager[-1].axis, theirs.axes_manager[-1].axis, atol=1e-9)
    assert ours.axes_manager[0].scale == pytest.approx(5.302415)
    assert ours.metadata.Signal.signal_type == "EDS_TEM"
    beam = "Acquisition_instrument.TEM.beam_energy"
    assert ours.metadata.get_item(beam) == theirs.metadata.get_item(beam) > 0


def test_npy_files_and_the_movie(small_simulation, result, counts, tmp_path, command):
    np.save(tmp_path / "counts.npy", counts)
    cube = apply_fields(result, tmp_path / "counts.npy")
    np.testing.assert_allclose(cube, apply_fields(result, counts), atol=1e-6)

    steadystem.save(tmp_path / "result.h5", small_simulation.series, result)
    assert command("apply", tmp_path, "-o", tmp_path / "movie.tif", "--movie").status == 0
    movie = steadystem.read(tmp_path / "movie.tif")
    assert movie.shape == (3, 83, 101) and movie.pixel_size_nm == pytest.approx(SIZE)
    inner = np.s_[10:-10, 10:-10]
    for frame in movie.frames:
        assert np.corrcoef(frame[inner].ravel(), result.corrected[inner].ravel())[0, 1] > 0.9
