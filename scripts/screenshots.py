"""Make the manual's pictures by doing its tasks in the workbench, on the simulated samples.

Usage: xvfb-run -a -s "-screen 0 1366x768x24" python scripts/screenshots.py [TASK ...]

A task is one of the functions in TASKS, and by default all are done. Buttons and fields are found
by the words that the manual uses for them, so this fails if one has been renamed.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

os.environ["NAPARI_CONFIG"] = ""  # napari's defaults, not the user's settings

import napari
from qtpy.QtCore import QEventLoop, QPoint, Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractButton, QComboBox, QLineEdit

import steadystem
from steadystem.gui import PLUGIN
from steadystem.gui.figures.dialog import FigureDialog

FOLDER = Path(__file__).parents[1] / "docs" / "images"
LEFT = Qt.MouseButton.LeftButton


class User:
    """A reader of the manual, at a laptop's screen. Places are (y, x) in pixels of the series."""

    def __init__(self) -> None:
        self.viewer = napari.Viewer(title="SteadySTEM")
        self.viewer.window.resize(1366, 768)
        self.bench = self.viewer.window.add_plugin_dock_widget(PLUGIN, "Workbench")[1]
        self.workspace, self.panels = self.bench.workspace, self.bench.panels
        self.canvas = self.viewer.window._qt_viewer.canvas.native

    @property
    def dialog(self) -> Any:
        """The figure dialog, while it is open."""
        dialog = self.workspace.parent().findChild(FigureDialog)
        return dialog if dialog is not None and dialog.isVisible() else None

    def wait(self) -> None:
        """Wait until no job runs and the plots are drawn."""
        workspace, quiet = self.workspace, 0
        while quiet < 6:
            loop = QEventLoop()
            QTimer.singleShot(100, loop.quit)
            loop.exec()
            working = workspace.busy or workspace.surveyor.name or workspace.compiler.running
            drawing = self.dialog and not self.dialog.preview.is_current
            quiet = 0 if working or drawing or workspace.saver.name else quiet + 1
        if workspace.message[1] == "error":
            raise SystemExit(workspace.message[0])

    def open(self, sample: str) -> None:
        """Put away what is open, and open a sample."""
        for session in self.workspace.shelf.sessions:
            session.mark_saved(session.valuables)
        self.viewer.layers.clear()
        self.workspace.shelf.clear()
        self.viewer.open_sample(PLUGIN, sample)
        self.wait()

    def press(self, *texts: str) -> None:
        """Press the buttons whose texts start so, one after the other."""
        for text in texts:
            buttons = (self.dialog or self.bench).findChildren(QAbstractButton)
            offered = [b for b in buttons if b.isVisible() and b.isEnabled()]
            if not (found := [b for b in offered if b.text().startswith(text)]):
                raise SystemExit(f"No button {text!r} among {[b.text() for b in offered]}")
            found[0].click()
            self.wait()

    def choose(self, box: QComboBox, text: str) -> None:
        """Choose the first entry that holds this text."""
        if (index := box.findText(text, Qt.MatchFlag.MatchContains)) < 0:
            raise SystemExit(f"No {text!r} among {[box.itemText(i) for i in range(box.count())]}")
        box.setCurrentIndex(index)
        box.activated.emit(index)
        self.wait()

    def type(self, field: QLineEdit, text: str) -> None:
        field.setText(text)
        field.setModified(True)
        QTest.keyClick(field, Qt.Key.Key_Return)  # type: ignore[call-overload]
        self.wait()

    def click(self, *places: Any) -> None:
        """Click the picture, which is the figure's while its dialog is open."""
        for place in places:
            widget, point = self._on_screen(place)
            QTest.mouseClick(widget, LEFT, pos=point)  # type: ignore[call-overload]
            self.wait()

    def drag(self, start: Any, end: Any) -> None:
        mouse: Any = QTest
        widget, point = self._on_screen(start)
        mouse.mousePress(widget, LEFT, pos=point)
        mouse.mouseMove(*self._on_screen(end))
        self.wait()
        mouse.mouseRelease(widget, LEFT, pos=self._on_screen(end)[1])
        self.wait()

    def shoot(self, name: str, *, all_colours: bool = False) -> None:
        """Save the figure dialog if it is open, and else the window."""
        self.wait()
        path = FOLDER / f"{name}.png"
        if self.dialog:
            self.dialog.grab().save(str(path))
        else:
            Image.fromarray(self.viewer.screenshot(canvas_only=False, flash=False)).save(path)
        if not all_colours:
            shrink(path)

    def _on_screen(self, place: Any) -> tuple[Any, QPoint]:
        if self.dialog:
            preview = self.dialog.preview
            return preview, preview.on_screen(preview.rendering.drawn.view.places(place)).toPoint()
        camera = self.viewer.scene.camera
        offset = self.workspace.display.layers.to_world([place])[0] - camera.center[-2:]
        y, x = offset * camera.zoom + np.array([self.canvas.height(), self.canvas.width()]) / 2
        return self.canvas, QPoint(round(x), round(y))


