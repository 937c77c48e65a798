"""What can be read off any map: a profile, a region's means, a histogram and a column's values."""

from functools import partial

import numpy as np
from qtpy.QtWidgets import QWidget

from steadystem.gui.measure.page import Page, box_of
from steadystem.gui.panels.controls import Note, make_checkable
from steadystem.gui.panels.plot import Plot
from steadystem.gui.session.options import Options
from steadystem.measurement import words
from steadystem.plots.curves import draw_profile, draw_values


class Tools(Page):
    means: Note
    histogram: Plot
    _of_line: QWidget

    def build(self) -> None:
        panel = self.panel
        self._column: tuple = (
            None,
            0,
        )  # the measurement in which a column was clicked, and its row
        self.line = self.drag_tool(
            "Profile",
            "Drag a line across the planes that you want to compare.",
            lambda ends: panel.choose(profile=ends, reveal=self._of_line),
            box=False,
        )
        self.region = self.drag_tool(
            "Mean of a region",
            "Drag a rectangle for the means inside it.",
            lambda ends: self._set(self.means, mean_region=box_of(ends)),
            box=True,
        )
        self.count = make_checkable(
            panel.button(
                "Histogram",
                "Show how the map's values are spread.",
                lambda: self._set(self.histogram, histogram=not self._options.histogram),
            )
        )
        self.add(self.line, self.region, self.count)

        self.values, self.means = Note(), Note()
        self.no_region = panel.button(
            "Remove the region", "No means.", partial(self._set, None, mean_region=None)
        )
        tip = "The map's measure, averaged over each plane of columns that the line crosses."
        self.profile = Plot(self.workspace, "Profile", tip, 170)
        self.band = self.field("profile_width", "all", "The width of the band about the line.")
        self.no_line = panel.button(
            "Remove the line", "No profile.", partial(panel.choose, profile=None)
        )
        self.histogram = Plot(self.workspace, "Histogram", "Of the map's measure.", 140)
        for widget in (self.values, self.means, self.no_region, self.profile):
            self.column.addWidget(widget)
        self._of_line = self.add("Width (px)", self.band, self.no_line)
        self.column.addWidget(self.histogram)
        self.workspace.pointer.hovered.connect(self._hovered)
        self.workspace.pointer.clicked.connect(self._clicked)

    def refresh(self) -> None:
        super().refresh()
        measured, options = self.measured, self._options
        name = measured and self.panel.shown
        mapped = bool(measured) and name in measured
        self.setVisible(mapped)
        if not mapped:
            return
        drawn = bool(measured.choices.profile)
        for plot, draw, wanted in (
            (self.profile, draw_profile, drawn),
            (self.histogram, draw_values, options.histogram),
        ):
            draw = partial(draw, measured=measured, name=name)
            plot.plot((measured, name), draw if wanted else None)
        self._of_line.setVisible(drawn)
        self.count.setChecked(options.histogram)
        region, names = options.mean_region, self.panel.ready
        self.means.say(words.means(measured, region, names) if region else "")
        self.no_region.setVisible(bool(region))
        clicked_in, row = self._column
        self.values.say(words.column(measured, row, names) if clicked_in is measured else "")

    @property
    def _options(self) -> Options:
        return self.workspace.session.options

    def _set(self, shows: object, **changes: object) -> None:
        """Change an option, and scroll to the widget that shows it."""
        vars(self._options).update(changes)
        if shows:
            self.panel.reveal(shows)

    def _clicked(self, pixel: np.ndarray) -> None:
        picking = any(page.is_picking for page in self.panel.pages.values())
        if self.isVisible() and self.measured and not (picking or self.workspace.busy):
            row = self.row_at(pixel)
            self._column = (None if row is None else self.measured, row)
            self.refresh()

    def _hovered(self, pixel: np.ndarray) -> None:
        if not self.panel.body.isVisible() or not self.measured:
            return
        if (row := self.row_at(pixel)) is not None:
            name = self.panel.shown
            text = words.column(self.measured, row, [name] if name in self.measured else [])
            first, *rest = text.splitlines()
            self.panel.pointed.say(f"{first.partition(',')[0]}, {rest[0]}" if rest else first)
