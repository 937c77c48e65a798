"""Questions for the user. Each returns something false if it is cancelled."""

import re
from pathlib import Path

from qtpy.QtCore import QObject
from qtpy.QtWidgets import QApplication, QFileDialog, QMessageBox, QWidget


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
    stem = re.sub(r"[^\w.-]+", "-", Path(series_name).stem).strip("-")
    name = f"{stem}-{what.lower().replace(' ', '-')}{next(iter(kinds))}"
    return save_path(parent, f"Save the {noun or what}", start / name, kinds)


def _window(parent: QObject | None) -> QWidget | None:
    while parent is not None and not isinstance(parent, QWidget):
        parent = parent.parent()
    return parent.window() if parent is not None else QApplication.activeWindow()
