"""Step 3: correct the atoms by hand."""

from collections import Counter
from functools import partial
from typing import Any

from napari.layers import Points

from steadystem import io
from steadystem.errors import InputError
from steadystem.gui.control import curation, dialogs
from steadystem.gui.layers.group import is_own
from steadystem.gui.panels.base import Panel
from steadystem.gui.panels.controls import Fold, Note
from steadystem.gui.panels.key import MapKey
from steadystem.model.atoms import Atoms


class EditPanel(Panel):
    title = "Edit"
    tip = "Add, move and delete columns by hand, if any are wrong."
    needs = "history"
    needs_atoms = True
    waiting = "Detect the columns first. Then you can correct them here, or import your own."

    def build(self) -> None:
        workspace = self.workspace
        curation.bind_keys(workspace)
        self.count, self.doubts = Note(), Note()
        self.add_tool = self._tool("Add", "Then click where a column is missing (key P).", "add")
        self.move_tool = self._tool(
            "Select or move",
            "Then click columns, drag a box round some, or drag them (key S).",
            "select",
        )
        self.delete = self.button(
            "Delete", "Delete the selected columns (key Delete).", self._delete_selected
        )
        self.snap = self.option_check(
            "Snap new columns to the nearby peak",
            "Move each added column to the top of the peak that you clicked on.",
            "snap",
        )
        self.undo = self.button(
            "Undo",
            "Take back the last change (Ctrl+Z).",
            partial(curation.undo, workspace),
            lambda: self.session.history.undo_name,
        )
        self.redo = self.button(
            "Redo",
            "Make the change again (Ctrl+Shift+Z).",
            partial(curation.redo, workspace),
            lambda: self.session.history.redo_name,
        )
        self.next = self.button(
            "Next doubtful column (N)",
            "Go to the next column with an orange rim. Shift+N goes back.",
            partial(curation.next_doubtful, workspace),
            lambda: (self.session.doubts != "").any(),
        )
        self.picture, self.key = self.picture_choice(), MapKey(workspace)
        self.add("Show", self.picture)
        self.column.addWidget(self.key)
        self.add(self.add_tool, self.move_tool, self.delete)
        self.add(self.snap)
        self.add(self.undo, self.redo)
        self.column.addWidget(self.count)
        self.heading("Doubtful columns")
        self.column.addWidget(self.doubts)
        self.add(self.next)
        self._build_suggestions()
        self._build_regions()
        self._build_import()

    def put_down_tools(self) -> None:
        super().put_down_tools()
        self._seeking = False

    def leave(self) -> None:
        self._seeking = False
        self.workspace.pointer.release_tools()

    def refresh(self) -> None:
        self.key.refresh()
        session, history = self.session, self.session.history
        self.count.say(f"{len(session.atoms)} columns. Hand edits: {session.edits.hand_edits}.")
        self.undo.setText(f"Undo {history.undo_name}".strip())
        self.redo.setText(f"Redo {history.redo_name}".strip())
        reasons = Counter(session.doubts[session.doubts != ""].tolist())
        listed = ", ".join(f"{reason}: {count}" for reason, count in reasons.items())
        self.doubts.say(listed.capitalize() or "None.", "warning" if reasons else "info")
        self._answers.setVisible(bool(session.suggestions))
        self.accept_all.setText(f"Accept all ({len(session.suggestions or ())})")
        self._refine_first.setVisible(session.basis is not session.result)
        names = [
            layer.name
            for layer in self.workspace.viewer.layers
            if isinstance(layer, Points) and not is_own(layer)
        ]
        chosen = self.points.currentData()
        self.points.offer([(n, n) for n in names], chosen if chosen in names else [*names, ""][0])
        self._from_layer.setVisible(bool(names))

    def _build_suggestions(self) -> None:
        answer = partial(curation.answer, self.workspace)
        self.suggest = self.button(
            "Suggest missed columns",
            "Look for round peaks in what the fit leaves unexplained.",
            partial(curation.suggest, self.workspace),
            lambda: self.session.basis is self.session.result,
        )
        self.accept = self.button(
            "Accept", "Add the column in the white ring.", partial(answer, accept=True)
        )
        self.reject = self.button("Reject", "Go on to the next.", partial(answer, accept=False))
        self.accept_all = self.button(
            "Accept all", "Add every suggestion.", partial(answer, accept=True, everything=True)
        )
        self.reject_all = self.button(
            "Reject all", "Drop every suggestion.", partial(answer, accept=False, everything=True)
        )
        self._seeking = False
        self.seek = self.tool(
            "Seek a site in all cells",
            "Then click a faint site in one cell. It is marked in every cell of that crystal, and "
            "the next refinement drops those that are empty.",
            self._start_seeking,
            lambda: self._seeking,
        )
        self.while_idle(self.seek, lambda: len(self.session.atoms))
        self.workspace.pointer.clicked.connect(self._clicked)
        self._refine_first = Note("Refine once, and missed columns can be suggested.")
        self.heading("Missed columns")
        self.column.addWidget(self._refine_first)
        self.add(self.suggest, self.seek)
        self._answers = self.add(self.accept, self.reject, self.accept_all, self.reject_all)

    def _start_seeking(self) -> None:
        self._check_frame()
        self._seeking = True
        self.workspace.say("Click the site in one cell.")

    def _clicked(self, pixel: Any) -> None:
        if self._seeking and self.isVisible() and not self.workspace.busy:
            self._seeking = False
            self.act(curation.seek_site, self.workspace, pixel)

    def _build_regions(self) -> None:
        tip = "Its columns and suggestions stay away, at any threshold and in a new detection."
        self._freehand = False
        self.rectangle = self._region_tool("Rectangle", f"Then drag a rectangle. {tip}", False)
        self.freehand = self._region_tool("Freehand", f"Then drag round the region. {tip}", True)
        self.no_regions = self.button(
            "Remove all",
            "Remove the regions, and bring their columns back.",
            self._remove_regions,
            lambda: self.session.edits.empty_regions,
        )
        self.heading("Draw a region with no columns")
        self.add(self.rectangle, self.freehand, self.no_regions)

    def _region_tool(self, text: str, tip: str, freehand: bool) -> Any:
        def take() -> None:
            self._freehand = freehand
            curation.draw_empty_region(self.workspace, freehand=freehand)

        pointer = self.workspace.pointer
        return self.tool(text, tip, take, lambda: pointer.wants_drag and self._freehand == freehand)

    def _remove_regions(self) -> None:
        self.session.history.push("removal of regions", self.session.edits.without_empty_regions())

    def _build_import(self) -> None:
        self.imports = Fold("Import columns", "Take positions from a table or a Points layer.")
        self.instead = self.choice(
            "What becomes of the present columns. Undo brings them back.", bool
        )
        self.instead.offer([("replace the present ones", True), ("join them", False)], True)
        self.import_file = self.button(
            "From a CSV file…", "Read positions in the first frame, in px or nm.", self._import_file
        )
        self.points = self.choice("A Points layer with your own marks.", bool)
        self.import_layer = self.button(
            "From this layer",
            "Points with a frame number are taken from that frame, and others from the picture "
            "as shown.",
            self._import_layer,
        )
        self.add("Imported columns", self.instead, to=self.imports.column)
        self.add(self.import_file, to=self.imports.column)
        self._from_layer = self.add(self.points, self.import_layer, to=self.imports.column)
        self.column.addWidget(self.imports)

    def _tool(self, text: str, tip: str, mode: str) -> Any:
        def take() -> None:
            self._check_frame()
            self.workspace.display.atoms.activate(mode)
            self.workspace.say(tip.removeprefix("Then ").capitalize().partition(" (")[0] + ".")

        return self.tool(text, tip, take, lambda: self.workspace.display.atoms.tool == mode)

    def _check_frame(self) -> None:
        if self.workspace.display.view.left_out:
            raise InputError("This frame is left out. Show another one, or the average.")

    def _delete_selected(self) -> None:
        if len(self.workspace.display.atoms.selected) == 0:
            raise InputError("No column is selected. Use Select or move, and click one.")
        self.workspace.display.atoms.layer.remove_selected()

    def _import_file(self) -> None:
        path = dialogs.open_path(
            self, "Import columns", self.workspace.folder, "Tables (*.csv *.txt)"
        )
        if path:
            self._import(io.read_atoms(path, self.session.series))

    def _import_layer(self) -> None:
        layer = self.workspace.viewer.layers[self.points.currentData()]
        if (atoms := curation.marked_atoms(self.workspace, layer)) is not None:
            self._import(atoms)
            layer.visible = False

    def _import(self, atoms: Atoms) -> None:
        self.session.import_atoms(atoms, instead=self.instead.currentData())
        self.workspace.say(f"Imported {len(atoms)} columns.")
