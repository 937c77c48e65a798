"""Step 2: find the atoms, and set the height below which a peak is not one."""

from dataclasses import replace
from functools import partial
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFrame, QLineEdit, QSlider, QVBoxLayout, QWidget

from steadystem.checks.wording import faults
from steadystem.errors import InputError
from steadystem.gui.control import actions
from steadystem.gui.layers.marks import CANDIDATES
from steadystem.gui.panels.base import Panel, tooltip
from steadystem.gui.panels.controls import Note, parse_number
from steadystem.gui.panels.findings import FindingList
from steadystem.gui.panels.key import MapKey
from steadystem.gui.panels.plot import Plot
from steadystem.gui.panels.settings_form import SettingsForm
from steadystem.plots.fitting import draw_heights

_TICKS = 1000
_EDGE = (
    "Columns at the edge stay unmarked where the drift took them out of most frames. They are "
    "still fitted, so that they do not pull on their neighbours, but are not reported."
)


class DetectPanel(Panel):
    title = "Detect"
    tip = "Find the atom columns."
    waiting = "Open a series first."

    def build(self) -> None:
        self.form = SettingsForm(self, "detect")
        self.run = self.button(
            "Detect columns",
            "Align and average the frames, and find the atom columns.",
            lambda: actions.detect(self.workspace),
        )
        self.dark = self.check(
            "Dark atoms",
            "The image is bright field. This is the same switch as under Series.",
            lambda: self.session.has_dark_atoms,
            self._set_dark,
        )
        self.without_atoms = self.button(
            "Correct without atoms",
            "Seek no columns, and only take the scan distortion out of the frames.",
            lambda: actions.correct_without_atoms(self.workspace),
            lambda: self.session.series.shape[0] > 1,
        )
        self.weaker = self.mark_check(
            "Ring the peaks under the threshold",
            "They become columns if you lower the threshold.",
            CANDIDATES,
        )
        self.stale, self.count, self.findings = Note(), Note(), FindingList(self)
        self.nothing = Note()
        tip = "Peaks lower than this above the background are not columns. Hand edits are kept."
        self.histogram = Plot(self.workspace, "Peak intensities", f"{tip} Click to set it.", 170)
        self.histogram.canvas.mpl_connect("button_press_event", self._plot_dragged)
        self.histogram.canvas.mpl_connect("motion_notify_event", self._plot_dragged)
        self.histogram.canvas.mpl_connect("draw_event", self._place_line)
        # A widget over the plot, since Matplotlib takes too long to redraw for every step.
        self._line = QFrame(self.histogram.canvas)
        self._line.setStyleSheet("background: #e67e00;")
        self._line.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.slider, self.threshold = QSlider(Qt.Orientation.Horizontal), QLineEdit()
        self.slider.setRange(0, _TICKS)
        self.slider.setPageStep(_TICKS // 50)
        self.slider.valueChanged.connect(self._slid)
        self.threshold.editingFinished.connect(partial(self.act, self._typed))
        for widget in (self.slider, self.threshold):
            widget.setToolTip(tooltip(tip))
        self.automatic = self.button(
            "Automatic",
            "Go back to the threshold that the detection chose.",
            lambda: self.set_threshold(self.session.detection.threshold),
        )

        self._found = self.while_idle(QWidget())
        found = QVBoxLayout(self._found)
        found.setContentsMargins(0, 0, 0, 0)
        found.addWidget(self.histogram)
        found.addWidget(self.slider)
        self.add("Threshold (intensity)", self.threshold, self.automatic, to=found)
        found.addWidget(self.count)
        found.addWidget(self.weaker)
        self.column.addWidget(self.form.basic)
        self.add(self.while_idle(self.dark), self.run, self.without_atoms)
        for part in (self.stale, self.nothing, self.findings, self._found):
            self.column.addWidget(part)
        self.picture, self.key, self.edge = self.picture_choice(), MapKey(self.workspace), Note()
        self.add("Show", self.picture)
        for part in (self.key, self.edge, self.form.advanced):
            self.column.addWidget(part)

    def refresh(self) -> None:
        session, detection = self.session, self.session.detection
        self.form.refresh()
        self.run.setText("Detect again" if detection else "Detect columns")
        changed = "" if self.workspace.runner.name == actions.DETECTING else session.stale_detection
        self.stale.say(changed and f"Stale. Changed since the detection: {changed}.", "warning")
        self.key.refresh()
        self.findings.offer(faults(detection.estimate.findings) if detection else ())
        may_drift = session.series.shape[0] > 1
        self.edge.say(_EDGE if detection and len(session.atoms) and may_drift else "")
        self.nothing.say(_nothing_found(session) if session.found_nothing else "", "warning")
        self._found.setVisible(detection is not None and len(detection.candidates) > 0)
        if detection is None:
            return
        threshold, heights = session.edits.threshold, detection.candidates.heights
        self.histogram.plot(detection, partial(self._draw, heights, threshold))
        self.slider.blockSignals(True)
        self.slider.setValue(round(_TICKS * min(threshold / self._highest(), 1)))
        self.slider.blockSignals(False)
        if not self.threshold.isModified():
            self.threshold.setText(f"{threshold:.5g}")
        below = len(session.edits.under_threshold)
        self.count.say(f"Columns: {len(session.atoms)}. Peaks under the threshold: {below}.")
        self._place_line()

    def leave(self) -> None:
        self.workspace.display.set_mark(CANDIDATES, False)

    def set_threshold(self, threshold: float) -> None:
        edits = self.session.edits
        if threshold != edits.threshold:
            self.workspace.say("")  # it may give a count that no longer holds
            self.session.history.push("threshold", replace(edits, threshold=threshold), merge=True)

    def _set_dark(self, dark: bool) -> None:
        self.session.settings = replace(self.session.settings, invert=dark)

    def _highest(self) -> float:
        return 1.05 * float(self.session.detection.candidates.heights.max(initial=0)) or 1.0

    def _draw(self, heights: Any, threshold: float, figure: Any, theme: Any) -> Any:
        on_screen = figure is self.histogram.figure
        return draw_heights(figure, heights, None if on_screen else threshold, theme)

    def _place_line(self, _: Any = None) -> None:
        canvas, axes = self.histogram.canvas, self.histogram.figure.axes
        if axes and self.session.edits:
            box, ratio = axes[0].bbox, canvas.device_pixel_ratio
            x = min(axes[0].transData.transform((self.session.edits.threshold, 0))[0], box.x1)
            top = canvas.height() - box.y1 / ratio
            self._line.setGeometry(round(x / ratio) - 1, round(top), 2, round(box.height / ratio))

    def _slid(self, tick: int) -> None:
        self.act(self.set_threshold, float(f"{tick / _TICKS * self._highest():.4g}"))

    def _plot_dragged(self, event: Any) -> None:
        if event.button == 1 and event.xdata is not None:
            self.act(self.set_threshold, float(f"{max(event.xdata, 0):.4g}"))

    def _typed(self) -> None:
        if not self.threshold.isModified():
            return
        self.threshold.setModified(False)
        threshold = parse_number(self.threshold.text())
        if threshold is not None and threshold < 0:
            raise InputError("The threshold cannot be negative.")
        self.set_threshold(self.session.detection.threshold if threshold is None else threshold)


def _nothing_found(session: Any) -> str:
    """What can be done when no column is marked."""
    is_automatic = session.settings.threshold is None and not len(session.detection.atoms)
    parts = [f"No peak {'stands clear of the noise' if is_automatic else 'is marked'}."]
    if session.series.shape[0] > 1:
        parts.append("If the frames show no atoms, correct them without.")
    if len(session.edits.under_threshold):
        parts.append("For faint atoms, lower the threshold to take the weaker peaks.")
    return " ".join([*parts, "You can also switch Dark atoms, or give the column width."])
