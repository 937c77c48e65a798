"""Reading that fails with a plain message, and writing that never damages an earlier file."""

import errno
import os
import re
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from steadystem.errors import InputError
from steadystem.io.locks import locked

PathLike = str | os.PathLike[str]

_DRAFT = ".partial-"
_THIS_COMPUTER = f"{zlib.crc32(ascii(socket.gethostname()).encode()):08x}"
_ABANDONED_SECONDS = 24 * 3600  # since another computer last wrote to its draft
_inputs: ContextVar[set[PathLike] | None] = ContextVar("inputs", default=None)
# Virus scanners and search indexers hold a new file for a moment. Seconds to wait for them.
_WAITS = (0.05, 0.2, 0.5)
# How HDF5 reports a file that another program holds, where it gives no error number.
_HDF5_LOCK = re.compile(r"unable to lock|already open for|GetLastError\(\) = 3[23]", re.IGNORECASE)
_DRIVE_FAULTS = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENETDOWN, errno.EHOSTUNREACH)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Check that a file has content, and blame it for whatever its parser raises."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder, not {kind}.")
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        if path.stat().st_size == 0:
            raise InputError(f"{path} is empty (0 bytes). Copy or save it again.")
        note_inputs([path])
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{path} is damaged, or too large for the memory.") from error
    except Exception as error:  # parsers raise every kind of error on a damaged file
        if cause := _why_unreadable(error):
            raise InputError(f"{path} cannot be read: {cause}") from error
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{path} is truncated, damaged or not {kind} ({detail}). Copy or save it again."
        ) from error


def _why_unreadable(error: BaseException | None) -> str | None:
    """The cause, if it lies outside the file's content. Parsers may wrap it in their own error."""
    while error is not None:
        code = getattr(error, "errno", None)
        close = "such as the microscope's software. Close it there, or copy it once it is complete."
        if isinstance(error, PermissionError):  # Windows reports a file in use so too
            return f"permission denied, or it is open in another program, {close}"
        if code in (errno.EAGAIN, errno.EBUSY) or _HDF5_LOCK.search(str(error)):
            return f"it is locked by another program, {close}"
        if code in _DRIVE_FAULTS:
            return f"{os.strerror(code)}. Check the drive or the network."
        error = error.__cause__ or error.__context__
    return None


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Give a path to write to, with the same suffix, that replaces ``path`` once it is whole."""
    if Path(path).name.startswith(_DRAFT):
        yield Path(path)  # part of a larger save, which puts it in place or reports the failure
        return
    with atomic_together([path]) as (draft,):
        yield draft


@contextmanager
def atomic_together(paths: Iterable[PathLike]) -> Iterator[list[Path]]:
    """Like `atomic`, but no file is replaced until all are whole, and then all or none are."""
    targets = [Path(os.path.realpath(Path(path).expanduser())) for path in paths]
    tag = f"{_DRAFT}{_THIS_COMPUTER}-{secrets.token_hex(4)}"
    drafts = [path.with_name(f"{tag}-{i}{path.suffix}") for i, path in enumerate(targets)]
    protect_inputs(targets)
    holding = ExitStack()
    try:
        for target in targets:
            if target.is_dir():
                raise InputError(f"{target} is a folder, so a file cannot take its name.")
            target.parent.mkdir(parents=True, exist_ok=True)
        for folder in {target.parent for target in targets}:
            _remove_abandoned(folder)
            holding.enter_context(locked(folder / f"{tag}-lock"))
        yield drafts
        for draft, target in zip(drafts, targets, strict=True):
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                check_replaceable(target)
                with suppress(OSError):  # some network drives have no modes
                    shutil.copymode(target, draft)
        _replace_all(dict(zip(targets, drafts, strict=True)))
    except OSError as error:
        where = targets[0] if len(targets) == 1 else targets[0].parent
        cause = os.strerror(error.errno) if error.errno else f"{error}; is the disk full?"
        raise InputError(f"Cannot write {where}: {cause}. Choose another place.") from error
    finally:
        for draft in drafts:
            with suppress(OSError):
                draft.unlink()
        holding.close()


def check_replaceable(target: Path) -> None:
    """Refuse a file that is write-protected or, on Windows, open in a spreadsheet."""
    try:
        os.close(os.open(target, os.O_RDWR))
    except OSError as error:
        raise _in_use(target, error) from error


def _in_use(target: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {target}: {error.strerror}. If another program has it open, close it "
        "there; or choose another place. Nothing was replaced."
    )


def _replace_all(drafts: dict[Path, Path]) -> None:
    """Put each draft in its target's place. If one cannot be, the earlier files come back."""
    spares = {
        target: draft.with_suffix(".earlier")
        for target, draft in list(drafts.items())[:-1]  # nothing can fail after the last
        if target.exists()
    }
    replaced = []
    try:
        for target, spare in spares.items():
            try:
                os.link(target, spare)
            except OSError:  # memory sticks and some network drives have no links
                shutil.copy2(target, spare)
        for target, draft in drafts.items():
            try:
                _replace(draft, target)
            except PermissionError as error:
                raise _in_use(target, error) from error
            replaced.append(target)
    except BaseException:
        _take_back({target: spares.pop(target, None) for target in replaced})
        raise
    finally:
        for spare in spares.values():
            with suppress(OSError):
                spare.unlink()


