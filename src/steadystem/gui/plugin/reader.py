"""napari's reader for microscope files and saved work."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path

from steadystem import io
from steadystem.gui import PLUGIN
from steadystem.gui.layers.sources import PREVIEW, LayerData, calibration, frames_layer
from steadystem.gui.session.saving import from_work
from steadystem.gui.session.state import Session
from steadystem.io.sources import files_in

Paths = Sequence[str | PathLike[str]]


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    """The reader, if ``path`` is something that it can open."""
    first = Path(path[0] if isinstance(path, list) else path)
    if first.is_dir():
        readable = bool(files_in(first))
    else:
        readable = first.suffix.lower() in io.SUFFIXES + io.OTHER_SUFFIXES
    return _read_layers if readable or io.is_work_file(first) else None


def read_session(paths: Paths) -> Session:
    """Saved work, or a new session for a stack, several frames or a folder."""
    if len(paths) == 1 and io.is_work_file(paths[0]):
        return from_work(io.load_work(paths[0]))
    return Session(io.read_series(paths))


def _read_layers(path: str | list[str]) -> list[LayerData]:
    session = read_session(io.natural_order(path) if isinstance(path, list) else [path])
    layers = [frames_layer(session)]
    if session.basis is not None:
        style = calibration(session.series.pixel_size_nm, 2) | {"metadata": {PREVIEW: True}}
        size = session.basis.atom_width
        layers += [
            (session.average, style | {"name": "Saved average"}, "image"),
            (session.atoms.positions, style | {"name": "Saved atoms", "size": size}, "points"),
        ]
        _dock_workbench()
    return layers


def _dock_workbench() -> None:
    """Saved work is of little use without the workbench, so bring it up in an open window."""
    import napari

    if (viewer := napari.current_viewer()) is not None:
        viewer.window.add_plugin_dock_widget(PLUGIN, "Workbench")
