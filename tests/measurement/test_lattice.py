import numpy as np
import pytest

from steadystem.errors import InputError
from steadystem.measurement.precision import lattice_vectors
from steadystem.model.atoms import Atoms
from steadystem.model.scan import pixel_grid, rotation

HEXAGONAL = [(0, 20), (10 * np.sqrt(3), 10)]
CRYSTALS = {  # cell, sites in it, their kinds
    "square": ([(0, 20), (20, 0)], [(0, 0)], [0]),
    "hexagonal": (HEXAGONAL, [(0, 0)], [0]),
    "oblique": ([(0, 15), (22, 4)], [(0, 0)], [0]),
    "long cell": ([(0, 10), (50, 0)], [(0, 0)], [0]),
    "honeycomb of one kind": (HEXAGONAL, [(0, 0), (1 / 3, 1 / 3)], [0, 0]),
    "dumbbells": ([(0, 26), (18.4, 13)], [(0, 0), (0.25, 0)], [0, 0]),
    "perovskite": ([(0, 28), (28, 0)], [(0, 0), (0.5, 0.5), (0, 0.5), (0.5, 0)], [0, 1, 2, 2]),
}


def crystal(name, degrees=0.0, radius=130, seed=0):
    cell, sites, kinds = CRYSTALS[name]
    rng = np.random.default_rng(seed)
    cell = np.array(cell) @ rotation(degrees).T
    cells = pixel_grid((61, 61)).reshape(-1, 1, 2) - 30
    positions = ((cells + sites) @ cell).reshape(-1, 2)
    keep = (np.hypot(*positions.T) < radius) & (rng.random(len(positions)) > 0.05)
    positions += rng.normal(0, 0.3, positions.shape)
    return Atoms(positions, kinds=np.resize(kinds, len(positions)))[keep], cell


@pytest.mark.parametrize("degrees", [0, 17, 45, 90, 131])
@pytest.mark.parametrize("name", CRYSTALS)
def test_the_vectors_span_the_primitive_cell(name, degrees):
    atoms, cell = crystal(name, degrees, seed=degrees)
    steps = lattice_vectors(atoms) @ np.linalg.inv(cell)
    np.testing.assert_allclose(steps, steps.round(), atol=0.03)
    assert abs(np.linalg.det(steps[:2].round())) == pytest.approx(1)


def test_a_hexagonal_lattice_has_the_papers_horizontal_and_vertical_distances():
    vectors = lattice_vectors(crystal("hexagonal")[0])
    np.testing.assert_allclose(vectors[[0, 2]], [(0, 20), (20 * np.sqrt(3), 0)], atol=0.1)
    turned = lattice_vectors(crystal("hexagonal", 90)[0])
    np.testing.assert_allclose(turned[[0, 2]], [(20, 0), (0, 20 * np.sqrt(3))], atol=0.1)
    assert len(lattice_vectors(crystal("square")[0])) == 2


def test_kinds_scattered_at_random_share_one_lattice():
    atoms, _ = crystal("square")
    kinds = np.random.default_rng(1).integers(2, size=len(atoms))
    vectors = lattice_vectors(Atoms(atoms.positions, kinds=kinds))
    np.testing.assert_allclose(vectors, [(0, 20), (20, 0)], atol=0.2)


def test_sixteen_atoms_are_enough():
    vectors = lattice_vectors(Atoms(10 * pixel_grid((4, 4)).reshape(-1, 2)))
    np.testing.assert_allclose(vectors, [(0, 10), (10, 0)], atol=1e-9)


@pytest.mark.parametrize("count", [2, 8, 30, 100, 1000])
@pytest.mark.parametrize("seed", range(4))
def test_unordered_atoms_have_no_lattice(count, seed):
    with pytest.raises(InputError, match="No lattice"):
        lattice_vectors(Atoms(np.random.default_rng(seed).uniform(0, 300, (count, 2))))


def test_a_single_row_has_no_lattice():
    with pytest.raises(InputError, match="give the vector"):
        lattice_vectors(Atoms([(5, 10 * i) for i in range(20)]))