def _take_back(spares: dict[Path, Path | None]) -> None:
    """Give each target its earlier content, or delete it if it had none."""
    stuck = []
    for target, spare in spares.items():
        try:
            _replace(spare, target) if spare else target.unlink()
        except OSError:
            stuck.append(target)
            if spare:  # under a name that is not cleared away as a draft
                with suppress(OSError):
                    spare.rename(target.with_stem(f"{target.stem} (earlier)"))
    if stuck:
        raise InputError(
            f"Cannot write all the files in {stuck[0].parent}, nor undo the save: "
            f"{', '.join(target.name for target in stuck)} is new and the others are old. "
            "Close the programs that have them open, and save again."
        )


def _replace(source: Path, target: Path) -> None:
    for seconds in _WAITS:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(seconds)
    os.replace(source, target)


def _remove_abandoned(folder: Path) -> None:
    """Delete the drafts of processes that were killed, and so no longer hold their lock.

    Some shared drives hide one computer's locks from the others, so we give those time as well.
    """
    for draft in list(folder.glob(f"{_DRAFT}*-*-*")):
        with suppress(OSError):
            _, computer, save, *_ = draft.name.split("-")
            age = time.time() - draft.stat().st_mtime
            if computer != _THIS_COMPUTER and age < _ABANDONED_SECONDS:
                continue
            lock = folder / f"{_DRAFT}{computer}-{save}-lock"
            with locked(lock) as is_free:
                if is_free:
                    draft.unlink()


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Within this, no file that is read can be replaced. Every command runs so."""
    token = _inputs.set(set())
    try:
        yield
    finally:
        _inputs.reset(token)


def note_inputs(paths: Iterable[PathLike]) -> None:
    """Add to the files that `guarding_inputs` protects, if it is in force."""
    if (noted := _inputs.get()) is not None:
        noted.update(paths)


def protect_inputs(targets: Iterable[PathLike], inputs: Iterable[PathLike] = ()) -> None:
    """Refuse to write over these ``inputs``, or those of the running command, by any name."""
    existing = {key: target for target in targets if (key := _identity(target))}
    for path in (*inputs, *(_inputs.get() or ())) if existing else ():
        if (key := _identity(path)) in existing:
            raise InputError(
                f"{existing[key]} is an input, and is never replaced. Choose another place."
            )


def _identity(path: PathLike) -> object:
    """What all names of one file have in common; None if there is no such file."""
    with suppress(OSError, ValueError):
        path = os.path.expanduser(path)
        found = os.stat(path)
        # Some network drives number no files.
        return (found.st_dev, found.st_ino or os.path.normcase(os.path.realpath(path)))
    return None
