import numpy as np
import pytest

from steadystem import Atoms, Settings, fit, pipeline
from steadystem.model.progress import finish
from steadystem.pipeline.duplicates import merge_duplicates


@pytest.fixture
def doubled(small_result):
    positions = small_result.atoms.positions
    return np.vstack([positions, positions[:12] + np.linspace(0, 1.5, 12)[:, None]])


def test_points_given_twice_are_fitted_once(small_simulation, small_result, doubled):
    result = fit(small_simulation.series, atoms=doubled, threads=1)
    assert result.converged and set(result.atoms.status) == {"ok"}
    np.testing.assert_allclose(result.atoms.positions, small_result.atoms.positions, atol=0.1)
    assert any(f"12 of the {len(doubled)} points" in text for text in result.warnings)


def test_the_workbench_still_sees_every_point_move(small_simulation, small_result, doubled):
    states = []
    steps = pipeline.refine_steps(small_simulation.series, Settings(), small_result, Atoms(doubled))
    result = finish(steps, states.append)
    assert result.atoms.ids.tolist() == list(range(len(small_result.atoms)))
    assert {len(s.positions) for s in states if s.positions is not None} == {len(doubled)}


def test_a_dumbbell_is_kept_and_a_chain_is_not_drawn_into_one_point():
    atoms = Atoms([(0, 0), (0, 4), (20, 0), (20, 2), (20, 4), (20, 6)], ids=[9, 8, 7, 6, 5, 4])
    merged, rows, _ = merge_duplicates(atoms, 3.0)
    assert merged.positions.tolist() == [[0, 0], [0, 4], [20, 1], [20, 5]]
    assert (merged.ids.tolist(), rows.tolist()) == ([9, 8, 7, 5], [0, 1, 2, 2, 3, 3])
