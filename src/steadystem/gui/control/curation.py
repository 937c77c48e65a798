"""Going through the atoms by key or button: undo, doubtful atoms and suggested ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from steadystem.detect import missed_atoms
from steadystem.gui.control.workspace import Workspace
from steadystem.model.atoms import Atoms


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
        workspace.say("No atom is doubtful.")
        return
    selected = np.flatnonzero(np.isin(atoms.ids, workspace.display.atoms.selected))
    ahead = rows[step * rows > step * selected[0]] if selected.size else rows
    row = (ahead if ahead.size else rows)[::step][0]
    workspace.display.atoms.activate("select")
    workspace.display.atoms.select([atoms.ids[row]])
    workspace.display.look_at(atoms.positions[row])
    place = f"{np.searchsorted(rows, row) + 1} of {len(rows)}"
    workspace.say(f"Atom {atoms.ids[row]}: {doubts[row]} ({place}). Delete or drag it, or press N.")


def suggest(workspace: Workspace) -> None:
    """Offer the peaks of the result's residual where there is no atom yet."""
    session = workspace.session

    def done(found: Atoms) -> None:
        distances = KDTree(session.atoms.positions).query(found.positions)[0]
        session.suggestions = found[distances > session.result.atom_width]
        _look_at_suggestion(workspace, "The residual shows no missed atoms.")

    workspace.run("Looking for missed atoms", lambda _: missed_atoms(session.result), done)


def answer(workspace: Workspace, *, accept: bool, everything: bool = False) -> None:
    """Accept or reject the first suggestion, or all of them."""
    session = workspace.session
    count = len(session.suggestions) if everything else 1
    if accept:
        session.history.push("add", session.edits.added(session.suggestions[:count]))
    session.suggestions = session.suggestions[count:]
    _look_at_suggestion(workspace, "No suggestions are left.")


def _look_at_suggestion(workspace: Workspace, otherwise: str) -> None:
    suggestions = workspace.session.suggestions
    if len(suggestions):
        workspace.display.look_at(suggestions.positions[0])
        workspace.say(f"Is the white ring an atom? Its height is {suggestions.heights[0]:.3g}.")
    else:
        workspace.say(otherwise)
