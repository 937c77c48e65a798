"""Detectors by their names: which names are a detector's, and which one to read."""

import re
from pathlib import Path

from steadystem.errors import InputError

# Best first: dark field, whose columns are bright and round; then integrated phase contrast.
_PREFERRED = ("haadf", "maadf", "adf", "df", "idpc", "icom")
_DETECTOR = re.compile(
    r"(?<![a-z])([hml]?aadf|hadf|[ae]?[bd]f(?:[24](?:-[a-d])?|[-_]?[sio])?|[id]?dpc[xy]?"
    r"|[id]com|com[xy])(?![a-z])",
    re.IGNORECASE,
)
# One segment of a detector, or the difference of two, shows each column lopsided.
_SEGMENT = re.compile(r".*[\dsf][-_ ][a-d]|[a-d]-[a-d]|.*seg.*|(dpc|com)[-_ ]?[xy]", re.IGNORECASE)


def is_detector(name: str | None) -> bool:
    """Whether this is the name of a STEM detector, and nothing more."""
    return bool(_DETECTOR.fullmatch(name or ""))


def detector_in(stem: str) -> str | None:
    """The detector that a file's name mentions last."""
    found = _DETECTOR.findall(stem)
    return found[-1].upper() if found else None


def choose_detector(
    path: Path, names: list[str | None], wanted: str | None, notes: list[str]
) -> str | None:
    """The ``wanted`` one of ``names``, or else the best, with a note that names the others."""
    named = [name for name in names if name is not None]
    if wanted is not None:
        matches = [name for name in named if name.casefold() == wanted.strip().casefold()]
        if not matches:
            offer = f"It has {', '.join(named)}." if named else "It has one, without a name."
            raise InputError(f"{path} has no detector {wanted!r}. {offer}")
        return matches[0]
    if len(names) == 1:
        return names[0]
    best = min(named, key=_rank)
    others = ", ".join(name for name in named if name != best)
    notes.append(f"The detector {best} was read. To use {others}, choose it as the detector.")
    if _SEGMENT.fullmatch(best):
        notes.append(
            f"{best} comes from a part of a segmented detector, which shows each column off its "
            "centre. For true positions, fit the sum of the segments or the iDPC image."
        )
    return best


def _rank(name: str) -> tuple[bool, bool, int, bool]:
    places = [place for place, word in enumerate(_PREFERRED) if word in name.lower()]
    place = min(places, default=len(_PREFERRED))
    return "DCFI" in name, bool(_SEGMENT.fullmatch(name)), place, not is_detector(name)
