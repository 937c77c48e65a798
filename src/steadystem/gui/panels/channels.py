"""Correct another detector's frames with the fitted displacements."""

from typing import Any

import numpy as np

from steadystem.gui.layers.pictures import CHANNEL
from steadystem.gui.panels.base import Panel
from steadystem.gui.panels.controls import Note, Page
from steadystem.gui.panels.other_frames import OtherFrames
from steadystem.pipeline.applying import apply_fields


class ChannelPage(Page):
    def __init__(self, panel: Panel) -> None:
        tip = "Correct another detector's frames of the same scan for the fitted distortion."
        super().__init__(Note(tip))
        self._workspace = panel.workspace
        self._frames = OtherFrames(panel, "The frames recorded at the same time.", same_size=True)
        self.channel = self._frames.box
        self.correct = panel.button("Correct and average", tip, self._correct)
        panel.add(self.channel, self.correct, to=self.column)
        self.column.addStretch()

    def refresh(self) -> None:
        self._frames.refresh()

    def _correct(self) -> None:
        workspace = self._workspace
        session, name = workspace.session, self.channel.currentData()
        if (read := self._frames.reader("Other channel")) is None:
            return

        def correct(_: Any) -> tuple[str, np.ndarray]:
            series = read()
            session.other_sources.update(series.sources)
            return name or series.name, apply_fields(session.result, series)

        def done(channel: tuple[str, np.ndarray]) -> None:
            session.channel = channel
            workspace.display.show(CHANNEL)
            workspace.say(f"Corrected {channel[0]}. Export it under Save.")

        workspace.run("Correcting the other channel", correct, done)
