"""Under Series: add a second detector of the same scans, or a slow scan of the same place."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from steadystem import io
from steadystem.gui.control import actions, dialogs
from steadystem.gui.control.companions import add_detector, add_scan
from steadystem.gui.control.workspace import Workspace
from steadystem.gui.panels.base import Panel
from steadystem.gui.panels.controls import Note, Page
from steadystem.gui.panels.findings import FindingList
from steadystem.gui.panels.other_frames import OtherFrames
from steadystem.model.series import Series


class CompanionPage(Page):
    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel, self._workspace = panel, panel.workspace
        self.frames = OtherFrames(panel, "The frames to add.", same_size=False)
        self.add_detector = panel.button(
            "Add as detector",
            "These frames were recorded together with the series, as ABF is with HAADF. Fit them "
            "with its motion, and list both detectors' columns in one table.",
            partial(self._add, add_detector, "Second detector"),
        )
        self.add_scan = panel.button(
            "Add as slow scan",
            "This is the dark-field image of an EELS, EDS or 4D-STEM scan of the same place. Put "
            "it onto the fitted sample, so that its spectra can be corrected.",
            partial(self._add, add_scan, "Image of the slow scan"),
        )
        self.about, self.findings = Note(), FindingList(panel)
        self.place = panel.button(
            "Place again",
            "Find where the slow scan lies on the sample.",
            lambda: actions.place_scan(panel.workspace),
            lambda: panel.session.result,
        )
        self.export = panel.button(
            "Export scan…",
            "Write the slow scan's own result and report to a folder.",
            self._export,
            lambda: panel.session.scan_fit,
        )
        self.remove = panel.button(
            "Remove", "Go on without the slow scan.", lambda: panel.session.take_scan(None)
        )
        panel.add("Other frames", self.frames.box, to=self.column)
        panel.add(self.add_detector, self.add_scan, to=self.column)
        self.column.addWidget(self.about)
        self._scan_row = panel.add(self.place, self.export, self.remove, to=self.column)
        self.column.addWidget(self.findings)

    def refresh(self) -> None:
        session, texts = self._workspace.session, []
        self.frames.refresh()
        if session.first is not None:
            texts.append("This is a second detector, with the first one's motion and columns.")
        if session.scan is not None:
            state = "is on the sample" if session.scan_fit else "will be placed after the fit"
            texts.append(f"{session.scan.name} {state}. Its spectra go under Spectra, movies.")
        self.about.say(" ".join(texts))
        self._scan_row.setVisible(session.scan is not None)
        self.findings.offer(session.scan_findings)

    def _add(self, add: Callable[[Workspace, Callable[[], Series]], None], title: str) -> None:
        if read := self.frames.reader(title):
            add(self._workspace, read)

    def _export(self) -> None:
        workspace, session = self._workspace, self._workspace.session
        if not (folder := dialogs.folder(self, "Export the slow scan", workspace.folder)):
            return
        taken = [name for name in io.OUTPUTS if Path(folder, name).exists()]
        question = f"{folder} already holds {', '.join(taken)}. Replace them?"
        if not taken or dialogs.confirm(self, question, "Replace"):
            result = replace(session.scan_fit, sources=tuple(sorted(session.inputs)))
            write = partial(io.write_outputs, folder, session.scan, result, overwrite=True)
            workspace.run(
                "Saving", lambda _: write(), lambda _: workspace.say(f"Saved {folder}", "good")
            )
