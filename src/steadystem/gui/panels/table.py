"""Every atom with its error bars. Two selected atoms give their distance and its error."""

from typing import Any

import numpy as np
from qtpy.QtCore import QAbstractTableModel, Qt
from qtpy.QtWidgets import QHeaderView, QSizePolicy, QTableView

from steadystem.gui.panels.base import Panel, tooltip
from steadystem.gui.panels.controls import Note
from steadystem.model.atoms import Atoms

_HINT = "Select two columns, here or on the image, for their distance and its error."
_SHARED = (
    "Neighbours were scanned moments apart and share most of their error, so a distance can be "
    "known better than either column."
)


class _Columns(QAbstractTableModel):
    """Sortable columns of numbers, each with a heading and a format."""

    def __init__(self) -> None:
        super().__init__()
        self._columns: list[tuple[str, np.ndarray, str]] = []
        self._sorting = (0, Qt.SortOrder.AscendingOrder)
        self.order = np.arange(0)

    def fill(self, columns: list[tuple[str, np.ndarray, str]]) -> None:
        self._columns = columns
        self.sort(*self._sorting)

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        self._sorting = (column, order)
        if self._columns:
            self.beginResetModel()
            column = min(column, len(self._columns) - 1)  # another series may have fewer
            self.order = np.argsort(self._columns[column][1], kind="stable")
            self.order = self.order[:: 1 if order == Qt.SortOrder.AscendingOrder else -1]
            self.endResetModel()

    def rowCount(self, parent: Any = None) -> int:
        return len(self.order)

    def columnCount(self, parent: Any = None) -> int:
        return len(self._columns)

    def data(self, index: Any, role: int = Qt.ItemDataRole.DisplayRole) -> str | None:
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        _, values, form = self._columns[index.column()]
        value = values[self.order[index.row()]]
        return format(value, form) if value == value else ""

    def headerData(self, section: int, orientation: Any, role: int = 0) -> str | None:
        wanted = role == Qt.ItemDataRole.DisplayRole and orientation == Qt.Orientation.Horizontal
        return self._columns[section][0] if wanted and section < len(self._columns) else None


class TablePanel(Panel):
    title = "Atom table"
    needs = "history"
    needs_atoms = True
    waiting = "Detect the columns first."

    def build(self) -> None:
        view: Any = QTableView()
        self.view = view
        self._listed: Any = None
        self._layer: Any = None
        self.model, self.distance = _Columns(), Note(_HINT)
        self.distance.setToolTip(tooltip(_SHARED))
        self.view.setModel(self.model)
        self.view.setToolTip(
            tooltip("± is one standard deviation. Click a heading to sort, or a row to go there.")
        )
        self.view.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.view.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        self.view.setSortingEnabled(True)
        self.view.verticalHeader().hide()
        header = self.view.horizontalHeader()
        header.setResizeContentsPrecision(50)
        header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        header.setStretchLastSection(True)
        self.view.selectionModel().selectionChanged.connect(self._rows_selected)
        self.view.verticalHeader().setDefaultSectionSize(self.fontMetrics().height() + 8)
        # The table takes what height is left, so that only it scrolls.
        self.view.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
        self.column.addWidget(self.distance)
        self.column.addWidget(self.view, 1)
        self.top.setStretchFactor(self.body, 1)

    def refresh(self) -> None:
        session, atoms = self.session, self.session.atoms
        if (layer := self.workspace.display.atoms.layer) not in (None, self._layer):
            self._layer = layer
            layer.selected_data.events.items_changed.connect(self._measure)
        unit = session.unit
        if (session.edits, unit) == self._listed:
            return
        self._listed = (session.edits, unit)
        positions, errors = unit.of(atoms.positions), unit.of(atoms.position_errors)
        length, height = f".{unit.decimals(0.001)}f", _height_format(atoms)
        self.model.fill(
            [
                ("id", atoms.ids, "d"),
                (f"y ({unit.name})", positions[:, 0], length),
                ("± y", errors[:, 0], length),
                (f"x ({unit.name})", positions[:, 1], length),
                ("± x", errors[:, 1], length),
                ("peak intensity", atoms.heights, height),
                ("± peak", atoms.height_errors, height),
                (f"σ ({unit.name})", atoms.widths * unit.per_pixel[1], length),
                ("kind", atoms.kinds, "d"),
                ("probability", atoms.probabilities, ".2f"),
                ("doubt", session.doubts, "s"),
                *[("detector", atoms.detectors, "")] * any(atoms.detectors),
            ]
        )
        self._measure()

    def _rows_selected(self) -> None:
        rows = [index.row() for index in self.view.selectionModel().selectedRows()]
        atoms = self.session.atoms[self.model.order[rows]]
        with self.workspace.reporting():
            self.workspace.display.atoms.select(atoms.ids)
            if len(atoms) == 1:
                self.workspace.display.look_at(atoms.positions[0])

    def _measure(self) -> None:
        session, ids = self.session, self.workspace.display.atoms.selected
        if len(ids) != 2:
            self.distance.say(_HINT)
        elif session.result is None or session.stale_result:
            self.distance.say("Refine to get the distance and its error.", "warning")
        else:
            unit = session.unit
            pair = session.atoms[np.isin(session.atoms.ids, ids)]
            first, second = pair.positions
            factor, digits = unit.along(second - first), unit.decimals(0.001)
            distance = session.result.distance(*ids)
            length, error = (f"{factor * v:.{digits}f}" for v in distance)
            text = f"Columns {ids[0]} and {ids[1]} are {length} ± {error} {unit.name} apart."
            surprising = distance[1] < pair.position_errors.max()
            self.distance.say(f"{text} {_SHARED}" if surprising else text, "good")


def _height_format(atoms: Atoms) -> str:
    """With the decimals that give a typical error two digits, and no exponent."""
    sizes = np.where(np.isnan(atoms.height_errors), atoms.heights / 100, atoms.height_errors)
    typical = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 1.0
    return f".{max(1 - int(np.floor(np.log10(typical))), 0)}f"
