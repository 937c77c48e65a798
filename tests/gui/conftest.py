"""A real napari window with the workbench, and a user who works it."""

import os

import numpy as np
import pytest

os.environ["NAPARI_CONFIG"] = ""  # neither read nor write the user's own napari settings

import napari
from qtpy.QtCore import QCoreApplication, QMimeData, QPoint, QPointF, Qt, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent
from qtpy.QtTest import QTest

from steadystem import io, pipeline, simulate
from steadystem.gui import PLUGIN
from steadystem.gui.control import dialogs
from steadystem.gui.session import autosave
from steadystem.gui.session.saving import to_work
from steadystem.gui.session.state import Session
from steadystem.model.progress import finish
from steadystem.model.result import Detection


class User:
    """Works a window through its buttons, fields, mouse and keys."""

    def __init__(self):
        self.viewer = napari.Viewer()
        self.viewer.window.resize(1366, 768)
        self.bench = self.viewer.window.add_plugin_dock_widget(PLUGIN, "Workbench")[1]
        self.workspace, self.layers = self.bench.workspace, self.viewer.layers
        self.canvas = self.viewer.window._qt_viewer.canvas.native
        self.qtbot = None

    @property
    def session(self):
        return self.workspace.session

    @property
    def message(self):
        return self.bench.status.message.text()

    def wait(self):
        self.qtbot.wait(10)
        self.qtbot.waitUntil(
            lambda: not (self.workspace.busy or self.workspace.saver.name), timeout=180_000
        )

    def panel(self, title):
        self.bench.tabs[title].click()
        return self.bench.panels[title]

    def press(self, button):
        assert button.isEnabled() and button.isVisible(), button.text()
        button.click()
        self.wait()

    def type(self, field, text):
        field = getattr(field, "native", field)
        field.setText(text)
        field.setModified(True)
        QTest.keyClick(field, Qt.Key.Key_Return)

    def choose(self, box, text):
        assert box.findText(text) >= 0, text
        box.setCurrentText(text)
        box.activated.emit(box.currentIndex())
        self.wait()

    def open(self, path):
        self.viewer.open(path, plugin=PLUGIN)
        self.wait()

    def drop(self, path):
        content = QMimeData()
        content.setUrls([QUrl.fromLocalFile(str(path))])
        rest = Qt.DropAction.CopyAction, content, Qt.MouseButton.LeftButton, Qt.KeyboardModifier(0)
        for event in (QDragEnterEvent(QPoint(9, 9), *rest), QDropEvent(QPointF(9, 9), *rest)):
            QCoreApplication.sendEvent(self.canvas, event)
        self.wait()

    def key(self, key, modifiers=Qt.KeyboardModifier.NoModifier):
        QTest.keyClick(self.canvas, key, modifiers)

    def click(self, pixel):
        QTest.mouseClick(self.canvas, Qt.MouseButton.LeftButton, pos=self._on_canvas(pixel))
        self.wait()

    def drag(self, start, *onward):
        end = onward[-1]
        QTest.mousePress(self.canvas, Qt.MouseButton.LeftButton, pos=self._on_canvas(start))
        for pixel in onward if len(onward) > 1 else np.linspace(start, end, 4)[1:]:
            self.hover(pixel)
        QTest.mouseRelease(self.canvas, Qt.MouseButton.LeftButton, pos=self._on_canvas(end))
        self.wait()

    def hover(self, pixel):
        QTest.mouseMove(self.canvas, self._on_canvas(pixel))
        self.qtbot.wait(60)  # napari drops moves that come faster

    def _on_canvas(self, pixel):
        self.qtbot.wait(10)
        camera = self.viewer.scene.camera
        offset = self.workspace.display.layers.to_world([pixel])[0] - camera.center[-2:]
        y, x = offset * camera.zoom + np.array([self.canvas.height(), self.canvas.width()]) / 2
        return QPoint(round(x), round(y))


@pytest.fixture(autouse=True)
def answers(monkeypatch, tmp_path):
    """What the user will answer to the next dialogs. One that was not foreseen fails the test."""
    queue, unforeseen = [], []

    def answer(parent, question, *_):
        if not queue:
            unforeseen.append(question)
        return queue.pop(0) if queue else None

    for name in ("confirm", "choose", "ticked", "open_paths", "open_path", "folder", "save_path"):
        monkeypatch.setattr(dialogs, name, answer)
    monkeypatch.setattr(autosave, "user_state_path", lambda name: tmp_path / "state")
    yield queue
    assert not unforeseen and not queue


@pytest.fixture(scope="session")
def compiled():
    pipeline.warm_up()


@pytest.fixture(scope="module")
def _shared_user(qapp, compiled):
    user = User()
    yield user
    user.viewer.close()


@pytest.fixture
def user(_shared_user, qtbot):
    """At a window that the tests of one file share, since opening one takes seconds."""
    _shared_user.qtbot = qtbot
    yield _shared_user
    _shared_user.workspace.runner.cancel()
    _shared_user.wait()
    _shared_user.workspace.autosave = None
    for session in _shared_user.workspace.shelf.sessions:
        session.mark_saved(session.valuables)
    _shared_user.layers.clear()
    _shared_user.workspace.shelf.clear()


@pytest.fixture
def new_user(qtbot, compiled):
    """At a window of their own."""
    user = User()
    user.qtbot = qtbot
    yield user
    if user.viewer in napari.Viewer._instances:
        user.viewer.close()


@pytest.fixture(scope="session")
def truth():
    """Frames that are not square and move by several pixels, so that slips show."""
    return simulate(
        "mixed", frames=4, shape=(104, 128), seed=3, height=90, off_site=0.3, vacancies=0.04
    )


@pytest.fixture(scope="session")
def series_file(truth, tmp_path_factory):
    path = tmp_path_factory.mktemp("gui") / "series.tif"
    io.write_tiff(path, truth.series.frames, (0.02, 0.02))
    return path


@pytest.fixture(scope="session")
def work_file(series_file, compiled):
    """The series, detected and refined."""
    session = Session(io.read_series(series_file))
    series, settings = session.series, session.settings
    session.accept_detection(finish(pipeline.detect_steps(series, settings)))
    session.accept_result(
        finish(pipeline.refine_steps(series, settings, session.basis, session.atoms))
    )
    io.save_work(series_file.with_name("work.h5"), to_work(session))
    return series_file.with_name("work.h5")


@pytest.fixture
def refined(user, work_file):
    """The user, with a finished fit open."""
    user.open(work_file)
    return user


@pytest.fixture
def held(monkeypatch):
    """Makes a refinement wait after a few steps until it is cancelled. Lists its stop events."""
    real, waiting = pipeline.refine_steps, []

    def refine_steps(series, settings, start, atoms, stop, **options):
        monkeypatch.setattr(pipeline, "refine_steps", real)
        steps, count = real(series, settings, start, atoms, stop, **options), 0
        while count < (2 if isinstance(start, Detection) else 1):  # a warm one may need only one
            state = next(steps)
            count += state.energy is not None
            yield state
        waiting.append(stop)
        assert stop.wait(120)
        return (yield from steps)

    monkeypatch.setattr(pipeline, "refine_steps", refine_steps)
    return waiting
