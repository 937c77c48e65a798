"""The edit history and the geometry under it, without a window."""

from dataclasses import replace

import numpy as np
import pytest
from known_results import motion_of

from steadystem import Atoms, InputError
from steadystem.gui.panels.controls import parse_list, parse_number
from steadystem.gui.session.edits import AtomList, History, doubts, match_rows
from steadystem.gui.session.viewpoint import Viewpoint
from steadystem.model.coordinates import carried


@pytest.fixture
def edits():
    heights = np.array([1.0, 5.0, 10.0, 20.0])
    return AtomList(Atoms([(5, 5), (5, 15), (15, 5), (15, 15)], heights), heights, 4.0)


@pytest.mark.parametrize(("threshold", "ids"), [(0, [0, 1, 2, 4]), (7, [1, 2, 4]), (99, [1, 4])])
def test_hand_edits_outlast_any_threshold(edits, threshold, ids):
    edited = edits.removed([3]).moved([1], [(6, 16)]).added(Atoms([(9, 9)], [0.1]))
    atoms = replace(edited, threshold=threshold).atoms
    assert atoms.ids.tolist() == ids
    assert atoms.positions[atoms.ids == 1].tolist() == [[6, 16]]
    assert edited.hand_edits == 3
    assert edits.atoms.positions[0].tolist() == [5, 15]


def test_an_id_is_never_used_twice(edits):
    once = edits.added(Atoms([(1, 1)])).removed([4])
    assert once.added(Atoms([(2, 2)], ids=[4]), keep_ids=True).atoms.ids[-1] == 5


def test_a_fit_changes_the_atoms_but_not_which_of_them_count(edits):
    fit = Atoms([(15.5, 5), (5.5, 15)], [2.0, 3.0], ids=[2, 1], position_errors=0.1)
    after = edits.fitted(fit, edits.pool.positions)
    assert after.atoms.ids.tolist() == [1, 2]  # 3 was out of view, and 2 is now under 4.0
    assert after.atoms.positions.tolist() == [[5.5, 15], [15.5, 5]]
    assert after.hand_edits == 0
    assert np.isnan(after.moved([1], [(0, 0)]).atoms.position_errors[0]).all()


def test_undo_and_redo(edits):
    history = History(edits)
    history.undo()
    for threshold in (6, 7, 8):
        history.push("threshold", replace(edits, threshold=threshold), merge=True)
    history.push("delete", history.current.removed([3]))
    history.undo()
    assert (history.undo_name, history.redo_name) == ("threshold", "delete")
    history.undo()
    assert history.current is edits and not history.undo_name
    history.redo()
    history.push("move", history.current.moved([2], [(0, 0)]))
    assert history.current.threshold == 8 and not history.redo_name


def test_an_empty_region_outlasts_the_threshold_and_a_fit_but_takes_new_atoms(edits):
    edited = edits.with_empty_region(np.array([(0, 0), (0, 20), (10, 20), (10, 0)]))
    assert replace(edited, threshold=0).atoms.ids.tolist() == [2, 3]
    strayed = edited.fitted(Atoms([(9, 5), (15, 15)], ids=[2, 3]), edited.pool.positions)
    assert strayed.added(Atoms([(5, 9)])).atoms.ids.tolist() == [2, 3, 4]
    assert edited.without_empty_regions().atoms.ids.tolist() == [1, 2, 3]
    assert (edited.hand_edits, edited.atom_edits) == (1, 0)


def test_doubts():
    positions = [(5, 5), (5, 6), (15, 15), (15, 25), (25, 25), (-9, 3), (25, 5)]
    errors = np.array([0.1, 0.1, 0.1, 0.1, 3, np.nan, 0.1])[:, None]
    status = ["ok", "ok", "faded", "ran away", "ok", "ok", "ok"]
    found = doubts(
        Atoms(positions, position_errors=errors, status=status), 2, np.ones((30, 30), bool)
    )
    assert found.tolist() == [
        "duplicate",
        "duplicate",
        "faded",
        "ran away",
        "position uncertain",
        "outside the field of view",
        "",
    ]


def test_rows_are_matched_by_position():
    old = np.array([(1.0, 1), (2, 2), (2, 2), (3, 3)])
    assert match_rows(old, old[[1, 3]]).tolist() == [1, 3]
    assert match_rows(old, np.vstack([old, old[:1]])).tolist() == [0, 1, 2, 3, -1]


def test_a_point_on_a_turned_and_shifted_frame_and_back():
    fields = np.zeros((2, 21, 21, 2))
    fields[1] = (2, -3)
    motion = replace(motion_of(fields), angles=np.array([0.0, 90.0]))
    view, point = Viewpoint(motion, 1), np.array([[6.0, 12.0]])
    y, x = np.round(view.to_screen(point)[0]).astype(int)
    assert motion.sample_positions(1)[y, x] == pytest.approx(point[0])
    assert view.to_sample(view.to_screen(point)) == pytest.approx(point, abs=1e-3)
    step = view.to_screen(point + np.array([1, 0])) - view.to_screen(point)
    assert view.turned(np.array([[1.0, 0.0]])) == pytest.approx(step, abs=1e-3)

    fields[0], fields[1] = np.nan, 0
    assert carried(point, motion, motion_of(fields))[0] == pytest.approx((y, x), abs=1e-3)


def test_typed_numbers():
    assert [parse_number(t) for t in ("2,5", " −1e-2", "0,015", "Auto")] == [
        2.5,
        -0.01,
        0.015,
        None,
    ]
    assert parse_list("0; 4 - 6,9", ranges=True) == [0, 4, 5, 6, 9]
    assert parse_list("0°, -90°", ranges=False) == [0, -90]
    for text in ("wide", "nan", "1,500"):
        with pytest.raises(InputError, match=text):
            parse_number(text)
