"""The mouse on the canvas, in pixels of the series: hovering, clicks and dragged paths."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

_CLICK_SLACK = 5  # screen pixels that a click may slip


class Pointer(QObject):
    """Reports the mouse while napari's own tools are not using it."""

    hovered = Signal(object)
    clicked = Signal(object)

    def __init__(self, parent: Any, viewer: Any, to_pixel: Callable[[Any], Any]) -> None:
        """``to_pixel`` turns a position in the viewer into (y, x), or None with no series."""
        super().__init__(parent)
        self._viewer, self._locate = viewer, to_pixel
        self._on_drag: Callable[[np.ndarray, bool], None] | None = None
        viewer.mouse_drag_callbacks.append(self._on_press)
        viewer.mouse_move_callbacks.append(self._on_move)
        viewer.scene.camera.events.mouse_pan.connect(self._keep_from_panning)

    @property
    def wants_drag(self) -> bool:
        return self._on_drag is not None

    def release_tools(self) -> None:
        """Put down napari's editing tool, so that clicks come here."""
        active = self._viewer.layers.selection.active
        if active is not None and active.mode != "pan_zoom":
            active.mode = "pan_zoom"

    def ask_drag(self, on_drag: Callable[[np.ndarray, bool], None] | None) -> None:
        """Let the next drag call ``on_drag(path, finished)``, with (n, 2) pixels, and not pan."""
        self.release_tools()
        self._on_drag = on_drag
        self._viewer.scene.camera.mouse_pan = on_drag is None

    def cancel_drag(self) -> None:
        if self.wants_drag:
            self.ask_drag(None)

    def _keep_from_panning(self) -> None:
        """napari lets the mouse pan again whenever a layer is added, even in mid-drag."""
        if self.wants_drag and self._viewer.scene.camera.mouse_pan:
            self._viewer.scene.camera.mouse_pan = False

    def _to_pixel(self, position: Any) -> Any:
        """None in napari's 3D view, where a place on the screen is not one pixel."""
        return self._locate(position) if self._viewer.dims.ndisplay == 2 else None

    def _on_move(self, _: Any, event: Any) -> None:
        if (pixel := self._to_pixel(event.position)) is not None:
            self.hovered.emit(pixel)

    def _on_press(self, _: Any, event: Any) -> Iterator[None]:
        start, on_screen = self._to_pixel(event.position), np.array(event.pos)
        active = self._viewer.layers.selection.active
        if start is None or event.button != 1 or (active is not None and active.mode != "pan_zoom"):
            return
        dragged, path = False, [start]
        while event.type != "mouse_release":
            yield
            path.append(self._to_pixel(event.position))
            dragged = dragged or np.hypot(*(event.pos - on_screen)) > _CLICK_SLACK
            if dragged and (on_drag := self._on_drag) is not None:
                finished = event.type == "mouse_release"
                if finished:
                    self.ask_drag(None)
                on_drag(np.array(path), finished)
        if not dragged:
            self.clicked.emit(start)
