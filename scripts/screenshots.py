"""Make the pictures of docs/walkthrough.md by clicking through the workbench on simulated data.

Usage: xvfb-run -a -s "-screen 0 1366x768x24" python scripts/screenshots.py
"""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

os.environ["NAPARI_CONFIG"] = ""  # napari's defaults, not the user's settings

import napari
from qtpy.QtCore import QEventLoop, QTimer

from steadystem.gui import PLUGIN

FOLDER = Path(__file__).parents[1] / "docs" / "images"


def settle(workspace: Any) -> None:
    """Wait until no job runs and the plots are drawn."""
    quiet = 0
    while quiet < 12:
        loop = QEventLoop()
        QTimer.singleShot(100, loop.quit)
        loop.exec()
        quiet = (
            0
            if workspace.busy or workspace.surveyor.name or workspace.compiler.running
            else quiet + 1
        )
    if workspace.message[1] == "error":
        raise SystemExit(workspace.message[0])


def main() -> None:
    viewer = napari.Viewer(title="SteadySTEM")
    viewer.window.resize(1366, 768)
    bench = viewer.window.add_plugin_dock_widget(PLUGIN, "Workbench")[1]
    workspace, panels = bench.workspace, bench.panels

    def click(*buttons: Any) -> None:
        for button in buttons:
            button.click()
            settle(workspace)

    def shoot(name: str) -> None:
        settle(workspace)
        picture = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)[..., :3])
        picture.save(FOLDER / f"{name}.png", optimize=True)

    viewer.open_sample(PLUGIN, "defects")
    shoot("series")
    click(bench.next)
    shoot("detect")
    click(bench.next, panels["Refine"].error_bars)
    shoot("refine")
    click(panels["Refine"].error_bars)

    # Delete an atom, so that there is one to suggest.
    atoms = viewer.layers["Atoms"]
    atoms.remove([np.abs(atoms.data - 128).sum(1).argmin()])
    click(bench.next, bench.tabs["Edit"], panels["Edit"].suggest)
    shoot("edit")
    click(panels["Edit"].accept)
    if workspace.session.suggestions:
        click(panels["Edit"].reject_all)
    click(bench.next)
    workspace.display.look_at_all()

    click(bench.next)
    for signal in (workspace.pointer.clicked, workspace.pointer.hovered):
        signal.emit(np.array([90.0, 140.0]))
    shoot("inspect")

    viewer.theme = "light"
    click(bench.tabs["Precision"], panels["Precision"].run)
    shoot("precision")
    click(bench.next)
    shoot("save")

    viewer.theme = "dark"
    measure = panels["Measure"]

    def measured(sample: str) -> None:
        viewer.open_sample(PLUGIN, sample)
        settle(workspace)
        click(bench.next, bench.next, bench.tabs["Measure"])

    def choose(page: str, show: str, **choices: Any) -> None:
        measure.choose(show, question=page, **choices)
        settle(workspace)

    measured("polar")
    choose("Strain", "eyy", reference=(215, 10, 310, 310), profile=((310, 152), (10, 152)))
    shoot("workbench")
    choose("Lattice", "sublattice", profile=None, site_names="Pb,Ti")
    shoot("lattice")
    choose("Polarisation", "offset")
    click(measure.grey)
    workspace.pointer.hovered.emit(np.array([85.0, 65.0]))
    shoot("offsets")
    measured("tilts")
    bond = [(111, 153), (111, 164), (111, 176)]
    choose("Bonds", "bond0_tilt", bonds=bond, site_names="La,Al,O", profile=((310, 160), (10, 160)))
    shoot("bonds")
    measured("particle")
    choose("Counts", "count", count=True)
    shoot("counts")
    viewer.close()


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as os.environ["XDG_STATE_HOME"]:  # for the autosave
        main()
