"""Step 1: which frames, how large their pixels are, and which part of them to fit."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QLabel, QLineEdit

from steadystem import io, pipeline
from steadystem.errors import InputError
from steadystem.gui.control import actions, dialogs
from steadystem.gui.layers.marks import REGION, rectangle, sides
from steadystem.gui.layers.pictures import FRAMES
from steadystem.gui.panels.base import Panel, tooltip
from steadystem.gui.panels.companions import CompanionPage
from steadystem.gui.panels.controls import Note, parse_number
from steadystem.gui.panels.findings import FindingList
from steadystem.gui.panels.plot import Plot
from steadystem.gui.panels.settings_form import SettingsForm
from steadystem.gui.session.state import Session
from steadystem.plots.fitting import draw_shifts
from steadystem.plots.wheel import frame_shifts

_shifts = lru_cache(1)(frame_shifts)


class SeriesPanel(Panel):
    title = "Series"
    tip = "Open the frames and check them."
    waiting = (
        "Open a stack, several frames, a folder or saved work, or drop it here. To try "
        "SteadySTEM first, use File ▸ Open Sample ▸ SteadySTEM."
    )

    def build(self) -> None:
        workspace = self.workspace
        self.open = self.button(
            "Open files…",
            "Open a stack, several frames, or saved work.",
            lambda: actions.choose_files(workspace),
        )
        self.open_folder = self.button(
            "Open folder…",
            "Open the frames in a folder, in the order of their names.",
            self._open_folder,
        )
        self.top.insertWidget(0, self.add(self.open, self.open_folder))
        self.layer = self.while_idle(self.choice("The Image layer to work on.", self._take_layer))
        self._layer_row = self.add("Layer", self.layer)
        self.top.insertWidget(1, self._layer_row)
        workspace.changed.connect(self._list_layers)
        self._list_layers()

        self.facts, self.notes = Note(), Note()
        self.find_frames = self.button(
            "Find the frames…", "Choose the files that this work was made from.", self._find
        )
        self.detector = self.choice("Which of the file's detectors to fit.", self._open_detector)
        self.pixel_size = QLineEdit()
        self.pixel_size.setPlaceholderText("unknown")
        self.pixel_size.setToolTip(
            tooltip("The side of a pixel. For pixels that are not square, type y × x or y; x.")
        )
        self.pixel_size.editingFinished.connect(partial(self.act, self._calibrate))
        self._size_shown = ""
        self.form = SettingsForm(self, "series")
        self._detector_label = QLabel("Detector")
        self.form.rows.insertRow(0, "Pixel size (nm)", self.pixel_size)
        self.form.rows.insertRow(0, self._detector_label, self.detector)
        self.no_atoms = self.check(
            "No atoms: only correct the scan",
            "For frames that show pores, particles or grains, but no atom columns.",
            lambda: not self.session.settings.has_atoms,
            lambda ticked: self.session.choose_atoms(not ticked),
        )
        self.form.rows.insertRow(2, self.no_atoms)
        self.draw_region = self.tool(
            "Draw region",
            "Then drag a rectangle on the image to fit only that part.",
            self._start_region,
            lambda: workspace.pointer.wants_drag,
        )
        self.whole = self.button(
            "Whole frame",
            "Fit the whole frame again.",
            lambda: self._set(roi=None),
            lambda: self.session.settings.roi,
        )
        self.leave_out = self.button(
            "Leave out frame",
            "Leave out the frame that the slider is on, or take it back.",
            lambda: self.toggle_frame(workspace.display.frame),
            lambda: self.session.series.shape[0] > 1,
        )
        self.shifts = Plot(
            workspace,
            "Shifts and match",
            "How far each frame has moved, and how well it matches the others. Doubtful frames "
            "are red. Click a frame to leave it out or take it back.",
            200,
        )
        self.shifts.canvas.mpl_connect("button_press_event", self._plot_clicked)
        self.verdict, self.findings = Note(), FindingList(self)
        self._asked: Any = None
        self._answered = False
        self._complaint = ""
        workspace.surveyor.failed.connect(self._survey_failed)
        workspace.surveyor.changed.connect(workspace.changed)
        for widget in (self.facts, self.notes, self.find_frames, self.form.basic):
            self.column.addWidget(widget)
        self.add(self.draw_region, self.whole, self.leave_out)
        self.companions = CompanionPage(self)
        for widget in (self.shifts, self.verdict, self.findings, self.companions):
            self.column.addWidget(widget)
        self.column.addWidget(self.form.advanced)

    def refresh(self) -> None:
        session, series = self.session, self.session.series
        count, height, width = series.shape
        facts = [f"{count} frame{'s' * (count > 1)} of {height} × {width} px"]
        if series.dwell_time:
            facts.append(f"dwell time {1e6 * series.dwell_time:.3g} µs")
        if series.angles and np.ptp(series.angles):
            facts.append(f"angles {', '.join(f'{a:.4g}°' for a in series.angles[:3])} …")
        self.facts.say(", ".join(facts))
        missing = "The frames have been moved, so you can look at this work but not refine it."
        self.notes.say(missing if session.frames_missing else "\n".join(series.notes), "warning")
        self.find_frames.setVisible(session.frames_missing)
        self.detector.offer([(name, name) for name in series.detectors], series.detector)
        for widget in (self.detector, self._detector_label):
            widget.setVisible(len(series.detectors) > 1)
        size = " × ".join(dict.fromkeys(f"{side:.6g}" for side in series.pixel_size_nm or ()))
        if size != self._size_shown:
            self._size_shown = size
            self.pixel_size.setText(size)
        self.form.refresh()
        back = self.workspace.display.frame in session.settings.leave_out
        self.leave_out.setText("Take frame back" if back else "Leave out frame")
        self.companions.refresh()
        self._survey()
        self._show_survey()

    def toggle_frame(self, frame: int) -> None:
        left_out = set(self.session.settings.leave_out) ^ {frame}
        if left_out >= set(range(self.session.series.shape[0])):
            raise InputError("At least one frame has to stay.")
        self._set(leave_out=tuple(sorted(left_out)))
        self.workspace.display.frame = frame
        self.workspace.display.show(FRAMES)

    def _set(self, **changes: Any) -> None:
        self.session.settings = replace(self.session.settings, **changes)

    def _list_layers(self) -> None:
        source: Any = self.workspace.display.layers.source if self.workspace.display else None
        listed, aside = self.workspace.shelf.listed, self.workspace.shelf.aside
        names = [layer.name for layer in listed] + [f"{layer.name} (set aside)" for layer in aside]
        layers = [*listed, *aside]
        current = layers.index(source) if source in layers else None
        self.layer.offer([(name, number) for number, name in enumerate(names)], current)
        self._layer_row.setVisible(bool(names))

    def _take_layer(self, number: int) -> None:
        shelf = self.workspace.shelf
        self.workspace.adopt([*shelf.listed, *shelf.aside][number])

    def _open_folder(self) -> None:
        if folder := dialogs.folder(self, "Open a folder of frames", self.workspace.folder):
            actions.open_files(self.workspace, [folder])

    def _find(self) -> None:
        paths = dialogs.open_paths(
            self, "Find the frames", self.workspace.folder, actions.SERIES_FILES
        )
        if paths:
            actions.find_frames(self.workspace, paths)

    def _open_detector(self, name: str) -> None:
        session = self.session
        if name != session.series.detector:
            read = partial(io.read_series, session.series.sources, detector=name)
            size = session.series.pixel_size_nm
            self.workspace.read(
                lambda _: Session(read(pixel_size_nm=size), session.settings),
                self.workspace.open,
            )

    def _calibrate(self) -> None:
        text = self.pixel_size.text()
        if text == self._size_shown:
            return
        self.pixel_size.setText(self._size_shown)
        parts = text.lower().replace("nm", "").replace("×", ";").replace("x", ";").split(";")
        sizes = [side for side in map(parse_number, parts) if side is not None]
        self.session.calibrate(sizes or None)
        self.workspace.display.layers.calibrate(self.session.series.pixel_size_nm)
        self.workspace.display.look_at_all()

    def _start_region(self) -> None:
        display, session = self.workspace.display, self.session
        display.show(FRAMES)
        kept = np.setdiff1d(np.arange(session.series.shape[0]), session.settings.leave_out)
        display.frame = int(kept[0]) if kept.size else 0  # the region is one of the first frame
        self.workspace.pointer.ask_drag(partial(self._drag_region, session))
        self.workspace.say("Drag a rectangle on the image.")

    def _drag_region(self, session: Any, path: np.ndarray, finished: bool) -> None:
        if session is not self.session or self.workspace.busy:
            return
        edges = np.clip(np.round(np.sort(path[[0, -1]], axis=0) + 0.5), 0, session.series.shape[1:])
        layers = self.workspace.display.layers
        if not finished:
            style = {"edge_color": "yellow", "vector_style": "line"}
            layers.put(REGION, "vectors", sides(rectangle(edges - 0.5)), style)
            return
        with self.workspace.reporting():
            layers.drop(REGION)
            self.workspace.say("")
            if not np.ptp(edges, axis=0).all():
                raise InputError("The rectangle is outside the image. Draw it again.")
            self._set(roi=tuple(edges.ravel()))
            self.workspace.display.set_mark(REGION, True)

    def _plot_clicked(self, event: Any) -> None:
        if event.xdata is not None and not self.workspace.busy:
            last = self.session.series.shape[0] - 1
            self.act(self.toggle_frame, int(np.clip(round(event.xdata), 0, last)))

    def _survey(self) -> None:
        """Look at the frames in the background whenever the series' settings have changed."""
        session, workspace = self.session, self.workspace
        key = (session, session.series_settings)
        if key == self._asked and (self._answered or workspace.surveyor.name):
            return
        self._complaint, series = "", session.series
        if workspace.busy or not self.isVisible():
            return
        self._asked, self._answered = key, False
        is_known = session.is_aligned or session.first is not None
        if series.shape[0] > 1 and not session.frames_missing and not is_known:
            steps = partial(pipeline.survey_steps, series, session.series_settings)
            workspace.surveyor.start(
                "Comparing the frames", workspace.compiler.after(steps), self._surveyed
            )

    def _surveyed(self, alignment: Any) -> None:
        self.session.survey, self._answered = alignment, True

    def _survey_failed(self, name: str, error: BaseException) -> None:
        self._complaint, self._answered = str(error), True

    def _show_survey(self) -> None:
        session, left_out = self.session, self.session.settings.leave_out
        seen, findings, unit = None, [], session.unit
        if session.basis is not None and (session.is_aligned or session.survey is None):
            seen = session.basis.estimate
            found = (_shifts(seen.motion), seen.frame_match, seen.doubtful_frames)
        elif session.survey is not None:
            seen = session.survey
            found = (seen.shifts, seen.match, seen.doubtful)
        if seen is None or session.series.shape[0] == 1:
            self.shifts.plot(None, None)
        else:
            shifts, match, doubtful = found
            draw = partial(draw_shifts, shifts=shifts, match=match, doubtful=doubtful)
            self.shifts.plot((seen, left_out, unit), partial(draw, left_out=left_out, unit=unit))
        if seen is not None:
            findings = [f for f in seen.findings if f.text not in session.series.notes]
        self.findings.offer(findings)
        if self._complaint:
            self.verdict.say(self._complaint, "error")
        elif self.workspace.surveyor.name:
            self.verdict.say("Comparing the frames…")
        else:
            self.verdict.say("Click a frame in the plot to leave it out." * self.shifts.isVisible())
