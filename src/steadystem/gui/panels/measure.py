"""Step 6: a map that answers the user's question. The questions' pages are in `gui.measure`."""

from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QHBoxLayout, QLineEdit, QPushButton, QWidget

from steadystem.errors import InputError
from steadystem.gui.control import dialogs
from steadystem.gui.control.jobs import Runner
from steadystem.gui.figures.choosing import choose_figures
from steadystem.gui.figures.dialog import open_figure
from steadystem.gui.layers.maps import map_of
from steadystem.gui.layers.marks import DIRECTIONS, GUIDES, MAP, MARKS
from steadystem.gui.layers.pictures import AVERAGE
from steadystem.gui.measure.questions import PAGES
from steadystem.gui.measure.tools import Tools
from steadystem.gui.panels.base import Panel, tooltip
from steadystem.gui.panels.controls import LEVELS, PROMINENT, Fold, Note, parse_list
from steadystem.gui.panels.plot import Plot
from steadystem.gui.session.figures import measures_writer, restyle
from steadystem.gui.session.measuring import offered_maps, shown_map
from steadystem.io.measures import BONDS
from steadystem.io.outputs import MEASURE_OUTPUTS
from steadystem.measurement.choices import MeasureChoices
from steadystem.measurement.measures import Measurement, measure
from steadystem.model.changes import Tracks
from steadystem.model.finding import FINE, NOTE, Finding, verdict_of
from steadystem.pipeline.histories import in_frames, track
from steadystem.plots.keys import draw_map_key
from steadystem.plots.maps import SITES, title_of

_KEY_HEIGHT, _WHEEL_HEIGHT = 62, 80
_FRAMES_WIDTH, _BUTTON_WIDTH = 70, 90
_MARKS = (MAP, DIRECTIONS, GUIDES)


