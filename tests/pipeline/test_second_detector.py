"""A second detector, fitted with the first one's motion."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

import steadystem
from steadystem import io
from steadystem.align.hops import with_hops
from steadystem.measurement.words import methods
from steadystem.model.scan import pixel_grid
from steadystem.simulation.companions import OXYGEN, tilted_octahedra

SHIFT = (0.6, -0.4)


@pytest.fixture(scope="module")
def made():
    return tilted_octahedra(4, frames=6, shape=160, shift=SHIFT, beam=120)


@pytest.fixture(scope="module")
def first(made):
    return steadystem.fit(made.series)


@pytest.fixture(scope="module")
def both(made, first):
    return steadystem.fit(made.bright_field, motion=first)


def test_the_oxygen_joins_the_first_detectors_columns_with_honest_bars(made, first, both):
    atoms, own = both.atoms, both.atoms.detectors == "ABF"
    assert both.verdict == "fine" and both.estimated["invert"]
    np.testing.assert_array_equal(both.displacement(3), first.displacement(3))
    for name in ("ids", "positions", "position_errors", "kinds"):
        np.testing.assert_array_equal(getattr(atoms[~own], name), getattr(first.atoms, name))
    assert set(atoms.kinds[own]) == {2}
    assert atoms.brightness[own].max() < atoms.brightness[~own].min() / 2

    truth = made.atoms[np.all(np.abs(made.atoms.positions - 80) < 68, axis=1)]
    misses, rows = KDTree(atoms.positions).query(truth.positions)
    assert misses.max() < 1.5 and np.array_equal(own[rows], truth.kinds == OXYGEN)
    design, oxygen = np.column_stack([truth.positions, np.ones(len(truth))]), own[rows]
    affine = np.linalg.lstsq(design[~oxygen], atoms.positions[rows[~oxygen]])[0]
    errors = (atoms.positions[rows] - design @ affine)[oxygen]
    assert 0.7 < np.sqrt(np.mean((errors / atoms.position_errors[rows[oxygen]]) ** 2)) < 1.5
    drawn = both.error_draws[own].std(-1)
    assert np.median(drawn / atoms.position_errors[own]) == pytest.approx(1, abs=0.1)


def test_faint_oxygen_is_found_by_the_first_detectors_order_and_a_vacancy_is_not(made, first):
    oxygen = made.atoms[made.atoms.kinds == OXYGEN].positions
    oxygen = oxygen[np.all(np.abs(oxygen - 80) < 68, axis=1)]
    faint = tilted_octahedra(4, frames=6, shape=160, beam=20)
    filled = with_spot(faint, oxygen[20], 2.6, -0.19)
    atoms = steadystem.fit(filled, motion=first).atoms
    found = KDTree(atoms.positions).query(oxygen)[0] < 2.5
    assert not found[20] and found.sum() >= len(oxygen) - 2


def test_the_methods_text_names_the_second_detector(first, both):
    assert "Two detectors" in methods(steadystem.measure(both))
    assert "Two detectors" not in methods(steadystem.measure(first))


def test_the_shift_between_the_detectors_is_measured(both):
    assert set(both.detector_shifts) == {0, 1}
    for shift, error in both.detector_shifts.values():
        assert np.all(np.abs(shift - SHIFT) < 4 * error) and error.max() < 0.04


def test_the_command_writes_one_table_and_protects_the_first_fit(made, first, command, tmp_path):
    steadystem.write_outputs(tmp_path / "first", made.series, first)
    io.write_tiff(tmp_path / "abf.tif", made.bright_field.frames, None)
    fit = ("fit", tmp_path / "abf.tif", "--motion", tmp_path / "first", "-o")
    assert command(*fit, tmp_path / "both").status == 0
    table = np.genfromtxt(tmp_path / "both/atoms.csv", None, delimiter=",", names=True)
    assert set(table["detector"]) == {"HAADF", "abf"} and "y_nm" in table.dtype.names
    assert np.array_equal(np.isnan(table["first_height"]), table["detector"] == "abf")
    assert np.nanmean(table["shift_y"]) == pytest.approx(SHIFT[0], abs=0.06)
    summary = json.loads((tmp_path / "both/summary.json").read_text())
    assert summary["held"] == "motion" and summary["detectors"]["HAADF"] == len(first.atoms)
    assert steadystem.load(tmp_path / "both").estimate.first.name == "abf"
    ended = command(*fit, tmp_path / "first", "--overwrite")
    assert ended.status == 2 and "never replaced" in ended.err


def test_other_scans_and_other_settings_are_not_taken_for_a_second_detector(made, first):
    other = tilted_octahedra(5, frames=6, shape=160).bright_field
    assert steadystem.fit(other, motion=first).verdict == "do not use"
    with pytest.raises(steadystem.InputError, match="not the same scans"):
        steadystem.fit(other.frames[:3], motion=first)
    with pytest.raises(steadystem.InputError, match="Region of interest"):
        steadystem.fit(other, motion=first, roi=(0, 0, 90, 90))
    with pytest.raises(steadystem.InputError, match="not both"):
        steadystem.fit(other, motion=first, sample=first)


def with_spot(made, centres, width, depth):
    """The bright field, with a dark spot at a place on the sample in each frame."""
    points = pixel_grid((160, 160)) + made.displacement - np.reshape(centres, (-1, 1, 1, 2))
    spot = depth * np.exp(-np.sum(points**2, axis=-1) / (2 * width**2))
    return replace(made.bright_field, frames=made.bright_field.frames * (1 - spot))


def test_a_landmark_in_the_second_detector_mends_a_hop(made, first, tmp_path):
    hops = np.outer(np.arange(6) >= 3, (27.86, 2 * 19.7))
    estimate = replace(first.estimate, motion=with_hops(first.estimate.motion, hops))
    steadystem.save(tmp_path / "hopped.h5", made.series, replace(first, estimate=estimate))
    result = steadystem.fit(with_spot(made, (70, 60), 8, 0.1), motion=tmp_path / "hopped.h5")
    assert any("frames 3, 4" in text and "fitted again" in text for text in result.warnings)
    for k in range(6):
        assert np.abs((result.displacement(k) - made.displacement[k]).mean((0, 1))).max() < 0.3


def test_an_atom_that_hops_does_not_move_the_frames(made, first):
    places = np.array((70, 60)) + np.outer(np.arange(6) >= 3, (0, 19.7))
    result = steadystem.fit(with_spot(made, places, 2.6, 0.6), motion=first)
    np.testing.assert_array_equal(result.displacement(4), first.displacement(4))
