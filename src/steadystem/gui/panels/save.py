"""Step 9: keep the work, and hand the results on."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QApplication

from steadystem import io
from steadystem.gui.control import dialogs
from steadystem.gui.control.closing import WORK_FILES
from steadystem.gui.figures.dialog import open_figure
from steadystem.gui.layers.pictures import AVERAGE, FRAMES, PICTURES
from steadystem.gui.panels.base import Panel
from steadystem.gui.panels.controls import Note
from steadystem.gui.session.figures import measures_writer
from steadystem.gui.session.saving import to_work
from steadystem.gui.session.script import python_script
from steadystem.io.measures import check_measures_replaceable
from steadystem.io.outputs import MEASURE_OUTPUTS, outdated_outputs
from steadystem.io.safety import protect_inputs
from steadystem.io.tracks import write_tracks
from steadystem.measurement.without_atoms import correction_methods
from steadystem.plots.report import report_figure


class SavePanel(Panel):
    title = "Save"
    tip = "Save the work and export the results."
    invitation = "save and export"
    waiting = "Open a series first."

    def build(self) -> None:
        def complete() -> bool:
            return self.session.result is not None and not self.session.frames_missing

        self.stale = self.stale_note()
        self.save = self._saving_button(
            "Save work…",
            "Settings, frames left out, hand edits and result in one file.",
            self._save,
        )
        self.export_all = self._saving_button(
            "Export everything to a folder…",
            f"Write {', '.join(io.OUTPUTS)}, and any measures with the figures last chosen.",
            self._export_all,
            complete,
        )
        self.export_atoms = self._saving_button(
            "Columns as CSV…",
            "The columns as they stand, with error bars where they are refined.",
            self._export_atoms,
            lambda: self.session.history,
        )
        self.export_tracks = self._saving_button(
            "Tracks as CSV…",
            "Each column in each frame. Make them under Inspect ▸ History.",
            self._export_tracks,
            lambda: self.session.tracks,
        )
        self.export_report = self._saving_button(
            "Report…", "One page to judge the fit by.", self._export_report, complete
        )
        self.figure = self._saving_button(
            "Figure…",
            "The micrograph, its power spectrum, the scan distortion or any map, for a paper.",
            lambda: open_figure(self.workspace),
            lambda: self.session.result,
        )
        self.image = self.choice("The image or stack to export.", bool)
        self.export_image = self._saving_button(
            "as TIFF…",
            "A calibrated TIFF that ImageJ reads. Scan distortion is in pixels, with "
            "or without the rigid shift as under Inspect.",
            self._export_image,
            lambda: self.session.basis,
        )
        self.copy = self._saving_button(
            "Copy as Python", "Put a script that repeats this fit on the clipboard.", self._copy
        )
        self.methods = self._saving_button(
            "Copy methods",
            "Put a paragraph for a paper, with the citation, on the clipboard.",
            self._copy_methods,
        )
        self.save_settings = self._saving_button(
            "Save settings…", "For other series, and for steadystem batch.", self._save_settings
        )
        self.load_settings = self.button(
            "Load settings…", "From a settings file or a summary.json.", self._load_settings
        )
        self.add(self.save)
        self.column.addWidget(Note("To carry on later, drop the saved file on napari."))
        self.heading("Export")
        self.column.addWidget(self.stale)
        self.add(self.export_all)
        self._tables = self.add(self.export_atoms, self.export_tracks)
        self.add(self.export_report, self.figure)
        self.add(self.image, self.export_image)
        self.heading("Repeat")
        self.add(self.copy, self.methods)
        self.add(self.save_settings, self.load_settings)

    def arrive(self) -> None:
        """Offer to export the picture that is on the canvas."""
        super().arrive()
        if (index := self.image.findData(self.workspace.display.picture)) >= 0:
            self.image.setCurrentIndex(index)

    def refresh(self) -> None:
        names = [name for name in self.workspace.display.pictures if name != FRAMES]
        chosen, result = self.image.currentData(), self.session.result
        self._tables.setVisible(not self.session.is_without_atoms)
        self.methods.setVisible(result is not None and not result.settings.has_atoms)
        self.image.offer([(name, name) for name in names], chosen if chosen in names else AVERAGE)

    def _saving_button(
        self,
        text: str,
        tip: str,
        action: Callable[[], object],
        when: Callable[[], object] = lambda: True,
    ) -> Any:
        """One that waits only for another file to be written, and not for a fit."""
        button = self.button(text, tip, action)
        return self.only_when(button, lambda: not self.workspace.saver.name and when())

    def _ask(self, what: str, kinds: dict[str, str]) -> Path | None:
        name, folder = self.session.series.name, self.workspace.folder
        return dialogs.save_path_for(self, what, name, folder, kinds)

    def _write(
        self, path: Path | None, write: Callable[[Path], object], then: Callable[[], object] = bool
    ) -> None:
        """``write`` may return a text, which is then shown as a warning."""
        if path is None:
            return
        protect_inputs([path], self.session.inputs)

        def done(outcome: object) -> None:
            then()
            self.workspace.folder = path.parent
            if outcome and isinstance(outcome, str):
                self.workspace.say(f"Saved {path}. {outcome}", "warning")
            else:
                self.workspace.say(f"Saved {path}", "good")

        self.workspace.say("Saving…")
        self.workspace.saver.start("Saving", lambda _: write(path), done)

    def _current_enough(self) -> bool:
        """Whether the result is up to date, or the user wants it all the same."""
        changed = self.session.stale_result
        question = f"The result is stale. Changed since the fit: {changed}. Export it as it is?"
        return not changed or dialogs.confirm(self, question, "Export the earlier result")

    def _save(self) -> None:
        path, session = self._ask("work", WORK_FILES), self.session
        write = partial(io.save_work, work=to_work(session))
        self._write(path, write, partial(session.mark_saved, session.valuables))

    def _export_all(self) -> None:
        series = self.session.series
        sources = tuple(sorted(self.session.inputs))
        result = replace(self.session.result, tracks=self.session.tracks, sources=sources)
        in_result, measured = self.session.valuables_in_result, self.session.measurement
        write_measures = measured and measures_writer(self.session)
        if self.session.options.measured_frames:
            measured = None  # it is not of the atoms that go into this folder

        def write(folder: Path) -> str:
            if measured:
                check_measures_replaceable(folder)
            io.write_outputs(folder, series, result, overwrite=True)
            if measured:
                write_measures(folder)
            return outdated_outputs(folder, measures=not measured)

        if not self._current_enough():
            return
        if not (folder := dialogs.folder(self, "Export to a folder", self.workspace.folder)):
            return
        names = (*io.OUTPUTS, io.TRACKS, *(MEASURE_OUTPUTS if measured else ()))
        taken = [name for name in names if Path(folder, name).exists()]
        question = f"{folder} already holds {', '.join(taken)}. Replace them?"
        if not taken or dialogs.confirm(self, question, "Replace"):
            self._write(Path(folder), write, partial(self.session.mark_saved, in_result))

    def _export_atoms(self) -> None:
        session = self.session
        unrefined = session.result is None or session.stale_result
        question = "The columns as they stand have not been refined. Export them all the same?"
        if not unrefined or dialogs.confirm(self, question, "Export unrefined columns"):
            size = session.series.pixel_size_nm
            write = partial(io.write_atoms, atoms=session.atoms, pixel_size_nm=size)
            self._write(self._ask("atoms", {".csv": "Table"}), write)

    def _export_tracks(self) -> None:
        tracks, size = self.session.tracks, self.session.series.pixel_size_nm
        if self._current_enough():
            write = partial(write_tracks, tracks=tracks, pixel_size_nm=size)
            self._write(self._ask("tracks", {".csv": "Table"}), write)

    def _export_report(self) -> None:
        series, result = self.session.series, self.session.result

        def write(path: Path) -> None:
            with io.atomic(path) as draft:
                report_figure(series, result).savefig(draft)

        if self._current_enough():
            self._write(self._ask("report", {".png": "Picture", ".pdf": "Document"}), write)

    def _export_image(self) -> None:
        name, size = self.image.currentData(), self.session.series.pixel_size_nm
        if self._current_enough():
            image, _ = PICTURES[name].build(self.session)
            write = partial(io.write_tiff, image=image, pixel_size_nm=size)
            self._write(self._ask(name.lower(), {".tif": "TIFF"}), write)

    def _copy(self) -> None:
        clipboard: Any = QApplication.clipboard()
        clipboard.setText(python_script(self.session, self.workspace.display.layers.source.name))
        self.workspace.say("The script is on the clipboard.", "good")

    def _copy_methods(self) -> None:
        clipboard: Any = QApplication.clipboard()
        clipboard.setText(correction_methods(self.session.result))
        self.workspace.say("The methods paragraph is on the clipboard.", "good")

    def _save_settings(self) -> None:
        write = partial(io.write_settings, settings=self.session.fit_settings)
        self._write(self._ask("settings", {".toml": "Settings"}), write)

    def _load_settings(self) -> None:
        path = dialogs.open_path(
            self, "Load settings", self.workspace.folder, "Settings (*.toml *.json)"
        )
        if path:
            self.session.settings = io.read_settings(path)
            self.workspace.say(f"Loaded the settings in {path}")
