"""What all the panels of one napari window share: the session, its display and the running job."""

import logging
import re
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from napari.layers import Image, Points
from qtpy.QtCore import QCoreApplication, QEvent, QObject, QTimer, Signal

from steadystem import io
from steadystem.errors import InputError, Stopped
from steadystem.gui.control.closing import may_close
from steadystem.gui.control.jobs import Compiler, Runner, Task
from steadystem.gui.control.shelf import Shelf, is_calibrated
from steadystem.gui.layers.display import Display
from steadystem.gui.layers.group import is_own
from steadystem.gui.layers.pictures import AVERAGE, FRAMES
from steadystem.gui.layers.pointer import Pointer
from steadystem.gui.layers.sources import PREVIEW, frames_layer, opened_session, session_of
from steadystem.gui.plugin.reader import read_session
from steadystem.gui.plugin.writers import offer_writers_first
from steadystem.gui.session.autosave import Autosave
from steadystem.gui.session.state import Session

REFINING = "Refining"
_AUTOSAVE_MS, _MOVING_MS = 1000, 30
_NEXT_FRAME_MS = 500  # how long a dropped frame waits for others that were dropped with it
_FLAG = re.compile(r" \(--[\w-]+\)")  # a message may name the flag of a setting
_log = logging.getLogger("steadystem")


