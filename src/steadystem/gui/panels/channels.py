"""Correct another detector's frames with the fitted displacements."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from steadystem import io
from steadystem.gui.control import actions, dialogs
from steadystem.gui.layers.pictures import CHANNEL
from steadystem.gui.layers.sources import session_of
from steadystem.gui.panels.base import Panel
from steadystem.gui.panels.controls import Note, Page
from steadystem.pipeline.applying import apply_fields


class ChannelPage(Page):
    def __init__(self, panel: Panel) -> None:
        tip = "Correct another detector's frames of the same scan for the fitted distortion."
        super().__init__(Note(tip))
        self._workspace = panel.workspace
        self.channel = panel.choice("The frames that were recorded at the same time.", bool)
        self.correct = panel.button("Correct and average", tip, self._correct)
        panel.add(self.channel, self.correct, to=self.column)
        self.column.addStretch()

    def refresh(self) -> None:
        workspace = self._workspace
        series, source = workspace.session.series, workspace.display.layers.source
        others: list[tuple[str, str | None]] = [
            (f"Detector {name}", name) for name in series.detectors if name != series.detector
        ]
        others += [
            (f"Layer {layer.name}", layer.name)
            for layer in workspace.shelf.listed
            if layer is not source and tuple(layer.data.shape) == tuple(source.data.shape)
        ]
        others.append(("A file…", None))
        chosen = self.channel.currentData()
        self.channel.offer(others, chosen if chosen in dict(others).values() else others[0][1])

    def _correct(self) -> None:
        workspace = self._workspace
        session, name = workspace.session, self.channel.currentData()
        if name is None:
            paths = dialogs.open_paths(
                self, "Other channel", workspace.folder, actions.SERIES_FILES
            )
            if not paths:
                return
            read = partial(io.read_series, io.natural_order(paths))
        elif self.channel.currentText().startswith("Detector"):
            read = partial(io.read_series, session.series.sources, detector=name)
        else:
            read = partial(replace, session_of(workspace.viewer.layers[name]).series)

        def correct(_: Any) -> tuple[str, np.ndarray]:
            series = read()
            session.other_sources.update(series.sources)
            return name or series.name, apply_fields(session.result, series)

        def done(channel: tuple[str, np.ndarray]) -> None:
            session.channel = channel
            workspace.display.show(CHANNEL)
            workspace.say(f"Corrected {channel[0]}. Export it under Save.")

        workspace.run("Correcting the other channel", correct, done)
