"""The Points layer of the atoms: it shows the session's list, and turns clicks into edits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib import colormaps

from steadystem.gui.layers.fitted_points import Points, features
from steadystem.gui.layers.group import Layers
from steadystem.gui.session.edits import match_rows
from steadystem.gui.session.state import Session
from steadystem.gui.session.viewpoint import Viewpoint
from steadystem.model.atoms import Atoms

ATOMS = "Atoms"
_DOUBTFUL = (1, 0.75, 0, 1)  # the rim's colour. A dark one on the others would hide a wide view.
_VISIBLE_MOVE = 0.1  # pixels
_CROWD = 3000  # from here on soft edges make drawing slow without a graphics card
_MOST_SNAPPED = 20  # more points at once were pasted or computed, not clicked


class AtomLayer:
    """Keeps the layer and the session in step.

    ``on_edit`` is called after each hand edit, and when the user takes another tool.
    """

    def __init__(self, layers: Layers, session: Session, on_edit: Callable[[], None]) -> None:
        self._layers, self._session, self._on_edit = layers, session, on_edit
        self._key: tuple = (None, None)
        self._view = Viewpoint()
        self._atoms = session.atoms
        self._points = np.empty((0, 2))
        self._writing = False
        self._locked = False
        self._size = 0.0

    @property
    def layer(self) -> Any:
        return self._layers.get(ATOMS)

    @property
    def selected(self) -> np.ndarray:
        """The ids of the selected atoms."""
        rows = sorted(self.layer.selected_data) if self.layer is not None else []
        return self._atoms.ids[[row for row in rows if row < len(self._atoms)]]

    @property
    def tool(self) -> str | None:
        """The layer's mode, such as "add" or "select", while it has the mouse."""
        layer, active = self.layer, self._layers.viewer.layers.selection.active
        return layer.mode if layer is not None and layer is active else None

    def select(self, ids: Any) -> None:
        self.activate().selected_data = set(np.flatnonzero(np.isin(self._atoms.ids, ids)).tolist())

    def activate(self, mode: str | None = None) -> Any:
        """Bring the layer back if it was deleted or hidden, and give it the mouse."""
        if self.layer is None:
            self._draw()
        selection = self._layers.viewer.layers.selection
        if not self.layer.visible:  # napari redraws even if nothing changes
            self.layer.visible = True
        if selection.active is not self.layer:
            selection.active = self.layer
        if mode:
            self.layer.mode = mode
        return self.layer

    def show(self, wanted: bool) -> None:
        if wanted and self._session.basis_has_atoms:
            self.activate()
        elif self.layer is not None:
            self.layer.visible = False

    def prepare(self) -> None:
        """Make an empty layer, if `sync` would have to make one. That alone is slow."""
        edits = self._session.edits
        if self.layer is None and self._session.basis_has_atoms and edits is not self._key[0]:
            self._points = np.empty((0, 2))
            self._create().editable = False

    def sync(self, view: Viewpoint, locked: bool) -> None:
        """Show the session's atoms. A deleted layer returns only when they change."""
        edits, self._view = self._session.edits, view
        self._locked = locked or view.left_out
        if not self._session.basis_has_atoms:
            self._layers.drop(ATOMS)
            self._size = 0.0
            return
        self._set_editable()
        if (edits, view) != self._key and (self.layer is not None or edits is not self._key[0]):
            self._draw()

    def show_moving(self, positions: np.ndarray) -> None:
        """Show where a running refinement has the atoms."""
        if self.layer is not None and positions.shape == self.layer.data.shape:
            offsets = self._view.turned(positions - self._atoms.positions)
            if np.abs(self._points + offsets - self.layer.data).max() < _VISIBLE_MOVE:
                return
            self._key = (self._key[0], None)
            with self._quietly(self.layer):
                self.layer.data = self._points + offsets

    def _set_editable(self) -> None:
        if self.layer is not None and self.layer.editable == self._locked:
            self.layer.editable = not self._locked

    @contextmanager
    def _quietly(self, layer: Any) -> Iterator[None]:
        """Change the layer with one redraw at the end, and without taking that for an edit."""
        self._writing, editable = True, layer.editable
        try:
            with layer.events.blocker_all():
                yield
                layer.editable = editable  # new data switch it on
            layer.refresh()
        finally:
            self._writing = False

    def _draw(self) -> None:
        session, edits = self._session, self._session.edits
        assert edits and session.basis
        old_ids, self._key = self._atoms.ids, (edits, self._view)
        atoms = self._atoms = edits.atoms
        self._points = _on_screen(edits.pool, self._view)[edits.chosen]
        size, doubtful = self._wanted_size, session.doubts != ""
        layer = self.layer if self.layer is not None else self._create()
        top = np.percentile(np.nan_to_num(edits.pool.heights), 99.5) if len(atoms) else 1
        if not np.array_equal(old_ids, atoms.ids):
            layer.selected_data = set()
        if layer.antialiasing and len(atoms) > _CROWD:
            layer.antialiasing = 0
        with self._quietly(layer):
            layer.data = self._points.copy()
            layer.atoms, layer.features = atoms, features(atoms, session.doubts)
            if len(atoms):
                colours = colormaps["cool"](np.nan_to_num(atoms.heights) / (top or 1))
                layer.face_color = colours
                layer.border_color = np.where(doubtful[:, None], _DOUBTFUL, colours)
                layer.border_width = np.where(doubtful, 0.45, 0.12)
                layer.shown = not self._view.left_out
                if size != self._size:  # else the user's own choice stands
                    layer.size = layer.current_size = self._size = size
        layer.events.features()
        self._set_editable()

    @property
    def _wanted_size(self) -> float:
        assert self._session.basis
        return 1.4 * self._session.basis.atom_width

    def _create(self) -> Any:
        style = {"size": self._wanted_size, "canvas_size_limits": (3, 40), "face_color": "magenta"}
        layer = self._layers.put(ATOMS, Points, np.empty((0, 2)), style)
        layer.events.data.connect(self._on_data)
        layer.events.set_data.connect(self._on_redraw)
        layer.events.mode.connect(self._on_mode)
        self._layers.viewer.layers.selection.active = layer
        return layer

    def _on_data(self, event: Any) -> None:
        if not self._writing and event.action in ("added", "changed", "removed"):
            self._read_back()

    def _on_mode(self) -> None:
        self._on_edit()

    def _on_redraw(self) -> None:
        """Pasting points sends no event for the data."""
        if (
            not self._writing
            and self.layer is not None
            and len(self.layer.data) > len(self._points)
        ):
            self._read_back()

    def _read_back(self) -> None:
        session = self._session
        if self.layer is None or session.history is None:
            return
        if self._locked:
            self._draw()
            return
        points, ids = np.array(self.layer.data, float), self._atoms.ids
        rows = match_rows(self._points, points)
        known, new = rows >= 0, points[rows < 0]
        gone = np.delete(ids, rows[known])
        moved = known.copy()
        moved[known] = (points[known] != self._points[rows[known]]).any(1)
        edits, names = session.history.current, list[str]()
        if len(gone):
            edits = edits.removed(gone)
            names.append("delete")
        if moved.any():
            edits = edits.moved(ids[rows[moved]], self._view.to_sample(points[moved]))
            names.append("move")
        if len(new):
            snapping = session.options.snap and len(new) <= _MOST_SNAPPED
            edits = edits.added(session.placed(self._view.to_sample(new), snapping=snapping))
            names.append("add")
        if names:
            session.history.push(" and ".join(names), edits)
            self._on_edit()


@lru_cache(1)
def _on_screen(pool: Atoms, view: Viewpoint) -> np.ndarray:
    """Kept, so that a change of threshold only picks rows."""
    return view.to_screen(pool.positions)
