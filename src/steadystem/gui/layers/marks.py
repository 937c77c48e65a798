"""Lines and rings drawn over the pictures. They follow the frame that is shown."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from scipy.ndimage import uniform_filter

from steadystem.gui.layers import maps, measures, tables
from steadystem.gui.layers.pictures import Built, fitted_field, wheel_scale
from steadystem.gui.session.following import shown_tracks
from steadystem.gui.session.viewpoint import Viewpoint
from steadystem.measurement.precision import Precision
from steadystem.model.changes import APPEARED, FELL, MOVED, ROSE, VANISHED

REGION, SUGGESTED, ERROR_BARS = "Region of interest", "Suggested columns", "Error bars"
ARROWS, LINE, PAIRS = "Arrows", "Plotted line", "Pairs"
EMPTY, PLACE = "Regions with no columns", "Place to check"
MAP, DIRECTIONS, GUIDES = "Measure map", "Directions", "Reference and profile"
CELLS, CANDIDATES = "Filled cells", "Peaks under the threshold"
CHANGED, TRACKS, FOLLOWED = "Changed columns", "Tracks", "Plotted column"
_ARROWS_ACROSS = 20
_CHANGE_COLOURS = {VANISHED: "red", FELL: "red", APPEARED: "lime", ROSE: "lime", MOVED: "yellow"}


@dataclass(frozen=True)
class Mark:
    """A Vectors or Points layer, or a translucent Image.

    Attributes
    ----------
    inputs : what it depends on; a first item of None means that it cannot be made
    of_result : whether it is out of date when the result is
    automatic : whether it appears by itself when its inputs change
    gives_way : whether it is hidden when a displacement map is shown, whose colours it would cover
    per_frame : whether it follows the slider on corrected pictures too
    part_of : another mark, with which it comes and goes
    table : writes the numbers behind it, for napari's Save
    """

    inputs: Callable[[Any], tuple]
    build: Callable[[Any, Viewpoint], Built]
    kind: str = "vectors"
    of_result: bool = True
    automatic: bool = False
    gives_way: bool = False
    per_frame: bool = False
    part_of: str | None = None
    table: Callable[[Any, Path], object] | None = None


def rectangle(corners: np.ndarray) -> np.ndarray:
    """(4, 2) the outline of the rectangle with these two opposite corners."""
    (top, left), (bottom, right) = corners
    return np.array([(top, left), (top, right), (bottom, right), (bottom, left)], float)


def sides(outline: np.ndarray) -> np.ndarray:
    """(n, 2, 2) the sides of a closed (n, 2) outline, as vectors."""
    return np.stack([outline, np.roll(outline, -1, axis=0) - outline], axis=1)


def _lines(data: Any, colour: Any, width: float, style: str = "line") -> Built:
    return np.reshape(data, (-1, 2, 2)), {
        "edge_color": colour,
        "edge_width": width,
        "vector_style": style,
    }


def _thin(session: Any) -> float:
    return max(session.series.shape[1:]) / 300


def _region(session: Any, view: Viewpoint) -> Built:
    outline = rectangle(np.reshape(session.settings.roi or (0, 0, 1, 1), (2, 2)) - 0.5)
    return _lines(sides(view.to_screen(outline)), "yellow", _thin(session))


def _empty(session: Any, view: Viewpoint) -> Built:
    outlines = [sides(view.to_screen(outline)) for outline in session.edits.empty_regions]
    return _lines(np.concatenate(outlines), "tomato", _thin(session))


def _empty_inputs(session: Any) -> tuple:
    return (session.edits if session.edits and session.edits.empty_regions else None,)


def _place(session: Any, view: Viewpoint) -> Built:
    style = {"face_color": "transparent", "border_color": "orange", "border_width": 0.05}
    size = 10 * session.basis.atom_width
    return view.to_screen(np.array([session.place])), style | {"size": size}


def _suggested(session: Any, view: Viewpoint) -> Built:
    """The one that is being asked about is white."""
    colours = ["white", *["lime"] * (len(session.suggestions) - 1)]
    style = {"face_color": "transparent", "border_color": colours, "border_width": 0.12}
    size = 4.5 * session.basis.atom_width
    return view.to_screen(session.suggestions.positions), style | {"size": size}


def _candidate_inputs(session: Any) -> tuple:
    return (session.edits if session.detection else None,)


def _candidates(session: Any, view: Viewpoint) -> Built:
    style = {"face_color": "transparent", "border_color": "dodgerblue", "border_width": 0.15}
    points = view.to_screen(session.edits.under_threshold.positions)
    return points, style | {"size": 4 * session.basis.atom_width, "canvas_size_limits": (7, 60)}


def _changed(session: Any, view: Viewpoint) -> Built:
    """A ring for each column, in the colour of its first change."""
    first = {change.id: change for change in reversed(session.result.changes)}.values()
    colours = [_CHANGE_COLOURS[change.kind] for change in first]
    style = {"face_color": "transparent", "border_color": colours, "border_width": 0.08}
    places = np.array([change.place for change in first])
    return view.to_screen(places), style | {"size": 4.5 * session.result.atom_width}


def _tracks(session: Any, view: Viewpoint) -> Built:
    """The columns that this frame holds, coloured by height as the atoms are."""
    tracks, present = shown_tracks(session)
    shown = (view.frame, present[view.frame])
    top = np.percentile(tracks.heights[present], 99.9) if present.any() else 1.0
    colours = colormaps["cool"](tracks.heights[shown] / top) if shown[1].any() else "white"
    style = {"face_color": colours, "border_color": "black", "border_width": 0.12}
    return view.to_screen(tracks.positions[shown]), style | {
        "size": 1.4 * session.result.atom_width
    }


def _followed(session: Any, view: Viewpoint) -> Built:
    style = {"face_color": "transparent", "border_color": "white", "border_width": 0.05}
    place = session.result.atoms.positions[[session.followed]]
    return view.to_screen(place), style | {
        "size": 6 * session.result.atom_width,
        "symbol": "square",
    }


def error_magnification(session: Any) -> int:
    """As chosen, or a round factor at which a typical bar reaches past its column."""
    errors = session.result.atoms.position_errors
    errors = errors[errors > 0]
    factor = 2 * session.result.atom_width / np.median(errors) if errors.size else 1
    return session.options.magnification or int(np.clip(float(f"{factor:.1g}"), 1, 1000))


def _error_bars(session: Any, view: Viewpoint) -> Built:
    atoms = session.atoms
    atoms = atoms[np.isfinite(atoms.position_errors).all(1)]
    centres = view.to_screen(atoms.positions)[:, None]
    arms = view.turned(error_magnification(session) * atoms.position_errors[..., None] * np.eye(2))
    return _lines(np.stack([centres - arms, 2 * arms], 2), "lime", session.basis.atom_width / 5)


def arrow_magnification(session: Any) -> float:
    """About such that an arrow as long as the wheel's rim reaches the next arrow."""
    return float(f"{_arrow_spacing(session) / wheel_scale(session):.2g}")


