"""What the canvas shows of a session: one picture, the atoms and any marks over it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image

from steadystem.gui.layers.atoms import AtomLayer
from steadystem.gui.layers.group import Layers
from steadystem.gui.layers.marks import MARKS
from steadystem.gui.layers.pictures import AVERAGE, FRAMES, MOVIE, PICTURES
from steadystem.gui.layers.sources import NUMBERS, Numbers
from steadystem.gui.session.state import Session
from steadystem.gui.session.viewpoint import Viewpoint

_CLOSE_UP = 40  # atom widths across the canvas
_THINNEST = 1.05  # screen pixels: a thinner line can fall between two rows and not be drawn


class Display:
    """Brings the layers up to date with the session. ``on_change`` must lead to `sync`."""

    def __init__(
        self, viewer: Any, source: Any, session: Session, on_change: Callable[[], None]
    ) -> None:
        self._viewer, self._session, self._on_change = viewer, session, on_change
        self.layers = Layers(viewer, source, self._visibility_changed)
        self.atoms = AtomLayer(self.layers, session, on_change)
        self._inputs: dict[str, Any] = {}
        self._caption = ""
        self._switching = False
        self._widths: dict[str, float] = {}  # of the marks that are lines, as they were built
        self._thinnest = 0.0
        viewer.scene.camera.events.zoom.connect(self._zoomed)

    @property
    def frame(self) -> int:
        """The frame that the slider is on."""
        source, dims = self.layers.source, self._viewer.dims
        if source.ndim < 3 or dims.ndim < source.ndim:
            return 0
        frame = round(source.world_to_data(dims.point)[-3])
        return int(np.clip(frame, 0, self._session.series.shape[0] - 1))

    @frame.setter
    def frame(self, frame: int) -> None:
        source = self.layers.source
        if 3 <= source.ndim <= self._viewer.dims.ndim:
            place = source.data_to_world((0,) * (source.ndim - 3) + (frame, 0, 0))
            self._viewer.dims.set_point(-3, place[-3])

    @property
    def picture(self) -> str | None:
        """The name of the topmost visible picture."""
        for layer in reversed(self._viewer.layers):
            name = FRAMES if layer is self.layers.source else self.layers.name_of(layer)
            if layer.visible and (name == FRAMES or name in PICTURES):
                return name
        return None

    @property
    def pictures(self) -> list[str]:
        """The names of those that can be shown now."""
        made = [name for name, picture in PICTURES.items() if picture.inputs(self._session)]
        return made if self._session.frames_missing else [FRAMES, *made]

    @property
    def as_recorded(self) -> bool:
        """Whether the canvas shows a frame's own pixels, and not the corrected sample."""
        name = self.picture
        return name == FRAMES or (name is not None and PICTURES[name].as_recorded)

    @property
    def view(self) -> Viewpoint:
        basis = self._session.basis
        if basis is None or not self.as_recorded:
            return Viewpoint()
        return Viewpoint(basis.estimate.motion, self.frame)

    def show(self, name: str) -> None:
        """Show this picture and hide the others."""
        source = self.layers.source
        self._switching = True
        try:
            if name == FRAMES and source not in self._viewer.layers:
                self.layers.insert(source)
            elif name != FRAMES:
                self._update_picture(name)
            for other in (FRAMES, *PICTURES):
                layer = source if other == FRAMES else self.layers.get(other)
                if layer is not None and layer.visible != (other == name):
                    layer.visible = other == name
            if name != FRAMES and PICTURES[name].of_field:
                for other in [other for other, mark in MARKS.items() if mark.gives_way]:
                    self.layers.drop(other)
            self._uncover(source if name == FRAMES else self.layers.get(name))
        finally:
            self._switching = False
        self._on_change()

    @property
    def shows_field(self) -> bool:
        """Whether the picture is a map of the displacement."""
        name = self.picture
        return name in PICTURES and PICTURES[name].of_field

    def has_mark(self, name: str) -> bool:
        return (layer := self.layers.get(name)) is not None and layer.visible

    def set_mark(self, name: str, wanted: bool) -> None:
        if wanted:
            if MARKS[name].gives_way and self.shows_field:
                self.show(AVERAGE)
            self._update_mark(name)
            self.layers.get(name).visible = True
        else:
            self.layers.drop(name)
        self._on_change()

    def updates(self, picture: str | None) -> list[Callable[[], None]]:
        """The slow parts of `sync`, and the making of a ``picture``, to be done one by one."""
        names = [name for name in self.pictures if name == picture or self.layers.get(name)]
        pictures = [partial(self._update_picture, name) for name in names]
        marks = [partial(self._update_mark, name) for name in MARKS if self._is_due(name)]
        atoms = [self.atoms.prepare, lambda: self.atoms.sync(self.view, locked=True)]
        return [*pictures, *atoms, *marks]

    def sync(self, locked: bool) -> None:
        """Update every layer that is there. While ``locked``, the atoms cannot be edited."""
        session, layers = self._session, self.layers
        stale = {"result": bool(session.stale_result), "detection": bool(session.stale_detection)}
        stale["channel"] = stale["energy_map"] = stale["result"]
        stale["basis"] = stale["result" if session.basis is session.result else "detection"]
        for name, picture in PICTURES.items():
            if picture.inputs(session) is None:
                layers.drop(name)
            elif layers.get(name) is not None:
                self._update_picture(name)
                layers.mark_stale(name, stale[picture.source])
        view = self.view
        self.atoms.sync(view, locked)
        for name, mark in MARKS.items():
            if mark.inputs(session)[0] is None or not self._has_whole(name):
                layers.drop(name)
                self._inputs.pop(name, None)
            elif self._is_due(name):
                self._update_mark(name)
                layers.mark_stale(name, mark.of_result and stale["result"])
        left_out = view.left_out or (self.as_recorded and self.frame in session.settings.leave_out)
        if self.picture == MOVIE:
            assert session.result
            left_out = self.frame not in session.result.estimate.motion.used
        self._set_caption(f"Frame {self.frame} is left out" if left_out else "")

    def look_at(self, point: np.ndarray) -> None:
        """Centre the canvas on a point of the sample, close enough to judge it."""
        assert self._session.basis
        centre = self.view.to_screen(point[None])[0]
        reach = _CLOSE_UP * self._session.basis.atom_width / 2
        self._frame_box(centre - reach, centre + reach, only_closer=True)

    def look_at_all(self) -> None:
        self.look_at_region((0, 0, *self._session.series.shape[1:]))

    def look_at_region(self, region: tuple[int, ...]) -> None:
        """Fill the canvas with the pixels within (top, left, bottom, right)."""
        self._frame_box(*np.reshape(region, (2, 2)) - 0.5)

    def close(self) -> None:
        self._viewer.scene.camera.events.zoom.disconnect(self._zoomed)
        self._set_caption("")
        self.layers.close()

    def _uncover(self, picture: Any) -> None:
        """Put the user's other images, where they would hide this one, beneath it."""
        layers = self._viewer.layers
        for layer in list(layers)[layers.index(picture) + 1 :]:
            if (
                isinstance(layer, Image)
                and layer.visible
                and self.layers.name_of(layer) not in MARKS
            ):
                layers.move(layers.index(layer), layers.index(picture))

    def _frame_box(self, low: np.ndarray, high: np.ndarray, only_closer: bool = False) -> None:
        box = np.array([low, high, (low[0], high[1]), (high[0], low[1])])
        corners, camera = self.layers.to_world(box), self._viewer.scene.camera
        zoom = 0.96 * np.min(np.array(self._viewer.canvas.size) / np.ptp(corners, axis=0))
        camera.center = (0, *corners.mean(0))
        camera.zoom = max(zoom, camera.zoom) if only_closer else zoom

    def _update_picture(self, name: str) -> None:
        inputs = PICTURES[name].inputs(self._session)
        if self.layers.get(name) is None or self._inputs[name] != inputs:
            self._inputs[name] = inputs
            self.layers.put(name, "image", *PICTURES[name].build(self._session))

    def _is_due(self, name: str) -> bool:
        """Whether a mark can be made, and is on the canvas or should appear by itself."""
        inputs = MARKS[name].inputs(self._session)
        is_news = MARKS[name].automatic and self._inputs.get(name, ())[:-1] != inputs
        wanted = is_news or MARKS[name].part_of or self.layers.get(name) is not None
        return bool(inputs[0] is not None and wanted and self._has_whole(name))

    def _has_whole(self, name: str) -> bool:
        """False for a mark that is part of another, which is not shown."""
        whole = MARKS[name].part_of
        return whole is None or self.has_mark(whole)

    def _update_mark(self, name: str) -> None:
        mark, view = MARKS[name], self.view
        view = Viewpoint(view.motion, self.frame) if mark.per_frame else view
        inputs = (*mark.inputs(self._session), view)
        if self.layers.get(name) is None or self._inputs.get(name) != inputs:
            self._inputs[name] = inputs
            data, style = mark.build(self._session, view)
            if mark.kind == "vectors":
                self._zoomed()
                self._widths[name] = style["edge_width"]
                style["edge_width"] = max(style["edge_width"], self._thinnest)
            layer = self.layers.put(name, mark.kind, data, style)
            layer.opacity = 0.0 if view.left_out else 1.0
            layer.editable = False
            if mark.table is not None:
                layer.metadata[NUMBERS] = Numbers(partial(mark.table, self._session))

    def _zoomed(self) -> None:
        """Widen the lines that would vanish. It goes in steps, since each costs a redraw."""
        pixel = np.abs(self.layers.source.scale[-2:]).min() * self._viewer.scene.camera.zoom
        if not pixel > 0:
            return
        thinnest = float(1.5 ** np.ceil(np.log(_THINNEST / pixel) / np.log(1.5)))
        before, self._thinnest = self._thinnest, thinnest
        for name, width in self._widths.items():
            layer = self.layers.get(name)
            if layer is not None and max(width, thinnest) != max(width, before):
                layer.edge_width = max(width, thinnest)

    def _set_caption(self, text: str) -> None:
        if text != self._caption:
            self._caption = text
            overlay = self._viewer.canvas.overlays.text
            overlay.text, overlay.position, overlay.visible = text, "top_left", bool(text)

    def _visibility_changed(self) -> None:
        if not self._switching:
            self._on_change()
