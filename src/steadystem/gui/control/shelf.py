"""The user's Image layers: those in napari's list, and series that are set aside.

napari takes its scale bar and Home view from all layers in the list, hidden ones too, so a series
at another scale cannot stay there. Nor may unsaved work go with a deleted layer.
"""

from typing import Any

import numpy as np
from napari.layers import Image

from steadystem.gui.layers.group import is_own
from steadystem.gui.layers.sources import opened_session, pixel_size
from steadystem.gui.session.state import Session


class Shelf:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._aside: list[Any] = []

    @property
    def listed(self) -> list[Any]:
        """The Image layers in napari's list that are the user's, not ours."""
        return [one for one in self._viewer.layers if isinstance(one, Image) and not is_own(one)]

    @property
    def aside(self) -> list[Any]:
        return [layer for layer in self._aside if layer not in self._viewer.layers]

    @property
    def sessions(self) -> list[Session]:
        """The work on all of them."""
        return list(filter(None, map(opened_session, [*self.listed, *self.aside])))

    def keep_if_unsaved(self, layer: Any) -> list[Any]:
        """Set a deleted layer aside if unsaved work would go with it, and then list it."""
        session = opened_session(layer)
        if layer in self._viewer.layers or session is None or not session.unsaved:
            return []
        self._aside = [*(other for other in self.aside if other is not layer), layer]
        return [layer]

    def make_room_for(self, layer: Any) -> list[Any]:
        """Set aside, and list, the series whose pixels are of another size than this layer's."""
        others = [one for one in self.listed if opened_session(one) and not _alike(one, layer)]
        self._aside = [other for other in self.aside if other is not layer] + others
        for other in others:
            self._viewer.layers.remove(other)
        return others

    def clear(self) -> None:
        self._aside = []


def is_calibrated(layer: Any) -> bool:
    return pixel_size(layer.scale, layer.units) is not None


def _alike(one: Any, other: Any) -> bool:
    first, second = (pixel_size(layer.scale, layer.units) for layer in (one, other))
    if first is None or second is None:
        return first is second
    return bool(np.allclose(first, second, rtol=1e-3, atol=0))
