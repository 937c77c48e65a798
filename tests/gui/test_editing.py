"""The threshold, hand edits, and refining again."""

from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtCore import Qt

from steadystem import io, pipeline
from steadystem.gui.control import jobs

CONTROL, SHIFT = Qt.KeyboardModifier.ControlModifier, Qt.KeyboardModifier.ShiftModifier


def central(user, count=1):
    """Rows of the atoms nearest to the middle."""
    return np.argsort(np.hypot(*(user.session.atoms.positions - (52, 64)).T))[:count].tolist()


def test_the_threshold_acts_at_once_and_spares_hand_edits(refined, monkeypatch, answers):
    user, points = refined, refined.layers["Atoms"]
    count, gone = len(points.data), points.features["id"][3]
    points.remove([3])
    points.add((1.0, 1.0))
    detect = user.panel("Detect")
    with monkeypatch.context() as patch:
        patch.delattr(pipeline, "detect_steps")
        detect.slider.setValue(detect.slider.maximum())
        assert len(points.data) == 1
        user.type(detect.threshold, "0")
        assert len(points.data) >= count and gone not in points.features["id"].tolist()
        user.press(detect.automatic)
        assert len(points.data) == count
    answers += [False, True]
    user.press(detect.run)
    assert user.session.edits.hand_edits == 2
    user.press(detect.run)
    assert user.session.edits.hand_edits == 0 and user.session.stale_result


def test_a_drag_is_one_step_and_makes_the_result_stale(refined):
    user, points = refined, refined.layers["Atoms"]
    (row,), before = central(user), points.data.copy()
    user.panel("Inspect")
    user.press(user.panel("Edit").move_tool)
    user.drag(before[row], before[row] + (4, -3))
    assert user.session.atoms.positions[row] == pytest.approx(before[row] + (4, -3), abs=0.4)
    assert "Colour wheel (stale)" in user.layers and user.bench.next.text().endswith("again")
    user.key(Qt.Key.Key_Z, CONTROL)
    assert np.array_equal(points.data, before) and "Colour wheel" in user.layers
    user.key(Qt.Key.Key_Z, CONTROL | SHIFT)
    user.press(user.bench.next)
    assert points.data == pytest.approx(before, abs=0.1) and not user.session.stale_result


def test_duplicates_are_flagged_and_a_key_visits_them(refined):
    user, points = refined, refined.layers["Atoms"]
    (row,) = central(user)
    points.selected_data = {row}
    points._copy_data()
    points._paste_data()
    flagged = np.flatnonzero(points.features["doubt"] == "duplicate").tolist()
    assert flagged == [row, len(points.data) - 1] and points.features["id"].is_unique
    points.selected_data = set()
    visited = set()
    for _ in np.flatnonzero(user.session.doubts != ""):
        user.key(Qt.Key.Key_N)
        (current,) = points.selected_data
        visited.add(current)
        centre = user.viewer.scene.camera.center[-2:]
        assert centre == pytest.approx(points.data_to_world(points.data[current]))
    assert visited >= set(flagged)


def test_missed_atoms_are_suggested_and_false_ones_reported(refined):
    user, points = refined, refined.layers["Atoms"]
    edit = user.panel("Edit")
    missing, triangle = points.data[central(user, 12)[-2:]], points.data[central(user, 3)]
    points.remove(central(user, 12)[-2:])
    edit.snap.click()
    points.add(triangle.mean(0))
    ids = points.features["id"].tolist()
    user.press(user.bench.next)
    assert points.features["id"].tolist() == ids
    assert points.features["doubt"].iloc[-1] in ("faded", "ran away")
    assert "1 faded" in user.message or "1 ran away" in user.message

    user.press(user.panel("Edit").suggest)
    rings = user.layers["Suggested atoms"].data.copy()
    assert np.linalg.norm(rings[:2, None] - missing, axis=-1).min(0).max() < 1.5
    user.press(edit.reject)
    user.press(edit.accept)
    assert len(points.data) == len(ids) + 1 and points.data[-1] == pytest.approx(rings[1])


