"""What the user should know about a fit, and the verdict that follows from it."""

from collections.abc import Iterable
from dataclasses import dataclass

NOTE, CHECK, DO_NOT_USE = "note", "check", "do not use"
FINE = "fine"


@dataclass(frozen=True)
class Finding:
    """One thing to know about a fit.

    Attributes
    ----------
    text : what was found and what to try, in a microscopist's words, with no command-line flags
    level : "note" for what holds for any such series, such as one scan direction; "check" for a
        possible fault; "do not use" where the numbers are likely to be wrong
    place : (y, x) where to look, in pixels of the first frame, if it is in one place
    frames : the frames that it concerns, if not all
    remedy : what a button can do about it: "invert" (switch Dark atoms), "suggest" (missed atoms),
        "leave out" (``frames``), "add" (an atom at ``place``), "refine" (again), or "image"
        (correct without atoms)
    """

    text: str
    level: str = CHECK
    place: tuple[float, float] | None = None
    frames: tuple[int, ...] = ()
    remedy: str | None = None


def verdict_of(findings: Iterable[Finding]) -> str:
    """The gravest of their levels, or "fine" if there are only notes."""
    levels = {finding.level for finding in findings}
    return next((level for level in (DO_NOT_USE, CHECK) if level in levels), FINE)
