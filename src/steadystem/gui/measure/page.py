"""What the parts of the Measure step share: fields for choices, and tools for the mouse."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QCheckBox, QLineEdit, QPushButton, QVBoxLayout, QWidget

from steadystem.errors import InputError
from steadystem.gui.layers.marks import rectangle, sides
from steadystem.gui.layers.pictures import AVERAGE
from steadystem.gui.panels.base import tooltip
from steadystem.gui.panels.controls import make_checkable, parse_number

_DRAGGED, _CLICKED = "Dragged", "Clicked"  # the layers that follow the mouse
_REACH = 3  # column widths from which the pointer means a column


class Page(QWidget):
    """Controls that change the measurement through their panel's `choose`."""

    title = ""
    tip = ""

    def __init__(self, panel: Any) -> None:
        super().__init__()
        self.panel, self.workspace = panel, panel.workspace
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(0, 0, 0, 0)
        self.column.setSpacing(4)
        self.add = partial(panel.add, to=self.column)
        self._fields: dict[str, QLineEdit] = {}
        self._pickers: dict[QPushButton, tuple[Sequence[str], Callable]] = {}
        self._picker: QPushButton | None = None
        self._picked: list[int] = []
        self._dragging = ""
        self.workspace.pointer.clicked.connect(self._pick)
        self.build()

    @property
    def measured(self) -> Any:
        return self.workspace.session.measurement

    @property
    def choices(self) -> Any:
        return self.workspace.session.choices

    def build(self) -> None:
        raise NotImplementedError

    def maps(self, offered: list[str]) -> list[str]:
        """Those of the offered maps that answer this page's question, the usual one first."""
        return []

    def refresh(self) -> None:
        for name, field in self._fields.items():
            if not field.isModified():
                value = getattr(self.choices, name)
                field.setText("" if value is None else ", ".join(f"{v:g}" for v in np.ravel(value)))
        for button in self._pickers:
            button.setChecked(button is self._picker)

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

    def switch(self, name: str, text: str, tip: str, values: tuple = (False, True)) -> QCheckBox:
        """A check box for the choice ``name``, which has one of two ``values``."""
        box = self.panel.check(
            text,
            tip,
            lambda: getattr(self.choices, name) == values[1],
            lambda checked: self.panel.choose(**{name: values[checked]}),
        )
        return self.panel.while_idle(box)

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
            self.panel.put_down_tools()
            self.workspace.display.show(AVERAGE)
            self._dragging = text
            self.workspace.pointer.ask_drag(dragged)
            self.workspace.say(prompt)

        def in_use() -> bool:
            return self._dragging == text and self.workspace.pointer.wants_drag

        return self.panel.tool(text, prompt, start, in_use)

    def pick_tool(
        self, text: str, tip: str, prompts: Sequence[str], take: Callable[[list[int]], object]
    ) -> QPushButton:
        """A button for clicking a column after each prompt. ``take`` gets their rows."""

        def toggle() -> None:
            was_in_use = self._picker is button
            self.panel.put_down_tools()
            self.workspace.pointer.release_tools()
            self._picker = None if was_in_use else button
            self.workspace.say("" if was_in_use else prompts[0])

        button = make_checkable(self.panel.button(text, tip, toggle))
        self._pickers[button] = prompts, take
        return button

    @property
    def is_picking(self) -> bool:
        return self._picker is not None

    def put_down_tools(self) -> None:
        if self._picked and self.workspace.display:
            self.workspace.display.layers.drop(_CLICKED)
        self._dragging, self._picker, self._picked = "", None, []

    def row_at(self, pixel: np.ndarray) -> int | None:
        """The row of the column at a place on the canvas."""
        result = (self.measured or self.workspace.session).result
        point = self.workspace.display.view.to_sample(pixel[None])
        distances = np.hypot(*(result.atoms.positions - point).T)
        return int(distances.argmin()) if distances.min() < _REACH * result.atom_width else None

    def points_of(self, rows: list[int]) -> np.ndarray:
        """(n, 2) where the columns of these rows are."""
        return (self.measured or self.workspace.session).result.atoms.positions[rows]

    def _pick(self, pixel: np.ndarray) -> None:
        if self._picker is not None and self.isVisible() and not self.workspace.busy:
            self.panel.act(self._take, self.row_at(pixel), *self._pickers[self._picker])

    def _take(self, row: int | None, prompts: Sequence[str], take: Callable) -> None:
        if row is None or row in self._picked:
            raise InputError("There is no other column at that place. Click on one.")
        picked, display = [*self._picked, row], self.workspace.display
        if len(picked) == len(prompts):
            self.put_down_tools()
            take(picked)
            return
        self._picked = picked
        style = {"face_color": "transparent", "border_color": "yellow", "border_width": 0.12}
        style["size"] = 4.5 * self.workspace.session.result.atom_width
        places = display.view.to_screen(self.points_of(picked))
        display.layers.put(_CLICKED, "points", places, style)
        self.workspace.say(prompts[len(picked)])


def box_of(ends: np.ndarray) -> tuple[float, ...]:
    """Top, left, bottom and right of a dragged rectangle."""
    if np.any(ends[0] == ends[1]):
        raise InputError("That rectangle has no area. Drag from one corner to the opposite one.")
    return tuple(np.sort(ends, axis=0).ravel().tolist())


def among(offered: list[str], *stems: str) -> list[str]:
    """The offered maps whose names start with these, in this order."""
    return [name for stem in stems for name in offered if name.startswith(stem)]
