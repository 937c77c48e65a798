"""All the steps in one dock, with a button that always leads to the next."""

from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtCore import QSize
from qtpy.QtWidgets import (
    QButtonGroup,
    QHBoxLayout,
    QPushButton,
    QSizePolicy,
    QStackedWidget,
    QVBoxLayout,
    QWidget,
)

from steadystem import io
from steadystem.checks.wording import faults
from steadystem.gui.control import actions
from steadystem.gui.control.workspace import Workspace
from steadystem.gui.panels.apply import ApplyPanel
from steadystem.gui.panels.base import WIDTH, WITHOUT_ATOMS, finish_typing, tooltip
from steadystem.gui.panels.controls import PROMINENT, make_checkable
from steadystem.gui.panels.detect import DetectPanel
from steadystem.gui.panels.edit import EditPanel
from steadystem.gui.panels.inspect import InspectPanel
from steadystem.gui.panels.measure import MeasurePanel
from steadystem.gui.panels.precision import PrecisionPanel
from steadystem.gui.panels.refine import RefinePanel
from steadystem.gui.panels.save import SavePanel
from steadystem.gui.panels.series import SeriesPanel
from steadystem.gui.panels.status import StatusBar

# To add a step, subclass `Panel`, list it here, and name it in napari.yaml.
_STEPS = (
    SeriesPanel,
    DetectPanel,
    EditPanel,
    RefinePanel,
    InspectPanel,
    MeasurePanel,
    PrecisionPanel,
    ApplyPanel,
    SavePanel,
)
_STEPS_PER_ROW = 5
_SAVE = "save the work…"
_MENDING = ("Series", "Detect", "Edit", "Refine")  # the steps that keep the ring of Show me


class Workbench(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.workspace = Workspace.of(napari_viewer)
        self.panels: dict[str, Any] = {}
        self.tabs: dict[str, QPushButton] = {}
        self._stack, group = QStackedWidget(), QButtonGroup(self)
        rows = [QHBoxLayout() for _ in _STEPS[::_STEPS_PER_ROW]]
        for number, kind in enumerate(_STEPS):
            self.panels[kind.title] = kind(napari_viewer, alone=False)
            self._stack.addWidget(self.panels[kind.title])
            tab = self.tabs[kind.title] = QPushButton(f"{number + 1} {kind.title}")
            make_checkable(tab)
            tab.clicked.connect(lambda _, title=kind.title: self._act(partial(self.go_to, title)))
            group.addButton(tab)
            # Widths follow the titles, so that each still fits when it is bold.
            rows[number // _STEPS_PER_ROW].addWidget(tab, len(tab.text()) + 3)
        self.status = StatusBar(self.workspace)
        self.next = QPushButton()
        self.next.setToolTip(tooltip("The usual next step. The defaults suit most series."))
        self.next.setStyleSheet(
            f"QPushButton {{ padding: 6px; }} QPushButton:enabled {{ {PROMINENT} }}"
        )
        self.next.clicked.connect(lambda: self._act(self._next_step()[1]))
        layout = QVBoxLayout(self)
        layout.setContentsMargins(2, 2, 4, 2)
        layout.setSpacing(4)
        for row in rows:
            layout.addLayout(row)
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
        workspace, before = self.workspace, self.step
        self._turn_to(title)
        if title == before:
            return
        workspace.message = ("", "info")
        workspace.pointer.cancel_drag()
        if workspace.session is not None and workspace.session.basis is not None:
            if title not in _MENDING:
                workspace.session.place = None
            self.panels[before].leave()
            self.panels[title].arrive()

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
        elif session.found_nothing:
            self._turn_to("Detect")
        else:
            self._turn_to("Refine" if session.basis is session.result else "Edit")

    def _start(self, title: str, action: Callable[[Workspace], None]) -> None:
        self.go_to(title)
        action(self.workspace)

    def _next_step(self) -> tuple[str, Callable[[], object]]:
        session = self.workspace.session
        if session is None:
            return "open a series…", partial(actions.choose_files, self.workspace)
        if not session.frames_missing and (fitting := self._next_fitting(session)):
            text, title, action = fitting
            return text, partial(self._start, title, action)
        for title in list(self.panels)[self._stack.currentIndex() + 1 :]:
            if (invitation := self.panels[title].invitation) and self.panels[title].applies:
                return invitation, partial(self.go_to, title)
        return _SAVE, self.panels["Save"].save.click

    def _next_fitting(self, session: Any) -> tuple[str, str, Callable[[Workspace], None]] | None:
        """What is left to do for a finished fit: in words, its panel, and the action."""
        current = session.result and not session.stale_result
        if current and (session.result.converged or self.step != "Refine"):
            return None
        without_atoms = "correct without atoms", "Refine", actions.correct_without_atoms
        if not session.settings.has_atoms:
            if session.basis is None or session.basis_has_atoms:
                return without_atoms
        elif not session.basis_has_atoms or (
            session.stale_detection and not session.edits.atom_edits and not current
        ):
            return "detect the columns", "Detect", actions.detect
        elif session.found_nothing and session.series.shape[0] > 1 and not _is_overruled(session):
            return without_atoms
        elif session.found_nothing:
            dark = not session.has_dark_atoms
            other = partial(actions.detect_with_contrast, dark=dark)
            return f"look for {'dark' if dark else 'bright'} atoms", "Detect", other
        text = "refine again" if session.result else "refine"
        if session.basis is session.detection and faults(session.basis.estimate.findings):
            text = "refine in spite of the warning under Detect"
        return text, "Refine", actions.refine

    def _refresh(self) -> None:
        for title, panel in self.panels.items():
            self.tabs[title].setEnabled(panel.applies)
            self.tabs[title].setToolTip(tooltip(panel.tip if panel.applies else WITHOUT_ATOMS))
        text, saving = self._next_step()[0], bool(self.workspace.saver.name)
        self.next.setText(f"Next: {text}")
        self.next.setEnabled(not self.workspace.busy and not (saving and text == _SAVE))


def _is_overruled(session: Any) -> bool:
    """Whether the user has set a contrast that the frames speak against."""
    findings = session.detection.estimate.findings
    return session.settings.invert is not None and any(f.remedy == "invert" for f in findings)
