from dataclasses import replace

import numpy as np
import pytest
from crystals import HEXAGONAL, crystal, imaged

import steadystem
from steadystem import InputError, measure
from steadystem.measurement.counts import count_atoms
from steadystem.measurement.intensity import DETECTOR
from steadystem.measurement.quantity import from_samples

AREA = 2 * np.pi * 2.5**2


def particle(thinnest):
    atoms = crystal(HEXAGONAL, [(0, 0)], 9)
    atoms = atoms[np.hypot(*(atoms.positions - 120).T) < 85]
    counts = np.random.default_rng(0).integers(thinnest, 8, len(atoms))
    return replace(atoms, heights=12.0 * counts), counts


def intensities(counts, noise):
    values = counts[:, None] + np.random.default_rng(0).normal(0, noise, (len(counts), 33))
    return from_samples("intensity", "", values)


def test_intensity_holds_the_tails_and_gives_cross_sections_and_counts():
    atoms, counts = particle(thinnest=2)
    result = imaged(atoms, halo=1.0, pixel_size_nm=(0.02, 0.02))
    measured = measure(result, count=True, beam_level=1040)
    assert measured.level.value == pytest.approx(40, abs=0.05)
    true = 2 * AREA * atoms.heights
    assert measured["intensity"].values == pytest.approx(true, rel=0.08)
    assert measured["cross_section"].values == pytest.approx(true * 0.04 / 1000, rel=0.08)
    np.testing.assert_array_equal(measured["count"].values, counts)
    assert measured.counts.resolved and measured.table()["count_probability"].min() > 0.99
    with pytest.raises(InputError, match="do not stand out"):
        measure(result, vacuum_level=1040)["intensity"]


def test_the_images_noise_sets_the_errors_of_intensity_and_ellipticity():
    atoms, _ = particle(thinnest=4)
    one, other = (measure(imaged(atoms, oval=1.3, frames=8, seed=seed)) for seed in (1, 2))
    assert one.mean("ellipticity")[0] == pytest.approx(1.3, abs=0.02)
    assert one.mean("ellipse_angle")[0] == pytest.approx(30, abs=1.5)
    for name in ("intensity", "ellipticity", "ellipse_angle"):
        a, b = one[name], other[name]
        assert 0.7 < np.std((a.values - b.values) / np.hypot(a.errors, b.errors)) < 1.4, name


def test_the_detectors_zero_is_no_surer_for_frames_that_the_calibration_did_not_read():
    atoms = crystal(HEXAGONAL, [(0, 0)], 14)
    few, many = (measure(imaged(atoms, frames=frames)).level for frames in (8, 64))
    assert few.source == many.source == DETECTOR
    assert many.error == pytest.approx(few.error, rel=0.1) and many.error > 0


@pytest.mark.parametrize("zero", [0, -1e5])
def test_sites_keep_their_ratio_up_to_the_edge_whatever_the_noise_implies(zero):
    atoms = crystal([(0, 22), (22, 0)], degrees=8)
    result = imaged(atoms, halo=1.0)
    noise = replace(result.estimate.noise, offset=zero, gain=40 / (40 - zero))
    measured = measure(replace(result, estimate=replace(result.estimate, noise=noise)))
    assert (measured.level.source == DETECTOR) == (zero == 0) and measured.level.value >= 0
    assert measured.mean("intensity_ratio")[0] == pytest.approx(0.5, abs=0.03)
    bright = measured["intensity"].values[atoms.kinds == 0]
    assert np.nanmax(bright) < 1.06 * np.nanmedian(bright)
    if zero == 0:  # the level's error cancels in a ratio
        relative = [np.divide(*measured.mean(n)[::-1]) for n in ("intensity_ratio", "intensity")]
        assert relative[0] < relative[1] / 5


def test_a_small_view_shows_its_bare_support():
    atoms = crystal([(0, 36), (36, 0)], [(0, 0)])
    atoms = atoms[np.hypot(*(atoms.positions - 120).T) < 95]
    assert measure(imaged(atoms)).level.value == pytest.approx(40, abs=0.05)


def test_shapes_are_the_specimens_on_oblong_pixels_and_noise_adds_nothing():
    atoms, _ = particle(thinnest=4)
    measured = measure(imaged(atoms, pixel_size_nm=(0.02, 0.016)))
    assert measured.mean("ellipticity")[0] == pytest.approx(1.25, abs=0.01)
    assert abs(measured.mean("ellipse_angle")[0]) == pytest.approx(90, abs=1)
    assert measure(imaged(atoms, frames=2)).mean("ellipticity")[0] < 1.02


def test_a_thickness_that_no_column_has_does_not_shift_the_counts():
    counts = np.random.default_rng(0).choice([3, 4, 5, 7, 8, 9], 150)
    found = count_atoms(intensities(counts, 0.1))
    np.testing.assert_array_equal(found.atoms, counts)
    assert (found.proposed, found.first, found.notes) == (7, 3, ())


def test_noise_that_hides_single_atoms_is_pointed_out():
    counts = np.random.default_rng(0).integers(1, 10, 90)
    found = count_atoms(intensities(counts, 0.6), components=9)
    assert len(found.means) == 9 and not found.resolved and not found.is_certain.any()
    assert "do not resolve single atoms" in found.notes[0]
    low, high = found.range
    assert np.mean((low <= counts) & (counts <= high)) > 0.9
    assert not count_atoms(intensities(counts, 0.6)).given


def test_a_real_particle_agrees_with_statstem(real_data):
    measured = measure(steadystem.fit(real_data / "frames/PtIr_512.npy"), components=10)
    theirs = np.loadtxt(real_data / "frames/PtIr_512_StatSTEM.csv", delimiter=",", skiprows=1)
    apart = np.linalg.norm(measured.result.atoms.positions[:, None] - theirs[:, :2], axis=-1)
    ours = measured["intensity"].values
    both = (apart.min(axis=1) < 4) & np.isfinite(ours)
    assert np.corrcoef(ours[both], theirs[apart.argmin(axis=1)[both], 2])[0, 1] > 0.95
    assert measured.counts.total == pytest.approx(788, rel=0.1)


def test_a_row_that_the_edge_cuts_off_does_not_make_its_neighbours_brighter():
    atoms = crystal()
    atoms = replace(atoms, heights=np.where(atoms.kinds, 12, 60))
    measured = measure(imaged(atoms, halo=1.0), vacuum_level=0)
    bright = measured["intensity"].values[atoms.kinds == 0]
    inner = np.abs(atoms.positions[atoms.kinds == 0] - 120).max(axis=1) < 60
    assert np.nanmax(bright) < 1.025 * bright[inner].mean()


def test_the_noise_of_a_filtered_image_gives_no_zero():
    result = imaged(crystal(), frames=4)
    smoothed = replace(result.estimate, noise=replace(result.estimate.noise, across=4.0))
    assert measure(result).level.value == 0
    assert measure(replace(result, estimate=smoothed)).level.value == pytest.approx(39, abs=2)