class Workspace(QObject):
    """Panels change the session and call `notify`; the layers and all panels then follow.

    It lives as long as the window, so closing a panel loses nothing.

    Attributes
    ----------
    runner : the job that the user started; the controls wait for it
    surveyor : the first look at the frames' shifts, which gives way to any other job
    saver : the writing of a file, which need not wait for either
    shelf : the series that can be worked on
    message : the last thing said, and its level: "info", "warning" or "error"
    folder : where file dialogs start
    """

    changed = Signal()
    adopted = Signal()  # another series became the one worked on
    step_done = Signal(str)  # by its panel's title

    @classmethod
    def of(cls, viewer: Any) -> Workspace:
        viewer = getattr(viewer, "__wrapped__", viewer)  # napari hands plugins a slow proxy
        window = viewer.window._qt_window  # nothing public tells when the window closes
        return window.findChild(cls) or cls(viewer, window)

    def __init__(self, viewer: Any, window: Any) -> None:
        super().__init__(window)
        Points()  # the first one makes napari import pandas, which should not interrupt a fit
        offer_writers_first()
        self.viewer = viewer
        self.session: Any = None
        self.display: Any = None
        self.autosave: Any = None
        self.message = ("", "info")
        self.folder = Path.cwd()
        self.runner, self.surveyor, self.compiler = Runner(self), Runner(self), Compiler(self)
        self.saver, self.shelf = Runner(self), Shelf(viewer)
        self.pointer = Pointer(self, viewer, self._to_pixel)
        self._arrivals = [one for one in self.shelf.listed if not one.metadata.get(PREVIEW)][-1:]
        self._closed = self._syncing = self._rearranging = False
        self._layer_timer = self._timer(0, self._layers_settled)
        self._autosave_timer = self._timer(_AUTOSAVE_MS, self._start_autosave)
        self._autosave_check = self._timer(_AUTOSAVE_MS // 4, self._check_autosave)
        self._moving: Any = None
        self._moving_timer = self._timer(_MOVING_MS, self._show_moving)
        self._autosaving: Future[None] | None = None
        for runner in (self.runner, self.saver):
            runner.changed.connect(self.notify)
            runner.failed.connect(self.report)
        self.runner.progressed.connect(self._show_progress)
        self.compiler.changed.connect(self.changed)
        events = viewer.layers.events
        for emitter in (events.inserting, events.removing):
            emitter.connect(self._layers_changing)
        for emitter in (events.inserted, events.removed, events.moved):
            emitter.connect(self._layers_changed, position="last")
        events.renamed.connect(self._announce)
        viewer.layers.selection.events.active.connect(self._announce)
        viewer.dims.events.point.connect(self._frame_changed)
        window.installEventFilter(self)
        viewer.window._qt_viewer.installEventFilter(self)
        window.destroyed.connect(self._close)
        QCoreApplication.instance().aboutToQuit.connect(self._close)  # type: ignore[union-attr]
        self._layer_timer.start()

    @property
    def busy(self) -> bool:
        return bool(self.runner.name)

    def notify(self) -> None:
        """Bring the layers and panels up to date with the session."""
        if self._closed or self._syncing:
            return
        if self.display is not None:
            with self._own_changes():
                self.display.sync(locked=self.busy)
            self._autosave_timer.start()
        self.changed.emit()

    def catching_up(self, picture: str | None = None) -> Iterator[None]:
        """Bring the layers up to date one at a time, after a job. ``picture`` is added to them."""
        canvas = self.viewer.window._qt_viewer.canvas.native
        for update in self.display.updates(picture):
            # Painting a new layer compiles its shaders, which takes as long as making it.
            canvas.setUpdatesEnabled(False)
            try:
                with self._own_changes():
                    update()
                yield
            finally:
                canvas.setUpdatesEnabled(True)
            yield

    def say(self, text: str, level: str = "info") -> None:
        self.message = (text, level)
        self.changed.emit()

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Turn any error into a message, and bring everything up to date afterwards."""
        try:
            yield
        except Exception as error:
            self.report("That", error)
        self.notify()

    def run(self, name: str, task: Task, done: Callable[[Any], object]) -> None:
        """Start a job in the background, once the kernels are compiled; see `Runner`."""
        self._start(name, self.compiler.after(task), done)

    def read(self, task: Task, done: Callable[[Any], object]) -> None:
        """Start a job that only opens files, and so needs no kernels."""
        self._start("Opening", task, done)

    def _start(self, name: str, task: Task, done: Callable[[Any], object]) -> None:
        self.surveyor.abandon()
        self.message = ("", "info")
        self.runner.start(name, task, done)

    def open(self, session: Session) -> None:
        """Add a series to the viewer and work on it."""
        data, style, _ = frames_layer(session)
        # Not listed yet: napari would warn of the units of series that are about to be set aside.
        self.adopt(Image(data, blending="translucent_no_depth", **style))

    def adopt(self, layer: Any) -> None:
        """Work on an Image layer. The work on the one before stays with that one."""
        session = session_of(layer)
        autosave = Autosave(session, [other.identity for other in self.shelf.sessions])
        self._write_autosave()
        self.runner.abandon()
        self.surveyor.abandon()
        self.pointer.cancel_drag()
        aside = []
        with self._own_changes():
            if self.display is not None:
                self.display.close()
                before = self.display.layers.source
                before.events.data.disconnect(self._data_changed)
                before.visible = False
                aside += self.shelf.keep_if_unsaved(before) if before is not layer else []
            aside += self.shelf.make_room_for(layer)
            if layer not in self.viewer.layers:
                self.viewer.layers.append(layer)
            for preview in [old for old in self.viewer.layers if old.metadata.get(PREVIEW)]:
                self.viewer.layers.remove(preview)
            self.session, self.autosave, self._arrivals = session, autosave, []
            self.display = Display(self.viewer, layer, session, self.notify)
            layer.events.data.connect(self._data_changed)
            self.viewer.canvas.overlays.scale_bar.visible = True
            self.display.show(AVERAGE if session.basis else FRAMES)
            self.display.frame = 0
            self.display.look_at_all()
        if session.series.sources:
            self.folder = Path(session.series.sources[0]).parent
        self.message = (_set_aside_text(aside), "info")
        self.adopted.emit()
        self.notify()

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Drop and not self.busy:
            # napari would ask which reader to use, since its own claims every HDF5 file.
            paths = [url.toLocalFile() for url in event.mimeData().urls()]
            if len(paths) == 1 and io.is_work_file(paths[0]):
                self.read(lambda _: read_session(paths), self.open)
                return True
        elif event.type() == QEvent.Type.Close:
            self._write_autosave()
            # A script's viewer.close() closes the canvas first, and is asked nothing.
            if watched is self.parent() and not self._closed and not self._may_close():
                event.ignore()
                return True
            # The user's own request to close may yet be cancelled in napari's dialog.
            if not event.spontaneous():
                self._close()
        return False

    def _may_close(self) -> bool:
        agreed = False
        with self.reporting():
            sessions = dict.fromkeys(filter(None, [self.session, *self.shelf.sessions]))
            agreed = may_close(self, sessions, self.folder)
            self._write_autosave()
            for session in sessions:
                if session is not self.session and not session.unsaved:
                    Autosave(session).write().result()  # which deletes it, now that all is saved
        return agreed

    def _close(self) -> None:
        if not self._closed:
            self._closed = True
            self._layer_timer.stop()
            self._autosave_timer.stop()
            self.runner.abandon()
            self.surveyor.abandon()
            self.compiler.close()

    def _timer(self, milliseconds: int, action: Callable[[], None]) -> QTimer:
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.setInterval(milliseconds)
        timer.timeout.connect(action)
        return timer

    @contextmanager
    def _own_changes(self) -> Iterator[None]:
        before, self._syncing = self._syncing, True
        try:
            yield
        finally:
            self._syncing = before

    def report(self, name: str, error: BaseException) -> None:
        if isinstance(error, Stopped):
            self.say(f"{name} was cancelled.")
        elif isinstance(error, InputError):
            self.say(_FLAG.sub("", str(error)), "error")
        elif isinstance(error, MemoryError):
            self.say("Out of memory. Draw a region of interest, or leave frames out.", "error")
        else:
            _log.error("%s failed", name, exc_info=error)
            self.say(
                f"{name} failed ({type(error).__name__}: {error}). Your work is kept.", "error"
            )

    def _show_progress(self, states: list) -> None:
        if self.runner.name != REFINING:
            return
        self.session.energies += [(s.stage, s.energy) for s in states if s.energy is not None]
        if moving := [state.positions for state in states if state.positions is not None]:
            self._moving = moving[-1]
            self._moving_timer.start()  # or the progress bar would repaint them in the same pause

    def _show_moving(self) -> None:
        if self.runner.name == REFINING and not self.runner.is_showing:
            self.display.atoms.show_moving(self._moving)

    def _to_pixel(self, position: Any) -> Any:
        return self.display.layers.to_pixel(position) if self.display else None

    def _start_autosave(self) -> None:
        if self.autosave is not None:
            self._autosaving = self.autosave.write()
            self._autosave_check.start()

    def _write_autosave(self) -> None:
        """Autosave now, and wait until that is done."""
        self._start_autosave()
        self._check_autosave(wait=True)

    def _check_autosave(self, wait: bool = False) -> None:
        if self._autosaving is None:
            return
        if not (wait or self._autosaving.done()):
            self._autosave_check.start()
            return
        writing, self._autosaving = self._autosaving, None
        try:
            writing.result()
        except (InputError, OSError) as error:
            self.say(f"Your work is not being autosaved. {error}", "warning")

    def _frame_changed(self) -> None:
        if not self._rearranging:
            self.notify()

    def _announce(self) -> None:
        if not (self._closed or self._syncing):
            self.changed.emit()

    def _layers_changing(self) -> None:
        self._rearranging = True

    def _data_changed(self, event: Any) -> None:
        self._arrivals = [event.source]
        self._layer_timer.start()

    def _layers_changed(self, event: Any) -> None:
        layer, self._rearranging = event.value, False
        if self._closed or self._syncing:
            return
        if event.type == "inserted" and isinstance(layer, Image) and not is_own(layer):
            self._arrivals.append(layer)
        elif event.type == "removed" and (kept := self.shelf.keep_if_unsaved(layer)):
            self.message = (_set_aside_text(kept), "info")
        self._layer_timer.start(_NEXT_FRAME_MS if any(map(_is_frame_file, self._arrivals)) else 0)

    def _layers_settled(self) -> None:
        """Take up a series that has just been opened, or any image if we have none."""
        source: Any = self.display.layers.source if self.display else None
        arrivals = [layer for layer in self._arrivals if layer in self.viewer.layers]
        arrivals = [layer for layer in arrivals if not layer.metadata.get(PREVIEW)]
        self._arrivals = []
        ours = [layer for layer in arrivals if opened_session(layer) not in (None, self.session)]
        foreign = [layer for layer in arrivals if not opened_session(layer)]
        with self.reporting():
            if ours and self.busy:
                self.say(f"To work on {ours[-1].name}, choose it under Series when this is done.")
            elif len(ours) > 1 and all(map(_is_frame_file, ours)):
                self._join(ours)
            elif ours:
                self.adopt(ours[-1])
            elif source in foreign:
                self.adopt(source)
            elif foreign and source not in self.viewer.layers and not self.busy:
                self.adopt(foreign[-1])
            elif odd := [
                x for x in foreign if source and is_calibrated(x) != is_calibrated(source)
            ]:
                self.say(
                    f"Only one of {source.name} and {odd[-1].name} has a pixel size, so the scale "
                    f"bar and the Home view hold for neither. Choose {odd[-1].name} under "
                    "Series ▸ Layer, or delete it.",
                    "warning",
                )

    def _join(self, layers: list) -> None:
        """Frames that were dropped together are one series, though napari opens them singly."""
        paths = io.natural_order([layer.source.path for layer in layers])

        def done(session: Session) -> None:
            for layer in layers:
                if layer in self.viewer.layers:
                    self.viewer.layers.remove(layer)
            self.open(session)

        self.read(lambda _: read_session(paths), done)


def _set_aside_text(layers: list) -> str:
    names = ", ".join(layer.name for layer in layers)
    return names and f"Set aside, with all work on it: {names}. Find it under Series ▸ Layer."


def _is_frame_file(layer: Any) -> bool:
    return bool(layer.ndim == 2 and layer.source.path and opened_session(layer))
