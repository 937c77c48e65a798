"""The threshold, hand edits, and refining again."""

import numpy as np
import pytest
from pipeline.truth_of import rms, unstretched
from qtpy.QtCore import Qt

from steadystem import Atoms, io, pipeline
from steadystem.gui.control import curation, jobs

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
    moves, bars = points.data - before, user.session.result.atoms.position_errors
    assert np.all(np.abs(unstretched(moves, before)) < bars / 2) and rms(moves / bars) < 1
    assert not user.session.stale_result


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
    rings = user.layers["Suggested columns"].data.copy()
    assert np.linalg.norm(rings[:2, None] - missing, axis=-1).min(0).max() < 1.5
    user.press(edit.reject)
    user.press(edit.accept)
    assert len(points.data) == len(ids) + 1 and points.data[-1] == pytest.approx(rings[1])


def test_import_from_a_file_and_from_a_layer(refined, answers, tmp_path):
    user, atoms = refined, refined.session.atoms
    edit = user.panel("Edit")
    edit.imports.toggle.setChecked(True)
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


def test_points_marked_on_a_later_frame_are_taken_from_that_frame(refined, answers):
    user, motion = refined, refined.session.result.estimate.motion
    wanted = user.session.atoms.positions[central(user, 4)]
    frames = [3, 3, 2, 0]
    marks = [
        (k, *motion.frame_positions(k, p[None])[0]) for k, p in zip(frames, wanted, strict=True)
    ]
    assert np.abs(np.array(marks)[:, 1:] - wanted).max() > 2
    placement = {"scale": (1, 0.02, 0.02), "units": ("pixel", "nm", "nm")}
    user.viewer.add_points(marks, **placement)
    edit = user.panel("Edit")
    edit.imports.toggle.setChecked(True)
    user.choose(edit.instead, "replace the present ones")
    answers += [None, curation.ON_FRAMES, curation.ON_CORRECTED]
    user.press(edit.import_layer)
    assert not user.session.stale_result
    user.press(edit.import_layer)
    assert user.session.atoms.positions == pytest.approx(wanted, abs=0.3)
    user.press(edit.import_layer)
    assert user.session.atoms.positions == pytest.approx(np.array(marks)[:, 1:])


def test_the_tool_in_use_is_lit(refined):
    edit = refined.panel("Edit")
    tools = (edit.add_tool, edit.move_tool, edit.rectangle, edit.freehand)
    for tool in (*tools, edit.add_tool):
        refined.press(tool)
        assert [other for other in tools if other.isChecked()] == [tool]
    refined.key(Qt.Key.Key_S)
    assert [other for other in tools if other.isChecked()] == [edit.move_tool]
    refined.press(edit.move_tool)
    assert refined.layers["Atoms"].mode == "pan_zoom" and not edit.move_tool.isChecked()


def test_a_region_with_no_columns_stays_empty(refined, answers, tmp_path):
    def inside(atoms):
        return int(np.all((atoms.positions > (22, 22)) & (atoms.positions < (68, 78)), 1).sum())

    user, before = refined, refined.session.atoms
    edit = user.panel("Edit")
    user.session.suggested = Atoms([(40, 40), (90, 100)], [9, 9])
    user.press(edit.freehand)
    user.drag((20, 20), (20, 80), (70, 80), (70, 20))
    assert inside(before) > 4 and inside(user.session.atoms) == 0
    assert user.layers["Suggested columns"].data.tolist() == [[90, 100]]
    user.press(edit.undo)
    assert not user.session.stale_result and "Regions with no columns" not in user.layers
    user.press(edit.rectangle)
    user.drag((20, 21.5), (70, 80))  # with no column on the outline
    count = len(user.session.atoms)
    user.press(user.panel("Detect").run)
    assert inside(user.session.atoms) == 0 and len(user.session.atoms) == count
    user.type(user.panel("Detect").threshold, "0")
    assert inside(user.session.atoms) == 0
    answers.append(tmp_path / "work.h5")
    user.press(user.panel("Save").save)
    user.open(tmp_path / "work.h5")
    assert inside(user.session.atoms) == 0 and "Regions with no columns" in user.layers
    user.press(user.panel("Edit").no_regions)
    assert inside(user.session.atoms) >= inside(before)


def test_a_warning_of_missed_columns_is_never_about_a_region_with_none(refined):
    user, session = refined, refined.session
    user.press(user.panel("Edit").rectangle)
    user.drag((20, 20), (60, 60))
    user.press(user.bench.next)
    assert all(finding.remedy != "suggest" for finding in session.findings)
    assert [f.level for f in session.findings if "regions with no columns" in f.text] == ["note"]

    row = np.abs(session.atoms.positions - (70, 95)).sum(1).argmin()
    place = session.atoms.positions[row]
    user.layers["Atoms"].remove([row])
    user.press(user.bench.next)
    (card,) = (c for c in user.panel("Refine").faults.cards if c.finding.remedy == "suggest")
    assert card.finding.place == pytest.approx(place, abs=1.5)
    user.qtbot.waitUntil(card.remedy.isVisible)
    user.press(card.remedy)
    assert session.suggestions.positions == pytest.approx(place[None], abs=1.5)


def test_with_no_atoms_there_is_a_message(refined):
    refined.layers["Atoms"].data = np.empty((0, 2))
    refined.press(refined.bench.next)
    assert "no columns" in refined.message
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
