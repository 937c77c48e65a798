"""Step 8: take the fitted scan distortion out of spectra, another detector, and each frame."""

from functools import partial

from steadystem import io
from steadystem.gui.control import dialogs
from steadystem.gui.layers.pictures import MOVIE, PICTURES
from steadystem.gui.panels.base import Panel
from steadystem.gui.panels.channels import ChannelPage
from steadystem.gui.panels.key import MapKey
from steadystem.gui.panels.spectra import SpectraPage


class ApplyPanel(Panel):
    title = "Spectra, movies"
    tip = "Correct EDS and EELS spectra, another detector, or each frame as a movie."
    needs = "result"
    waiting = "Refine first. Spectra, other detectors and movies are corrected here."

    def build(self) -> None:
        def has_frames() -> bool:
            return not (self.session.frames_missing or self.workspace.compiler.running)

        self.show_movie = self.button(
            "Show movie", "Each frame with its scan distortion taken out.", self._show, has_frames
        )
        self.save_movie = self.button(
            "Save movie…", "Write it as a calibrated TIFF stack.", self._save, has_frames
        )
        self.spectra, self.other = SpectraPage(self), ChannelPage(self)
        self.picture, self.key = self.picture_choice(), MapKey(self.workspace)
        self.column.addWidget(self.stale_note())
        self.add("Show", self.picture)
        self.column.addWidget(self.key)
        self.heading("EDS and EELS")
        self.column.addWidget(self.spectra)
        self.heading("Movie")
        self.add(self.show_movie, self.save_movie)
        self.heading("Another detector")
        self.column.addWidget(self.other)

    def refresh(self) -> None:
        for part in (self.key, self.spectra, self.other):
            part.refresh()

    def _show(self) -> None:
        self.workspace.display.atoms.show(False)
        self.workspace.display.show(MOVIE)
        self.workspace.say("Press the play button under the image, or move its slider.")

    def _save(self) -> None:
        workspace, session = self.workspace, self.session
        question = f"The fit is stale. Changed since: {session.stale_result}. Save it as it is?"
        if session.stale_result and not dialogs.confirm(self, question, "Save the earlier fit"):
            return
        series, kinds = session.series, {".tif": "TIFF"}
        if path := dialogs.save_path_for(self, "movie", series.name, workspace.folder, kinds):
            io.protect_inputs([path], session.inputs)
            movie, _ = PICTURES[MOVIE].build(session)
            write = partial(io.write_tiff, path, movie, series.pixel_size_nm)
            workspace.run(
                "Saving the movie",
                lambda _: write(),
                lambda _: workspace.say(f"Saved {path}", "good"),
            )
