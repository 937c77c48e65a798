"""The napari plugin. Importing this package loads neither Qt nor napari."""

from collections.abc import Sequence
from os import PathLike

PLUGIN = "napari-steadystem"
_ROOMY = 1300  # screen pixels: in a narrower window the panels leave little room for the image


def launch(files: Sequence[str | PathLike[str]] = (), sample: bool = False) -> None:
    """Open napari with the workbench and ``files`` or a sample, until the window is closed."""
    import napari

    from steadystem.gui.control.actions import open_files
    from steadystem.gui.control.workspace import Workspace

    viewer = napari.Viewer(title="SteadySTEM")
    viewer.window.add_plugin_dock_widget(PLUGIN, "Workbench")
    if viewer.window.geometry()[2] < _ROOMY:
        viewer.window._qt_window.showMaximized()  # nothing public does this
    if files:
        open_files(Workspace.of(viewer), files)
    elif sample:
        viewer.open_sample(PLUGIN, "mixed")
    napari.run()
