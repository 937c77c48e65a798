"""Our layers in the viewer, kept in register with the series. The user may delete any of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from steadystem.gui.layers.sources import INPUTS, calibration

_OWN = "steadystem layer"
_STALE = " (stale)"
_COLOURS = ("edge_color", "border_color", "face_color")
_RESTYLED = ("contrast_limits", "size", "edge_width", "vector_style", "text", *_COLOURS)
_PLACEMENT = ("scale", "translate", "rotate", "shear", "affine", "units")


def is_own(layer: Any) -> bool:
    """Whether the workbench made this layer to show its work."""
    return layer.metadata.get(_OWN) == id(layer)  # a duplicate is the user's


class Layers:
    """The layers that belong to one series, by name.

    Attributes
    ----------
    source : the series' Image layer. It still places the others after it has been deleted.
    """

    def __init__(self, viewer: Any, source: Any, on_visible: Callable[..., None]) -> None:
        self.viewer, self.source = viewer, source
        self._layers: dict[str, Any] = {}
        self._on_visible = on_visible
        source.events.visible.connect(on_visible)
        for name in _PLACEMENT[:-1]:
            getattr(source.events, name).connect(self._follow)

    def get(self, name: str) -> Any:
        """The layer, or None if it is not in the viewer."""
        layer = self._layers.get(name)
        return layer if layer is not None and layer in self.viewer.layers else None

    def name_of(self, layer: Any) -> str | None:
        return next((name for name, own in self._layers.items() if own is layer), None)

    def put(self, name: str, kind: str | type, data: Any, style: dict[str, Any]) -> Any:
        """Make the layer, of a class or a type that napari names, or give it new contents."""
        rgb = style.get("rgb", False)
        if kind == "image" and data.ndim - rgb > self.source.ndim:
            data = data[0]
        if kind == "vectors" and not len(data):  # napari cannot draw an empty one in 3D
            data, style = np.zeros((1, 2, 2)), style | {"edge_color": "transparent"}
        if (layer := self.get(name)) is not None:
            layer.data = data
            for key in _RESTYLED:
                if key in style and len(data):
                    setattr(layer, key, style[key])
            return layer
        ndim = data.ndim - rgb if kind == "image" else 2
        style = style | ({"rgb": rgb} if kind == "image" else {"ndim": 2})
        style |= {"name": name, "axis_labels": self.source.axis_labels[-ndim:]}
        style |= self._placement(ndim)
        layer = Layer.create(data, style, kind) if isinstance(kind, str) else kind(data, **style)
        self._layers[name] = layer
        layer.metadata.update({_OWN: id(layer), INPUTS: self.source.metadata.get(INPUTS, ())})
        layer.events.visible.connect(self._on_visible)
        self.insert(layer)
        return layer

    def insert(self, layer: Any) -> None:
        """Add a layer, an image beneath all marks, and leave the selection to the caller."""
        layers, active = self.viewer.layers, self.viewer.layers.selection.active
        images = [index for index, other in enumerate(layers) if isinstance(other, Image)]
        layers.insert(
            max(images, default=-1) + 1 if isinstance(layer, Image) else len(layers), layer
        )
        if active is not None:
            layers.selection.active = active

    def drop(self, name: str) -> None:
        if (layer := self.get(name)) is not None:
            self.viewer.layers.remove(layer)
        self._layers.pop(name, None)

    def mark_stale(self, name: str, stale: bool) -> None:
        if (layer := self.get(name)) is not None and layer.name.endswith(_STALE) != stale:
            layer.name = layer.name + _STALE if stale else layer.name.removesuffix(_STALE)

    def calibrate(self, pixel_size_nm: tuple[float, float] | None) -> None:
        source, new = self.source, calibration(pixel_size_nm, 2)
        stretch = np.array(new["scale"]) / source.scale[-2:]
        for layer in (source, *self._layers.values()):
            layer.units = (*layer.units[:-2], *new["units"])
        source.translate = (*source.translate[:-2], *source.translate[-2:] * stretch)
        source.scale = (*source.scale[:-2], *new["scale"])

    def to_world(self, points: np.ndarray) -> np.ndarray:
        """The viewer's coordinates of a few (N, 2) pixels."""
        leading = (0,) * (self.source.ndim - 2)
        return np.array([self.source.data_to_world((*leading, *point))[-2:] for point in points])

    def to_pixel(self, position: Any) -> np.ndarray:
        """The pixel, as (y, x), at a position in the viewer."""
        padded = (0,) * (self.source.ndim - len(position)) + tuple(position)
        return np.array(self.source.world_to_data(padded)[-2:], float)

    def to_frame(self, position: Any) -> int:
        """The number of the frame at a position in the viewer, if the series has several."""
        padded = (0,) * (self.source.ndim - len(position)) + tuple(position)
        return round(self.source.world_to_data(padded)[-3])

    def close(self) -> None:
        """Remove all but the source, and let go of that."""
        self.source.events.visible.disconnect(self._on_visible)
        for name in _PLACEMENT[:-1]:
            getattr(self.source.events, name).disconnect(self._follow)
        for name in list(self._layers):
            self.drop(name)

    def _placement(self, ndim: int) -> dict[str, Any]:
        source = self.source
        return {
            "scale": source.scale[-ndim:],
            "translate": source.translate[-ndim:],
            "rotate": source.rotate[-ndim:, -ndim:],
            "shear": source.shear[-(ndim * (ndim - 1) // 2) :],
            "affine": source.affine.affine_matrix[-ndim - 1 :, -ndim - 1 :],
            "units": source.units[-ndim:],
        }

    def _follow(self, event: Any) -> None:
        for layer in list(self._layers.values()):  # a listener may drop one meanwhile
            setattr(layer, event.type, self._placement(layer.ndim)[event.type])
