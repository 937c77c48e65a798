"""A Matplotlib figure in napari's colours, drawn only while it is visible, with a Save button."""

from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize, QTimer
from qtpy.QtWidgets import QHBoxLayout, QLabel, QPushButton, QSizePolicy, QVBoxLayout, QWidget

from steadystem.gui.control import dialogs
from steadystem.gui.control.workspace import Workspace
from steadystem.gui.panels.base import tooltip
from steadystem.io.figures import FORMATS, write_figure
from steadystem.io.safety import protect_inputs
from steadystem.plots.figure import draw_plot
from steadystem.plots.theme import LIGHT, Theme

_BREATH_MS = 20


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
        """Ask for a file, and write the plot to it in the style of the figures."""
        workspace, session, draw = self._workspace, self._workspace.session, self._draw
        name, folder = session.series.name, workspace.folder
        path = dialogs.save_path_for(self, self._title, name, folder, FORMATS, "plot")
        if draw and path:
            with workspace.reporting():
                protect_inputs([path], session.inputs)
                drawn = draw_plot(partial(draw, theme=LIGHT), session.style)
                write_figure(path, drawn, overwrite=True)
                workspace.folder = path.parent
                workspace.say(f"Saved {path}", "good")
