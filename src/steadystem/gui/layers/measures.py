"""What the Measure step draws on the canvas, as the contents of its marks."""

from typing import Any

import numpy as np

from steadystem.gui.session.measuring import shown_map
from steadystem.gui.session.viewpoint import Viewpoint
from steadystem.measurement.choices import corners_of
from steadystem.plots.maps import cell_arrows, column_colours, symbols_of

_CROWD = 3000  # from here on soft edges make drawing slow without a graphics card


def map_inputs(session: Any) -> tuple:
    options = session.options
    return session.measurement, options.map, options.picometres, options.only_significant


def direction_inputs(session: Any) -> tuple:
    has_some = session.options.map in ("sublattice", "offset", "ellipticity")
    return map_inputs(session) if has_some else (None,)


def guide_inputs(session: Any) -> tuple:
    choices = session.choices
    return (choices if session.measurement and (choices.reference or choices.profile) else None,)


def discs(session: Any, view: Viewpoint) -> tuple[np.ndarray, dict[str, Any]]:
    """The Points of the map: each column that has a value, in its colour."""
    measured = session.measurement
    name = shown_map(measured, session.options.map, session.options.picometres)
    colours = column_colours(measured, name, session.options.only_significant)
    shown = colours[:, 3] > 0
    style: dict[str, Any] = {"size": symbols_of(measured, name).diameter, "border_width": 0}
    style |= {"face_color": colours[shown] if shown.any() else "white"}
    style |= {"antialiasing": float(shown.sum() < _CROWD)}
    return view.to_screen(measured.result.atoms.positions[shown]), style


def directions(session: Any) -> tuple[np.ndarray, str, float, str]:
    """(n, 2, 2) the ends of offsets, long axes or cell vectors; their colour, width and kind."""
    measured = session.measurement
    name = shown_map(measured, session.options.map, session.options.picometres)
    if name == "sublattice":
        return (
            cell_arrows(measured).reshape(-1, 2, 2),
            "white",
            measured.result.atom_width / 2,
            "arrow",
        )
    symbols = symbols_of(measured, name)
    known = np.isfinite(symbols.vectors)
    half = np.column_stack([symbols.vectors.imag, symbols.vectors.real])[known] / 2
    centres = measured.result.atoms.positions[known]
    ends = np.stack([centres - half, centres + half], axis=1)
    colour, kind = ("white", "line") if name == "ellipticity" else ("black", "arrow")
    return ends, colour, symbols.diameter / 9, kind


def guides(session: Any) -> np.ndarray:
    """(n, 2, 2) the ends of the reference's sides, and of the profile's line and band."""
    choices, parts = session.choices, [np.empty((0, 2, 2))]
    if choices.reference is not None:
        corners = corners_of(choices.reference)
        parts.append(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1))
    if choices.profile is not None:
        line = np.array(choices.profile)
        dy, dx = line[1] - line[0]
        aside = np.array([dx, -dy]) / np.hypot(dy, dx) * (choices.profile_width or 0) / 2
        parts.append(np.array([line, line + aside, line - aside] if aside.any() else [line]))
    return np.concatenate(parts)
