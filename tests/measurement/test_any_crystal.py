"""The cell of any crystal, and no strain or polarity that is not there."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from crystals import HEXAGONAL, crystal, joined, result_of
from scipy.spatial import KDTree

from steadystem import Atoms, InputError, measure
from steadystem.measurement.grains import find_lattice


@pytest.fixture
def plane_groups(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return import_module("plane_groups")


def with_heights(atoms, heights):
    return replace(atoms, heights=np.array(heights, float)[atoms.kinds])


def strain_over_bars(measured):
    ratios = [measured[name].values / measured[name].errors for name in ("exx", "eyy", "exy")]
    return np.sqrt(np.nanmean(np.square(ratios)))


@pytest.mark.parametrize("seed", range(3))
def test_perfect_crystals_of_every_plane_group(plane_groups, seed):
    faults = {}
    for group in plane_groups.GROUPS:
        drawn = plane_groups.random_crystal(group, seed, side=260)
        heights = drawn.atoms.heights * np.random.default_rng(seed).normal(
            1, 0.04, len(drawn.atoms)
        )
        measured = measure(result_of(replace(drawn.atoms, heights=heights), error=0.1, seed=seed))
        if found := plane_groups.faults(measured, drawn, group):
            faults[group] = found
    assert faults == {}


def test_a_layered_cell_has_no_strain():
    sites = [(0, 0), (0.5, 0.192), (0, 0.384), (0.5, 0.576), (0, 0.768)]
    atoms = with_heights(
        crystal([(0, 18), (47, 9)], [(x - y / 2, y) for x, y in sites], 3), [60, 25] * 3
    )
    measured = measure(result_of(atoms, error=0.05), site_names="Sr,Ti")
    assert measured.lattice.cells[0].names == ("Sr", "Sr", "Sr", "Ti", "Ti")
    assert strain_over_bars(measured) < 1.3 and measured.verdict == "fine"
    assert measured.mean("offset", sublattice="Ti")[0] < 0.05


def test_layers_that_differ_only_in_height_keep_their_offsets():
    sites = [(0, 0), (0, 0.5), (0.5, 0.275), (0.5, 0.775)]
    atoms = with_heights(crystal([(0, 20), (40, 0)], sites), [60, 48, 20, 20])
    measured = measure(result_of(atoms, error=0.05))
    assert list(measured.site_means("offset_y")) == ["site 2", "site 3"]
    assert measured.mean("offset_y")[0] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("ratio", [1, 0.65])
def test_species_whose_heights_overlap_are_told_apart_by_their_means(ratio):
    atoms = with_heights(crystal(), [60, 60 * ratio])
    scatter = np.exp(np.random.default_rng(1).normal(0, 0.3, len(atoms)))
    lattice = find_lattice(replace(atoms, heights=atoms.heights * scatter))
    np.testing.assert_array_equal(lattice.sublattice, atoms.kinds * (ratio < 1))


def test_spacings_that_repeat_are_structure_or_strain_as_the_user_says():
    planes = np.array([0, 0.31, 0.62])
    sites = [(0, y) for y in planes] + [(0.5, y) for y in (0.155, 0.465, 0.81)]
    atoms = with_heights(crystal([(0, 14), (42, 0)], sites), [60, 50, 60, 25, 25, 25])
    measured = measure(result_of(atoms, error=0.05))
    assert len(measured.lattice.cells[0].sites) == 6 and strain_over_bars(measured) < 1.3
    assert measured.verdict == "check" and "Only you know" in measured.notes()[0]
    assert "The cell is doubtful" in measured.methods()
    (other,) = measured.candidates
    small = measure(measured.result, lattice_hints=[other.hint])
    assert len(small.lattice.cells[0].sites) == other.sites == 2
    assert np.nanmax(np.abs(small["eyy"].values)) > 0.05


def test_a_superlattice_keeps_the_small_cell_and_offers_the_large():
    atoms = crystal([(0, 12), (12, 0)])
    layer = np.floor(atoms.positions[:, 0] / 12 + 0.01) % 8 < 4
    lattice = find_lattice(replace(atoms, heights=atoms.heights * (1 + layer * (1 - atoms.kinds))))
    np.testing.assert_array_equal(lattice.sublattice, atoms.kinds)
    assert [other.sites for other in lattice.candidates] == [16]


@pytest.mark.parametrize("gap", [0, 2, 6])
def test_species_are_not_mixed_behind_a_stacking_fault(gap):
    upper, lower = crystal(), crystal()
    lower = replace(lower, positions=lower.positions + np.array([10 + gap, 10]))
    parts = upper[upper.positions[:, 0] < 128], lower[lower.positions[:, 0] > 128 + gap]
    lattice = find_lattice(result_of(joined(*parts), error=0.1).atoms)
    kinds = np.concatenate([part.kinds for part in parts])
    assert len(lattice.cells) == 2 and np.mean(lattice.sublattice == kinds) > 0.95


def test_a_sublattice_that_is_found_in_one_corner_is_no_grain():
    atoms = crystal([(0, 24), (24, 0)], [(0, 0), (0.5, 0.5), (0.5, 0), (0, 0.5)], 12)
    atoms = with_heights(atoms, [60, 30, 8, 8])
    atoms = atoms[(atoms.kinds < 2) | (atoms.positions.sum(axis=1) < 130)]
    lattice = find_lattice(result_of(atoms, error=0.2).atoms)
    assert len(lattice.cells) == 1
    assert np.mean(lattice.species == np.minimum(atoms.kinds, 2)) > 0.98


def test_any_number_of_grains_beside_amorphous_matter():
    rng = np.random.default_rng(0)
    centres = 130 * (np.argwhere(np.ones((4, 4))) + 0.5) + rng.uniform(-20, 20, (16, 2))
    turns, parts = rng.permutation(16) * 5.5 % 90, []
    for number, (centre, degrees) in enumerate(zip(centres, turns, strict=True)):
        atoms = crystal([(0, 14), (14, 0)], degrees=degrees)
        if number % 4 == 1:
            atoms = Atoms(rng.uniform(0, 240, (400, 2)), 40.0)
        atoms = replace(atoms, positions=atoms.positions + centre - 120)
        apart, nearest = KDTree(centres).query(atoms.positions, 2)
        parts.append(
            atoms[(nearest[:, 0] == number) & (np.diff(apart)[:, 0] > 10) & (apart[:, 0] < 90)]
        )
    measured = measure(result_of(joined(*parts), error=0.05))
    true = np.repeat(range(16), list(map(len, parts)))
    ordered = true % 4 != 1
    kinds = np.concatenate([part.kinds for part in parts])
    assert np.mean(measured.lattice.sublattice[ordered] == kinds[ordered]) > 0.97
    assert np.mean(measured.lattice.grain[~ordered] == -1) > 0.85
    rotations = [np.nanmedian(measured["rotation"].values[true == g]) for g in set(true[ordered])]
    apart = np.degrees(rotations) + turns[list(set(true[ordered]))]
    assert np.abs((apart - apart[0] + 45) % 90 - 45).max() < 0.2


@pytest.mark.parametrize("degrees", [11, 38, -24])
def test_a_turned_grain_has_its_misorientation_and_no_strain(degrees):
    one, other = (crystal(sites=[(0, 0)], degrees=turn) for turn in (0, -degrees))
    atoms = joined(one[one.positions[:, 1] < 130], other[other.positions[:, 1] > 150])
    measured, right = measure(result_of(atoms, error=0.03)), (0, 170, 240, 240)
    assert np.degrees(measured.mean("rotation", right)[0]) == pytest.approx(degrees, abs=0.1)
    assert measured.misorientations[0, 1][0] == pytest.approx(degrees, abs=0.1)
    assert abs(measured.mean("exx", right)[0]) < 1e-3


def test_hcp_has_no_offsets():
    atoms = with_heights(crystal([(0, 23.4), (43.4, 0)], [(0, 0), (1 / 3, 0.5)], 5), [50, 50])
    measured = measure(result_of(atoms, error=0.05))
    assert np.isnan(measured["offset"].values).all() and measured.verdict == "fine"


def test_a_zigzag_is_measured_with_the_site_and_cage_chosen():
    sites = [(0, 0.05), (0.5, -0.05), (0.25, 0.5), (0.75, 0.5)]
    atoms = with_heights(crystal([(0, 40), (20, 0)], sites), [60, 60, 25, 25])
    result, down = result_of(atoms, error=0.05), ((0, 120), (240, 120))
    assert measure(result).mean("offset")[0] < 0.03
    measured = measure(result, site_names="Dy,Sc", offset_sites="Dy", cage="Sc", profile=down)
    means = sorted(mean for mean, _ in measured.site_means("offset_y").values())
    assert means == pytest.approx([-1, 1], abs=0.03)
    assert measured.profile("offset").alternating == pytest.approx(1, abs=0.07)
    assert "Dy (0) among 4 Sc" in measured.methods() and set(measured.table()["site"]) == {
        "Dy",
        "Sc",
    }
    with pytest.raises(InputError, match="no site 'O'"):
        measure(result, cage="O")
    with pytest.raises(InputError, match="4 sites of 2 species"):
        measure(result, site_names="Dy,Sc,O")


def test_the_sign_and_the_subtraction_of_offsets():
    atoms = crystal(HEXAGONAL, [(0, 0), (1 / 3, 1 / 3)])
    atoms.positions[:, 0] += atoms.kinds * (0.3 + 0.8 * (atoms.positions[:, 0] < 120))
    options = {"reference": (140, 0, 240, 240), "subtract_offset": True, "offset_sign": -1}
    measured = measure(result_of(atoms), **options)
    assert measured.mean("offset_y", (0, 0, 100, 240))[0] == pytest.approx(-0.8, abs=0.01)


def test_noise_does_not_add_to_a_mean_offset():
    measured = measure(result_of(crystal(), error=0.3))
    mean, error = measured.mean("offset")
    assert mean < 3 * error < 0.2 < np.nanmean(measured["offset"].values)


def test_c_over_a_is_that_of_the_specimen():
    result = result_of(crystal([(0, 20), (26.5, 0)]), pixel_size_nm=(0.016, 0.02))
    assert measure(result).mean("c_over_a")[0] == pytest.approx(1.06, abs=1e-3)


def test_a_doubtful_calibration_changes_the_verdict():
    result, region = result_of(crystal(), pixel_size_nm=(0.02, 0.02)), (0, 0, 240, 240)
    assert measure(result, constants=0.395, reference=region).verdict == "fine"
    assert measure(result, constants=0.38, reference=region).verdict == "check"
    assert measure(replace(result, pixel_size_nm=(20.0, 20.0))).verdict == "do not use"
