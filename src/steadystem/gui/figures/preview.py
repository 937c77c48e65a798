"""The figure as it will be saved, drawn in the background, and the mouse on it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QImage, QPainter, QPen
from qtpy.QtWidgets import QSizePolicy, QWidget

from steadystem.errors import InputError
from steadystem.gui.control.jobs import Runner
from steadystem.gui.control.workspace import Workspace
from steadystem.plots.figure import Drawn, draw_figure
from steadystem.plots.style import FigureStyle
from steadystem.plots.subject import PLAIN, PLAIN_CURVES, Subject

_BORDER = 8  # screen pixels around the figure
_CLICK_SLACK = 5  # screen pixels that a click may slip


@dataclass(eq=False)
class Rendering:
    """What the background makes of a request: the figure and its RGBA pixels, or why not.

    The lists of ``pictures`` and ``curves`` come with it, since they may need a measurement.
    """

    pictures: dict[str, str] = field(default_factory=PLAIN.copy)
    curves: dict[str, str] = field(default_factory=PLAIN_CURVES.copy)
    drawn: Drawn | None = None
    pixels: np.ndarray | None = None
    complaint: str = ""


def _render(subject: Subject, name: str, style: FigureStyle, room: tuple[int, int]) -> Rendering:
    rendering = Rendering()
    try:
        try:
            rendering.pictures, rendering.curves = subject.pictures, subject.curves
        finally:  # the plain pictures need no measurement, even if that fails
            rendering.drawn = draw_figure(subject, name, style)
    except InputError as error:
        rendering.complaint = str(error)
    if rendering.drawn is not None:
        figure = rendering.drawn.figure
        figure.set_dpi(max(float(np.min(room / figure.get_size_inches())), 10))
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        rendering.pixels = np.array(canvas.buffer_rgba())
    return rendering


class Preview(QWidget):
    """Shows the last figure that was asked for. Those asked for meanwhile are skipped.

    Attributes
    ----------
    rubber : what follows a dragged mouse: "box", "line", or "" if the mouse has no job
    """

    rendered = Signal()
    dragged = Signal(complex, complex)  # the places in the view; both the same for a click

    def __init__(self, workspace: Workspace, request: Callable[[], tuple | None]) -> None:
        """``request`` gives the subject, name and style of the figure that is wanted now."""
        super().__init__()
        self.rendering, self.rubber = Rendering(), ""
        self._workspace, self._request, self._runner = workspace, request, Runner(self)
        self._asked: Any = None
        self._image = QImage()
        self._path: list[QPointF] = []
        self._runner.failed.connect(workspace.report)
        self._runner.changed.connect(self.refresh, Qt.ConnectionType.QueuedConnection)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.setMinimumSize(300, 240)

    @property
    def is_current(self) -> bool:
        """Whether it shows the figure that is wanted."""
        return not self._runner.name and self._asked == self._wanted()

    def refresh(self) -> None:
        self.setCursor(Qt.CursorShape.CrossCursor if self.rubber else Qt.CursorShape.ArrowCursor)
        if self.isVisible() and not self._runner.name and self._asked != (wanted := self._wanted()):
            self._asked = wanted
            if wanted is None:
                self._show(Rendering())
            else:
                task = self._workspace.compiler.after(lambda _: _render(*wanted))
                self._runner.start("Drawing the figure", task, self._show)

    def on_screen(self, place: complex) -> QPointF:
        """Where a place of the figure's view is in this widget."""
        first, second = (self._place_at(QPointF(x, 0)) for x in (0, 1))
        at = (place - first) / (second - first)
        return QPointF(at.real, at.imag)

    def _wanted(self) -> tuple | None:
        sides = (self.width() - 2 * _BORDER, self.height() - 2 * _BORDER)
        room = tuple(round(side * self.devicePixelRatioF()) for side in sides)
        return (request := self._request()) and (*request, room)

    def _show(self, rendering: Rendering) -> None:
        self.rendering, self._image = rendering, QImage()
        if (pixels := rendering.pixels) is not None:
            kind = QImage.Format.Format_RGBA8888
            self._image = QImage(pixels.tobytes(), pixels.shape[1], len(pixels), kind).copy()
        self.update()
        self.rendered.emit()

    def _frame(self) -> QRectF:
        """Where the figure is: as large as fits, in the middle."""
        room = QRectF(self.rect()).adjusted(_BORDER, _BORDER, -_BORDER, -_BORDER)
        frame = QRectF(self._image.rect())
        frame.setSize(frame.size().scaled(room.size(), Qt.AspectRatioMode.KeepAspectRatio))
        frame.moveCenter(room.center())
        return frame

    def _place_at(self, point: QPointF) -> complex:
        drawn, frame = self.rendering.drawn, self._frame()
        assert drawn
        within = complex(point.x() - frame.left(), point.y() - frame.top())
        return drawn.place_at(within * drawn.size_mm[0] / frame.width())

    def paintEvent(self, event: Any) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor("#6b6e75"))
            painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
            if self._image.isNull():
                painter.setPen(QColor("white"))
                flags = Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextWordWrap
                painter.drawText(self.rect(), flags, self.rendering.complaint or "Drawing…")
            else:
                painter.drawImage(self._frame(), self._image)
            if self._path:
                painter.setPen(QPen(QColor("yellow"), 2))
                if self.rubber == "box":
                    painter.drawRect(QRectF(*self._path))
                else:
                    painter.drawLine(*self._path)

    def mousePressEvent(self, event: Any) -> None:
        drawn = self.rendering.drawn
        if self.rubber and self.is_current and drawn and drawn.view:
            self._path = [event.position()] * 2

    def mouseMoveEvent(self, event: Any) -> None:
        if self._path:
            self._path[1] = event.position()
            self.update()

    def mouseReleaseEvent(self, event: Any) -> None:
        path, self._path = self._path, []
        self.update()
        if path and self.rendering.drawn and self.rendering.drawn.view:
            start, end = path[0], event.position()
            end = start if (end - start).manhattanLength() <= _CLICK_SLACK else end
            self.dragged.emit(self._place_at(start), self._place_at(end))

    def resizeEvent(self, event: Any) -> None:
        self.refresh()

    def showEvent(self, event: Any) -> None:
        self.refresh()
