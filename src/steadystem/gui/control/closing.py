"""The question before a window with unsaved work closes."""

from collections.abc import Iterable
from itertools import count
from pathlib import Path

from qtpy.QtCore import QObject

from steadystem import io
from steadystem.gui.control import dialogs
from steadystem.gui.session.saving import to_work
from steadystem.gui.session.state import Session

WORK_FILES = {".h5": "SteadySTEM work"}
SAVE, LEAVE = "Save work…", "Close without saving"
SAVE_ALL, EACH, LEAVE_ALL = "Save all to a folder…", "Ask for each", "Discard all"
_MOST_LISTED = 12


def may_close(parent: QObject, sessions: Iterable[Session], folder: Path) -> bool:
    """Offer to save the sessions that need it. False if the user would rather stay."""
    unsaved = [session for session in sessions if session.unsaved]
    answer: str | None = EACH
    if len(unsaved) > 1:
        lines = [f"{session.series.name}: {session.unsaved}" for session in unsaved]
        lines[_MOST_LISTED:] = ["and more"] * (len(lines) > _MOST_LISTED)
        question = "\n".join([f"The work on {len(unsaved)} series is not saved.\n", *lines])
        answer = dialogs.choose(parent, question, [SAVE_ALL, EACH, LEAVE_ALL])
    if answer == EACH:
        return all(_asked_about(parent, session, folder) for session in unsaved)
    if answer == SAVE_ALL and (chosen := dialogs.folder(parent, "Save all work to", folder)):
        for session in unsaved:
            _save(session, _free_path(Path(chosen), session.series.name))
        return True
    return answer == LEAVE_ALL


def _asked_about(parent: QObject, session: Session, folder: Path) -> bool:
    name = session.series.name
    answer = dialogs.choose(parent, f"Not saved for {name}: {session.unsaved}.", [SAVE, LEAVE])
    if answer == SAVE and (path := dialogs.save_path_for(parent, "work", name, folder, WORK_FILES)):
        _save(session, path)
        return True
    return answer == LEAVE


def _free_path(folder: Path, series_name: str) -> Path:
    """A name that no file has, since the user is not asked about each."""
    stem = dialogs.stem_for("work", series_name)
    paths = (folder / (f"{stem}-{n}.h5" if n > 1 else f"{stem}.h5") for n in count(1))
    return next(path for path in paths if not path.exists())


def _save(session: Session, path: Path) -> None:
    io.save_work(path, to_work(session))
    session.mark_saved(session.valuables)