def shrink(path: Path) -> None:
    """Keep 256 colours, which makes the file a third as large."""
    picture = Image.open(path).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3).save(path, optimize=True)


def first_fit(user: User) -> None:
    user.open("defects")
    user.shoot("series")
    user.press("Next: detect")
    user.shoot("detect")
    user.press("Next: refine", "Error bars")
    user.shoot("refine")
    user.press("Error bars", "Next: inspect")
    user.click((90, 140))
    user.workspace.pointer.hovered.emit(np.array([90.0, 140.0]))
    user.shoot("inspect", all_colours=True)
    user.press("7 Precision", "Precision against frame count")
    user.shoot("precision")

    # Delete a column, so that there is one to suggest.
    user.press("3 Edit")
    atoms = user.viewer.layers["Atoms"]
    atoms.remove([np.abs(atoms.data - 128).sum(1).argmin()])
    user.press("Next: refine", "3 Edit", "Suggest missed columns")
    user.shoot("edit")


def polarisation(user: User) -> None:
    user.open("polar")
    user.press("Next: detect", "Next: refine", "6 Measure", "Polarisation", "Figure…")
    user.choose(user.dialog.form.profiles[0], "c/a")
    user.press("Zero")
    user.click((185, 160))
    user.shoot("figure")
    session, path = user.workspace.session, FOLDER / "polarisation.png"
    name, style = session.options.figure, session.style
    steadystem.save_figure(path, session.measurement, name, style, overwrite=True, dpi=260)
    shrink(path)
    user.press("Close")
    user.click((85, 65))
    user.shoot("offsets")

    measure = user.panels["Measure"]
    user.press("Lattice")
    measure.choose("sublattice", question="Lattice", site_names="Pb,Ti")
    user.shoot("lattice")
    user.press("Strain", "Draw region")
    user.drag((215, 10), (310, 310))
    user.choose(measure.map, "εyy")
    user.press("Profile")
    user.drag((310, 152), (10, 152))
    user.shoot("workbench")


def bonds(user: User) -> None:
    user.open("tilts")
    user.press("Next: detect", "Next: refine", "6 Measure", "Bonds", "Click an angle")
    user.click((111, 153), (111, 164), (111, 176))
    user.choose(user.panels["Measure"].map, "tilt")
    user.press("Profile")
    user.drag((310, 160), (10, 160))
    user.shoot("bonds")


def two_detectors(user: User) -> None:
    user.open("detectors")
    user.press("Add as detector", "6 Measure", "Bonds", "Click an angle")
    atoms = user.workspace.session.result.atoms
    oxygen = atoms.positions[atoms.kinds == atoms.kinds.max()]
    middle = oxygen[np.hypot(*(oxygen - (70, 128)).T).argmin()]
    user.click(middle - (0, 10), middle, middle + np.array([0, 10]))
    user.choose(user.panels["Measure"].map, "tilt")
    user.shoot("detectors")


def counts(user: User) -> None:
    user.open("particle")
    user.press("Next: detect", "Next: refine", "6 Measure", "Counts", "Count atoms")
    user.shoot("counts")


def no_atoms(user: User) -> None:
    user.open("porous")
    user.press("No atoms", "Next: correct", "Next: inspect", "Next: save")
    user.shoot("no-atoms")


def slow_scan(user: User) -> None:
    user.open("slow_scan")
    user.press("Next: detect", "Next: refine", "8 Spectra")
    page = user.panels["Spectra, movies"].spectra
    page.low.setText("5")
    user.type(page.high, "11")
    user.shoot("spectra")


def single_atoms(user: User) -> None:
    user.open("support")
    user.press("Next: detect", "Next: refine")
    user.shoot("single-atoms")


def changes(user: User) -> None:
    user.open("damage")
    user.press("Next: detect", "Next: refine", "5 Inspect")
    inspect = user.panels["Inspect"]
    inspect.tabs.setCurrentWidget(inspect.history)
    user.press("Follow the columns")
    user.workspace.display.frame = 5
    user.shoot("changes")


TASKS = (
    first_fit,
    polarisation,
    bonds,
    two_detectors,
    counts,
    no_atoms,
    slow_scan,
    single_atoms,
    changes,
)

if __name__ == "__main__":
    by_name = {task.__name__: task for task in TASKS}
    if unknown := set(sys.argv[1:]) - set(by_name):
        raise SystemExit(f"There is no task {min(unknown)}. Choose among {', '.join(by_name)}.")
    with tempfile.TemporaryDirectory() as os.environ["XDG_STATE_HOME"]:  # for the autosave
        reader = User()
        for wanted in sys.argv[1:] or by_name:
            by_name[wanted](reader)
        for finished in reader.workspace.shelf.sessions:
            finished.mark_saved(finished.valuables)
        reader.viewer.close()
