"""The live energy plot. Qt paints it, since each Matplotlib redraw would stall the window."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from steadystem.gui.control.workspace import Workspace
from steadystem.gui.panels.plot import Plot
from steadystem.plots.fitting import draw_energy
from steadystem.plots.theme import LIGHT

_TIP = "How badly the model fits, above the best of each stage. It should fall and level off."
_RIGHT = Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter


class _Curves(QWidget):
    """One curve for each stage, of log10(1 + excess energy) against the step."""

    def __init__(self) -> None:
        super().__init__()
        self.curves: list[np.ndarray] = []
        self.theme = LIGHT

    def paintEvent(self, event: Any) -> None:
        if not self.curves:
            return
        painter, line = QPainter(self), self.fontMetrics().height()
        box = QRectF(self.rect()).adjusted(3 * line, line, -line, -1.5 * line)
        steps = sum(map(len, self.curves))
        top = max(int(np.ceil(max(curve.max() for curve in self.curves))), 1)
        painter.setPen(QColor(self.theme.text))
        if steps == 1:
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, "One step makes no curve.")
            return
        painter.drawPolyline(QPolygonF([box.topLeft(), box.bottomLeft(), box.bottomRight()]))
        for power in range(0, top + 1, 1 + top // 4):
            y = box.bottom() - box.height() * power / top
            label = QRectF(0, y - line / 2, box.left() - 4, line)
            painter.drawText(label, _RIGHT, f"1e{power}" if power else "0")
        below = QRectF(box.left(), box.bottom() + 2, box.width(), line)
        painter.drawText(below, _RIGHT, f"step {steps}")
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        start = 0
        for number, curve in enumerate(self.curves):
            xs = box.left() + box.width() * (start + 1 + np.arange(len(curve))) / steps
            ys = box.bottom() - box.height() * curve / top
            points = QPolygonF([QPointF(x, y) for x, y in zip(xs, ys, strict=True)])
            for width, paint in ((1.5, painter.drawPolyline), (4, painter.drawPoints)):
                painter.setPen(QPen(QColor(self.theme.colour(number)), width))
                paint(points)
            start += len(curve)


class EnergyPlot(Plot):
    """Saved, it is the figure that `draw_energy` makes."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace, "Excess misfit", _TIP, 130, _Curves())

    def follow(self, energies: Sequence[tuple[str, float]]) -> None:
        """Show the (stage, energy) of each step so far."""
        finite = [step for step in energies if np.isfinite(step[1])]
        runs = [np.array([e for _, e in steps]) for _, steps in groupby(finite, itemgetter(0))]
        self.canvas.curves = [np.log10(1 + run - run.min()) for run in runs]
        stages, values = [stage for stage, _ in finite], [energy for _, energy in finite]
        self.plot(values, partial(draw_energy, stages=stages, energies=values) if finite else None)

    def _paint(self, draw: Any, theme: Any) -> None:
        self.canvas.theme = theme
        self.canvas.update()
