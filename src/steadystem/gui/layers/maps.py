"""The map of the Measure step as the contents of its marks, in the style of the figures."""

from functools import lru_cache
from typing import Any

import numpy as np
from skimage.draw import polygon

from steadystem.gui.layers.pictures import Built
from steadystem.gui.session.measuring import shown_map
from steadystem.gui.session.viewpoint import Viewpoint
from steadystem.plots.maps import SITES, Map, cell_arrows, cells_about

_CROWD = 3000  # from here on soft edges and text make drawing slow without a graphics card
_map = lru_cache(1)(Map)  # each of the marks and the key want the same one


def map_of(session: Any) -> Map:
    """The map that the session shows."""
    measured, options = session.measurement, session.options
    return _map(measured, shown_map(measured, options.map, options.picometres), session.style)


def map_inputs(session: Any) -> tuple:
    return (map_of(session) if session.measurement else None,)


def direction_inputs(session: Any) -> tuple:
    (shown,) = map_inputs(session)
    return (shown if shown and (shown.name == SITES or len(shown.strokes)) else None,)


def cell_inputs(session: Any) -> tuple:
    (shown,) = map_inputs(session)
    return (shown if shown and shown.symbols == "cells" else None,)


def discs(session: Any, view: Viewpoint) -> Built:
    """A point for each column that has a value. It bears the number, also where it is no disc."""
    shown = map_of(session)
    few, filled = len(shown.rows) < _CROWD, shown.symbols == "discs" and len(shown.rows)
    style: dict[str, Any] = {"size": shown.diameter, "border_width": 0, "text": None}
    style |= {"face_color": shown.fills if filled else "transparent", "antialiasing": float(few)}
    if shown.style.numbers and few and len(shown.rows):
        size = 0.9 * shown.spacing / max(map(len, shown.numbers))
        style["text"] = {"string": shown.numbers, "color": shown.number_colours, "size": size}
        style["text"]["scaling"] = True
    return view.to_screen(shown.points), style


def cells(session: Any, view: Viewpoint) -> Built:
    """An RGBA image, which napari draws much faster than so many polygons."""
    shown, shape = map_of(session), session.series.shape[1:]
    image = np.zeros((*shape, 4), np.uint8)
    outlines = cells_about(view.to_screen(shown.points), shown.spacing)
    for corners, fill in zip(outlines, np.round(255 * shown.fills), strict=True):
        image[polygon(corners[:, 0], corners[:, 1], shape)] = fill
    return image, {"rgb": True, "contrast_limits": (0, 255), "blending": "translucent_no_depth"}


def directions(session: Any) -> tuple[np.ndarray, Any, float, str]:
    """(n, 2, 2) the ends of arrows, long axes or cell vectors; their colours, width and kind."""
    shown = map_of(session)
    if shown.name == SITES:
        width = shown.measured.result.atom_width / 2
        return cell_arrows(shown.measured).reshape(-1, 2, 2), "white", width, "arrow"
    if shown.has_heads:  # as wedges, since the heads of napari's arrows are too small to see
        return shown.strokes, shown.stroke_colours, 2.4 * shown.shaft, "triangle"
    return shown.strokes, shown.stroke_colours, shown.shaft, "line"
