"""Step 7: how much the distance between equivalent atoms varies, and how that falls with frames."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QSpinBox

from steadystem.batch.study import precision_study_steps
from steadystem.errors import InputError
from steadystem.gui.control.jobs import Runner
from steadystem.gui.layers.marks import PAIRS
from steadystem.gui.layers.pictures import AVERAGE
from steadystem.gui.panels.base import Panel, tooltip
from steadystem.gui.panels.controls import Note
from steadystem.gui.panels.plot import Plot
from steadystem.gui.session.state import precision_of
from steadystem.measurement.groups import Study
from steadystem.measurement.precision import Direction, Precision
from steadystem.plots.precision import draw_distances, draw_study
from steadystem.plots.units import PIXELS, LengthUnit, convert_axis

_ABOUT = (
    "Precision is the standard deviation of the distances, the material's own disorder included. "
    "Expected is what the error bars alone would give."
)


class PrecisionPanel(Panel):
    title = "Precision"
    tip = "Measure the spread of the distances between atoms."
    invitation = "measure the precision"
    needs = "result"
    needs_atoms = True
    waiting = "Refine first. The precision of the atom positions is measured here."

    def build(self) -> None:
        workspace = self.workspace
        self._picked: list[int] | None = None
        self._measurer = Runner(self)
        self._measurer.failed.connect(workspace.report)
        self.stale = self.stale_note()
        self.cautions, self.study_notes = Note(), Note()
        self.kind = self.choice(
            "Which columns to pair. Kinds are groups of similar height.",
            lambda kind: self._choose(kind=kind),
        )
        self.margin = QSpinBox()
        self.margin.setRange(0, 45)
        self.margin.setSuffix(" %")
        self.margin.setKeyboardTracking(False)
        self.margin.setToolTip(tooltip("Leave out atoms within this share of a side of the edge."))
        self.margin.valueChanged.connect(lambda n: self.act(partial(self._choose, margin=n / 100)))
        self.pick = self.button(
            "Click two atoms", "Then click two equivalent atoms to add their direction.", self._pick
        )
        self.automatic = self.button(
            "Automatic",
            "Find the lattice directions from the atoms.",
            lambda: self._choose(vectors=None),
            lambda: self.session.options.vectors,
        )
        workspace.pointer.clicked.connect(self._clicked)
        self.pairs = self.mark_check(
            "Pairs: blue short, red long",
            "The colours end 2.5 standard deviations from each direction's mean distance.",
            PAIRS,
        )
        self.direction = self.choice(
            "Whose pairs to draw.",
            lambda number: setattr(self.session.options, "direction", number),
        )
        self.figures = QLabel()
        self.figures.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.figures.setToolTip(tooltip(_ABOUT))
        self.histograms = Plot(workspace, "Distances", "The CSV file lists every pair.", 200)
        self.run = self.button(
            "Precision against frame count",
            "Fit separate groups of 1, 2, 4, … frames. It takes several times as long as the fit.",
            self._start_study,
            lambda: not self.session.frames_missing,
        )
        self.study = Plot(
            workspace,
            "Precision against frames",
            "Noise alone falls along the dashed line. Repeatability compares the same pair between "
            "groups, so it leaves out the material's own disorder.",
            190,
        )
        self.column.addWidget(self.stale)
        self.add("Columns", self.while_idle(self.kind), "Margin", self.while_idle(self.margin))
        self.add("Directions", self.automatic, self.pick)
        self.add(self.pairs, self.direction)
        parts = (
            self.figures,
            self.cautions,
            self.histograms,
            self.run,
            self.study,
            self.study_notes,
        )
        for part in parts:
            self.column.addWidget(part)

    def arrive(self) -> None:
        display = self.workspace.display
        display.atoms.show(True)
        display.show(AVERAGE)
        if self.session.result is not None and not self.workspace.busy:
            display.set_mark(PAIRS, True)

    def leave(self) -> None:
        self.workspace.display.set_mark(PAIRS, False)

    def refresh(self) -> None:
        if not self.isVisible():
            self._picked = None
            return
        session, options, unit = self.session, self.session.options, self.session.unit
        kinds = np.unique(session.result.atoms.kinds).tolist()
        named = [(f"kind {kind}" if kind else "kind 0, strongest", kind) for kind in kinds]
        self.kind.offer([("all", None), *(named if len(kinds) > 1 else [])], options.kind)
        self.margin.blockSignals(True)
        self.margin.setValue(round(100 * options.margin))
        self.margin.blockSignals(False)
        if (measured := session.precision) is None:
            self._measure()
        if not isinstance(measured, Precision):
            self.figures.setText("" if measured else "Measuring…")
            self.cautions.say(measured or "", "warning")
            self.histograms.plot(None, None)
        else:
            names = [(one.name, number) for number, one in enumerate(measured.directions)]
            drawn = options.direction and min(options.direction, len(names) - 1)
            self.direction.offer([*names, ("all", None)], drawn)
            self.figures.setText(_table(measured, unit))
            self.cautions.say("\n".join(measured.notes), "warning")
            self.histograms.plot((measured, unit), partial(_draw_distances, measured, unit))
        study = session.study
        self.study.plot((study, unit), study and partial(_draw_study, study, unit))
        self.study_notes.say("\n".join(study.notes) if study else "", "warning")

    def _measure(self) -> None:
        """In the background, since finding the lattice of thousands of columns takes seconds."""
        session, pairing = self.session, self.session.pairing

        def done(found: Precision | str) -> None:
            session.precisions = {pairing: found}
            self.workspace.notify()

        if not self._measurer.name:  # else its end brings another refresh
            self._measurer.start("Measuring", lambda _: precision_of(*pairing), done)

    def _choose(self, **choices: Any) -> None:
        vars(self.session.options).update(choices)
        self.session.study = self._picked = None

    def _pick(self) -> None:
        self._picked = []
        self.workspace.display.show(AVERAGE)
        self.workspace.pointer.release_tools()
        self.workspace.say("Click an atom.")

    def _clicked(self, point: np.ndarray) -> None:
        if self._picked is not None and self.isVisible() and not self.workspace.busy:
            self.act(self._take_atom, self._picked, point)

    def _take_atom(self, picked: list[int], point: np.ndarray) -> None:
        atoms, display = self.session.result.atoms, self.workspace.display
        distances = np.hypot(*(atoms.positions - display.view.to_sample(point[None])).T)
        row = int(np.argmin(distances))
        if distances[row] > 3 * self.session.result.atom_width or row in picked:
            raise InputError("There is no other atom at that place. Click on one.")
        picked.append(row)
        if len(picked) == 1:
            display.atoms.select([atoms.ids[row]])
            self.workspace.say("Now click its equivalent neighbour.")
            return
        vector = tuple((atoms.positions[row] - atoms.positions[picked[0]]).tolist())
        vectors = (*(self.session.options.vectors or ())[-2:], vector)
        self._choose(vectors=vectors, direction=len(vectors) - 1)
        display.atoms.select([])
        display.set_mark(PAIRS, True)
        dy, dx = (self.session.unit.text(vector[axis], axis) for axis in (0, 1))
        self.workspace.say(f"Added the direction dy {dy}, dx {dx}.")

    def _start_study(self) -> None:
        session, options = self.session, self.session.options
        steps = partial(
            precision_study_steps,
            session.series,
            session.result.settings,
            session.result,
            vectors=options.vectors,
            kind=options.kind,
            margin=options.margin,
        )

        def done(study: Any) -> None:
            session.study = study
            self.reveal(self.study)

        self.workspace.run("The precision study", lambda stop: steps(stop=stop), done)


def _draw_distances(measured: Precision, unit: LengthUnit, figure: Any, theme: Any) -> Any:
    table = draw_distances(figure, measured, theme)
    for axes, one in zip(figure.axes, measured.directions, strict=True):
        convert_axis(axes, "x", unit.along(one.vector), unit)
        axes.title.set_text(f"{one.name}\nσ {_spread(one, unit):#.3g} {unit.name}")
        labels = axes.get_legend().get_texts() if axes.get_legend() else []
        for label, (site, part) in zip(labels, one.by_sublattice().items(), strict=True):
            label.set_text(f"{site}: {_spread(part, unit):#.2g} {unit.name}")
    return table


def _draw_study(study: Study, unit: LengthUnit, figure: Any, theme: Any) -> Any:
    table = draw_study(figure, study, theme)
    if np.isclose(*unit.per_pixel):  # else the directions share no axis but pixels
        convert_axis(figure.axes[0], "y", unit.per_pixel[0], unit)
    return table


def _spread(one: Direction, unit: LengthUnit) -> float:
    return one.precision if unit == PIXELS else one.precision_pm


def _table(measured: Precision, unit: LengthUnit) -> str:
    def length(value: float, form: str) -> str:
        return f"{value:{form}}".rstrip(".") + f" {unit.name}" if np.isfinite(value) else "–"

    rows = [("", "pairs", "distance", "<b>precision</b>", "expected")]
    for one in measured.directions:
        factor = unit.along(one.vector)
        distance = length(factor * one.distances.mean(), f".{unit.decimals(0.01)}f")
        spread = f"<b>{length(_spread(one, unit), '#.3g')}</b>"
        expected = length(factor * one.expected, "#.3g")
        rows.append((one.name, str(len(one.ids)), distance, spread, expected))
    cells = ("".join(f"<td align=right>{cell}</td>" for cell in row) for row in rows)
    return f"<table width=100% cellspacing=3><tr>{'</tr><tr>'.join(cells)}</tr></table>"
