"""Going through the atoms by key or button: undo, doubtful and suggested atoms, empty regions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from steadystem.detect import like_sites, missed_atoms
from steadystem.errors import InputError
from steadystem.gui.control import dialogs
from steadystem.gui.control.workspace import Workspace
from steadystem.gui.layers.marks import rectangle, sides
from steadystem.gui.layers.pictures import AVERAGE
from steadystem.gui.session.viewpoint import Viewpoint
from steadystem.model.atoms import Atoms

ON_FRAMES, ON_CORRECTED = "On the frames", "On a corrected image"
_DRAWING = "Drawing"


def bind_keys(workspace: Workspace) -> None:
    """Give the viewer the keys for editing."""

    def press(action: Callable[[Workspace], None], _: Any) -> None:
        if workspace.session and workspace.session.history and not workspace.busy:
            with workspace.reporting():
                action(workspace)

    keys: dict[str, Callable[[Workspace], None]] = {
        "Control-Z": undo,
        "Control-Shift-Z": redo,
        "N": next_doubtful,
        "Shift-N": partial(next_doubtful, step=-1),
    }
    for key, action in keys.items():
        workspace.viewer.bind_key(key, lambda viewer, a=action: press(a, viewer), overwrite=True)


def undo(workspace: Workspace) -> None:
    workspace.session.history.undo()


def redo(workspace: Workspace) -> None:
    workspace.session.history.redo()


def next_doubtful(workspace: Workspace, step: int = 1) -> None:
    """Select the doubtful atom after the selected one, and look at it."""
    atoms, doubts = workspace.session.atoms, workspace.session.doubts
    rows = np.flatnonzero(doubts != "")
    if rows.size == 0:
        workspace.say("No column is doubtful.")
        return
    selected = np.flatnonzero(np.isin(atoms.ids, workspace.display.atoms.selected))
    ahead = rows[step * rows > step * selected[0]] if selected.size else rows
    row = (ahead if ahead.size else rows)[::step][0]
    workspace.display.atoms.activate("select")
    workspace.display.atoms.select([atoms.ids[row]])
    workspace.display.look_at(atoms.positions[row])
    place = f"{np.searchsorted(rows, row) + 1} of {len(rows)}"
    advice = "Delete or drag it, or press N."
    workspace.say(f"Column {atoms.ids[row]}: {doubts[row]} ({place}). {advice}")


def suggest(workspace: Workspace) -> None:
    """Offer the peaks of the result's residual where there is no atom yet."""
    session = workspace.session

    def done(found: Atoms) -> None:
        distances = KDTree(session.atoms.positions).query(found.positions)[0]
        session.suggested = found[distances > session.result.atom_width]
        _look_at_suggestion(workspace, "The residual shows no missed columns.")

    workspace.run("Looking for missed columns", lambda _: missed_atoms(session.result), done)


def answer(workspace: Workspace, *, accept: bool, everything: bool = False) -> None:
    """Accept or reject the first suggestion, or all of them."""
    session = workspace.session
    count = len(session.suggestions) if everything else 1
    if accept:
        session.history.push("add", session.edits.added(session.suggestions[:count]))
    session.suggested = session.suggestions[count:]
    _look_at_suggestion(workspace, "No suggestions are left.")


def seek_site(workspace: Workspace, pixel: np.ndarray) -> None:
    """Put a column on trial at the clicked site of every cell of its crystal."""
    session = workspace.session
    point = _on_sample(workspace.display.view, pixel[None])[0]
    places = like_sites(session.basis.estimate, session.atoms, point)
    sites = session.edits.outside_empty_regions(session.placed(places))
    if not len(sites):
        raise InputError("That site already has a column in every cell. Click an unmarked one.")
    session.history.push("site in every cell", session.edits.seeking(sites))
    workspace.say(f"Marked that site in {len(sites)} cells. Refine to drop those that are empty.")


def draw_empty_region(workspace: Workspace, *, freehand: bool) -> None:
    """Let the next drag outline a region that holds no columns."""
    session, display = workspace.session, workspace.display

    def dragged(path: np.ndarray, finished: bool) -> None:
        outline = path if freehand else rectangle(path[[0, -1]])
        if not finished:
            style = {"edge_color": "tomato", "vector_style": "line"}
            display.layers.put(_DRAWING, "vectors", sides(outline), style)
            return
        with workspace.reporting():
            display.layers.drop(_DRAWING)
            if workspace.busy or display.view.left_out:
                raise InputError("Nothing can be edited here now. Draw the region again.")
            y, x = outline.T
            if abs(y @ np.roll(x, 1) - x @ np.roll(y, 1)) / 2 < session.basis.atom_width**2:
                raise InputError("That encloses nothing. Drag all the way round the region.")
            count = len(session.atoms)
            session.add_empty_region(display.view.to_sample(outline))
            workspace.say(f"Columns removed from the region: {count - len(session.atoms)}.")

    if display.view.left_out:
        display.show(AVERAGE)
    display.atoms.activate()
    workspace.pointer.ask_drag(dragged)
    workspace.say("Drag round the region." if freehand else "Drag from corner to corner.")


def marked_atoms(workspace: Workspace, layer: Any) -> Atoms | None:
    """The points of a Points layer, on the sample. None if the user cancels.

    Points with a frame number were marked either on that frame or on a corrected image, with the
    slider left there. napari does not record which, so the user is asked where it matters.
    """
    display, basis = workspace.display, workspace.session.basis
    places = [layer.data_to_world(point) for point in layer.data]
    pixels = np.reshape([display.layers.to_pixel(place) for place in places], (-1, 2))
    if min(layer.ndim, display.layers.source.ndim) < 3 or not places:
        return Atoms(_on_sample(display.view, pixels))
    motion, moved = basis.estimate.motion, pixels.copy()
    frames = np.array([display.layers.to_frame(place) for place in places])
    for frame in np.intersect1d(frames, motion.used):
        moved[frames == frame] = Viewpoint(motion, frame).to_sample(pixels[frames == frame])
    unfitted = np.setdiff1d(frames, motion.used)
    if not unfitted.size and np.hypot(*(moved - pixels).T).max() < basis.atom_width / 2:
        return Atoms(moved)
    question = (
        f"The frames are shifted against the corrected images. Where was {layer.name} marked?"
    )
    answer = dialogs.choose(workspace, question, [ON_FRAMES, ON_CORRECTED])
    if answer == ON_FRAMES and unfitted.size:
        raise InputError(f"Some points are on frame {unfitted[0]}, which was not fitted.")
    return Atoms(moved if answer == ON_FRAMES else pixels) if answer else None


def _on_sample(view: Viewpoint, pixels: np.ndarray) -> np.ndarray:
    if view.left_out:
        raise InputError("This frame is left out. Show another one, or the average.")
    return view.to_sample(pixels)


def _look_at_suggestion(workspace: Workspace, otherwise: str) -> None:
    suggestions = workspace.session.suggestions
    if len(suggestions):
        workspace.display.look_at(suggestions.positions[0])
        peak = suggestions.heights[0]
        workspace.say(f"Is there a column in the white ring? Its peak intensity is {peak:.3g}.")
    else:
        workspace.say(otherwise)
