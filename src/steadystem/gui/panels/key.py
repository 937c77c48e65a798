"""The key to whichever picture is shown: the wheel, or a bar of the layer's own colours."""

from functools import partial
from typing import Any

import numpy as np

from steadystem.gui.control.workspace import Workspace
from steadystem.gui.layers.pictures import PICTURES, WHEEL, wheel_scale
from steadystem.gui.panels.plot import Plot
from steadystem.plots.keys import draw_colour_bar
from steadystem.plots.motion import draw_wheel

_WHEEL_HEIGHT, _BAR_HEIGHT = 150, 76


class MapKey(Plot):
    """It reads the layer, so a new `Picture` needs only its ``quantity``."""

    def __init__(self, workspace: Workspace, *, for_grey: bool = False) -> None:
        """With ``for_grey``, plain images get a key too."""
        super().__init__(workspace, "", "What the picture's colours stand for.", _BAR_HEIGHT)
        self._for_grey = for_grey
        self._layer: Any = None

    def refresh(self) -> None:
        session, display = self._workspace.session, self._workspace.display
        name = display.picture if display else None
        if name is None:
            self.plot(None, None)
            return
        layer = display.layers.get(name) if name in PICTURES else display.layers.source
        if layer is not self._layer:
            self._layer = layer
            for event in ("contrast_limits", "colormap", "gamma"):  # napari's own controls
                getattr(layer.events, event).connect(self.refresh)
        self.canvas.setFixedHeight(_WHEEL_HEIGHT if name == WHEEL else _BAR_HEIGHT)
        if name == WHEEL and session.result is not None:
            scale = wheel_scale(session)
            self.plot((scale, session.unit), partial(draw_wheel, scale=scale, unit=session.unit))
        elif layer.rgb or (layer.colormap.name == "gray" and not self._for_grey):
            self.plot(None, None)
        else:
            self._plot_bar(layer, PICTURES.get(name))

    def _plot_bar(self, layer: Any, picture: Any) -> None:
        label, factor = picture.quantity if picture else "intensity", 1.0
        if picture and picture.source == "energy_map":
            label += f"\n{self._workspace.session.energy_map[0]}"
        if picture and picture.length_axis is not None:
            unit = self._workspace.session.unit
            label, factor = f"{label} ({unit.name})", unit.per_pixel[picture.length_axis]
        low, high = (factor * float(limit) for limit in layer.contrast_limits)
        colours = layer.colormap.map(np.linspace(0, 1, 256) ** layer.gamma)
        draw = partial(draw_colour_bar, colours=colours, limits=(low, high), label=label)
        self.plot((label, low, high, layer.colormap.name, layer.gamma), draw)
