"""The one dialog in which every figure for a paper is styled, previewed and saved."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QDialog, QHBoxLayout, QLabel, QPushButton, QVBoxLayout, QWidget

from steadystem.errors import InputError
from steadystem.gui.control import dialogs
from steadystem.gui.control.workspace import Workspace
from steadystem.gui.figures.form import FigureForm
from steadystem.gui.figures.preview import Preview
from steadystem.gui.panels.base import WIDTH, finish_typing, tooltip
from steadystem.gui.panels.controls import PROMINENT, Note, make_checkable
from steadystem.gui.session.figures import restyle, subject_of
from steadystem.io.figures import FORMATS, write_figure
from steadystem.io.safety import protect_inputs
from steadystem.plots.figure import draw_figure
from steadystem.plots.subject import LINE_PROFILE, MICROGRAPH, SPECTRUM
from steadystem.plots.view import View, levelled

_SIZE = QSize(1180, 660)  # fits a screen of 1366 × 768 with its task bar and the window's title
CROP, LEVEL, LINE, ZERO = "Crop", "Level", "Profile line", "Zero"
_PROMPTS = {
    CROP: "Drag a rectangle over the part to show.",
    LEVEL: "Drag along the interface, or along a row of columns. A click levels the lattice.",
    LINE: "Drag the line for the profiles to follow.",
    ZERO: "Click the interface, in the picture or in the profile. Distances start there.",
}


def open_figure(workspace: Workspace, picture: str | None = None) -> FigureDialog:
    """Show the window's figure dialog, with this picture and the profiles that it had before."""
    window: Any = workspace.parent()
    dialog = window.findChild(FigureDialog) or FigureDialog(workspace)
    if picture is not None:
        measured = workspace.session.measurement
        picture = measured.physical(picture) if measured else picture
        dialog.form.show_figure(picture, dialog.form.parts[1])
    dialog.show()
    dialog.raise_()
    dialog.activateWindow()
    return dialog


