"""The tabs of the Measure step. Each changes the measurement through its panel's `choose`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QLineEdit, QPushButton, QVBoxLayout, QWidget

from steadystem.errors import InputError
from steadystem.gui.layers.marks import rectangle, sides
from steadystem.gui.layers.pictures import AVERAGE
from steadystem.gui.panels.base import tooltip
from steadystem.gui.panels.controls import Note, make_checkable, parse_list, parse_number
from steadystem.gui.panels.plot import Plot
from steadystem.measurement import words
from steadystem.measurement.grains import NONE
from steadystem.plots.curves import draw_criterion, draw_histogram, draw_profile

_DRAGGED = "Dragged"  # the layer that follows the mouse
_REACH = 3  # column widths from which the pointer means a column
_POINT = "All values of the column under the pointer appear here."
_PROMPTS = (
    "Click a column that should be on sublattice 0.",
    "Now click its nearest equivalent along a.",
    "Now click its nearest equivalent along b.",
)


class Page(QWidget):
    title = ""

    def __init__(self, panel: Any) -> None:
        super().__init__()
        self.panel, self.workspace = panel, panel.workspace
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(0, 0, 0, 0)
        self.column.setSpacing(5)
        self.add = partial(panel.add, to=self.column)
        self._fields: dict[str, QLineEdit] = {}
        self._dragging = ""
        self.build()

    @property
    def measured(self) -> Any:
        return self.workspace.session.measurement

    @property
    def choices(self) -> Any:
        return self.workspace.session.choices

    def build(self) -> None:
        raise NotImplementedError

    def refresh(self) -> None:
        for name, field in self._fields.items():
            if not field.isModified():
                value = getattr(self.choices, name)
                field.setText("" if value is None else ", ".join(f"{v:g}" for v in np.ravel(value)))

    def field(self, name: str, blank: str, tip: str, parse: Any = parse_number) -> QLineEdit:
        """A field for the choice ``name``, which says ``blank`` while that has no value."""
        field = self._fields[name] = QLineEdit()
        field.setPlaceholderText(blank)
        field.setToolTip(tooltip(tip))

        def typed() -> None:
            if field.isModified():
                field.setModified(False)
                self.panel.choose(**{name: parse(field.text())})

        field.editingFinished.connect(partial(self.panel.act, typed))
        return self.panel.while_idle(field)

    def drag_tool(
        self, text: str, prompt: str, take: Callable[[np.ndarray], object], *, box: bool
    ) -> QPushButton:
        """A button for dragging a rectangle or a line. ``take`` gets its (2, 2) ends."""

        def dragged(path: np.ndarray, finished: bool) -> None:
            layers, ends = self.workspace.display.layers, path[[0, -1]]
            if finished:
                layers.drop(_DRAGGED)
                self.workspace.say("")
                self.panel.act(take, self.workspace.display.view.to_sample(ends))
                return
            lines = sides(rectangle(ends)) if box else sides(ends)[:1]
            width = max(self.measured.result.corrected.shape) / 300 if self.measured else 1
            style = {"edge_color": "yellow", "edge_width": width, "vector_style": "line"}
            layers.put(_DRAGGED, "vectors", lines, style)

        def start() -> None:
            self.workspace.display.show(AVERAGE)
            self._dragging = text
            self.workspace.pointer.ask_drag(dragged)
            self.workspace.say(prompt)

        def in_use() -> bool:
            return self._dragging == text and self.workspace.pointer.wants_drag

        return self.panel.tool(text, prompt, start, in_use)

    def hideEvent(self, event: Any) -> None:
        self._dragging = ""

    def row_at(self, pixel: np.ndarray) -> int | None:
        """The row of the column at a place on the canvas."""
        result = self.workspace.session.result
        point = self.workspace.display.view.to_sample(pixel[None])
        distances = np.hypot(*(result.atoms.positions - point).T)
        return int(distances.argmin()) if distances.min() < _REACH * result.atom_width else None


class ValuesPage(Page):
    title = "Values"

    def build(self) -> None:
        self.readout = Note(_POINT)
        self._of: Any = ()  # the measurement that the read-outs are of
        self.region = self.drag_tool(
            "Mean of a region", "Drag a rectangle for the means inside it.", self._mean, box=True
        )
        self._held = False
        self.add(self.region)
        self.column.addWidget(self.readout)
        self.workspace.pointer.hovered.connect(self._hovered)
        self.workspace.pointer.clicked.connect(self._clicked)

    def refresh(self) -> None:
        super().refresh()
        if self._of is not self.measured:
            self._say(_POINT)
            self.panel.pointed.say("Point at a column for its value.")

    def _say(self, text: str, held: bool = False) -> None:
        self._of, self._held = self.measured, held
        self.readout.say(text)

    def _clicked(self, pixel: np.ndarray) -> None:
        self._held = False
        self._hovered(pixel)

    def _hovered(self, pixel: np.ndarray) -> None:
        if not self.panel.body.isVisible() or self.measured is None:
            return
        if (row := self.row_at(pixel)) is not None:
            text = words.column(self.measured, row, self.panel.ready)
            lines = [*text.splitlines(), "no value"]
            self.panel.pointed.say(f"{lines[0].partition(',')[0]}, {lines[1]}")
            if not self._held:
                self._say(text)

    def _mean(self, ends: np.ndarray) -> None:
        if self.measured is not None:
            text = words.means(self.measured, _box(ends), self.panel.ready)
            self._say(f"{text}\nClick a column to go back to single columns.", held=True)


class LatticePage(Page):
    title = "Lattice"

    def build(self) -> None:
        panel = self.panel
        self._picked: list[int] | None = None
        self.about = Note()
        tip = "Choose a grain's cell yourself: a column, and its equivalents along a and b."
        self.correct = make_checkable(panel.button("Click three columns", tip, self._toggle))
        self.automatic = panel.button(
            "Automatic",
            "Find the lattice from the atoms.",
            partial(panel.choose, "sublattice", lattice_hints=()),
            lambda: self.choices.lattice_hints,
        )
        self.sublattices = panel.button(
            "Show", "Colour the columns by sublattice.", partial(panel.show_map, "sublattice")
        )
        self.add(self.sublattices, self.correct, self.automatic)
        self.column.addWidget(self.about)
        self.workspace.pointer.clicked.connect(self._clicked)

    def refresh(self) -> None:
        super().refresh()
        self.about.say("\n".join(words.lattice_lines(self.measured)) if self.measured else "")
        self.correct.setChecked(self._picked is not None)

    def hideEvent(self, event: Any) -> None:
        self._picked = None

    def _toggle(self) -> None:
        self._picked = [] if self._picked is None else None
        self.workspace.pointer.release_tools()
        self.workspace.say("" if self._picked is None else _PROMPTS[0])

    def _clicked(self, pixel: np.ndarray) -> None:
        if self._picked is not None and not self.workspace.busy:
            self.panel.act(self._take, self._picked, self.row_at(pixel))

    def _take(self, picked: list[int], row: int | None) -> None:
        if row is None or row in picked:
            raise InputError("There is no other column at that place. Click on one.")
        picked.append(row)
        if len(picked) < len(_PROMPTS):
            self.workspace.say(_PROMPTS[len(picked)])
            return
        self._picked, hints = None, list(self.choices.lattice_hints)
        grain = self.measured.lattice.grain[picked[0]] if self.measured else NONE
        if self.measured is None:  # the earlier hints may be what failed
            hints.clear()
        elif 0 <= grain < len(hints):
            del hints[grain]
        points = self.workspace.session.result.atoms.positions[picked]
        self.panel.choose("sublattice", lattice_hints=[*hints, points])


class ReferencePage(Page):
    title = "Reference"

    def build(self) -> None:
        panel = self.panel
        self.about = Note()
        self.draw = self.drag_tool(
            "Draw region",
            "Drag a rectangle over unstrained crystal.",
            lambda ends: panel.choose(reference=_box(ends)),
            box=True,
        )
        self.whole = panel.button(
            "Whole image",
            "Measure strain against the mean lattice of the whole image.",
            partial(panel.choose, reference=None),
            lambda: self.choices.reference,
        )
        self.constants = self.field(
            "constants",
            "unknown, or a, b, angle",
            "In nm and degrees, as projected. With a drawn region they calibrate the image there; "
            "without one, strain is measured against them.",
            lambda text: parse_list(text, ranges=False) or None,
        )
        self.calibrate = panel.button(
            "Use as pixel size",
            "Give the series the pixel size that the constants imply, for scale bars and exports.",
            self._calibrate,
            lambda: self.measured and self.measured.reference.calibrated,
        )
        self.add(self.draw, self.whole, self.calibrate)
        self.add("Lattice constants (nm)", self.constants)
        self.column.addWidget(self.about)

    def refresh(self) -> None:
        super().refresh()
        self.about.say("\n".join(words.lattice_lines(self.measured)) if self.measured else "")

    def _calibrate(self) -> None:
        session, display = self.workspace.session, self.workspace.display
        session.calibrate(self.measured.pixel_size_nm)
        display.layers.calibrate(session.series.pixel_size_nm)
        display.look_at_all()


class ProfilePage(Page):
    title = "Profile"

    def build(self) -> None:
        panel = self.panel
        self.draw = self.drag_tool(
            "Draw line",
            "Drag a line across the planes that you want to compare.",
            lambda ends: panel.choose(profile=ends),
            box=False,
        )
        self.remove = panel.button(
            "Remove",
            "No profile.",
            partial(panel.choose, profile=None),
            lambda: self.choices.profile,
        )
        self.band = self.field("profile_width", "all", "The width of the band about the line.")
        tip = "The map's measure, averaged over each plane of columns that the line crosses."
        self.plot = Plot(self.workspace, "Profile", tip, 190)
        self.add(self.draw, self.remove, "Width (px)", self.band)
        self.column.addWidget(self.plot)

    def refresh(self) -> None:
        super().refresh()
        measured = self.measured
        if measured and measured.choices.profile and (name := self.panel.shown) in measured:
            self.plot.plot((measured, name), partial(draw_profile, measured=measured, name=name))
        else:
            self.plot.plot(None, None)


class CountPage(Page):
    title = "Counts"

    def build(self) -> None:
        self.count = self.panel.while_idle(
            self.panel.check(
                "Count atoms",
                "Count the atoms in each column of one element, from the steps in intensity.",
                lambda: self.choices.count,
                self._count,
            )
        )
        self.components = self.field(
            "components", "auto", "How many thicknesses there are. Choose a dip of the criterion."
        )
        self.first = self.field("first_count", "auto", "The atoms in the thinnest columns.")
        self.vacuum = self.field(
            "vacuum_level", "auto", "The image's value with no specimen, or of the bare support."
        )
        self.beam = self.field(
            "beam_level",
            "unknown",
            "The image's value with the whole beam on the detector. It gives cross-sections.",
        )
        self.histogram = Plot(self.workspace, "Intensities", "And the mixture that counts.", 140)
        self.criterion = Plot(self.workspace, "Criterion", "A dip marks a plausible number.", 120)
        self.add(self.count)
        self.add("Components", self.components, "Atoms in the first", self.first)
        self.add("Vacuum level", self.vacuum, "Beam level", self.beam)
        self.column.addWidget(self.histogram)
        self.column.addWidget(self.criterion)

    def refresh(self) -> None:
        super().refresh()
        measured = self.measured if self.choices.count else None
        for plot, draw in ((self.histogram, draw_histogram), (self.criterion, draw_criterion)):
            plot.plot(measured, measured and partial(draw, measured=measured))
        self.components.setPlaceholderText(
            f"auto: {measured.counts.proposed}" if measured else "auto"
        )
        self.first.setPlaceholderText(f"auto: {measured.counts.first}" if measured else "auto")

    def _count(self, wanted: bool) -> None:
        if wanted:
            self.panel.choose("count", count=True)
        else:
            self.panel.choose(count=False, components=None, first_count=None)


def _box(ends: np.ndarray) -> list[float]:
    """Top, left, bottom and right."""
    return np.sort(ends, axis=0).ravel().tolist()


PAGES = (ValuesPage, LatticePage, ReferencePage, ProfilePage, CountPage)