class MeasurePanel(Panel):
    """It measures whenever it is shown without a measurement of the present fit."""

    title = "Measure"
    tip = "Strain, polarisation, bonds, composition and atom counts."
    invitation = "measure strain and more"
    needs = "result"
    needs_atoms = True
    waiting = "Refine first. Strain, polarisation, bonds and more are measured here."

    def build(self) -> None:
        self._tried: Any = None  # the fit and choices that were last measured unasked
        self._whole: Measurement | None = None  # the one whose other measures are ready too
        self._rest = Runner(self.workspace)
        self._rest.changed.connect(self._follow)
        self._drawn: Any = None  # the measurement and the map that were last put on the canvas
        self._reveal: QWidget | None = None
        self._soon = QTimer(self)  # unlike a single shot, it ends with the panel
        self._soon.setSingleShot(True)
        self._soon.timeout.connect(self._catch_up)
        self.workspace.runner.changed.connect(self._draw_if_shown)
        self.stale, self.verdict, self.notes = self.stale_note(), Note(), Note()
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
        self.look = self.button(
            "Look at the cell", "Judge the cell, or choose another.", partial(self.ask, "Lattice")
        )
        self.reset = self.button(
            "Reset the choices",
            "These choices do not suit this fit. Measure with none.",
            lambda: self.choose(**vars(MeasureChoices())),
        )
        self.pointed = Note()  # the value under the pointer
        self.pointed.setWordWrap(False)
        self.pages: dict[str, Any] = {page.title: page(self) for page in PAGES}
        self.tools = Tools(self)
        self.more = Fold("Notes and options", "The limits that always apply, and rarer choices.")
        self.add(self.grey, "Frames", self.frames, to=self.more.column)
        self.more.column.addWidget(self.notes)

        self.questions = {title: self._question(page) for title, page in self.pages.items()}
        row = QHBoxLayout()
        row.setSpacing(2)
        for title, button in self.questions.items():
            row.addWidget(button, len(title) + 2)
        self.column.addLayout(row)
        self.column.addWidget(self.stale)
        self.add("Map", self.while_idle(self.map), self.save_map)
        self.save_map.setMaximumWidth(_BUTTON_WIDTH)
        below = (self.key, self.pointed, self.verdict, self.look, self.reset, *self.pages.values())
        for widget in (*below, self.tools, self.more):
            self.column.addWidget(widget)
        self.add(self.export, self.methods)

    def _question(self, page: Any) -> QPushButton:
        button = self.button(page.title, page.tip, partial(self.ask, page.title))
        button.setCheckable(True)
        button.setStyleSheet(
            "QPushButton { padding: 5px 1px; min-width: 0; } "
            f"QPushButton:checked {{ {PROMINENT} font-weight: normal; }}"
        )
        return button

    @property
    def shown(self) -> str:
        """The name of the measure in the map."""
        options = self.session.options
        return shown_map(self.session.measurement, options.map, options.picometres)

    @property
    def page(self) -> Any:
        """The page of the question that was asked, or else the first that has the map."""
        asked = self.pages.get(self.session.options.question, self.pages["Strain"])
        if self.session.measurement is None:
            return asked
        return next(p for p in (asked, *self.pages.values()) if self.shown in self._maps_of(p))

    @property
    def ready(self) -> list[str]:
        """The page's measures that can be read without a wait, the map's first."""
        measured = self.session.measurement
        others = self._maps_of(self.page) if measured is self._whole else []
        return [name for name in dict.fromkeys([self.shown, *others]) if name in measured]

    def arrive(self) -> None:
        if self.session.result is None:
            super().arrive()
            return
        self._tried = self._drawn = None
        self.workspace.display.show(AVERAGE)
        self._draw()

    def leave(self) -> None:
        self.put_down_tools()
        for name in _MARKS:
            self.workspace.display.layers.drop(name)

    def put_down_tools(self) -> None:
        """End any click or drag that a button has asked for."""
        self.workspace.pointer.cancel_drag()
        for page in (*self.pages.values(), self.tools):
            page.put_down_tools()

    def ask(self, question: str) -> None:
        """Turn to the page of this title, and to its usual map."""
        self.put_down_tools()
        session = self.session
        if session.measurement is None:
            session.options.question = question
            return
        maps = self._maps_of(self.pages[question])
        usual = shown_map(session.measurement, None, session.options.picometres)
        self.choose(
            (usual if usual in maps[:2] else maps[0]).removesuffix("_pm"), question=question
        )

    def show_map(self, name: str) -> None:
        self.choose(name.removesuffix("_pm"), question=self.page.title)

    def _maps_of(self, page: Any) -> list[str]:
        return page.maps(offered_maps(self.session.measurement, self.session.options.picometres))

    def choose(
        self,
        show: str | None = None,
        frames: Any = None,
        *,
        question: str | None = None,
        reveal: QWidget | None = None,
        **changes: Any,
    ) -> None:
        """Measure with these changes to the choices, and keep them if that succeeds.

        ``frames`` are those to measure from now on; none means all. The map ``show``, the page
        ``question`` and the widget ``reveal`` come into view afterwards.
        """
        session, self._reveal = self.session, reveal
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
            measured.get("count")
            _findings(measured, shown := shown_map(measured, name, picometres))
            measured.get(shown)
            if choices.vacuum_level is not None or choices.beam_level is not None:
                measured.get("intensity")
            if choices.profile is not None:
                measured.profile("exx")
            return measured

        def done(measured: Measurement) -> None:
            # The panel may have been closed meanwhile, so this must not touch it.
            if session.result is result:  # else the pixel size was changed meanwhile
                session.choices, session.measurement, session.options.map = choices, measured, name
                session.options.measured_frames, session.tracks = frames, tracks
                session.options.question = question or session.options.question

        self.workspace.run("Measuring", task, done)

    def refresh(self) -> None:
        if not self.isVisible():
            return
        session, measured = self.session, self.session.measurement
        if not self.frames.isModified():
            self.frames.setText(_listed(session.options.measured_frames))
        page, busy = self.page, self.workspace.busy
        for title, each in self.pages.items():
            each.setVisible(each is page)
            self.questions[title].setChecked(each is page)
        page.refresh()
        self.tools.refresh()
        self.reset.setVisible(not (measured or busy) and session.choices != MeasureChoices())
        if not busy:
            self._soon.start(0)
        if measured is None:
            self.key.plot(None, None)
            for widget in (self.verdict, self.look, self.notes, self.pointed):
                widget.hide()
            return
        self.map.offer([(title_of(measured, n), n) for n in self._maps_of(page)], self.shown)
        mapped = map_of(session)
        self.key.canvas.setFixedHeight(_WHEEL_HEIGHT if mapped.parts else _KEY_HEIGHT)
        # On the lattice's page, the mean cell is the key of one grain's sites.
        needs_key = len(mapped.rows) and (
            page.title != "Lattice" or len(measured.lattice.cells) > 1
        )
        self.key.plot(mapped, partial(draw_map_key, shown=mapped) if needs_key else None)
        self._show_findings(measured, self.shown)

    def _show_findings(self, measured: Measurement, name: str) -> None:
        """The verdict on the map with its faults, and folded away, the notes that always stand."""
        found = _findings(measured, name)
        faults = [finding.text for finding in found if finding.level != NOTE]
        verdict = verdict_of(found)
        text = f"Verdict on this map: {verdict}."
        if empty := name in measured and np.isnan(measured[name].values).all():
            text = "No column has this measure."
        if some := _listed(self.session.options.measured_frames):
            text += f" Of frames {some} only; the picture beneath is the mean of all."
        # Green would pass for a word on the fit too, whose verdict stands beneath the panel.
        plain = verdict == FINE and (empty or measured.result.verdict != FINE)
        self.verdict.say("\n".join([text, *faults]), LEVELS[NOTE if plain else verdict])
        about_cell = any("cell" in f.text and f.level != NOTE for f in _findings(measured, SITES))
        self.look.setVisible(about_cell and bool(faults) and self.page.title != "Lattice")
        self.notes.say("\n\n".join(finding.text for finding in found if finding.level == NOTE))

    def _frames_typed(self) -> None:
        if self.frames.isModified():
            self.frames.setModified(False)
            numbers = parse_list(self.frames.text().lower().replace("all", ""), ranges=True)
            if any(number is None or number % 1 for number in numbers):
                raise InputError("Frames are whole numbers, such as 0-3.")
            self.choose(frames=tuple(sorted({int(number or 0) for number in numbers})))

    def _catch_up(self) -> None:
        """Measure a fit that has no measurement yet, or draw one that is new."""
        session = self.session
        if self.workspace.busy or not self.isVisible() or session is None or session.result is None:
            return
        self._draw_if_shown()
        if not session.measurement and self._tried != (
            attempt := (session.result, session.choices)
        ):
            self._tried = attempt
            self.act(self.choose)

    def _draw_if_shown(self) -> None:
        if self.isVisible() and self.session is not None and not self.workspace.busy:
            self._draw()

    def _draw(self) -> None:
        """Put the map on the canvas, and work out the other measures meanwhile."""
        display, measured = self.workspace.display, self.session.measurement
        if measured is None:
            return
        state = (measured, self.shown, self.session.options.mean_region, self.page)
        if state == self._drawn:
            return
        earlier, self._drawn = self._drawn, state
        self.pointed.say("Point at a column for its value, or click it for more.")
        self.workspace.pointer.release_tools()
        if not display.has_mark(MAP):
            display.atoms.show(False)
        for name in _MARKS:
            if name == DIRECTIONS and self.shown == SITES and self.page.title != "Lattice":
                display.layers.drop(name)  # the cell's vectors would pass for a clicked angle
            elif MARKS[name].inputs(self.session)[0] is not None and not display.has_mark(name):
                display.set_mark(name, True)
        if self._reveal:
            self.reveal(self._reveal)
        if measured is not self._whole and (earlier is None or measured is not earlier[0]):
            done = partial(setattr, self, "_whole")
            self._rest.start("Measuring", lambda _: dict(measured) and measured, done)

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
        taken = [
            name for name in (*MEASURE_OUTPUTS, BONDS, "figures") if Path(folder, name).exists()
        ]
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


@lru_cache(2)
def _findings(measured: Measurement, name: str) -> tuple[Finding, ...]:
    return measured.findings(name)


def _listed(frames: tuple[int, ...]) -> str:
    if len(frames) > 2 and frames[-1] - frames[0] == len(frames) - 1:
        return f"{frames[0]}-{frames[-1]}"
    return ", ".join(map(str, frames))
