"""The question before a window with unsaved work closes."""

from collections.abc import Iterable
from pathlib import Path

from qtpy.QtCore import QObject

from steadystem import io
from steadystem.gui.control import dialogs
from steadystem.gui.session.saving import to_work
from steadystem.gui.session.state import Session

WORK_FILES = {".h5": "SteadySTEM work"}
SAVE, LEAVE = "Save work…", "Close without saving"


def may_close(parent: QObject, sessions: Iterable[Session], folder: Path) -> bool:
    """Offer to save each session that needs it. False if the user would rather stay."""
    for session in sessions:
        if not session.unsaved:
            continue
        name = session.series.name
        answer = dialogs.choose(parent, f"Not saved for {name}: {session.unsaved}.", [SAVE, LEAVE])
        if answer == LEAVE:
            continue
        path = answer and dialogs.save_path_for(parent, "work", name, folder, WORK_FILES)
        if not path:
            return False
        io.save_work(path, to_work(session))
        session.mark_saved(session.valuables)
    return True
