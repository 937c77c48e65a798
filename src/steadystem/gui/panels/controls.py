"""Small widgets that behave well in a narrow, scrolling panel."""

import math
import re
from collections.abc import Sequence
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QLabel, QPushButton, QSizePolicy, QVBoxLayout, QWidget

from steadystem.errors import InputError
from steadystem.model.finding import CHECK, DO_NOT_USE, FINE, NOTE

# Translucent, so that they suit the dark and the light theme.
_TINTS = {"warning": "227, 165, 23", "error": "235, 60, 60", "good": "50, 170, 90"}
LEVELS = {FINE: "good", NOTE: "info", CHECK: "warning", DO_NOT_USE: "error"}  # of a `Note`
PROMINENT = "background: #3d63c9; color: white; font-weight: bold;"


class Note(QLabel):
    """Wrapped plain text that can be copied, tinted by its level, and hidden while empty."""

    def __init__(self, text: str = "") -> None:
        super().__init__(text)
        self._level = "info"
        self.setWordWrap(True)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setMinimumWidth(50)  # or a long path would widen the panel
        if not text:
            self.hide()

    def say(self, text: str, level: str = "info") -> None:
        self.setText(text)
        self.setHidden(not text)
        if level != self._level:
            self._level, tint = level, _TINTS.get(level)
            style = f"background: rgba({tint}, 22%); border-left: 3px solid rgb({tint});"
            self.setStyleSheet(f"QLabel {{ {style} padding: 3px; }}" if tint else "")


class Choice(QComboBox):
    """A list of (text, value) that long entries do not widen and the scroll wheel leaves alone."""

    def __init__(self) -> None:
        super().__init__()
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setMinimumContentsLength(8)

    def offer(self, items: Sequence[tuple[str, Any]], current: Any) -> None:
        if [self.itemText(index) for index in range(self.count())] != [text for text, _ in items]:
            self.clear()
            for text, value in items:
                self.addItem(text, value)
        values = [value for _, value in items]
        self.setCurrentIndex(values.index(current) if current in values else -1)

    def wheelEvent(self, event: Any) -> None:
        event.ignore()


def make_checkable(button: QPushButton) -> QPushButton:
    """Let a button show plainly that it is the one in force."""
    button.setCheckable(True)
    button.setStyleSheet(f"QPushButton:checked {{ {PROMINENT} }}")
    return button


class Page(QWidget):
    """What one tab of a tab widget shows. Add more to ``column``."""

    def __init__(self, *widgets: QWidget) -> None:
        super().__init__()
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(2, 2, 2, 2)
        self.column.setSpacing(3)
        for widget in widgets:
            self.column.addWidget(widget)


class Fold(QWidget):
    """Controls that are folded away until their title is clicked. Add them to ``column``."""

    def __init__(self, title: str, tip: str) -> None:
        super().__init__()
        self._title, self._content = title, QWidget()
        self.column = QVBoxLayout(self._content)
        self.column.setContentsMargins(0, 0, 0, 0)
        self.toggle = QPushButton()
        self.toggle.setToolTip(tip)
        self.toggle.setCheckable(True)
        self.toggle.setStyleSheet("QPushButton { text-align: left; background: transparent; }")
        self.toggle.toggled.connect(self._unfold)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.toggle)
        layout.addWidget(self._content)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Maximum)
        self._unfold(False)

    def _unfold(self, unfolded: bool) -> None:
        self.toggle.setText(f"{'▾' if unfolded else '▸'} {self._title}")
        self._content.setVisible(unfolded)


def parse_number(text: str) -> float | None:
    """A typed number, with a decimal point or comma; None for nothing or "auto"."""
    text = text.strip().replace("−", "-")
    if text.lower() in ("", "auto"):
        return None
    if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text):
        raise InputError(f"{text} can be read two ways. Use a decimal point, or no separator.")
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"“{text}” is not a number.")
    return number


def parse_list(text: str, *, ranges: bool) -> list[float | None]:
    """Numbers between commas, semicolons or spaces; with ``ranges``, 3-5 is 3, 4, 5."""
    numbers: list[float | None] = []
    for item in filter(None, re.split(r"[,;\s°]+", re.sub(r"\s*[-–]\s+", "-", text))):
        span = re.fullmatch(r"(\d{1,6})[-–](\d{1,6})", item) if ranges else None
        if span:
            first, last = sorted(map(int, span.groups()))
            numbers += range(first, last + 1)
        else:
            numbers.append(parse_number(item))
    return numbers
