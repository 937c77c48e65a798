from dataclasses import replace

import numpy as np
import pytest
from known_results import true_result

from steadystem.errors import InputError
from steadystem.measurement.precision import pair_precision, precision
from steadystem.model.atoms import Atoms
from steadystem.model.settings import Settings
from steadystem.simulation.presets import simulate


@pytest.fixture(scope="module")
def result():
    simulation = simulate("still", frames=1, shape=512, vacancies=0.03, second_kind=0.5)
    return true_result(simulation, error=0.1, pixel_size_nm=(0.02, 0.01))


def test_known_errors_give_the_known_precision(result):
    directions = precision(result).directions
    # The pixels are twice as high as wide, which makes 74° of the 60° on the screen.
    assert [d.name for d in directions] == ["horizontal", "74°", "vertical"]
    for direction, distance in zip(directions, (19.37, 19.37, 33.55), strict=True):
        assert direction.distances.mean() == pytest.approx(distance, abs=0.02)
        assert direction.precision == pytest.approx(0.1 * np.sqrt(2), rel=0.08)
        assert direction.expected == pytest.approx(0.1 * np.sqrt(2), rel=0.03)


def test_picometres_use_each_axis_own_pixel_size(result):
    horizontal, _, vertical = precision(result).directions
    assert horizontal.precision_pm == pytest.approx(10 * horizontal.precision, rel=0.01)
    assert vertical.precision_pm == pytest.approx(20 * vertical.precision, rel=0.01)
    assert "pm" not in str(precision(replace(result, pixel_size_nm=None)))


def test_pairs_name_their_atoms_by_id(result):
    atoms = replace(result.atoms, ids=1000 - result.atoms.ids * 3)
    renamed = replace(result, atoms=atoms)
    direction = precision(renamed, kind=1).directions[0]
    np.testing.assert_allclose(renamed.distance(*direction.ids.T)[0], direction.distances)
    assert np.isin(direction.ids, atoms.ids[atoms.kinds == 1]).all()


def test_a_roughly_clicked_vector_finds_the_same_pairs(result):
    (clicked,) = precision(result, vectors=(1.9, 21.3)).directions
    np.testing.assert_array_equal(clicked.ids, precision(result).directions[0].ids)


def test_the_margin_is_taken_from_the_region_of_interest(result):
    cropped = replace(result, settings=Settings(roi=(100, 200, 300, 900)))
    ends = precision(cropped, margin=0.1).directions[0].ends.reshape(-1, 2)
    assert np.all((ends >= (119.5, 230.7)) & (ends <= (279.5, 480.3)))
    assert np.all(np.ptp(ends, axis=0) > (140, 220))


def test_doubtful_atoms_and_unfinished_fits_are_pointed_out(result):
    gone = precision(result).directions[0].ids[0, 0]
    status = np.where(result.atoms.ids == gone, "faded", "ok")
    found = precision(replace(result, atoms=replace(result.atoms, status=status), converged=False))
    assert gone not in found.directions[0].ids
    assert "faded or ran away: 1" in str(found)
    assert "not converged" in str(found)
    assert precision(result).notes == ()


def test_a_spread_cut_off_by_the_pairing_is_pointed_out():
    noisy = true_result(simulate("still", frames=1), error=2.0)
    assert "true spread is larger" in str(precision(noisy, vectors=(0, 19.37)))


def test_a_single_row_is_measured_along_a_given_vector():
    found = pair_precision(Atoms([(5, 0), (5, 10), (5, 21), (5, 30)]), (0, 10))
    assert found.directions[0].precision == pytest.approx(1)
    assert "only 3 pairs" in found.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": 5}, "kinds are 0, 1"),
        ({"margin": 0.5}, "less than 0.5"),
        ({"margin": 0.495}, "too few"),
        ({"vectors": (0, 0)}, "too short"),
        ({"vectors": (0, 9000)}, "Only 0 pairs"),
        ({"vectors": (1, 2, 3)}, "two numbers"),
        ({"vectors": "up"}, "two numbers"),
        ({"vectors": (np.nan, 2)}, "two numbers"),
    ],
)
def test_refusals(result, options, message):
    with pytest.raises(InputError, match=message):
        precision(result, **options)
