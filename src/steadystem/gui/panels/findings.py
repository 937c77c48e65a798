"""Findings, each with buttons to see it and to act on it: faults tinted, standing notes plain."""

from collections.abc import Sequence
from functools import partial

from qtpy.QtWidgets import QLabel, QPushButton, QVBoxLayout, QWidget

from steadystem.checks.wording import faults, notes
from steadystem.gui.control import remedies
from steadystem.gui.panels.base import Panel, tooltip
from steadystem.gui.panels.controls import LEVELS, Note
from steadystem.model.finding import Finding


class FindingCard(QWidget):
    """One finding. ``show_me`` and ``remedy`` are hidden if it has no use for them."""

    def __init__(self, panel: Panel, finding: Finding) -> None:
        super().__init__()
        self._workspace, self.finding = panel.workspace, finding
        self._remedy = remedy = remedies.remedy_for(finding, panel.session)
        self.text = Note()
        self.show_me, self.remedy = QPushButton("Show me"), QPushButton()
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.addWidget(self.text)
        row = panel.add(self.show_me, self.remedy, to=layout)
        self.text.say(finding.text, LEVELS[finding.level])
        located = finding.place is not None or bool(finding.frames)
        row.setVisible(located or remedy is not None)
        self.show_me.setVisible(located)
        self.remedy.setVisible(remedy is not None)
        self.show_me.setToolTip(tooltip("Go to the place or the frames that this is about."))
        self.show_me.clicked.connect(lambda: panel.act(remedies.show, panel.workspace, finding))
        if remedy is not None:
            self.remedy.setText(remedy.text)
            self.remedy.setToolTip(tooltip(remedy.tip))
            self.remedy.clicked.connect(lambda: panel.act(partial(remedy.act, panel.workspace)))

    def refresh(self) -> None:
        if self._remedy is not None:
            possible = self._remedy.possible(self._workspace.session)
            self.remedy.setEnabled(possible and not self._workspace.busy)


class FindingList(QWidget):
    """Hidden while there are none."""

    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel = panel
        self._shown: tuple = ()
        self.cards: list[FindingCard] = []
        self._heading = QLabel("<b>Notes</b>, not faults")
        self._layout = QVBoxLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.addWidget(self._heading)
        self.hide()

    def offer(self, findings: Sequence[Finding]) -> None:
        findings, session = tuple(findings), self._panel.session
        if (findings, session.basis) != self._shown:
            self._shown = (findings, session.basis)
            for card in self.cards:
                self._layout.removeWidget(card)
                card.hide()
                card.deleteLater()
            above = [FindingCard(self._panel, fault) for fault in faults(findings)]
            below = [FindingCard(self._panel, note) for note in notes(findings)]
            for position, card in enumerate(above):
                self._layout.insertWidget(position, card)
            for card in below:
                self._layout.addWidget(card)
            self.cards = above + below
            self._heading.setVisible(bool(below))
            self.setVisible(bool(findings))
        for card in self.cards:
            card.refresh()
