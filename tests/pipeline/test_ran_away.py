from dataclasses import replace

import numpy as np

from steadystem import fit, simulate
from steadystem.pipeline.results import _ran_away


def test_a_column_dragged_off_its_site_comes_back_without_blame():
    made = simulate(frames=2, shape=80, spacing=16, width=2.3, height=200)
    start = made.atoms.positions.copy()
    dragged = np.linalg.norm(start - 40, axis=1).argmin()
    start[dragged] += (3, 4)
    atoms = fit(made.series, atoms=start).atoms
    assert np.linalg.norm(atoms.positions - made.atoms.positions[dragged], axis=1).min() < 0.5
    assert "ran away" not in atoms.status


def test_a_point_that_ends_on_another_site_ran_away():
    atoms = simulate(frames=1, shape=80, spacing=16, width=2.3).atoms
    start, end = atoms.positions.copy(), atoms.positions.copy()
    start[3] += (0, 16)  # it found a free column one cell away
    start[9], end[9] = end[10] + (3, 4), end[10] + 0.5  # it joined a column that has its atom
    assert np.flatnonzero(_ran_away(start, replace(atoms, positions=end))).tolist() == [3, 9]
