"""Questions for the user. Each returns something false if it is cancelled."""

import re
from pathlib import Path
from typing import Any

from qtpy.QtCore import QObject
from qtpy.QtWidgets import (
    QApplication,
    QCheckBox,
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QGridLayout,
    QLabel,
    QMessageBox,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

_TICKED_COLUMNS, _TICKED_HEIGHT = 4, 500  # that fit a small screen


def confirm(parent: QObject, question: str, action: str) -> bool:
    """Ask before something is lost. ``action`` is the text of the button that goes ahead."""
    box = QMessageBox(QMessageBox.Icon.Question, "SteadySTEM", question, parent=_window(parent))
    proceed = box.addButton(action, QMessageBox.ButtonRole.DestructiveRole)
    box.setDefaultButton(box.addButton(QMessageBox.StandardButton.Cancel))
    box.exec()
    return box.clickedButton() is proceed


def choose(parent: QObject, question: str, answers: list[str]) -> str | None:
    """Ask with a button for each answer. Enter takes the first."""
    box = QMessageBox(QMessageBox.Icon.Question, "SteadySTEM", question, parent=_window(parent))
    buttons = {box.addButton(text, QMessageBox.ButtonRole.AcceptRole): text for text in answers}
    box.addButton(QMessageBox.StandardButton.Cancel)
    box.setDefaultButton(next(iter(buttons)))
    box.exec()
    return next((text for button, text in buttons.items() if button is box.clickedButton()), None)


def ticked(
    parent: QObject, text: str, lists: dict[str, dict[str, str]], before: list[str]
) -> list[str] | None:
    """Ask for any number of values. Each of the titled ``lists`` has their texts, by value.

    The last list stays in sight while the others scroll, and "All" and "None" leave it as it is.
    """
    dialog, boxes = QDialog(_window(parent)), dict[str, QCheckBox]()
    dialog.setWindowTitle("SteadySTEM")

    def ticks(titles: list[str]) -> QWidget:
        widget = QWidget()
        grid = QGridLayout(widget)
        for title in titles:
            top, texts = grid.rowCount(), lists[title]
            grid.addWidget(QLabel(f"<b>{title}</b>"), top, 0, 1, _TICKED_COLUMNS)
            rows = -(-len(texts) // _TICKED_COLUMNS)
            span = _TICKED_COLUMNS if len(texts) == 1 else 1
            for number, (value, label) in enumerate(texts.items()):
                boxes[value] = QCheckBox(label)
                boxes[value].setChecked(value in before)
                column, row = divmod(number, rows)
                grid.addWidget(boxes[value], top + 1 + row, column, 1, span)
        return widget

    *main, last = lists
    layout, scroller, content = QVBoxLayout(dialog), QScrollArea(), ticks(main)
    scroller.setWidget(content)
    scroller.setWidgetResizable(True)
    layout.addWidget(QLabel(text))
    layout.addWidget(scroller)
    layout.addWidget(ticks([last]))
    content.ensurePolished()
    size = content.sizeHint()
    scroller.setMinimumSize(size.width() + 24, min(size.height() + 4, _TICKED_HEIGHT))
    kinds = QDialogButtonBox.StandardButton
    buttons = QDialogButtonBox(kinds.Ok | kinds.Cancel)
    for label, wanted in (("All", True), ("None", False)):
        button: Any = buttons.addButton(label, QDialogButtonBox.ButtonRole.ResetRole)
        for value in (value for title in main for value in lists[title]):
            button.clicked.connect(lambda _, box=boxes[value], on=wanted: box.setChecked(on))
    buttons.accepted.connect(dialog.accept)
    buttons.rejected.connect(dialog.reject)
    layout.addWidget(buttons)
    return [value for value, box in boxes.items() if box.isChecked()] if dialog.exec() else None


def open_paths(parent: QObject, title: str, start: Path, kinds: str) -> list[str]:
    return QFileDialog.getOpenFileNames(_window(parent), title, str(start), f"{kinds};;All (*)")[0]


def open_path(parent: QObject, title: str, start: Path, kinds: str) -> str:
    return QFileDialog.getOpenFileName(_window(parent), title, str(start), f"{kinds};;All (*)")[0]


def folder(parent: QObject, title: str, start: Path) -> str:
    return QFileDialog.getExistingDirectory(_window(parent), title, str(start))


def save_path(parent: QObject, title: str, start: Path, kinds: dict[str, str]) -> Path | None:
    """Ask for a file name with one of the suffixes that ``kinds`` describes."""
    filters = {f"{text} (*{suffix})": suffix for suffix, text in kinds.items()}
    name, chosen = QFileDialog.getSaveFileName(
        _window(parent), title, str(start), ";;".join(filters)
    )
    if not name:
        return None
    if Path(name).suffix.lower().replace(".tiff", ".tif") in kinds:
        return Path(name)
    # The dialog has asked about replacing the name as it was typed, not this one.
    path = Path(name + filters.get(chosen, next(iter(kinds))))
    if path.exists() and not confirm(parent, f"{path.name} exists. Replace it?", "Replace"):
        return None
    return path


def save_path_for(
    parent: QObject, what: str, series_name: str, start: Path, kinds: dict[str, str], noun: str = ""
) -> Path | None:
    """`save_path`, proposing a name in the folder ``start`` for something made of a series."""
    name = stem_for(what, series_name) + next(iter(kinds))
    return save_path(parent, f"Save the {noun or what}", start / name, kinds)


def stem_for(what: str, series_name: str) -> str:
    """A file's name, without its suffix, for something made of a series."""
    stem = re.sub(r"[^\w.-]+", "-", Path(series_name).stem).strip("-")
    return f"{stem}-{what.lower().replace(' ', '-')}"


def _window(parent: QObject | None) -> QWidget | None:
    while parent is not None and not isinstance(parent, QWidget):
        parent = parent.parent()
    return parent.window() if parent is not None else QApplication.activeWindow()
