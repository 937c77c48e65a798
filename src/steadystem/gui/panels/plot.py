"""A Matplotlib figure in napari's colours, drawn only while it is visible, with a Save button."""

from collections.abc import Callable
from typing import Any

from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize, QTimer
from qtpy.QtWidgets import QHBoxLayout, QLabel, QPushButton, QSizePolicy, QVBoxLayout, QWidget

from steadystem import io
from steadystem.gui.control import dialogs
from steadystem.gui.control.workspace import Workspace
from steadystem.gui.panels.base import tooltip
from steadystem.io.safety import protect_inputs
from steadystem.plots.export import plot_bytes
from steadystem.plots.theme import LIGHT, Theme

_FORMATS = {".png": "Picture", ".pdf": "Document", ".svg": "Drawing", ".csv": "The numbers"}
_BREATH_MS = 20
_SAVED_INCHES = (4.5, 3.2)


class _Canvas(FigureCanvasQTAgg):
    def sizeHint(self) -> QSize:
        return QSize(100, 100)

    def wheelEvent(self, event: Any) -> None:
        event.ignore()  # scroll the panel


class Plot(QWidget):
    """One of the figures of `steadystem.plots`. Without a ``title`` it is only a legend."""

    def __init__(
        self, workspace: Workspace, title: str, tip: str, height: int, canvas: Any = None
    ) -> None:
        super().__init__()
        self._workspace, self._title = workspace, title
        self._draw: Callable[..., Any] | None = None
        self._key: Any = None
        self._drawn: Any = None
        self.figure = Figure()
        self.canvas = canvas or _Canvas(self.figure)
        self.canvas.setFixedHeight(height)
        self.canvas.setToolTip(tooltip(tip))
        self.canvas.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.save = QPushButton("Save plot…")
        self.save.setToolTip(tooltip("Save as PNG, PDF or SVG on white, or its numbers as CSV."))
        self.save.clicked.connect(self._save)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        if title:
            header = QHBoxLayout()
            header.addWidget(QLabel(title), 1)
            header.addWidget(self.save)
            layout.addLayout(header)
        layout.addWidget(self.canvas)
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._render)
        self._canvas_timer = QTimer(self)  # drawing is slow enough for a turn of its own
        self._canvas_timer.setSingleShot(True)
        self._canvas_timer.setInterval(_BREATH_MS)
        self._canvas_timer.timeout.connect(self._draw_canvas)
        workspace.viewer.events.theme.connect(self._schedule)
        self.hide()

    def plot(self, key: Any, draw: Callable[..., Any] | None, delay_ms: int = 20) -> None:
        """Show ``draw(figure, theme=theme)`` unless ``key`` is the same as before; None hides."""
        self._draw, self._key = draw, key
        self.setVisible(draw is not None)
        if not self._timer.isActive():
            self._timer.start(delay_ms)

    def showEvent(self, event: Any) -> None:
        self._schedule()

    def _schedule(self) -> None:
        self._timer.start(0)

    def _render(self) -> None:
        state = (self._key, self._workspace.viewer.theme)
        if self._draw is not None and self.isVisible() and state != self._drawn:
            self._drawn = state
            colours = get_theme(self._workspace.viewer.theme)
            self._paint(self._draw, Theme(colours.background.as_hex(), colours.text.as_hex()))

    def _paint(self, draw: Callable[..., Any], theme: Theme) -> None:
        draw(self.figure, theme=theme)
        self._canvas_timer.start()

    def _draw_canvas(self) -> None:
        self.canvas.draw_idle()

    def _save(self) -> None:
        if self._draw is not None:
            save_figure(self, self._workspace, self._title.lower().replace(" ", "-"), self._draw)


def save_figure(
    parent: QWidget,
    workspace: Workspace,
    name: str,
    draw: Callable[..., Any],
    inches: tuple[float, float] = _SAVED_INCHES,
) -> None:
    """Ask for a file, and write to it what ``draw(figure, theme=theme)`` draws or returns."""
    series = workspace.session.series
    if path := dialogs.save_path_for(
        parent, name, series.name, workspace.folder, _FORMATS, "figure"
    ):
        with workspace.reporting():
            protect_inputs([path], workspace.session.inputs)
            figure = Figure(inches)
            content = plot_bytes(figure, draw(figure, theme=LIGHT), path.suffix)
            with io.atomic(path) as draft:
                draft.write_bytes(content)
            workspace.folder = path.parent
            workspace.say(f"Saved {path}", "good")
