"""The page on which the user judges the unit cell, names its sites, and chooses another."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QGridLayout, QLabel, QLineEdit, QPushButton, QWidget

from steadystem.gui.measure.page import Page
from steadystem.gui.panels.base import tooltip
from steadystem.gui.panels.controls import Note
from steadystem.gui.panels.plot import Plot
from steadystem.measurement import words
from steadystem.measurement.grains import NONE, Candidate
from steadystem.plots.cell import draw_mean_cell
from steadystem.plots.maps import SITES

_PROMPTS = (
    "Click a column that should be site 0.",
    "Now click its nearest equivalent along a.",
    "Now click its nearest equivalent along b.",
)
_MOST_FIELDS, _FIELDS_DOWN = 12, 6  # A cell with more sites is named by species.
_MOST_CANDIDATES = 2
_UNNAMED = "species "  # and its number, stands in for a name that the user has not yet given
_PICTURE_HEIGHT = 170


class LatticePage(Page):
    title = "Lattice"
    tip = "Is this the right unit cell? Name its sites here."

    def build(self) -> None:
        panel, self._grain = self.panel, 0
        tip = "The mean of all cells. A blurred column, or one without a ring, means a wrong cell."
        self.picture = Plot(self.workspace, "", tip, _PICTURE_HEIGHT)
        self._form = QWidget()
        grid = QGridLayout(self._form)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(3)
        self.names = [self._name_field(number) for number in range(_MOST_FIELDS)]
        self._numbers = [QLabel(str(number)) for number in range(_MOST_FIELDS)]
        self._heading = QLabel()
        grid.addWidget(self._heading, 0, 0, 1, 4)
        for number, widgets in enumerate(zip(self._numbers, self.names, strict=True)):
            across, down = divmod(number, _FIELDS_DOWN)
            for place, widget in enumerate(widgets):
                grid.addWidget(widget, 1 + down, 2 * across + place)
        grid.setRowStretch(_FIELDS_DOWN + 1, 1)
        self.add(self.picture, self._form)
        self.grain = panel.choice("The grain whose mean cell is shown.", self._show_grain)
        self._grains = self.add("Mean cell of", self.grain)

        self.others: list[QPushButton] = [
            panel.button("", "Measure in this cell instead.", partial(self._take_other, number))
            for number in range(_MOST_CANDIDATES)
        ]
        for button in self.others:
            self.column.addWidget(button)
        tip = "Choose a grain's cell yourself: a column, and its equivalents along a and b."
        self.correct = self.pick_tool("Click a cell", tip, _PROMPTS, self._clicked_cell)
        self.automatic = panel.button(
            "Automatic",
            "Find the lattice from the columns.",
            partial(self._choose_cells, ()),
            lambda: self.choices.lattice_hints,
        )
        self.add(self.correct, self.automatic)
        self.about = Note()
        self.column.addWidget(self.about)

    def maps(self, offered: list[str]) -> list[str]:
        return [SITES]

    def refresh(self) -> None:
        super().refresh()
        measured = self.measured
        cells = measured.lattice.cells if measured else ()
        self._grain = self._grain if self._grain < len(cells) else 0
        self.about.say("\n".join(words.lattice_lines(measured)) if measured else "")
        self.grain.offer([(f"grain {g}", g) for g in range(len(cells))], self._grain)
        self._grains.setVisible(len(cells) > 1)
        self._form.setVisible(bool(cells))
        draw = partial(draw_mean_cell, measured=measured, grain=self._grain)
        self.picture.plot((measured, self._grain), draw if cells else None)
        others = self._candidates
        for number, button in enumerate(self.others):
            button.setVisible(number < len(others))
            if number < len(others):
                button.setText(self._offer(others[number]))
        if cells:
            self._show_names()

    @property
    def _candidates(self) -> list[Candidate]:
        """Those of the grain that is shown first. A grain's copies follow its choice."""
        others = self.measured.candidates if self.measured else ()
        return sorted(others, key=lambda other: other.grain != self._grain)

    def _offer(self, other: Candidate) -> str:
        size = self.measured.pixel_size_nm
        a, b = np.hypot(*(other.vectors * (np.multiply(size, 1000) if size else 1)).T)
        sites = f"{other.sites} site{'s' * (other.sites > 1)}"
        return f"Use the cell of {sites}, {a:.0f} × {b:.0f} {'pm' if size else 'px'}"

    def _named(self) -> tuple[np.ndarray, list[str]]:
        """The species that each field is for, and the name that the user gave it."""
        cell = self.measured.lattice.cells[self._grain]
        sites: Any = range(len(cell.sites))
        if len(cell.sites) > _MOST_FIELDS:
            sites = np.unique(cell.species, return_index=True)[1]
        names = [cell.names[site] if cell.names else "" for site in sites]
        return cell.species[sites], ["" if n.startswith(_UNNAMED) else n for n in names]

    def _show_names(self) -> None:
        _, names = self._named()
        by_site = len(self.measured.lattice.cells[self._grain].sites) <= _MOST_FIELDS
        self._heading.setText("Name the sites" if by_site else "Name the species")
        for number, (label, field) in enumerate(zip(self._numbers, self.names, strict=True)):
            for widget in (label, field):
                widget.setVisible(number < len(names))
            if number < len(names) and not field.isModified():
                field.setText(names[number])

    def _name_field(self, number: int) -> QLineEdit:
        field = QLineEdit()
        field.setPlaceholderText(("such as Sr", "such as Ti")[number] if number < 2 else "")
        field.setToolTip(tooltip("The name stands in every table, key and methods text."))
        field.setMinimumWidth(40)
        field.editingFinished.connect(partial(self.panel.act, self._name_typed, number))
        return field

    def _name_typed(self, number: int) -> None:
        """A name also goes to the equally bright sites that have none yet."""
        field = self.names[number]
        if not field.isModified() or not self.measured:
            return
        field.setModified(False)
        species, names = self._named()
        for other, name in enumerate(names):
            if other == number or (not name and species[other] == species[number]):
                names[other] = field.text().strip()
        filled = [name or f"{_UNNAMED}{own}" for name, own in zip(names, species, strict=True)]
        self.panel.choose(site_names=filled if any(names) else None)

    def _show_grain(self, grain: int) -> None:
        self._grain = grain

    def _take_other(self, number: int) -> None:
        self._choose_cells([*self.choices.lattice_hints, self._candidates[number].hint])

    def _clicked_cell(self, rows: list[int]) -> None:
        hints = list(self.choices.lattice_hints)
        grain = self.measured.lattice.grain[rows[0]] if self.measured else NONE
        if self.measured is None:  # the earlier hints may be what failed
            hints.clear()
        elif 0 <= grain < len(hints):
            del hints[grain]
        self._choose_cells([*hints, self.points_of(rows)])

    def _choose_cells(self, hints: Any) -> None:
        """Another cell has other sites, so what was said of the sites no longer holds."""
        self.panel.choose(SITES, lattice_hints=hints, site_names=None, offset_sites=None, cage=None)
