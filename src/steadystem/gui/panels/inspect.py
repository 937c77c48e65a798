"""Step 5: judge the displacement fields, the model and the residuals by eye."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QLabel, QLineEdit, QTabWidget, QVBoxLayout, QWidget

from steadystem.errors import InputError
from steadystem.gui.layers.atoms import ATOMS
from steadystem.gui.layers.marks import ARROWS, FOLLOWED, LINE, TRACKS, arrow_magnification
from steadystem.gui.layers.pictures import (
    FRAMES,
    PICTURES,
    WHEEL,
    fitted_field,
    wheel_scale,
)
from steadystem.gui.panels.base import Panel, tooltip
from steadystem.gui.panels.controls import Note, Page, parse_number
from steadystem.gui.panels.history import HistoryPage
from steadystem.gui.panels.key import MapKey
from steadystem.gui.panels.plot import Plot
from steadystem.gui.session.viewpoint import Viewpoint
from steadystem.measurement.spectrum import motion_spectrum
from steadystem.plots.motion import draw_row, draw_spectrum
from steadystem.plots.units import rounded

_HOVER = "Point at the image to\nread the scan distortion."


class InspectPanel(Panel):
    title = "Inspect"
    tip = "Judge the scan distortion and the residuals."
    invitation = "inspect the scan distortion"
    needs = "result"
    waiting = "Refine first. The scan distortion is shown here."

    def build(self) -> None:
        workspace = self.workspace
        self.picture, self.about, self.stale = self.picture_choice(), Note(), self.stale_note()
        self.key = MapKey(workspace, for_grey=True)
        self.remove_shift = self.option_check(
            "Remove rigid shift", "Show only the distortion within each frame.", "remove_shift"
        )
        self.arrows = self.check(
            "Arrows",
            "Draw the scan distortion as magnified arrows.",
            lambda: workspace.display.has_mark(ARROWS),
            self._show_arrows,
        )
        self.atoms = self.check(
            "Columns",
            "Mark the columns on the picture.",
            lambda: workspace.display.has_mark(ATOMS),
            lambda wanted: workspace.display.atoms.show(wanted),
        )
        self.scale = QLineEdit()
        self.scale.setToolTip(tooltip("The distortion at which colours are strongest."))
        self.scale.editingFinished.connect(partial(self.act, self._rescale))
        self.readout, self._pointed_at = Note(_HOVER), None
        self.readout.setMinimumHeight(3 * self.fontMetrics().lineSpacing())
        workspace.pointer.hovered.connect(self._read_out)
        workspace.pointer.clicked.connect(self._clicked)
        side = QWidget()
        options = QVBoxLayout(side)
        options.setContentsMargins(0, 0, 0, 0)
        for widget in (self.remove_shift, self.arrows, self.atoms):
            options.addWidget(widget)
        self._scale_label = QLabel()
        self._scale_row = self.add(self._scale_label, self.scale, to=options)
        options.addWidget(self.readout)

        self.row = Plot(
            workspace,
            "Click a row of the image to plot it",
            "The distortion along one scan line.",
            150,
        )
        self.spectrum = Plot(
            workspace,
            "Power spectrum of the motion",
            "Mains hum and vibration are sharp peaks.",
            150,
        )
        self.tabs = QTabWidget()
        self.tabs.addTab(Page(self.row), "Scan line")
        self.tabs.addTab(Page(self.spectrum), "Vibration")
        self.history = HistoryPage(self)
        self.tabs.addTab(self.history, "History")
        self.column.addWidget(self.stale)
        self.add("Show", self.picture)
        self.column.addWidget(self.about)
        self.add(self.key, side)
        self.column.addWidget(self.tabs)

    def arrive(self) -> None:
        display, self._pointed_at = self.workspace.display, None
        if self.session.result is None:
            super().arrive()
            return
        display.atoms.show(False)  # their colours would be read as the wheel's
        display.show(WHEEL)
        display.look_at_all()

    def leave(self) -> None:
        for mark in (LINE, TRACKS, FOLLOWED):
            self.workspace.display.set_mark(mark, False)

    def refresh(self) -> None:
        session, display = self.session, self.workspace.display
        motion, options = session.result.estimate.motion, session.options
        self.about.say(PICTURES[display.picture].help if display.picture in PICTURES else "")
        self.key.refresh()
        unit = session.unit
        scale = wheel_scale(session) * unit.per_pixel[1]
        self._scale_label.setText(f"Range ({unit.name})")
        self._scale_row.setEnabled(display.shows_field or display.has_mark(ARROWS))
        self.scale.setPlaceholderText(f"auto: {rounded(scale)}")
        if not self.scale.isModified():
            self.scale.setText(rounded(scale, 6) if options.field_scale else "")
        self.arrows.setText(f"Arrows, {arrow_magnification(session):.3g} ×")
        slow, first = 1 - motion.fast_axis, motion.used[0]
        middle = motion.origins[first, slow] + motion.knot_index.shape[slow] // 2
        line = middle if options.line is None else options.line
        key = (motion, display.frame, options.remove_shift)

        def row(figure: Any, theme: Any) -> Any:
            return draw_row(figure, fitted_field(*key), line, motion.fast_axis, theme, unit)

        def spectrum(figure: Any, theme: Any) -> Any:
            return draw_spectrum(figure, motion_spectrum(session.series, motion), theme, unit)

        self.row.plot((*key, line, unit), row, 150)
        self.spectrum.plot((motion, unit), spectrum)
        self._read_out(self._pointed_at)
        self.history.refresh()
        has_atoms = session.result.settings.has_atoms
        self.atoms.setVisible(has_atoms)
        self.tabs.setTabVisible(self.tabs.indexOf(self.history), has_atoms)

    def _show_arrows(self, wanted: bool) -> None:
        if wanted:
            self.workspace.display.show(FRAMES)
        self.workspace.display.set_mark(ARROWS, wanted)

    def _rescale(self) -> None:
        self.scale.setModified(False)
        scale = parse_number(self.scale.text())
        if scale is not None and scale <= 0:
            raise InputError("The range must be a positive length.")
        self.session.options.field_scale = scale and scale / self.session.unit.per_pixel[1]

    def _frame_pixel(self, point: np.ndarray) -> tuple[int, int] | None:
        """The pixel of the current frame that lies at, or saw, a point of the picture."""
        if not self.isVisible() or self.session is None or self.session.result is None:
            return None
        display, motion = self.workspace.display, self.session.result.estimate.motion
        if not display.as_recorded:
            point = Viewpoint(motion, display.frame).to_screen(point[None])[0]
        y, x = np.round(point).astype(int).tolist()
        return (y, x) if 0 <= y < motion.shape[0] and 0 <= x < motion.shape[1] else None

    def _read_out(self, point: Any) -> None:
        self._pointed_at = point
        if point is None or (pixel := self._frame_pixel(point)) is None:
            self.readout.say(_HOVER)
            return
        session, frame = self.session, self.workspace.display.frame
        unit = session.unit
        field = fitted_field(session.result.estimate.motion, frame, session.options.remove_shift)
        lines = [f"Frame {frame}, y {pixel[0]}, x {pixel[1]}"]
        for name, value in zip("yx", unit.of(field[pixel]), strict=True):
            lines.append(f"d{name} {value:+.{unit.decimals(0.01)}f} {unit.name}")
        self.readout.say("\n".join(lines if np.isfinite(value) else [lines[0], "was not fitted"]))

    def _clicked(self, point: np.ndarray) -> None:
        if self.history.isVisible():
            self.act(self.history.pick, point)
        elif (pixel := self._frame_pixel(point)) is not None:
            with self.workspace.reporting():
                self.session.options.line = pixel[1 - self.session.result.estimate.motion.fast_axis]
                self.workspace.display.set_mark(LINE, True)
                self.tabs.setCurrentIndex(0)
