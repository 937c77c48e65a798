"""Numba's `njit`, with a cache that notices a change in any file that a kernel takes code from.

Numba stamps a cached kernel with its own file alone. But a kernel also holds the code of the
kernels that it calls, and the values of the constants that it reads, wherever they are defined.
Nothing here changes how the other packages in this process are cached.
"""

import ast
import hashlib
import os
import sys
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import get_host_cpu_name
from platformdirs import user_cache_path

from steadystem.writable import try_writing

_PACKAGE = Path(__file__).parent
_BESIDE = _PACKAGE / "__pycache__"


def njit(function: Any = None, *, cache: bool = False, **options: Any) -> Any:
    """Use it as `numba.njit`. A kernel that cannot be cached safely is compiled on every start."""
    if function is None:
        return partial(njit, cache=cache, **options)
    if cache and (folder := cache_folder()):
        hosts_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        numba.config.CACHE_DIR = "" if folder == _BESIDE else str(folder)  # type: ignore[attr-defined]
        try:
            kernel = numba.njit(cache=True, **options)(function)  # noqa: TID251
            # The stamp is private to Numba. If it moves, the AttributeError turns the cache off.
            index = kernel._cache._cache_file
            index._source_stamp = index._source_stamp, _stamp(Path(function.__code__.co_filename))
            return kernel
        except AttributeError, OSError, RuntimeError:
            pass
        finally:
            numba.config.CACHE_DIR = hosts_folder  # type: ignore[attr-defined]
    return numba.njit(**options)(function)  # noqa: TID251


@cache
def cache_folder() -> Path | None:
    """Numba's usual folder if that is writable; else the user's cache folder, or else none."""
    usual = Path(os.environ.get("NUMBA_CACHE_DIR") or _BESIDE)
    for folder in (usual, user_cache_path("steadystem", appauthor=False) / "kernels"):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            try_writing(folder)
            return folder
    return None


def note_all_cached() -> None:
    """Leave word for later processes that the kernels of a default fit are in the cache."""
    if note := _note():
        with suppress(OSError):
            note.touch()


def are_all_cached() -> bool:
    """Whether `note_all_cached` was called for these sources. It only decides what we say."""
    return (note := _note()) is not None and os.path.exists(note)


@cache
def _note() -> Path | None:
    if (folder := cache_folder()) is None:
        return None
    stamps = [_stamp(path) for path in sorted(_PACKAGE.rglob("*.py")) if b"njit" in _source(path)]
    key = repr((_PACKAGE, sys.version, numba.__version__, get_host_cpu_name(), stamps))
    return folder / f"steadystem-{hashlib.sha256(key.encode()).hexdigest()[:16]}.compiled"


@cache
def _stamp(path: Path) -> str:
    """A digest of this file, and of every file that defines something which its kernels use."""
    waiting = [(path, name) for name in _outline(path)[0]]
    reached = set()
    while waiting:
        if (item := waiting.pop()) not in reached:
            reached.add(item)
            waiting += _outline(item[0])[1].get(item[1], [])
    files = sorted({path} | {file for file, _ in reached})
    return hashlib.sha256(b"".join(map(_source, files))).hexdigest()


@cache
def _outline(path: Path) -> tuple[list[str], dict[str, list[tuple[Path, str]]]]:
    """A file's decorated functions, and for each of its names the (file, name)s that it uses."""
    tree = ast.parse(_source(path))
    decorated, uses, modules = [], {}, {}
    for node in tree.body:
        if isinstance(node, ast.ImportFrom):
            package, *parts = (node.module or "").split(".")
            home = _PACKAGE.joinpath(*parts)
            for name in node.names if package == _PACKAGE.name else ():
                if module := _module_at(home / name.name):
                    modules[name.asname or name.name] = module
                elif module := _module_at(home):
                    uses[name.asname or name.name] = [(module, name.name)]
            continue
        used, defined = [], []
        for part in ast.walk(node):
            match part:
                case ast.Attribute(value=ast.Name(id=owner)) if owner in modules:
                    used.append((modules[owner], part.attr))
                case ast.Name(ctx=ast.Load()):
                    used.append((path, part.id))
                case ast.Name():
                    defined.append(part.id)
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined = [node.name]
        if isinstance(node, ast.FunctionDef) and node.decorator_list:
            decorated.append(node.name)
        uses.update(dict.fromkeys(defined, used))
    return decorated, uses


def _module_at(stem: Path) -> Path | None:
    return next(filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py")), None)


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()