def _arrow_spacing(session: Any) -> int:
    return max(max(session.result.estimate.motion.knot_index.shape) // _ARROWS_ACROSS, 1)


def _arrows(session: Any, view: Viewpoint) -> Built:
    """The means of the field over squares."""
    motion = session.result.estimate.motion
    step = _arrow_spacing(session)
    arrows = np.empty((0, 2, 2))
    if view.motion is not None and view.frame in motion.used:
        field = fitted_field(motion, view.frame, session.options.remove_shift)
        grid = np.s_[step // 2 :: step, step // 2 :: step]
        seen = np.isfinite(field[..., 0])
        sums = uniform_filter(np.nan_to_num(field), (step, step, 1))[grid][seen[grid]]
        means = sums / uniform_filter(1.0 * seen, step)[grid][seen[grid]][:, None]
        starts = np.argwhere(seen[grid]) * step + step // 2
        arrows = np.stack([starts, means * arrow_magnification(session)], axis=1)
    return _lines(arrows, "orange", step / 10, "arrow")


def _line(session: Any, view: Viewpoint) -> Built:
    motion = session.result.estimate.motion
    line = np.array([(session.options.line, -0.5), (0, motion.shape[motion.fast_axis])])
    line = line if motion.fast_axis == 1 else line[:, ::-1]
    return _lines(line if view.motion is not None else [], "#008000", 1.5 * _thin(session))


def _pairs(session: Any, view: Viewpoint) -> Built:
    """Coloured from blue, 2.5 standard deviations shorter than the mean, to red."""
    if not isinstance(session.precision, Precision):
        return _lines([], "white", 1.0)
    directions = session.precision.directions
    if (chosen := session.options.direction) is not None:
        directions = (directions[min(chosen, len(directions) - 1)],)
    vectors = _between(np.concatenate([d.ends for d in directions]), view)
    scores = np.concatenate([d.deviations / (d.precision or 1) for d in directions])
    return _lines(vectors, colormaps["coolwarm"](0.5 + scores / 5), session.result.atom_width / 1.8)


def _between(ends: np.ndarray, view: Viewpoint) -> np.ndarray:
    """(n, 2, 2) vectors on screen, from the (n, 2, 2) ends of lines on the sample."""
    ends = view.to_screen(ends.reshape(-1, 2))
    return np.stack([ends[::2], ends[1::2] - ends[::2]], axis=1)


def _directions(session: Any, view: Viewpoint) -> Built:
    ends, *style = maps.directions(session)
    return _lines(_between(ends, view), *style)  # type: ignore[arg-type]


def _guides(session: Any, view: Viewpoint) -> Built:
    ends, colours = measures.guides(session)
    return _lines(_between(ends, view), colours, _thin(session))


MARKS = {
    REGION: Mark(lambda s: (s.settings.roi,), _region, of_result=False, automatic=True),
    EMPTY: Mark(_empty_inputs, _empty, of_result=False, automatic=True),
    PLACE: Mark(lambda s: (s.place,), _place, "points", of_result=False, automatic=True),
    SUGGESTED: Mark(
        lambda s: (s.suggestions or None,), _suggested, "points", of_result=False, automatic=True
    ),
    CANDIDATES: Mark(_candidate_inputs, _candidates, "points", of_result=False, gives_way=True),
    CHANGED: Mark(
        lambda s: (s.result and (s.result.changes or None),),
        _changed,
        "points",
        automatic=True,
        table=tables.changes,
    ),
    TRACKS: Mark(
        lambda s: (s.tracks, s.options.window),
        _tracks,
        "points",
        gives_way=True,
        per_frame=True,
        table=tables.tracks,
    ),
    FOLLOWED: Mark(lambda s: (s.followed, s.result), _followed, "points"),
    ERROR_BARS: Mark(
        lambda s: (s.result if s.basis_has_atoms else None, s.edits, s.options.magnification),
        _error_bars,
        gives_way=True,
    ),
    ARROWS: Mark(lambda s: (s.result, s.options.remove_shift, s.options.field_scale), _arrows),
    LINE: Mark(lambda s: (s.options.line if s.result else None, s.result), _line),
    PAIRS: Mark(lambda s: (s.result, s.precision, s.options.direction), _pairs, gives_way=True),
    MAP: Mark(maps.map_inputs, maps.discs, "points", gives_way=True, table=tables.measures),
    CELLS: Mark(maps.cell_inputs, maps.cells, "image", gives_way=True, part_of=MAP),
    DIRECTIONS: Mark(maps.direction_inputs, _directions, gives_way=True),
    GUIDES: Mark(measures.guide_inputs, _guides, of_result=False, gives_way=True),
}
