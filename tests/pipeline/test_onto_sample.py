"""A slow scan, put onto a held sample, and what is then made of its spectra."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

import steadystem
from steadystem import io
from steadystem.gui.session.saving import from_work
from steadystem.io.spectra import read_spectra
from steadystem.model.scan import pixel_grid, to_sample
from steadystem.simulation.companions import A_SITE, slow_scan

A_PEAK = (5, 11)


def scan(seed=2, **options):
    return slow_scan(seed, **{"frames": 4, "shape": 192, "side": 112, "drift": 18} | options)


@pytest.fixture(scope="module")
def sample():
    return steadystem.fit(scan().series)


@pytest.fixture(scope="module")
def coarse(sample):
    made = scan(angle=-110, step=1.6, side=72)
    return made, steadystem.fit(made.slow, sample=sample)


def error(result, places, frame=0):
    shape, angle = places.shape[:2], result.estimated["angles"][frame]
    found = to_sample(pixel_grid(shape) + result.displacement(frame), angle, shape)
    return np.sqrt(np.mean(np.sum((found - places) ** 2, axis=-1)))


def test_a_turned_and_coarser_scan_is_placed(coarse, sample):
    made, result = coarse
    assert result.verdict == "fine" and error(result, made.places) < 0.35
    np.testing.assert_array_equal(result.atoms.positions, sample.atoms.positions)
    assert result.corrected.shape == (192, 192) and result.pixel_size_nm == (0.018, 0.018)
    assert np.isfinite(result.corrected).sum() == pytest.approx((72 * 1.6) ** 2, rel=0.2)


def test_several_scans_of_unknown_scale_with_their_lines_down_the_columns(sample):
    both = [scan(angle=angle, step=0.8, side=140) for angle in (20, 110)]
    frames = np.array([np.rot90(made.slow.frames[0]) for made in both])
    result = steadystem.fit(frames, sample=sample, angles=(0, 90), fast_axis="y")
    assert max(error(result, np.rot90(made.places), k) for k, made in enumerate(both)) < 0.35


def test_a_scan_without_a_landmark_is_said_to_be_ambiguous():
    made = scan(3, vacancies=0, off_site=0)
    result = steadystem.fit(made.slow, sample=steadystem.fit(made.series))
    assert result.verdict == "check" and "a lattice vector away" in result.warnings[0]
    assert np.std(pixel_grid((112, 112)) + result.displacement(0) - made.places, (0, 1)).max() < 0.3


def test_a_scan_of_something_else_is_said_not_to_match(sample):
    assert steadystem.fit(scan(7).slow, sample=sample).verdict == "check"
    glass = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(80, 80)), 2)
    with pytest.raises(steadystem.InputError, match="does not match the sample"):
        steadystem.fit(np.random.default_rng(1).poisson(100 + 150 * glass), sample=sample)


def test_the_map_shows_the_true_lattice_and_keeps_its_level(coarse):
    made, result = coarse
    image = steadystem.apply_fields(result, made.spectra[0], energy=A_PEAK)
    assert np.nanmean(image) == pytest.approx(made.spectra[..., 5:12].sum(-1).mean(), rel=0.04)
    squares = KDTree(made.atoms.positions[made.atoms.kinds == A_SITE]).query(pixel_grid((192, 192)))
    seen = np.isfinite(image)
    smooth = ndimage.gaussian_filter(np.nan_to_num(image), 1.5)
    assert np.corrcoef(smooth[seen], np.exp(-(squares[0][seen] ** 2) / 26))[0, 1] > 0.9


@pytest.mark.parametrize("gain", [1, 7.5])
def test_column_sums_are_true_and_have_honest_bars(coarse, gain):
    made, result = coarse
    gaps = KDTree(made.atoms.positions).query(made.places)[0]
    counts = np.random.default_rng(0).poisson(8 * np.exp(-(gaps**2) / 18))
    found = steadystem.column_sums(result, gain * counts[None, ..., None], energy=(0, 0))
    known = np.isfinite(found.sums)
    assert 25 < known.sum() < len(known) / 2
    true = gain * 8 * 2 * np.pi * 9 / 1.6**2
    assert found.sums[known].mean() == pytest.approx(true, rel=0.04)
    assert 0.7 < np.std(found.sums[known]) / found.errors[known].mean() < 1.5


def test_the_command_writes_the_displacement_spectra_sums_and_positions(
    coarse, sample, command, tmp_path, monkeypatch
):
    made, _ = coarse
    monkeypatch.chdir(tmp_path)
    steadystem.save("sample.h5", None, sample)
    io.write_tiff("adf.tif", made.slow.frames, made.slow.pixel_size_nm)
    np.save("eels.npy", made.spectra[0])
    assert command("fit", "adf.tif", "--sample", "sample.h5", "-o", "slow").status == 0
    with h5py.File("slow/result.h5") as file:
        assert np.std(pixel_grid((72, 72)) + file["displacement"][0] - made.places) < 0.25
    session = from_work(io.load_work("slow/result.h5"))  # as napari opens it
    assert session.scan.shape == (1, 72, 72) and session.series.shape == (4, 192, 192)
    for flags in ("eels.npy -o e.hspy", "eels.npy --energy 5,11 -o sums.csv"):
        assert command("apply", "slow", *flags.split()).status == 0
    cube = read_spectra("e.hspy")
    assert cube.data.shape == (1, 192, 192, 32) and cube.pixel_size_nm == (0.018, 0.018)
    sums = np.genfromtxt("sums.csv", delimiter=",", names=True)
    heavy, light = (np.nanmean(sums["sum"][sums["kind"] == kind]) for kind in (0, 1))
    assert heavy > 2 * light

    for name in ("probe.npy", "probe.csv"):
        assert command("apply", "slow", "--positions", "-o", name).status == 0
    probe, table = np.load("probe.npy"), np.genfromtxt("probe.csv", delimiter=",", names=True)
    assert np.std(table["x"] - made.places[..., 1].ravel()) < 0.25
    np.testing.assert_allclose(table["scan_y_A"], probe[..., 0].ravel(), atol=1e-3)
    np.testing.assert_allclose(np.diff(probe[0], axis=1).mean((0, 1)), (0, 0.288), atol=0.003)


def test_a_held_sample_takes_no_atoms_and_is_not_held_again(coarse, sample):
    made, result = coarse
    with pytest.raises(steadystem.InputError, match="no atoms of its own"):
        steadystem.fit(made.slow, sample=sample, atoms=[(5, 5)])
    with pytest.raises(steadystem.InputError, match="use apply"):
        steadystem.fit(made.slow, motion=result)
    wrong = replace(made.slow, pixel_size_nm=0.02)
    rescaled = steadystem.fit(wrong, sample=sample)
    assert error(rescaled, made.places) < 0.35 and "pixel sizes say" in rescaled.warnings[0]
