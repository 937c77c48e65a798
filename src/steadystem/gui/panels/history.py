"""Under Inspect: each column frame by frame, on the canvas and as a plot."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QSpinBox

from steadystem.errors import InputError
from steadystem.gui.layers.marks import CHANGED, FOLLOWED, TRACKS
from steadystem.gui.layers.pictures import AVERAGE, MOVIE
from steadystem.gui.panels.base import Panel, tooltip
from steadystem.gui.panels.controls import Note, Page
from steadystem.gui.panels.plot import Plot
from steadystem.gui.session.following import shown_tracks
from steadystem.model.changes import Tracks
from steadystem.pipeline.histories import track
from steadystem.plots.history import draw_history

_REACH = 3  # column widths, within which a click means that column


class HistoryPage(Page):
    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel, self._workspace = panel, panel.workspace
        self.changes = Note()
        self.follow = panel.button(
            "Follow the columns",
            "Measure each column in each corrected frame, and show that as the slider moves.",
            self._follow,
            lambda: panel.session.tracks or not panel.session.frames_missing,
        )
        self.frames = QSpinBox()
        self.frames.setKeyboardTracking(False)
        self.frames.setToolTip(tooltip("More frames give smaller error bars, and blur a change."))
        self.frames.valueChanged.connect(partial(panel.act, self._average))
        self.plot = Plot(
            panel.workspace,
            "Click a column to plot it",
            "Its peak intensity, and its shift from its usual place. Click a frame to go to it.",
            175,
        )
        self.plot.canvas.mpl_connect("button_press_event", self._plot_clicked)
        self.column.addWidget(self.changes)
        panel.add(self.follow, "Frames averaged", self.frames, to=self.column)
        self.column.addWidget(self.plot)
        self.column.addStretch()

    def refresh(self) -> None:
        session, frame = self._workspace.session, self._workspace.display.frame
        self.frames.blockSignals(True)
        self.frames.setRange(1, session.series.shape[0])
        self.frames.setValue(session.options.window)
        self.frames.blockSignals(False)
        self.changes.say(_changes_text(session))
        if session.tracks is None or session.followed is None:
            self.plot.plot(None, None)
            return
        (tracks, present), row, unit = shown_tracks(session), session.followed, session.unit

        def draw(figure: Any, theme: Any) -> Any:
            line = frame if figure is self.plot.figure else None
            return draw_history(figure, tracks, row, present[:, row], line, unit, theme)

        self.plot.plot((tracks, row, frame, unit), draw, 150)

    def pick(self, point: np.ndarray) -> None:
        """Plot the column at a point of the picture."""
        workspace, result = self._workspace, self._workspace.session.result
        place = workspace.display.view.to_sample(point[None])
        distances = np.hypot(*(result.atoms.positions - place).T)
        if distances.min() > _REACH * result.atom_width:
            raise InputError("No fitted column is at that place. Click on one.")
        workspace.say("")
        workspace.session.followed = int(distances.argmin())
        if workspace.session.tracks is not None:
            workspace.display.set_mark(FOLLOWED, True)
        elif self.follow.isEnabled():
            self._follow()

    def _follow(self) -> None:
        workspace, session = self._workspace, self._workspace.session
        result, series = session.result, session.series

        def done(tracks: Tracks) -> None:
            session.tracks, display = tracks, workspace.display
            if session.followed is None:
                first = result.changes[0].id if result.changes else tracks.ids[len(tracks.ids) // 2]
                session.followed = int(np.argmax(tracks.ids == first))
            display.show(AVERAGE if session.frames_missing else MOVIE)
            display.atoms.show(False)
            for mark in (TRACKS, FOLLOWED, *[CHANGED] * bool(result.changes)):
                display.set_mark(mark, True)
            workspace.say("Move the frame slider. Export the tracks under Save.")

        known = session.tracks
        workspace.run(
            "Following the columns", lambda stop: known or track(result, series, stop=stop), done
        )

    def _average(self, window: int) -> None:
        self._workspace.session.options.window = window

    def _plot_clicked(self, event: Any) -> None:
        if event.xdata is not None:
            self._workspace.display.frame = round(event.xdata)


def _changes_text(session: Any) -> str:
    """What the plotted column did, or else how many changed."""
    changes = session.result.changes
    if session.tracks is not None and session.followed is not None:
        atom = session.tracks.ids[session.followed]
        own = [f"{change.kind} in frame {change.frame}" for change in changes if change.id == atom]
        listed = ", ".join(own[:3]) + ", …" * (len(own) > 3)
        return f"Column {atom}: {listed or 'no change was found'}."
    if not changes:
        return "No column was found to change."
    return (
        f"Changed columns: {len({change.id for change in changes})}. A red ring is a loss of "
        "intensity, a green one a gain, and a yellow one a move."
    )
