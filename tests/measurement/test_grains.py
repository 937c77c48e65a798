from dataclasses import replace

import numpy as np
import pytest
from crystals import HEXAGONAL, SIDE, SQUARE, crystal, joined, result_of

from steadystem import Atoms, InputError, measure, precision
from steadystem.measurement.grains import find_lattice

CRYSTALS = {
    "perovskite": (SQUARE, [(0, 0), (0.5, 0.5)]),
    "with oxygen": ([(0, 28), (28, 0)], [(0, 0), (0.5, 0.5), (0, 0.5)]),
    "honeycomb": (HEXAGONAL, [(0, 0), (1 / 3, 1 / 3)]),
    "dumbbells": ([(0, 26), (18.4, 13)], [(0, 0), (0.25, 0)]),
}


def twins():
    one, other = (crystal(HEXAGONAL, [(0, 0)], degrees) for degrees in (0, 25))
    return one[one.positions[:, 1] < 135], other[other.positions[:, 1] > 145]


@pytest.mark.parametrize("name", CRYSTALS)
def test_each_site_is_a_sublattice_despite_vacancies(name):
    atoms = result_of(crystal(*CRYSTALS[name], degrees=17, vacant=0.08), error=0.3).atoms
    lattice = find_lattice(atoms)
    assert len(lattice.cells) == 1
    assert np.mean(lattice.sublattice == atoms.kinds) > 0.98
    first = lattice.sublattice == 0
    origins = atoms.positions[first] - lattice.indices[first] @ lattice.cells[0].vectors
    assert np.ptp(origins, axis=0).max() < 4


def test_sublattices_carry_on_where_the_heights_swap():
    atoms = crystal()
    heights = np.where(atoms.positions[:, 0] > 140, 10 + 15 * atoms.kinds, atoms.heights)
    lattice = find_lattice(replace(atoms, heights=heights))
    np.testing.assert_array_equal(lattice.sublattice, atoms.kinds)


def test_labels_pass_round_a_dislocation():
    atoms = crystal(side=320)
    y, x = (atoms.positions - 158).T
    moved = atoms.positions + np.outer(20 * np.arctan2(y, x) / (2 * np.pi), [1, 0]) * -1
    atoms = replace(atoms, positions=moved)
    twice = np.triu(np.linalg.norm(moved[:, None] - moved, axis=-1) < 6, 1).any(axis=0)
    atoms, far = atoms[~twice], np.hypot(y, x)[~twice] > 50
    lattice = find_lattice(atoms)
    assert len(lattice.cells) == 1
    assert np.mean((lattice.sublattice == atoms.kinds)[far]) > 0.98


def test_each_grain_has_its_lattice_and_amorphous_matter_none():
    one, other = twins()
    cap = Atoms(np.random.default_rng(0).uniform((-90, 0), (-12, SIDE), (50, 2)), 30.0)
    grain = find_lattice(joined(one, other, cap)).grain
    assert np.mean(grain[: len(one)] == 0) > 0.95
    assert np.mean(grain[len(one) : -len(cap)] == 1) > 0.9
    assert np.mean(grain[-len(cap) :] == -1) > 0.9


def test_a_hint_chooses_the_cell_and_sublattice_0():
    atoms = crystal()
    start = atoms.positions[atoms.kinds == 1][50]
    lattice = find_lattice(atoms, [start + np.array([(1, 0), (0, 39), (21, 1)])])
    np.testing.assert_allclose(lattice.cells[0].vectors, [(0, 40), (20, 0)], atol=1e-6)
    assert len(lattice.cells[0].sites) == 4
    assert set(atoms.kinds[lattice.sublattice == 0]) == {1}
    with pytest.raises(InputError, match="in one line"):
        find_lattice(atoms, [start + np.array([(0, 0), (0, 20), (0, 40)])])


@pytest.mark.parametrize("count", [1, 2, 5, 80])
def test_without_a_lattice_there_is_no_strain_but_a_table(count):
    atoms = Atoms(np.random.default_rng(count).uniform(10, 230, (count, 2)), 50.0)
    measured = measure(result_of(atoms))
    table = measured.table()
    assert np.isnan(table["sublattice"]).all() and np.isnan(table["exx"]).all()
    assert "No lattice was found" in str(measured)


def test_precision_tells_the_sublattices_apart():
    atoms = crystal(side=400)
    noise = np.random.default_rng(1).normal(0, 0.3, (len(atoms), 2)) * atoms.kinds[:, None]
    atoms = replace(atoms, positions=atoms.positions + noise)
    found = precision(result_of(atoms, error=0.1, corrected=np.zeros((400, 400))))
    spreads = [part.precision for part in found.directions[0].by_sublattice().values()]
    assert spreads == pytest.approx([0.141, 0.447], rel=0.15)
    assert "sublattice 1" in str(found) and not found.notes


def test_strain_is_not_called_precision():
    atoms = crystal(side=400)
    atoms.positions[:, 0] += 0.05 * np.minimum(atoms.positions[:, 0] - 200, 0)
    found = precision(result_of(atoms, error=0.1, corrected=np.zeros((400, 400))))
    assert [d.is_structure for d in found.directions] == [False, True]
    assert found.directions[1].local_precision == pytest.approx(0.141, rel=0.25)
    assert "vertical: spread" in str(found) and "own structure" in str(found)


def test_precision_keeps_to_one_grain():
    found = precision(result_of(joined(*twins())))
    assert [d.name for d in found.directions] == ["horizontal", "60°", "vertical"]
    assert max(d.ends[..., 1].max() for d in found.directions) < 170
    assert "several grains" in str(found)
