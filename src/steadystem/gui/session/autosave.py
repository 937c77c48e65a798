"""Unsaved work kept in the user's state folder, to offer back when the same frames are opened.

Each session has files of its own, so that none replaces or deletes another's: a large one with
the whole work, written when the fit changes, and a small one with the edits made since.
"""

import time
from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from platformdirs import user_state_path

from steadystem import io
from steadystem.errors import InputError
from steadystem.gui.session.saving import from_work, to_work
from steadystem.gui.session.state import Session
from steadystem.io.work import fingerprint

_WHOLE, _EDITS = ".h5", ".edits"
_MOST_KEPT = 30  # sessions; the fit of a large series takes tens of megabytes
_WRITER = ThreadPoolExecutor(1, "autosave")  # one thread, so the newest is written last


@dataclass(frozen=True)
class Offer:
    """Unsaved work from an earlier time: its file, and in words what it holds and from when."""

    path: Path
    what: str
    when: str


class Autosave:
    """The autosave of one session, and what earlier ones left for the same frames."""

    def __init__(self, session: Session, in_use: Collection[str] = ()) -> None:
        """``in_use`` are the identities of other sessions that are still open."""
        self._session, self._in_use = session, {session.identity, *in_use}
        self._folder: Path = user_state_path("steadystem") / "autosave"
        self._frames = fingerprint(session.series, quick=True)[:32]
        self._path = self._folder / f"{self._frames}-{session.identity}{_WHOLE}"
        self._written: dict[str, list[Any]] = {}
        self.offer = None if session.frames_missing else self._newest_offer()

    def write(self) -> Future[None]:
        """Start bringing the files up to date. There are none while everything is saved."""
        session = self._session
        if not session.unsaved:
            return _WRITER.submit(_delete, self._path)
        work = replace(to_work(session), series=None)
        extras = {"edits": work.extras["edits"], "unsaved": session.unsaved}
        extras |= {name: work.extras[name] for name in ("choices", "style")}
        extras["pixel_size_nm"] = session.series.pixel_size_nm
        whole: list[Any] = [session.basis, session.result, session.study]
        whole += [session.channel, session.energy_map, session.tracks, session.scan_fit]
        edits: list[Any] = [session.edits, session.settings, session.series, session.saved]
        edits += [session.choices, session.style]
        small = io.Work(None, session.settings, extras=extras)
        return _WRITER.submit(self._write, work, small, {_WHOLE: whole, _EDITS: edits})

    def _write(self, whole: io.Work, edits: io.Work, parts: dict[str, list[Any]]) -> None:
        """Write each file unless the ``parts`` that it holds are those of the last time."""
        if not self._is_written(_WHOLE, parts[_WHOLE]):
            self._written.pop(_EDITS, None)
            # The edits go first: a crash must not leave them beside a fit in other coordinates.
            self._path.with_suffix(_EDITS).unlink(missing_ok=True)
            io.save_work(self._path, whole, light=True)
            self._written[_WHOLE] = parts[_WHOLE]
            for old in self._files("")[_MOST_KEPT:]:
                _delete(old)
        if not self._is_written(_EDITS, parts[_EDITS]):
            io.save_work(self._path.with_suffix(_EDITS), edits, light=True)
            self._written[_EDITS] = parts[_EDITS]

    def recovered(self) -> Session:
        """The offered work on this session's frames. It takes over the offer's files."""
        assert self.offer
        work = io.load_work(self.offer.path)
        if (later := _later_edits(self.offer.path)) is not None:
            work = replace(work, settings=later.settings, extras=work.extras | later.extras)
        session = from_work(replace(work, series=self._session.series))
        session.calibrate(work.extras.get("pixel_size_nm") or session.series.pixel_size_nm)
        session.identity, session.saved = _identity(self.offer.path), {}
        return session

    def decline(self) -> None:
        """Delete the offered work, and offer the next older, if there is any."""
        assert self.offer
        _delete(self.offer.path)
        self.offer = self._newest_offer()

    def _is_written(self, suffix: str, parts: list[Any]) -> bool:
        before = self._written.get(suffix)
        if before is None or not self._path.with_suffix(suffix).exists():
            return False
        return all(old is new for old, new in zip(before, parts, strict=True))

    def _files(self, frames: str) -> list[Path]:
        """The large files whose names start so, the newest first."""
        with suppress(OSError):
            found = self._folder.glob(f"{frames}*-*{_WHOLE}")
            ours = [path for path in found if not path.name.startswith(".")]
            return sorted(ours, key=_changed, reverse=True)
        return []

    def _newest_offer(self) -> Offer | None:
        for path in self._files(self._frames):
            if _identity(path) not in self._in_use:
                later = _later_edits(path)
                when = time.strftime("%d %b %Y, %H:%M", time.localtime(_changed(path)))
                return Offer(path, later.extras["unsaved"] if later else "the work", when)
        return None


def _identity(path: Path) -> str:
    return path.stem.partition("-")[2]


def _changed(path: Path) -> float:
    edits = path.with_suffix(_EDITS)
    return (edits if edits.exists() else path).stat().st_mtime


def _later_edits(path: Path) -> io.Work | None:
    with suppress(InputError, OSError):
        return io.load_work(path.with_suffix(_EDITS))
    return None


def _delete(path: Path) -> None:
    if path.exists():
        for suffix in (_EDITS, _WHOLE):
            path.with_suffix(suffix).unlink(missing_ok=True)
