"""Open a spectrum image, choose a range of energies, and see its corrected map."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np
from matplotlib.widgets import SpanSelector
from qtpy.QtWidgets import QLineEdit, QVBoxLayout, QWidget

from steadystem import io
from steadystem.errors import InputError, Stopped
from steadystem.gui.control import dialogs
from steadystem.gui.layers.pictures import ENERGY_MAP, SMOOTH_MAP
from steadystem.gui.panels.base import Panel, tooltip
from steadystem.gui.panels.controls import Note, Page, parse_number
from steadystem.gui.panels.plot import Plot
from steadystem.gui.session.spectra import OpenSpectra, open_spectra
from steadystem.io.spectra import SPECTRUM_SUFFIXES, SeveralSpectra
from steadystem.model.result import Result
from steadystem.pipeline.applying import apply_fields, write_corrected, write_probe_positions
from steadystem.plots.energies import draw_energies

_FILES = f"Spectrum images (*{' *'.join(SPECTRUM_SUFFIXES)})"


class SpectraPage(Page):
    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._about = Note("Correct EDS or EELS spectra of the same scans, and see their maps.")
        self._panel, self._workspace = panel, panel.workspace
        self._span: Any = None
        self.open = panel.button(
            "Open spectra…", "One file of all scans, or one file for each.", self._choose_files
        )
        self.save = panel.button(
            "Save corrected…",
            "Write the whole corrected spectrum image, as a file that HyperSpy opens.",
            self._save,
            lambda: panel.session.spectra,
        )
        self.sums = panel.button(
            "Column sums…",
            "Write each column's sum over this range, with its error bar, as a table.",
            self._save_sums,
            lambda: len(panel.session.result.atoms),
        )
        self.positions = panel.button(
            "Probe positions…",
            "Write where the probe truly was, for 4D-STEM: of the slow scan, if there is one.",
            self._save_positions,
        )
        self.plot = Plot(
            panel.workspace, "Drag over a peak", "The spectrum of a whole frame.", height=120
        )
        self.low, self.high = QLineEdit(), QLineEdit()
        self.map = panel.button(
            "Show map",
            "Sum the spectra over this range, and correct that. No background is subtracted.",
            self._typed,
        )
        for field in (self.low, self.high):
            field.setToolTip(tooltip("An end of the range, in the unit of the plot."))
            field.returnPressed.connect(self.map.click)
        self._range = panel.while_idle(QWidget())
        layout = QVBoxLayout(self._range)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.plot)
        panel.add("From", self.low, "to", self.high, self.map, to=layout)
        layout.addWidget(self.sums)
        self.column.addWidget(self._about)
        panel.add(self.open, self.save, to=self.column)
        self.column.addWidget(self._range)
        self.column.addWidget(self.positions)
        self.column.addStretch()

    def refresh(self) -> None:
        opened = self._workspace.session.spectra
        self._about.setVisible(opened is None)
        self._range.setVisible(opened is not None)
        self.plot.plot(opened, opened and partial(self._draw, opened))

    def show_map(self, low: float, high: float) -> None:
        """Make the map of a range of energies, and put it under the atoms."""
        workspace, session = self._workspace, self._workspace.session
        opened, result = session.spectra, self._fit()
        label = opened.label(low, high)
        self.low.setText(f"{low:.5g}")
        self.high.setText(f"{high:.5g}")
        if self._span is not None:
            self._span.set_visible(True)
            self._span.extents = (low, high)

        def done(image: np.ndarray) -> None:
            session.energy_map = (label, image)
            display = workspace.display
            display.show(SMOOTH_MAP if display.picture == SMOOTH_MAP else ENERGY_MAP)
            display.atoms.show(True)
            workspace.say(f"The map of {label}. Export it under Save.")

        correct = partial(apply_fields, result, opened.spectra, energy=(low, high))
        workspace.run("Making the map", lambda _: correct(), done)

    def _draw(self, opened: OpenSpectra, figure: Any, theme: Any) -> Any:
        spectra = opened.spectra
        table = draw_energies(figure, spectra.energies, opened.counts, spectra.unit, theme)
        if figure is self.plot.figure:
            if self._span is not None:
                self._span.disconnect_events()
            style = {"facecolor": theme.colour(1), "alpha": 0.4}
            dragged = partial(self._panel.act, self._dragged)
            self._span = SpanSelector(
                figure.axes[0], dragged, "horizontal", interactive=True, props=style
            )
        return table

    def _dragged(self, low: float, high: float) -> None:
        if low < high:
            self.show_map(low, high)

    def _typed(self) -> None:
        self.show_map(*self._energies())

    def _fit(self) -> Result:
        if (result := self._workspace.session.spectra_fit) is None:
            raise InputError("These are the slow scan's spectra. Place it first, under Series.")
        return result

    def _energies(self) -> tuple[float, float]:
        low, high = parse_number(self.low.text()), parse_number(self.high.text())
        if low is None or high is None:
            raise InputError("Type both ends of the range, or drag over the spectrum.")
        return min(low, high), max(low, high)

    def _choose_files(self) -> None:
        if paths := dialogs.open_paths(self, "Open spectra", self._workspace.folder, _FILES):
            self._open(io.natural_order(paths), None)

    def _open(self, paths: Sequence[Any], title: str | None) -> None:
        workspace, session = self._workspace, self._workspace.session

        def read(_: Event) -> OpenSpectra | SeveralSpectra:
            try:
                fits = filter(None, (session.scan_fit, session.result))
                return open_spectra(paths, title, *(fit.estimate.motion for fit in fits))
            except SeveralSpectra as several:
                return several

        def done(found: OpenSpectra | SeveralSpectra) -> None:
            if isinstance(found, OpenSpectra):
                session.spectra, session.energy_map = found, None
                self.low.clear()
                self.high.clear()
            elif chosen := dialogs.choose(self, "Which spectrum image?", found.titles):
                self._open(paths, chosen)

        workspace.read(read, done)

    def _save(self) -> None:
        workspace, result = self._workspace, self._fit()
        spectra, report = workspace.session.spectra.spectra, workspace.runner.report

        def write(path: Path, stop: Event) -> None:
            def progress(state: Any) -> None:
                if stop.is_set():
                    raise Stopped
                report(state)

            write_corrected(path, result, spectra, overwrite=True, progress=progress)

        self._write("corrected spectra", {".hspy": "HyperSpy"}, write)

    def _save_sums(self) -> None:
        spectra, result, energy = (
            self._workspace.session.spectra.spectra,
            self._fit(),
            self._energies(),
        )
        self._write(
            "column sums",
            {".csv": "Table"},
            lambda path, _: write_corrected(path, result, spectra, energy=energy, overwrite=True),
        )

    def _save_positions(self) -> None:
        session = self._workspace.session
        if (result := session.scan_fit if session.scan else session.result) is None:
            raise InputError("Place the slow scan first, under Series.")
        self._write(
            "probe positions",
            {".npy": "Array in ångströms", ".csv": "Table"},
            lambda path, _: write_probe_positions(path, result, overwrite=True),
        )

    def _write(
        self, what: str, kinds: dict[str, str], write: Callable[[Path, Event], object]
    ) -> None:
        """Ask where to save something, and write it in the background."""
        workspace, session = self._workspace, self._workspace.session
        if changed := session.stale_result:
            raise InputError(f"Refine again first. Changed since the fit: {changed}.")
        if path := dialogs.save_path_for(self, what, session.series.name, workspace.folder, kinds):
            io.protect_inputs([path], session.inputs)
            workspace.run(
                f"Saving the {what}",
                partial(write, path),
                lambda _: workspace.say(f"Saved {path}", "good"),
            )
