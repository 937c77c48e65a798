"""What to tell the user about a specimen that changed."""

from collections import Counter

import numpy as np

from steadystem.changes.survey import Site
from steadystem.model.changes import APPEARED, FELL, MOVED, ROSE, VANISHED, Change
from steadystem.model.finding import Finding

_OPENING = "The specimen changed"
_VERBS = {ROSE: "gained height", FELL: "lost height"} | {k: k for k in (VANISHED, APPEARED, MOVED)}


def changes_found(changes: tuple[Change, ...], used: np.ndarray, masked: bool) -> list[Finding]:
    """One finding for all changes, which are in the order of their frames.

    ``masked`` says whether all of them were kept out of the fit.
    """
    if not changes:
        return []
    first = changes[0]
    counts = Counter(kind for _, kind in dict.fromkeys((c.id, c.kind) for c in changes))
    parts = [f"{count} {_VERBS[kind]}" for kind, count in counts.most_common()]
    total = len({change.id for change in changes})
    effect = (
        "The table gives each as first seen, and the corrected image averages over the change."
        if masked
        else "The table and the corrected image may average over the change."
    )
    text = (
        f"{_OPENING} at {total} column{'s' * (total > 1)}: {', '.join(parts)}. The first "
        f"is atom {first.id} at y = {first.place[0]:.0f}, x = {first.place[1]:.0f}, from frame "
        f"{first.frame} on. {effect} Look at their tracks, or fit only "
        f"{frame_span(used[used < first.frame])}, before the change."
    )
    later = tuple(used[used >= first.frame].tolist())
    return [Finding(text, place=first.place, frames=later, remedy="leave out")]


def is_about_changes(finding: Finding) -> bool:
    """Whether `changes_found` made it."""
    return finding.text.startswith(_OPENING)


def unmarked_found(sites: list[Site], used: np.ndarray) -> list[Finding]:
    """One finding for the sites that change where no atom is marked."""
    if not sites:
        return []
    site = max(sites, key=lambda site: site.heights.max())
    (y, x), frame = site.place.tolist(), int(used[np.argmax(site.states > 0)])
    which = "a place" if len(sites) == 1 else f"{len(sites)} places, the clearest"
    text = (
        f"Something comes or goes where no atom is marked: {which} at y = {y:.0f}, x = {x:.0f}, "
        f"from frame {frame} on. To follow it, add an atom there and refine again."
    )
    return [Finding(text, place=(y, x), remedy="add")]


def frame_span(frames: np.ndarray | tuple[int, ...]) -> str:
    """Such as "frames 0 to 3"."""
    return f"frame {frames[0]}" if len(frames) == 1 else f"frames {frames[0]} to {frames[-1]}"
