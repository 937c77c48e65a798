"""Step 4: fit the atoms and the motion together, and say how far the fit can be trusted."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QPoint
from qtpy.QtWidgets import QSpinBox, QVBoxLayout, QWidget

from steadystem.checks.wording import faults, notes, verdict_text
from steadystem.gui import PLUGIN
from steadystem.gui.control import actions
from steadystem.gui.layers.marks import CHANGED, ERROR_BARS, error_magnification
from steadystem.gui.panels.base import Panel, tooltip
from steadystem.gui.panels.controls import LEVELS, Fold, Note
from steadystem.gui.panels.energy import EnergyPlot
from steadystem.gui.panels.findings import FindingList
from steadystem.gui.panels.plot import Plot
from steadystem.gui.panels.settings_form import SettingsForm
from steadystem.gui.session.regions import single_atoms
from steadystem.model.finding import verdict_of
from steadystem.model.result import Result
from steadystem.plots.dispersion import draw_neighbours
from steadystem.plots.units import LengthUnit

_TABLE_WIDTH = 800  # screen pixels that its columns need


class RefinePanel(Panel):
    title = "Refine"
    tip = "Fit the columns and the scan distortion."
    waiting = "Open a series first."

    def build(self) -> None:
        self.run = self.button(
            "Refine",
            "Fit the columns as they stand, and the scan distortion at every pixel.",
            lambda: actions.refine(self.workspace),
        )
        self.stale, self.verdict = self.stale_note(), Note()
        self.faults, self.notes = FindingList(self), FindingList(self)
        self.facts, self.motion = Note(), Note()
        self.energy = EnergyPlot(self.workspace)
        self.workspace.runner.progressed.connect(self._plot_energy)
        self.error_bars = self.mark_check(
            "Error bars",
            "Crosses of ± one standard deviation of each position.",
            ERROR_BARS,
        )
        self.magnification = QSpinBox()
        self.magnification.setRange(1, 1000)
        self.magnification.setSuffix(" ×")
        self.magnification.setKeyboardTracking(False)
        self.magnification.setToolTip(tooltip("How many times larger the error bars are drawn."))
        self.magnification.valueChanged.connect(partial(self.act, self._magnify))
        self.changed = self.mark_check(
            "Ring the columns that changed",
            "Red lost intensity, green gained it, and yellow moved. See Inspect ▸ History.",
            CHANGED,
        )
        self.table = self.button(
            "Table of columns", "List every column with its error bars.", self._open_table
        )
        self.single = Note()
        self.neighbours = Plot(
            self.workspace,
            "Nearest neighbours",
            "More short distances than at random places suggest pairs or clusters.",
            150,
        )
        self.form = SettingsForm(self, "refine")
        motion = Fold("Strength of the scan distortion", "How strong each kind of motion was.")
        motion.column.addWidget(self.motion)

        self._outcome = QWidget()
        outcome = QVBoxLayout(self._outcome)
        outcome.setContentsMargins(0, 0, 0, 0)
        for widget in (
            self.stale,
            self.verdict,
            self.single,
            self.faults,
            self.changed,
            self.facts,
        ):
            outcome.addWidget(widget)
        self._atom_row = self.add(self.error_bars, self.magnification, self.table, to=outcome)
        for lower in (self.neighbours, self.notes, motion):
            outcome.addWidget(lower)
        for part in (self.run, self._outcome, self.energy, self.form.advanced):
            self.column.addWidget(part)

    def refresh(self) -> None:
        session, result = self.session, self.session.result
        self.form.refresh()
        self.run.setText(_run_text(session))
        self._plot_energy()
        self._outcome.setVisible(
            result is not None and self.workspace.runner.name != actions.REFINING
        )
        if result is None:
            return
        self.changed.setVisible(bool(result.changes))
        findings = session.findings
        self.verdict.say(verdict_text(findings), LEVELS[verdict_of(findings)])
        self.faults.offer(faults(findings))
        self.notes.offer(notes(findings))
        self.facts.say(_facts(result, session.unit))
        self.motion.say(_motion(result, session.unit))
        self._atom_row.setVisible(result.settings.has_atoms)
        found = single_atoms(session)
        self.single.say(str(found or ""))
        draw = partial(draw_neighbours, found=found) if found and len(found.atoms) > 1 else None
        self.neighbours.plot(found, draw)
        self.magnification.blockSignals(True)
        self.magnification.setValue(error_magnification(session))
        self.magnification.blockSignals(False)

    def _plot_energy(self, _: object = None) -> None:
        self.energy.follow(self.session.energies if self.session else [])

    def _magnify(self, factor: int) -> None:
        self.session.options.magnification = factor

    def _open_table(self) -> None:
        dock, _ = self.workspace.viewer.window.add_plugin_dock_widget(PLUGIN, "Atom table")
        dock.setFloating(True)
        # Over the foot of the canvas, clear of the menus and of these buttons.
        window: Any = self.workspace.parent()
        canvas = window.centralWidget()
        height = canvas.height() * 2 // 5
        corner = canvas.mapToGlobal(QPoint(0, canvas.height() - height))
        width = max(canvas.width(), _TABLE_WIDTH)
        dock.setGeometry(corner.x() + canvas.width() - width, corner.y(), width, height)
        dock.show()


def _run_text(session: Any) -> str:
    if not session.settings.has_atoms:
        is_first = session.basis is None or session.basis_has_atoms
        return "Correct without atoms" if is_first else "Refine again"
    if not session.basis_has_atoms:
        return "Detect and refine"
    return "Refine again" if session.result else "Refine"


def _facts(result: Result, unit: LengthUnit) -> str:
    atoms = result.atoms
    kinds = np.unique(atoms.kinds, return_counts=True)[1]
    of_kinds = f" ({' + '.join(map(str, kinds))} by kind)" if len(kinds) > 1 else ""
    state = "" if result.converged else "Not converged. "
    lines = [
        f"{state}{result.reason.rstrip('.')} ({result.seconds:.1f}\xa0s).",
        f"Frames used: {len(result.estimate.motion.used)}",
    ]
    if result.settings.has_atoms:
        lines.append(f"Columns: {len(atoms)}{of_kinds}")
        lines.append(f"Column width σ: {unit.text(result.atom_width, 1)}")
    errors = atoms.position_errors[np.isfinite(atoms.position_errors).all(1)]
    if len(errors):
        y, x = np.median(errors, axis=0)
        lines.append(f"Median error: {unit.text(y, 0)} in y, {unit.text(x, 1)} in x")
    return "\n".join(lines)


def _motion(result: Result, unit: LengthUnit) -> str:
    strengths, fast = result.estimate.strengths, result.estimate.motion.fast_axis
    parts = {
        "Line jitter": strengths.jitter,
        "Drift between lines": strengths.drift,
        "Walk per pixel": strengths.walk,
        "Steady drift per line": strengths.rate,
    }
    lines = [
        f"{name}: {unit.text(across, 1 - fast)}, {unit.text(along, fast)}"
        for name, (across, along) in parts.items()
    ]
    return "\n".join(["Standard deviations across and along the scan lines.", *lines])
