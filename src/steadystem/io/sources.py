"""From what the user named to the files of one series, in order."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from steadystem.errors import InputError
from steadystem.io.own_files import is_our_output
from steadystem.io.safety import PathLike

# Where one image is in a folder in two formats, the earlier format is read.
SUFFIXES = (
    ".dm4",
    ".dm3",
    ".emd",
    ".emi",
    ".ser",
    ".hspy",
    ".ndata",
    ".mrc",
    ".tif",
    ".tiff",
    ".npy",
    ".png",
)
# Read from a folder only if it has nothing else: these are often previews or someone's analysis.
_LAST_RESORTS = (".pts", ".img", ".npz", ".jpg", ".jpeg")
# .hdf5 is read only when named.
OTHER_SUFFIXES = (*_LAST_RESORTS, ".hdf5")
_CLOCK_FOLDER = re.compile(r"(hour|minute|second)_\d+", re.IGNORECASE)  # of Gatan's in-situ series
_NOTES = {
    ".txt",
    ".md",
    ".log",
    ".csv",
    ".json",
    ".toml",
    ".xml",
    ".ini",
    ".db",
    ".pdf",
    ".docx",
    ".xlsx",
    ".py",
}


def list_sources(
    given: PathLike | Iterable[PathLike], *, keep_outputs: bool = False
) -> tuple[list[Path], list[str]]:
    """The files behind paths, folders and patterns, and notes on what was done to the list."""
    names = [given] if isinstance(given, str | os.PathLike) else list(given)
    if not names or "" in names:
        raise InputError("No input was given. Name a stack, several frames or a folder.")
    paths = [path for name in names for path in _expanded(Path(name).expanduser())]
    paths = [path for path in paths if not _is_stray(path)] or paths
    notes: list[str] = []
    paths = paths if keep_outputs else _without_our_outputs(paths, notes) or paths
    if _is_from_a_shell(paths) and paths != natural_order(paths):
        paths = natural_order(paths)
        listed = ", ".join(path.name for path in paths[:4]) + (", …" if len(paths) > 4 else "")
        notes.append(f"The files were put in the order of their numbers: {listed}")
    files = [file for path in paths for file in (_folder(path, notes) if path.is_dir() else [path])]
    seen = set()
    for file in files:
        if os.path.realpath(file) in seen:
            raise InputError(f"{file} is named twice. Each frame may be used once.")
        seen.add(os.path.realpath(file))
    return _without_companions(files), notes


def natural_order(paths: Iterable[PathLike]) -> list[Path]:
    """Sorted with frame2 before frame10."""

    def key(path: Path) -> tuple[list[str | int], Path]:
        pieces = re.split(r"(\d+)", os.path.splitext(path)[0].casefold())
        return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], path

    return sorted(map(Path, paths), key=key)


def sers_of(emi: Path) -> list[Path]:
    """The files that hold the frames of a TIA .emi file, one for each detector."""
    pattern = re.compile(re.escape(emi.stem) + r"_\d+\.ser", re.IGNORECASE)
    return natural_order(path for path in emi.parent.iterdir() if pattern.fullmatch(path.name))


def emi_of(ser: Path) -> Path | None:
    """The TIA .emi file that describes a .ser file, if it is there."""
    stem, _, number = ser.stem.rpartition("_")
    if ser.suffix.lower() != ".ser" or not number.isdecimal():
        return None
    return next(
        (p for p in (ser.with_name(stem + s) for s in (".emi", ".EMI")) if p.exists()), None
    )


def _expanded(path: Path) -> list[Path]:
    """Windows' shells leave * and ? to the program."""
    if os.path.lexists(path) or not re.search(r"[*?]", str(path)):
        return [path]
    return natural_order(glob.glob(str(path).replace("[", "[[]"))) or [path]


def _is_stray(path: Path) -> bool:
    is_hidden = path.name.startswith((".", "~$"))
    return os.path.isfile(path) and (is_hidden or path.suffix.lower() in _NOTES)


def _is_from_a_shell(paths: list[Path]) -> bool:
    """Whether the list is sorted letter by letter. Any other order is the user's own."""
    names = [str(path) for path in paths]
    by_locale = [re.sub(r"[\W_]", "", name).casefold() for name in names]
    return any(keys == sorted(keys) for keys in (names, list(map(str.casefold, names)), by_locale))


def files_in(folder: Path) -> list[Path]:
    """A folder's files that could be frames, or those of its hours, minutes and seconds."""
    paths = [path for path in natural_order(folder.iterdir()) if not _is_stray(path)]
    clock = [path for path in paths if _CLOCK_FOLDER.fullmatch(path.name) and path.is_dir()]
    if files := [file for inner in clock for file in files_in(inner)]:
        return files
    paths = [path for path in paths if not path.is_dir()]
    kinds = (SUFFIXES, *((suffix,) for suffix in _LAST_RESORTS))
    choices = ([path for path in paths if path.suffix.lower() in kind] for kind in kinds)
    return next(filter(None, choices), [])


def _folder(folder: Path, notes: list[str]) -> list[Path]:
    files = _without_companions(_without_our_outputs(files_in(folder), notes))
    if not files:
        raise InputError(
            f"The folder {folder} holds no frames: no file ends in "
            f"{', '.join(SUFFIXES + _LAST_RESORTS)}. Folders within it are not searched, but for "
            "Gatan's hours, minutes and seconds."
        )
    formats: dict[str, list[Path]] = {}
    for path in sorted(
        files, key=lambda path: (SUFFIXES + OTHER_SUFFIXES).index(path.suffix.lower())
    ):
        formats.setdefault(path.suffix.lower().replace(".tiff", ".tif"), []).append(path)
    best, *others = formats
    stems = {path.stem for path in formats[best]}
    pictures = formats.get(".png", []) if best != ".png" else []
    for other in others:
        is_export = all(path.stem in stems for path in formats[other])
        if not is_export and (other != ".png" or len(pictures) > len(stems)):
            raise InputError(
                f"The folder {folder} mixes formats ({formats[best][0].name} and "
                f"{formats[other][0].name}). Name the files of the series instead."
            )
    if set(others) - {".png"}:
        notes.append(f"The {best} files in {folder.name} were read, and not their exported copies.")
    return natural_order(formats[best])


def _without_our_outputs(files: list[Path], notes: list[str]) -> list[Path]:
    """Corrected images would count the scans beside them twice. Alone, they can be a series."""
    recorded = [path for path in files if not is_our_output(path)] if len(files) > 1 else files
    if not recorded:  # but the images in a fit's folder are no series
        folders = {path.parent for path in files}
        return [] if len(folders) == 1 and (min(folders) / "result.h5").exists() else files
    if ours := sorted(path.name for path in {*files} - {*recorded}):
        notes.append(f"SteadySTEM's own output was left out: {', '.join(ours)}.")
    return recorded


def _without_companions(files: list[Path]) -> list[Path]:
    named = set(files)
    return [path for path in files if emi_of(path) not in named]
