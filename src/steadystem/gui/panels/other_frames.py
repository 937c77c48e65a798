"""A choice of other frames than the series' own: a detector of its file, a layer, or a file."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from steadystem import io
from steadystem.gui.control import actions, dialogs
from steadystem.gui.layers.sources import session_of
from steadystem.gui.panels.base import Panel
from steadystem.model.series import Series


class OtherFrames:
    """The ``box`` to choose in. With ``same_size`` it offers only layers like the series."""

    def __init__(self, panel: Panel, tip: str, *, same_size: bool) -> None:
        self._panel, self._same_size = panel, same_size
        self.box = panel.choice(tip, bool)

    def refresh(self) -> None:
        workspace = self._panel.workspace
        series, source = workspace.session.series, workspace.display.layers.source
        others: list[tuple[str, str | None]] = [
            (f"Detector {name}", name) for name in series.detectors if name != series.detector
        ]
        # A series that was set aside, or has another shape, is most often an earlier specimen.
        likely = [name for _, name in others] + [
            layer.name
            for layer in workspace.shelf.listed
            if layer is not source and tuple(layer.data.shape) == tuple(source.data.shape)
        ]
        others += [
            (f"Layer {layer.name}", layer.name)
            for layer in (*workspace.shelf.listed, *workspace.shelf.aside)
            if layer is not source
            and (not self._same_size or tuple(layer.data.shape) == tuple(source.data.shape))
        ]
        others.append(("A file, chosen next", None))
        offered = [self.box.itemText(index) for index in range(self.box.count())]
        is_new = offered != [text for text, _ in others]
        self.box.offer(others, next(iter(likely), None) if is_new else self.box.currentData())

    def reader(self, title: str) -> Callable[[], Series] | None:
        """What reads the chosen frames; None if the user cancels the dialog with this title."""
        workspace, name = self._panel.workspace, self.box.currentData()
        if name is None:
            paths = dialogs.open_paths(self._panel, title, workspace.folder, actions.SERIES_FILES)
            return partial(io.read_series, io.natural_order(paths)) if paths else None
        if self.box.currentText().startswith("Detector"):
            return partial(io.read_series, workspace.session.series.sources, detector=name)
        layers = (*workspace.shelf.listed, *workspace.shelf.aside)
        return partial(replace, session_of(next(one for one in layers if one.name == name)).series)
