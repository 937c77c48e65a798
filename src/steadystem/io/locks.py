"""Locks that keep two runs from writing the same files. A lock ends with its process."""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from steadystem.errors import InputError


@contextmanager
def locked(path: Path, *, again: bool = False) -> Iterator[bool]:
    """Hold a lock file, and delete it afterwards. Gives False if it is held already.

    With ``again``, this thread may hold it already. On a drive that has no locks it gives True,
    so that the work can still be saved there.
    """
    lock, is_free = FileLock(path, is_singleton=again), True
    try:
        lock.acquire(blocking=False)
    except Timeout:
        is_free = False
    except OSError, NotImplementedError:
        pass
    try:
        yield is_free
    finally:
        if is_free and lock.lock_counter <= 1:
            with suppress(OSError):  # Windows deletes no open file; there the library does it
                path.unlink()
        lock.release()


@contextmanager
def claimed(target: Path) -> Iterator[None]:
    """Keep other runs from claiming ``target``. A folder made for that goes if it stays empty."""
    name = hashlib.sha256(ascii(target.name.casefold()).encode()).hexdigest()[:8]
    with ExitStack() as stack:
        for folder in reversed(target.absolute().parents):
            with suppress(OSError):  # it exists, or the writing will say what is wrong
                folder.mkdir()
                stack.callback(_remove_if_empty, folder)
        if not stack.enter_context(
            locked(target.with_name(f".steadystem-{name}.lock"), again=True)
        ):
            raise InputError(
                f"Another run of SteadySTEM is writing {target.name} in {target.parent}. Wait for "
                "it to end, or choose another place."
            )
        yield


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
