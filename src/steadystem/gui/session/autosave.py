"""Hand edits kept in the user's state folder, to offer back when the same frames are opened."""

import time
from dataclasses import dataclass
from pathlib import Path

from platformdirs import user_state_path

from steadystem import io
from steadystem.errors import InputError
from steadystem.gui.session.edits import AtomList
from steadystem.gui.session.state import Session
from steadystem.io.work import fingerprint
from steadystem.model.settings import Settings


@dataclass(frozen=True, eq=False)
class Recovered:
    """Hand edits from an earlier time, and the settings that their coordinates depend on."""

    edits: AtomList
    settings: Settings
    when: str


class Autosave:
    """The autosave file of one session."""

    def __init__(self, session: Session) -> None:
        self._session = session
        name = fingerprint(session.series, quick=True)[:32]
        self._path: Path = user_state_path("steadystem") / "autosave" / f"{name}.h5"
        self._safe = session.edits
        self._ours = False
        self.offer = None if session.frames_missing else self._read()

    def write(self) -> None:
        """Save the hand edits if they have changed."""
        session, edits = self._session, self._session.edits
        if edits is None or edits is self._safe:
            return
        self._safe = edits
        if edits.hand_edits:
            work = io.Work(None, session.aligned_with or session.settings, extras=edits.record())
            io.save_work(self._path, work, light=True)
            self._ours = True
        elif self._ours:
            self.discard()

    def saved_elsewhere(self) -> None:
        """The user has saved the present edits in a file of their own."""
        self._safe = self._session.edits
        if self._ours:
            self.discard()

    def discard(self) -> None:
        self._path.unlink(missing_ok=True)
        self._ours = False

    def decline(self) -> None:
        """The user does not want the offer."""
        self.offer = None
        if not self._ours:
            self.discard()

    def _read(self) -> Recovered | None:
        try:
            work = io.load_work(self._path)
            when = time.strftime("%d %b %Y, %H:%M", time.localtime(self._path.stat().st_mtime))
            return Recovered(AtomList(**work.extras), work.settings, when)
        except (InputError, OSError, TypeError):
            return None
