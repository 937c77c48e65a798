"""The strip under a panel: progress and Cancel, messages, and the offer of autosaved edits."""

from qtpy.QtWidgets import QHBoxLayout, QProgressBar, QPushButton, QVBoxLayout, QWidget

from steadystem.gui.control import actions
from steadystem.gui.control.workspace import Workspace
from steadystem.gui.panels.controls import Note

_COMPILING = (
    "Preparing SteadySTEM for this computer, once after installing. It takes a minute or two; "
    "you can open a series meanwhile."
)


class StatusBar(QWidget):
    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace = workspace
        self.compiling, self.offer, self.message, self.stage = Note(), Note(), Note(), Note()
        self.progress = QProgressBar()
        self.cancel = _button("Cancel", "Stop. A refinement keeps its estimate so far.")
        self.restore = _button("Restore edits", "Align the frames and put the hand edits back.")
        self.discard = _button("Discard edits", "Delete the autosaved hand edits.")
        self.cancel.clicked.connect(self._cancel)
        self.restore.clicked.connect(self._restore)
        self.discard.clicked.connect(self._discard)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 0, 4, 2)
        layout.setSpacing(3)
        self._answers = _row(self.restore, self.discard)
        self._running = _row(self.progress, self.cancel)
        for part in (self.compiling, self.offer, self._answers, self.message, self.stage):
            layout.addWidget(part)
        layout.addWidget(self._running)
        workspace.changed.connect(self._refresh)
        workspace.runner.changed.connect(self._reset)
        workspace.runner.progressed.connect(self._advance)
        self._reset()

    def _refresh(self) -> None:
        workspace = self._workspace
        offer = workspace.autosave.offer if workspace.autosave and not workspace.busy else None
        self.compiling.say(_COMPILING if workspace.compiler.running else "")
        text = (
            offer and f"Unsaved hand edits ({offer.edits.hand_edits}) from {offer.when} were kept."
        )
        self.offer.say(text or "", "warning")
        self._answers.setVisible(offer is not None)
        self.message.say(*workspace.message)
        self._running.setVisible(workspace.busy)

    def _reset(self) -> None:
        self.progress.setRange(0, 0)
        self.cancel.setEnabled(True)
        self.stage.say(f"{self._workspace.runner.name}…" if self._workspace.busy else "")
        self._refresh()

    def _advance(self, states: list) -> None:
        self.progress.setRange(0, 100)
        self.progress.setValue(round(100 * states[-1].fraction))
        if self.cancel.isEnabled():
            self.stage.say(f"{states[-1].stage}…")

    def _cancel(self) -> None:
        self._workspace.runner.cancel()
        self.cancel.setEnabled(False)
        self.stage.say("Stopping…")

    def _restore(self) -> None:
        with self._workspace.reporting():
            actions.restore_edits(self._workspace)

    def _discard(self) -> None:
        with self._workspace.reporting():
            self._workspace.autosave.decline()


def _button(text: str, tip: str) -> QPushButton:
    button = QPushButton(text)
    button.setToolTip(tip)
    return button


def _row(*widgets: QWidget) -> QWidget:
    row = QWidget()
    layout = QHBoxLayout(row)
    layout.setContentsMargins(0, 0, 0, 0)
    for widget in widgets:
        layout.addWidget(widget)
    return row
