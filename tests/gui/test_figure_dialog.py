from dataclasses import replace

import numpy as np
import pytest
from crystals import crystal, imaged
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QDialog, QPushButton

import steadystem
from steadystem.gui.control import closing
from steadystem.gui.control.dialogs import ticked
from steadystem.gui.figures.choosing import by_kind
from steadystem.gui.figures.dialog import CROP, LEVEL, ZERO, FigureDialog
from steadystem.gui.layers.marks import CELLS, MAP
from steadystem.gui.session.state import Session
from steadystem.io.figures import read_style


@pytest.fixture(scope="module")
def tilted_file(tmp_path_factory):
    result = imaged(crystal(degrees=8), frames=2, pixel_size_nm=(0.02, 0.02))
    series = steadystem.Series(np.array([result.corrected] * 2), pixel_size_nm=0.02)
    path = tmp_path_factory.mktemp("tilted") / "tilted.h5"
    steadystem.save(path, series, result)
    return path


def settled(user, dialog):
    user.qtbot.waitUntil(lambda: dialog.preview.is_current, timeout=60_000)
    return dialog.preview.rendering.drawn


def use(user, dialog, tool, start, end):
    """Press a tool, and drag on the preview between two pixels of the sample."""
    user.press(dialog.tools[tool])
    places = settled(user, dialog).view.places([start, end])
    start, end = (dialog.preview.on_screen(place).toPoint() for place in places)
    QTest.mousePress(dialog.preview, Qt.MouseButton.LeftButton, pos=start)
    QTest.mouseRelease(dialog.preview, Qt.MouseButton.LeftButton, pos=end)
    return settled(user, dialog)


def test_a_figure_is_styled_saved_and_kept_with_the_work(user, tilted_file, answers, tmp_path):
    user.open(tilted_file)
    panel = user.panel("Measure")
    user.qtbot.waitUntil(lambda: MAP in user.layers, timeout=60_000)
    user.press(panel.save_map)
    dialog = user.workspace.parent().findChild(FigureDialog)
    form = dialog.form
    settled(user, dialog)
    assert dialog.width() < 1366 and dialog.height() < 700
    assert not form.scroller.horizontalScrollBar().isVisible()

    user.choose(form.profiles[0], "Spacing along b")
    assert abs(use(user, dialog, LEVEL, (99, 99), (99, 99)).style.turn) == pytest.approx(8, abs=0.1)
    corners = use(user, dialog, CROP, (60, 50), (180, 190)).view.corners
    assert corners[[0, 2]] == pytest.approx(np.array([(60, 50), (180, 190)]), abs=1)
    assert use(user, dialog, ZERO, (99, 80), (99, 80)).style.zero == pytest.approx((99, 80), abs=1)

    user.type(form.controls["width_mm"], "5")
    assert "from 30 to 1000" in dialog.note.text() and form.controls["width_mm"].text() == "89"
    user.type(form.limits, "-1, 1")
    user.choose(form.colours, "gray")
    user.type(form.controls["opacity"], "0.5")
    grey = np.full((len(user.layers[MAP].data), 4), 0.5)
    assert user.layers[MAP].face_color == pytest.approx(grey, abs=0.15)
    user.choose(form.controls["symbols"], "cells")
    user.press(form.controls["numbers"])
    assert user.layers[CELLS].data[120, 120] == pytest.approx([128] * 4, abs=35)
    assert len(user.layers[MAP].text.values) == len(grey)

    answers += [tmp_path / "a.pdf", ["micrograph", "svg"], tmp_path, tmp_path / "work.h5"]
    user.press(dialog.save)
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert "Saved" in dialog.note.text()
    user.choose(form.profiles[1], "c/a")
    assert "Saved" not in dialog.note.text()
    user.press(panel.export)
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["micrograph.svg"]
    style, name = user.session.style, user.session.options.figure
    assert user.session.unsaved == "your figure style"
    user.press(user.panel("Save").save)
    assert CELLS not in user.layers and read_style(tmp_path / "work.h5") == style
    user.open(tmp_path / "work.h5")
    assert (user.session.style, user.session.options.figure) == (style, name)


def test_many_figures_to_export_are_sorted_by_kind_and_fit_a_small_screen(qapp, monkeypatch):
    titles = {"a+b": "A map with a long name + Profile: " + "another long name, " * 3}
    for number in range(40):
        titles[f"m{number}"] = f"Bond {number} intensity ratio"
        titles[f"profile_m{number}"] = f"Profile: Bond {number} intensity ratio"
    lists = by_kind(titles)
    assert [len(texts) for texts in lists.values()] == [1, 40, 40]
    assert lists["Profiles"]["profile_m0"] == "Bond 0 intensity ratio"

    def press_all(dialog):
        dialog.adjustSize()
        assert dialog.width() < 1200 and dialog.height() < 720
        next(b for b in dialog.findChildren(QPushButton) if b.text() == "All").click()
        return True

    monkeypatch.setattr(QDialog, "exec", press_all)
    chosen = ticked(None, "", lists | {"As": {"pdf": "PDF", "svg": "SVG"}}, ["svg"])
    assert set(chosen) == {*titles, "svg"}


def test_quitting_saves_or_discards_several_series_with_one_question(answers, tmp_path):
    series = steadystem.Series(np.ones((1, 32, 32)), name="same name")
    sessions = [Session(series, style=steadystem.FigureStyle(turn=k + 1)) for k in range(3)]
    sessions.append(replace(sessions[0], style=steadystem.FigureStyle()))
    (tmp_path / "same-name-work.h5").write_text("mine")
    answers += [None, closing.SAVE_ALL, "", closing.EACH, closing.LEAVE, None, closing.LEAVE_ALL]
    assert [closing.may_close(None, sessions, tmp_path) for _ in range(4)] == [0, 0, 0, 1]
    answers += [closing.SAVE_ALL, tmp_path]
    assert closing.may_close(None, sessions, tmp_path)
    assert [read_style(tmp_path / f"same-name-work-{k}.h5").turn for k in (2, 3, 4)] == [1, 2, 3]
    assert (tmp_path / "same-name-work.h5").read_text() == "mine"
    assert not any(session.unsaved for session in sessions)
