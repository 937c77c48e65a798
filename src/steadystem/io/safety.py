"""Reading that fails with a plain message, and writing that never damages an earlier file."""

import errno
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from steadystem.errors import InputError

PathLike = str | os.PathLike[str]

_DRAFT = ".partial-"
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
    tag = f"{_DRAFT}{os.getpid()}-{secrets.token_hex(4)}"
    drafts = [path.with_name(f"{tag}-{i}{path.suffix}") for i, path in enumerate(targets)]
    try:
        for target in targets:
            if target.is_dir():
                raise InputError(f"{target} is a folder, so a file cannot take its name.")
            target.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(targets[0].parent)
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
    """Delete the drafts of processes that were killed."""
    for draft in folder.glob(f"{_DRAFT}*-*-*"):
        with suppress(OSError, ValueError):
            if not psutil.pid_exists(int(draft.name.split("-")[1])):
                draft.unlink()


def protect_inputs(targets: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    """Refuse to write over a file that was read."""
    existing = [path for path in inputs if os.path.exists(path)]
    for target in targets:
        if os.path.exists(target) and any(os.path.samefile(target, path) for path in existing):
            raise InputError(f"{target} is an input, and is never replaced. Choose another place.")
