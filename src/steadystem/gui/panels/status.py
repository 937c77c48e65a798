"""The strip under a panel: autosaved work, messages, progress, the verdict, and px or pm."""

import time
from typing import Any

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QHBoxLayout, QProgressBar, QPushButton, QVBoxLayout, QWidget

from steadystem.checks.wording import faults
from steadystem.errors import InputError
from steadystem.gui.control import actions
from steadystem.gui.control.workspace import Workspace
from steadystem.gui.panels.controls import LEVELS, Note, make_checkable
from steadystem.model.finding import verdict_of
from steadystem.model.progress import Remaining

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
        self.restore = _button("Restore", "Carry on with the autosaved work.")
        self.discard = _button("Discard", "Delete that autosave. What is on screen stays.")
        self.cancel.clicked.connect(self._cancel)
        self.restore.clicked.connect(self._restore)
        self.discard.clicked.connect(self._discard)
        self.verdict = Note()
        self.verdict.setToolTip("Whether the fit can be used. The reasons are under Refine.")
        self.units = {name: self._unit_button(name) for name in ("px", "pm")}
        self._summary = _row(self.verdict, *self.units.values())
        self._summary.layout().setStretch(0, 1)  # type: ignore[union-attr]
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 0, 4, 2)
        layout.setSpacing(3)
        self._answers = _row(self.restore, self.discard)
        self._running = _row(self.progress, self.cancel)
        for part in (self.compiling, self.offer, self._answers, self.message, self.stage):
            layout.addWidget(part)
        layout.addWidget(self._running)
        layout.addWidget(self._summary)
        self._clock = QTimer(self)
        self._clock.timeout.connect(self._tell_stage)
        workspace.changed.connect(self._refresh)
        workspace.runner.changed.connect(self._reset)
        workspace.runner.progressed.connect(self._advance)
        self._reset()

    def _refresh(self) -> None:
        workspace = self._workspace
        offer = workspace.autosave.offer if workspace.autosave and not workspace.busy else None
        self.compiling.say(_COMPILING if workspace.compiler.running else "")
        text = offer and f"Kept from {offer.when}, unsaved: {offer.what}."
        self.offer.say(text or "", "warning")
        self._answers.setVisible(offer is not None)
        self.message.say(*workspace.message)
        self._running.setVisible(workspace.busy)
        self._summary.setVisible(workspace.session is not None)
        if workspace.session is not None:
            self._summarize(workspace.session)

    def _summarize(self, session: Any) -> None:
        verdict, count = verdict_of(session.findings), len(faults(session.findings))
        if session.result is None:
            self.verdict.say("No fit yet")
        elif session.stale_result:
            self.verdict.say(f"The fit is stale. Its verdict was: {verdict}")
        else:
            reasons = f" ({count} warning{'s' * (count > 1)} under Refine)" * bool(count)
            self.verdict.say(f"Verdict: {verdict}{reasons}", LEVELS[verdict])
        for name, button in self.units.items():
            button.setChecked(name == session.unit.name)

    def _unit_button(self, name: str) -> QPushButton:
        def choose() -> None:
            session = self._workspace.session
            with self._workspace.reporting():
                if name == "pm" and session.series.pixel_size_nm is None:
                    raise InputError("Picometres need the pixel size. Type it under Series.")
                session.options.picometres = name == "pm"

        button = make_checkable(_button(name, f"Show lengths in {name}, in plots and tables too."))
        button.clicked.connect(choose)
        return button

    def _reset(self) -> None:
        self.progress.setRange(0, 0)
        self.cancel.setEnabled(True)
        self._stage, self._remaining = self._workspace.runner.name, Remaining()
        self._clock.start(1000) if self._workspace.busy else self._clock.stop()
        self._tell_stage()
        self._refresh()

    def _advance(self, states: list) -> None:
        # A bar that sweeps keeps the window repainting, which takes a core from the compiler.
        sweeps = not (states[-1].fraction or self._workspace.compiler.running)
        self.progress.setRange(0, 0 if sweeps else 100)
        self.progress.setValue(round(100 * states[-1].fraction))
        self._stage = states[-1].stage
        for state in states:
            self._remaining.note(state, time.monotonic())
        self._tell_stage()

    def _tell_stage(self) -> None:
        if self.cancel.isEnabled():
            left = self._remaining.text(time.monotonic())
            self.stage.say(self._stage and f"{self._stage}… {left}".strip())

    def _cancel(self) -> None:
        self._workspace.runner.cancel()
        self.cancel.setEnabled(False)
        self.stage.say("Stopping…")

    def _restore(self) -> None:
        with self._workspace.reporting():
            actions.restore(self._workspace)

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
