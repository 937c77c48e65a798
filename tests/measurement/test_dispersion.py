"""The density and neighbour distances of single atoms."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import steadystem
from steadystem import Atoms, InputError, io
from steadystem.measurement.dispersion import dispersion, is_dispersed
from steadystem.model.scan import pixel_grid
from steadystem.plots.dispersion import draw_neighbours

SINGLE = np.array([(12, 110), (20, 140), (31, 133), (60, 118), (66, 147), (100, 20), (104, 70.0)])
PARTICLE = 10 + 11.0 * pixel_grid((6, 6)).reshape(-1, 2)


def fitted(positions):
    options = {"frames": 2, "shape": (120, 160), "width": 2, "height": 80}
    series = steadystem.simulate("gentle", atoms=Atoms(positions), **options).series
    return series, steadystem.fit(replace(series, pixel_size_nm=(0.02, 0.02)))


@pytest.fixture(scope="module")
def scattered():
    return fitted(SINGLE)


def test_density_and_distances_are_the_true_ones(scattered):
    found = dispersion(scattered[1])
    assert found.density == pytest.approx(7 / (120 * 160 * 0.02**2), rel=0.04)
    assert found.density_error == pytest.approx(found.density / np.sqrt(7))
    assert found.expected_count == pytest.approx(7, abs=0.01)
    true = 0.02 * KDTree(SINGLE).query(SINGLE, 2)[0][:, 1]
    assert np.sort(found.distances) == pytest.approx(np.sort(true), abs=0.02)
    # Donnelly's mean distance for random points in a rectangle, with its edges.
    mean = 0.5 / np.sqrt(found.density) + (0.0514 + 0.041 / np.sqrt(7)) * 2 * (2.4 + 3.2) / 7
    assert found.random_distances.mean() == pytest.approx(mean, rel=0.04)
    table = draw_neighbours(Figure(), found)
    assert table["atoms"].sum() == 7 and table["at_random"].sum() == pytest.approx(7, rel=0.02)


def test_a_region_that_is_left_out_takes_its_area_and_atoms_with_it(scattered):
    left = np.array([(-1, -1), (121, -1), (121, 79.5), (-1, 79.5)])
    whole, right = (dispersion(scattered[1], leave_out=each) for each in ([], [left]))
    assert len(right.atoms) == 5 and right.area == pytest.approx(whole.area / 2, rel=0.02)


def test_a_result_that_holds_only_some_of_its_columns_counts_those(scattered):
    result = scattered[1]
    assert len(dispersion(replace(result, atoms=result.atoms[:4])).atoms) == 4


def test_the_outputs_hold_the_probabilities_and_the_density(scattered, tmp_path):
    steadystem.write_outputs(tmp_path, *scattered)
    atoms = scattered[1].atoms
    table = np.genfromtxt(tmp_path / "atoms.csv", delimiter=",", names=True)
    assert table["probability"] == pytest.approx(atoms.probabilities)
    assert np.array_equal(steadystem.load(tmp_path).atoms.probabilities, atoms.probabilities)
    assert io.summary(*scattered)["single_atoms"]["count"] == 7


def test_the_columns_of_a_crystal_are_not_counted(small_result):
    result = fitted(np.vstack([PARTICLE, SINGLE]))[1]
    assert len(result.atoms) == 43 and len(dispersion(result).atoms) == 7
    assert not is_dispersed(result) and not is_dispersed(small_result)
    with pytest.raises(InputError, match="no single atoms"):
        dispersion(result, leave_out=[np.array([(-1, -1), (-1, 400), (400, -1)])])