def test_import_from_a_file_and_from_a_layer(refined, answers, tmp_path):
    user, atoms = refined, refined.session.atoms
    edit = user.panel("Edit")
    edit.imports.toggle.click()
    io.write_atoms(tmp_path / "some.csv", atoms[5:15])
    answers.append(tmp_path / "some.csv")
    user.press(edit.import_file)
    assert user.layers["Atoms"].features["id"].tolist() == atoms.ids[5:15].tolist()
    user.viewer.add_points(atoms.positions[20:23] * 0.02, name="in nm", units=("nm", "nm"))
    user.wait()
    user.choose(edit.instead, "join them")
    user.press(edit.import_layer)
    assert user.session.atoms.positions[10:] == pytest.approx(atoms.positions[20:23])
    user.press(edit.undo)
    user.press(edit.undo)
    assert not user.session.stale_result


def test_with_no_atoms_there_is_a_message(refined):
    refined.layers["Atoms"].data = np.empty((0, 2))
    refined.press(refined.bench.next)
    assert "no atoms" in refined.message
    refined.press(refined.panel("Edit").undo)
    assert len(refined.layers["Atoms"].data) == len(refined.session.result.atoms)


def test_a_setting_reaches_the_fit(refined):
    refine = refined.panel("Refine")
    refine.form.controls["noise"].value = "gaussian"
    assert "noise model" in refine.stale.text()
    refined.press(refine.run)
    assert refined.session.result.estimate.noise.model == "gaussian" and refine.stale.isHidden()


def test_deleting_every_layer_during_a_fit(refined, held, qtbot):
    user, count = refined, len(refined.session.atoms)
    user.layers["Atoms"].remove([0])
    user.bench.next.click()
    qtbot.waitUntil(lambda: bool(held), timeout=60_000)
    user.layers["Atoms"].add((9, 9))
    assert len(user.layers["Atoms"].data) == count - 1
    user.layers.clear()
    qtbot.wait(200)
    user.press(user.bench.status.cancel)
    assert len(user.layers["Atoms"].data) == len(user.session.result.atoms) == count - 1
    user.choose(user.panel("Edit").picture, "Frames")
    assert user.layers["series.tif"].visible and user.workspace.message[1] != "error"


def test_autosaved_edits_are_offered_back(user, series_file, qtbot, tmp_path):
    status = user.bench.status
    user.open(series_file)
    user.session.settings = replace(user.session.settings, leave_out=(0,))
    user.press(user.bench.next)
    user.layers["Atoms"].remove([2, 3])
    edited = user.layers["Atoms"].data.copy()
    qtbot.waitUntil(lambda: any(tmp_path.glob("state/autosave/[!.]*.h5")))
    user.open(series_file)
    user.press(status.restore)
    assert np.array_equal(user.layers["Atoms"].data, edited)
    assert user.session.settings.leave_out == (0,) and not status.restore.isVisible()
    user.open(series_file)
    user.press(status.discard)
    user.open(series_file)
    assert not status.restore.isVisible()


def test_a_fit_waits_for_the_compiler(qtbot, monkeypatch):
    monkeypatch.setattr(pipeline, "is_compiled", lambda: False)
    monkeypatch.setattr(jobs, "_WARM_UP", "input()")
    compiler, runner, stages, values = jobs.Compiler(None), jobs.Runner(None), [], []
    runner.progressed.connect(lambda states: stages.append(states[-1].stage))
    runner.start("Fitting", compiler.after(lambda stop: 7), values.append)
    qtbot.waitUntil(lambda: bool(stages))
    assert compiler.running and "Waiting" in stages[0] and not values
    compiler._process.write(b"\n")
    qtbot.waitUntil(lambda: values == [7], timeout=30_000)
