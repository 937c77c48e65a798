"""All the steps in one dock, with a button that always leads to the next."""

from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import QSize
from qtpy.QtWidgets import (
    QButtonGroup,
    QGridLayout,
    QPushButton,
    QSizePolicy,
    QStackedWidget,
    QVBoxLayout,
    QWidget,
)

from steadystem import io
from steadystem.gui.control import actions
from steadystem.gui.control.workspace import Workspace
from steadystem.gui.layers.marks import PAIRS
from steadystem.gui.layers.pictures import AVERAGE, WHEEL
from steadystem.gui.panels.base import WIDTH, finish_typing, tooltip
from steadystem.gui.panels.detect import DetectPanel
from steadystem.gui.panels.edit import EditPanel
from steadystem.gui.panels.inspect import InspectPanel
from steadystem.gui.panels.precision import PrecisionPanel
from steadystem.gui.panels.refine import RefinePanel
from steadystem.gui.panels.save import SavePanel
from steadystem.gui.panels.series import SeriesPanel
from steadystem.gui.panels.status import StatusBar

_STEPS = {
    SeriesPanel: "Open the frames and check them.",
    DetectPanel: "Find the atom columns.",
    EditPanel: "Add, move and delete atoms by hand, if any are wrong.",
    RefinePanel: "Fit the atoms and the scan distortion.",
    InspectPanel: "Judge the displacement fields and residuals.",
    PrecisionPanel: "Measure the spread of the distances between atoms.",
    SavePanel: "Save the work and export the results.",
}
_STEPS_PER_ROW = 4
_PROMINENT = "background: #3d63c9; color: white; font-weight: bold;"


class Workbench(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.workspace = Workspace.of(napari_viewer)
        self.panels: dict[str, Any] = {}
        self.tabs: dict[str, QPushButton] = {}
        self._stack, grid, group = QStackedWidget(), QGridLayout(), QButtonGroup(self)
        grid.setSpacing(3)
        for number, (kind, tip) in enumerate(_STEPS.items()):
            self.panels[kind.title] = kind(napari_viewer, alone=False)
            self._stack.addWidget(self.panels[kind.title])
            tab = self.tabs[kind.title] = QPushButton(f"{number + 1} {kind.title}")
            tab.setCheckable(True)
            tab.setToolTip(tooltip(tip))
            tab.setStyleSheet(f"QPushButton:checked {{ {_PROMINENT} }}")
            tab.clicked.connect(lambda _, title=kind.title: self._act(partial(self.go_to, title)))
            group.addButton(tab)
            grid.addWidget(tab, *divmod(number, _STEPS_PER_ROW))
            grid.setColumnStretch(number % _STEPS_PER_ROW, 1)
        self.status = StatusBar(self.workspace)
        self.next = QPushButton()
        self.next.setToolTip(tooltip("The usual next step. The defaults suit most series."))
        self.next.setStyleSheet(
            f"QPushButton {{ padding: 6px; }} QPushButton:enabled {{ {_PROMINENT} }}"
        )
        self.next.clicked.connect(lambda: self._act(self._next_step()[1]))
        layout = QVBoxLayout(self)
        layout.setContentsMargins(2, 2, 4, 2)
        layout.setSpacing(4)
        layout.addLayout(grid)
        layout.addWidget(self._stack, 1)
        layout.addWidget(self.status)
        layout.addWidget(self.next)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setMinimumWidth(WIDTH)
        self.setAcceptDrops(True)
        self.workspace.changed.connect(self._refresh)
        self.workspace.adopted.connect(self._resume)
        self.workspace.step_done.connect(self._turn_to)
        self._resume()

    @property
    def step(self) -> str:
        """The title of the panel that is shown."""
        return list(self.panels)[self._stack.currentIndex()]

    def go_to(self, title: str) -> None:
        """Show a panel, and on the canvas what it is about."""
        session, display = self.workspace.session, self.workspace.display
        arriving = title != self.step
        self._turn_to(title)
        if arriving:
            self.workspace.message = ("", "info")
        if session is None or session.basis is None or not arriving:
            return
        if session.result is not None and not self.workspace.busy:
            display.set_mark(PAIRS, title == "Precision")
        inspecting = title == "Inspect" and session.result is not None
        display.atoms.show(not inspecting)  # their colours would be read as the wheel's
        if inspecting:
            display.show(WHEEL)
            display.look_at_all()
        elif display.picture == WHEEL or title == "Precision":
            display.show(AVERAGE)
        if title != "Edit":
            self.workspace.pointer.release_tools()

    def sizeHint(self) -> QSize:
        return QSize(WIDTH, 640)

    def dragEnterEvent(self, event: Any) -> None:
        if event.mimeData().hasUrls() and not self.workspace.busy:
            event.acceptProposedAction()

    def dropEvent(self, event: Any) -> None:
        paths = io.natural_order(url.toLocalFile() for url in event.mimeData().urls())
        self._act(partial(actions.open_files, self.workspace, paths))

    def _act(self, action: Callable[[], object]) -> None:
        finish_typing()
        with self.workspace.reporting():
            action()

    def _turn_to(self, title: str) -> None:
        self._stack.setCurrentWidget(self.panels[title])
        self.tabs[title].setChecked(True)
        self._refresh()

    def _resume(self) -> None:
        session = self.workspace.session
        if session is None or session.basis is None or session.frames_missing:
            self._turn_to("Series")
        else:
            self._turn_to("Refine" if session.basis is session.result else "Edit")

    def _start(self, title: str, action: Callable[[Workspace], None]) -> None:
        self.go_to(title)
        action(self.workspace)

    def _next_step(self) -> tuple[str, Callable[[], object]]:
        session = self.workspace.session
        if session is None:
            return "open a series…", partial(actions.choose_files, self.workspace)
        if not session.frames_missing:
            edited = session.edits and session.edits.hand_edits
            current = session.result and not session.stale_result
            outdated = session.stale_detection and not edited and not current
            if session.basis is None or outdated:
                return "detect the atoms", partial(self._start, "Detect", actions.detect)
            if not current or (not session.result.converged and self.step == "Refine"):
                text = "refine again" if session.result else "refine"
                return text, partial(self._start, "Refine", actions.refine)
        if self.step == "Inspect":
            return "measure the precision", partial(self.go_to, "Precision")
        if self.step == "Precision":
            return "save and export", partial(self.go_to, "Save")
        if self.step == "Save":
            return "save the work…", self.panels["Save"].save.click
        return "inspect the displacements", partial(self.go_to, "Inspect")

    def _refresh(self) -> None:
        self.next.setText(f"Next: {self._next_step()[0]}")
        self.next.setEnabled(not self.workspace.busy)
