"""Step 6: maps of strain, offsets, intensities and counts. Its tabs are in `measure_pages`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QLineEdit, QTabBar

from steadystem.errors import InputError
from steadystem.gui.control import dialogs
from steadystem.gui.control.jobs import Runner
from steadystem.gui.figures.choosing import choose_figures
from steadystem.gui.figures.dialog import open_figure
from steadystem.gui.layers.maps import map_of
from steadystem.gui.layers.marks import DIRECTIONS, GUIDES, MAP, MARKS
from steadystem.gui.layers.pictures import AVERAGE
from steadystem.gui.panels.base import Panel, tooltip
from steadystem.gui.panels.controls import Note, parse_list
from steadystem.gui.panels.measure_pages import PAGES
from steadystem.gui.panels.plot import Plot
from steadystem.gui.session.figures import measures_writer, restyle
from steadystem.gui.session.measuring import offered_maps, shown_map
from steadystem.io.outputs import MEASURE_OUTPUTS
from steadystem.measurement.measures import Measurement, measure
from steadystem.model.changes import Tracks
from steadystem.pipeline.histories import in_frames, track
from steadystem.plots.keys import draw_map_key
from steadystem.plots.maps import title_of

_KEY_HEIGHT, _WHEEL_HEIGHT = 62, 80
_FRAMES_WIDTH = 70
_MARKS = (MAP, DIRECTIONS, GUIDES)


class MeasurePanel(Panel):
    """It measures whenever it is shown without a measurement of the present fit."""

    title = "Measure"
    tip = "Strain, polar offsets, intensities, atom counts and profiles."
    invitation = "measure strain and more"
    needs = "result"
    needs_atoms = True
    waiting = "Refine first. Strain, offsets, intensities and atom counts are measured here."

    def build(self) -> None:
        self._tried: Any = None  # the fit and choices that were last measured unasked
        self._whole: Measurement | None = None  # the one whose other measures are ready too
        self._rest = Runner(self.workspace)
        self.stale, self.notes = self.stale_note(), Note()
        self.map = self.choice("What the columns are coloured by.", self.show_map)
        self.save_map = self.button(
            "Figure…",
            "Style this map, set profiles beside it, and save it for a paper.",
            lambda: open_figure(self.workspace, self.shown),
            lambda: self.session.measurement,
        )
        self.key = Plot(self.workspace, "", "What the colours stand for.", _KEY_HEIGHT)
        self.grey = self.check(
            "Grey out what is not significant",
            "Values that chance would give more often than one time in twenty.",
            lambda: self.session.style.only_significant,
            lambda wanted: restyle(self.session, only_significant=wanted),
        )
        self.export = self.button(
            "Export measures…",
            f"Write {', '.join(MEASURE_OUTPUTS)} and the figures that you tick to a folder.",
            self._export,
            lambda: self.session.measurement and not self.workspace.saver.name,
        )
        self.methods = self.button(
            "Copy methods",
            "Put a paragraph for a paper, with the settings and the citation, on the clipboard.",
            self._copy_methods,
            lambda: self.session.measurement,
        )
        self.frames = self.while_idle(
            QLineEdit(),
            lambda: self.session.series.shape[0] > 1 and not self.session.frames_missing,
        )
        self.frames.setPlaceholderText("all")
        self.frames.setToolTip(
            tooltip("Measure the columns as some frames show them, such as 4-7.")
        )
        self.frames.setMaximumWidth(_FRAMES_WIDTH)
        self.frames.editingFinished.connect(partial(self.act, self._frames_typed))
        self.column.addWidget(self.stale)
        self.add("Map", self.while_idle(self.map), self.save_map)
        self.tabs = QTabBar()
        self.pointed = Note()  # the value under the pointer, whichever tab is open
        self.pointed.setWordWrap(False)
        self.column.addWidget(self.key)
        self.add(self.grey, "Frames", self.frames)
        for widget in (self.pointed, self.tabs):
            self.column.addWidget(widget)
        self.pages: dict[str, Any] = {page.title: page(self) for page in PAGES}
        for title, page in self.pages.items():
            self.tabs.addTab(title)
            self.column.addWidget(page)
        self.tabs.currentChanged.connect(lambda _: self.act(self.workspace.pointer.cancel_drag))
        self.column.addWidget(self.notes)
        self.add(self.export, self.methods)

    @property
    def shown(self) -> str:
        """The name of the measure in the map."""
        options = self.session.options
        return shown_map(self.session.measurement, options.map, options.picometres)

    @property
    def ready(self) -> list[str]:
        """The measures that can be read without a wait, the map's first."""
        measured = self.session.measurement
        offered = offered_maps(measured, self.session.options.picometres)
        others = offered if measured is self._whole else []
        return [name for name in dict.fromkeys([self.shown, *others]) if name in measured]

    def arrive(self) -> None:
        display = self.workspace.display
        if self.session.result is None:
            super().arrive()
            return
        self._tried = None
        display.show(AVERAGE)
        self._draw()

    def leave(self) -> None:
        for name in _MARKS:
            self.workspace.display.layers.drop(name)

    def show_map(self, name: str) -> None:
        self.choose(show=name.removesuffix("_pm"))

    def choose(self, show: str | None = None, frames: Any = None, **changes: Any) -> None:
        """Measure with these changes to the choices, and keep them if that succeeds.

        ``frames`` are those to measure from now on; none means all.
        """
        session = self.session
        choices = replace(session.choices, **changes) if changes else session.choices
        result, earlier = session.result, session.measurement
        name, picometres = show or session.options.map, session.options.picometres

        tracks: Tracks | None = session.tracks
        if frames is None:
            frames = session.options.measured_frames
        elif frames != session.options.measured_frames:
            earlier = None

        def task(stop: Any) -> Measurement:
            nonlocal tracks
            if earlier:
                measured = earlier.with_choices(choices)
            elif frames:
                tracks = tracks or track(result, session.series, stop=stop)
                some = in_frames(replace(result, tracks=tracks), session.series, frames)
                measured = measure(some, choices)
            else:
                measured = measure(result, choices)
            # Whatever the panel will need is worked out here, where it may take time or fail.
            for needed in (shown_map(measured, name, picometres), "count"):
                measured.get(needed)
            if choices.vacuum_level is not None or choices.beam_level is not None:
                measured.get("intensity")
            if choices.profile is not None:
                measured.profile("exx")
            return measured

        def done(measured: Measurement) -> None:
            if session.result is result:  # else the pixel size was changed meanwhile
                session.choices, session.measurement, session.options.map = choices, measured, name
                session.options.measured_frames, session.tracks = frames, tracks
                if self.isVisible():
                    self._draw()

        self.workspace.run("Measuring", task, done)

    def refresh(self) -> None:
        if not self.isVisible():
            return
        session, measured = self.session, self.session.measurement
        if not self.frames.isModified():
            self.frames.setText(_listed(session.options.measured_frames))
        for number, page in enumerate(self.pages.values()):
            page.setVisible(number == self.tabs.currentIndex())
            page.refresh()
        if measured is None:
            self.key.plot(None, None)
            self.notes.say("")
            QTimer.singleShot(0, self._measure_unasked)
            return
        name, names = self.shown, offered_maps(measured, session.options.picometres)
        self.map.offer([(title_of(measured, each), each) for each in names], name)
        mapped = map_of(session)
        self.key.canvas.setFixedHeight(_WHEEL_HEIGHT if mapped.parts else _KEY_HEIGHT)
        self.key.plot(mapped, partial(draw_map_key, shown=mapped))
        notes = list(measured.notes(name))
        if some := _listed(session.options.measured_frames):
            notes.append(f"Of frames {some} only. The picture beneath is the mean of all.")
        if name in measured and np.isnan(measured[name].values).all():
            notes.insert(0, "No column has this measure. Look at the lattice.")
        self.notes.say("\n".join(notes), "warning")

    def _frames_typed(self) -> None:
        if self.frames.isModified():
            self.frames.setModified(False)
            numbers = parse_list(self.frames.text().lower().replace("all", ""), ranges=True)
            if any(number is None or number % 1 for number in numbers):
                raise InputError("Frames are whole numbers, such as 0-3.")
            self.choose(frames=tuple(sorted({int(number or 0) for number in numbers})))

    def _measure_unasked(self) -> None:
        session = self.session
        if self.workspace.busy or session is None or session.result is None or session.measurement:
            return
        if self._tried != (attempt := (session.result, session.choices)):
            self._tried = attempt
            self.act(self.choose)

    def _draw(self) -> None:
        """Put the map on the canvas, and work out the other measures meanwhile."""
        display, measured = self.workspace.display, self.session.measurement
        if measured is None:
            return
        self.workspace.pointer.release_tools()
        if not display.has_mark(MAP):
            display.atoms.show(False)
        for name in _MARKS:
            if MARKS[name].inputs(self.session)[0] is not None and not display.has_mark(name):
                display.set_mark(name, True)
        if measured is not self._whole:
            done = partial(setattr, self, "_whole")
            self._rest.start("Measuring", lambda _: measured.table() and measured, done)

    def _current_enough(self) -> bool:
        changed = self.session.stale_result
        question = f"The fit is stale. Changed since: {changed}. Export its measures as they are?"
        return not changed or dialogs.confirm(self, question, "Export the earlier measures")

    def _export(self) -> None:
        workspace, session = self.workspace, self.session
        if not self._current_enough() or not choose_figures(self, session):
            return
        if not (folder := dialogs.folder(self, "Export the measures", workspace.folder)):
            return
        taken = [name for name in (*MEASURE_OUTPUTS, "figures") if Path(folder, name).exists()]
        question = f"{folder} already holds {', '.join(taken)}. Replace them?"
        if not taken or dialogs.confirm(self, question, "Replace"):
            write = partial(measures_writer(session), folder)
            workspace.say("Saving the table and figures…")
            workspace.saver.start(
                "Saving", lambda _: write(), lambda _: workspace.say(f"Saved {folder}", "good")
            )

    def _copy_methods(self) -> None:
        clipboard: Any = QApplication.clipboard()
        clipboard.setText(self.session.measurement.methods())
        self.workspace.say("The methods paragraph is on the clipboard.", "good")


def _listed(frames: tuple[int, ...]) -> str:
    if len(frames) > 2 and frames[-1] - frames[0] == len(frames) - 1:
        return f"{frames[0]}-{frames[-1]}"
    return ", ".join(map(str, frames))