class FigureDialog(QDialog):
    """It is not modal, so the canvas and the choices under Measure stay at hand."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace.parent())  # type: ignore[arg-type]
        self.workspace, self._tool = workspace, ""
        self.setWindowTitle("Figure")
        self.form = FigureForm(workspace.viewer, alone=False)
        self.form.setFixedWidth(WIDTH + 40)
        self.preview = Preview(workspace, self._request)
        self.size_note, self.note = QLabel(), Note()
        self.note.setFixedHeight(2 * self.fontMetrics().lineSpacing() + 8)
        self.tools = {
            name: make_checkable(self._button(name, prompt, partial(self._take, name)))
            for name, prompt in _PROMPTS.items()
        }
        self.whole = self._button("Reset view", "Undo the crop, turn, line and zero.", self._reset)
        self.save = self._button("Save figure…", "As PDF, PNG or SVG, or CSV numbers.", self._save)
        self.save.setStyleSheet(f"QPushButton:enabled {{ {PROMINENT} }}")
        close = self._button("Close", "The style stays, and is saved with the work.", self.hide)

        left, right, layout = QVBoxLayout(), QVBoxLayout(), QHBoxLayout(self)
        left.addLayout(_row(*self.tools.values(), self.whole))
        left.addWidget(self.preview, 1)
        left.addWidget(self.note)
        right.addWidget(self.form, 1)
        right.addLayout(_row(self.size_note, close, self.save))
        layout.setContentsMargins(6, 6, 6, 6)
        layout.addLayout(left, 1)
        layout.addLayout(right)
        for button in self.findChildren(QPushButton):
            button.setAutoDefault(False)  # Enter ends a typed value, and presses nothing
        screen: Any = self.screen()
        self.resize(_SIZE.boundedTo(screen.availableSize() - QSize(40, 60)))
        workspace.changed.connect(self._refresh)
        workspace.adopted.connect(self.hide)
        self.preview.rendered.connect(self._rendered)
        self.preview.dragged.connect(partial(self.form.act, self._dragged))

    def showEvent(self, event: Any) -> None:
        self._tool, self.workspace.message = "", ("", "info")
        self._refresh()

    def keyPressEvent(self, event: Any) -> None:
        if event.key() == Qt.Key.Key_Escape and self._tool:
            self.form.act(self._take, self._tool)
        else:
            super().keyPressEvent(event)

    def _button(self, text: str, tip: str, action: Any) -> QPushButton:
        def clicked() -> None:
            finish_typing()
            self.form.act(action)

        button = QPushButton(text)
        button.setToolTip(tooltip(tip))
        button.clicked.connect(clicked)
        return button

    def _figure(self) -> tuple | None:
        """The subject, name and style of the session's figure, if it has a fit."""
        session = self.workspace.session
        if session is None or session.result is None:
            return None
        subject = subject_of(session, self.workspace.display.frame)
        return subject, session.options.figure or MICROGRAPH, session.style

    def _request(self) -> tuple | None:
        """What the preview shows: the figure, or a picture of the sample for a tool to work on."""
        if (figure := self._figure()) is None or not self._tool:
            return figure
        subject, name, style = figure
        picture = self.form.parts[0]
        if picture in ("", SPECTRUM):
            name = picture = MICROGRAPH
        if self._tool == CROP:
            return subject, picture, replace(style, crop=None, numbers=False)
        return subject, name, style

    def _rendered(self) -> None:
        self.form.offered = self.preview.rendering
        self.workspace.notify()

    def _refresh(self) -> None:
        if not self.isVisible():
            return
        drawn, has_fit = self.preview.rendering.drawn, self._figure() is not None
        self.preview.rubber = self._tool and ("box" if self._tool == CROP else "line")
        self.preview.refresh()
        for name, button in self.tools.items():
            button.setChecked(name == self._tool)
        for button in (*self.tools.values(), self.whole):
            button.setEnabled(has_fit)
        self.save.setEnabled(has_fit and not self._tool and not self.workspace.saver.name)
        sized = drawn and not self._tool
        self.size_note.setText(
            "{:.4g} × {:.0f} mm".format(*drawn.size_mm) if sized and drawn else ""
        )
        text, level = self.workspace.message
        if not text:
            text, level = _PROMPTS.get(self._tool) or " ".join(drawn.notes if drawn else ()), "info"
        self.note.say(text or " ", level)

    def _take(self, tool: str) -> None:
        self._tool = "" if tool == self._tool else tool
        self.workspace.message = ("", "info")

    def _reset(self) -> None:
        self._take(self._tool)
        restyle(self.workspace.session, crop=None, turn=0, line=None, zero=None)

    def _dragged(self, start: complex, end: complex) -> None:
        session, drawn = self.workspace.session, self.preview.rendering.drawn
        assert drawn and drawn.view
        view, style = drawn.view, session.style
        if self._tool == ZERO:
            style = replace(style, zero=view.pixels(drawn.on_picture(end)).round(1))
        elif self._tool == LEVEL:
            style = levelled(style, view, end - start or self._lattice_row(view))
        elif start == end:
            return
        elif self._tool == CROP:
            style = replace(style, crop=view.within(start, end).crop)
        else:
            style = replace(style, line=view.pixels([start, end]).round(1), profile_runs="auto")
        if self._tool in (LINE, ZERO) and not self.form.parts[1]:
            picture = self.form.parts[0]
            curve = picture if picture in self.form.offered.curves else LINE_PROFILE
            self.form.show_figure(MICROGRAPH if picture == SPECTRUM else picture, [curve])
        restyle(session, **vars(style))
        self._take(self._tool)

    def _lattice_row(self, view: View) -> complex:
        subject = subject_of(self.workspace.session, self.workspace.display.frame)
        if (vectors := subject.cell_in(view)) is None:
            raise InputError("There is no lattice to level. Drag along what should be level.")
        return complex(vectors[np.argmin(np.abs(np.sin(np.angle(vectors))))])

    def _save(self) -> None:
        workspace, session, figure = self.workspace, self.workspace.session, self._figure()
        assert figure
        if self.preview.is_current and self.preview.rendering.drawn is None:
            raise InputError(self.preview.rendering.complaint)
        question = f"The fit is stale. Changed since: {session.stale_result}. Save it as it is?"
        if session.stale_result and not dialogs.confirm(self, question, "Save the earlier fit"):
            return
        series, stem = session.series, figure[1].replace("+", "-")
        path = dialogs.save_path_for(self, stem, series.name, workspace.folder, FORMATS, "figure")
        if path is None:
            return
        protect_inputs([path], session.inputs)
        workspace.folder = path.parent
        workspace.say("Saving…")
        workspace.saver.start(
            "Saving",
            lambda _: write_figure(path, draw_figure(*figure), overwrite=True),
            lambda _: workspace.say(f"Saved {path}", "good"),
        )


def _row(*widgets: QWidget) -> QHBoxLayout:
    row = QHBoxLayout()
    for widget in widgets:
        row.addWidget(widget, 1)
    return row
