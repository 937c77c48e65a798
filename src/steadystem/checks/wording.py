"""Findings in words, the same in the workbench, the report and the terminal."""

from typing import Any

import numpy as np

from steadystem.model.finding import CHECK, DO_NOT_USE, FINE, NOTE, Finding, verdict_of

_ADVICE = {
    FINE: "No check found a fault.",
    CHECK: "Look into the warnings before you quote a number.",
    DO_NOT_USE: "The numbers are likely to be wrong.",
}


_LISTED = 8


def some(numbers: np.ndarray, noun: str) -> str:
    """Such as "frames 2, 5"."""
    listed = ", ".join(map(str, numbers[:_LISTED])) + (", …" if len(numbers) > _LISTED else "")
    return f"{noun}{'s' * (len(numbers) > 1)} {listed}"


def place_of(point: Any) -> tuple[float, float]:
    """A point as `Finding.place` holds it."""
    return float(point[0]), float(point[1])


def faults(findings: tuple[Finding, ...]) -> list[Finding]:
    """Those that bear on the verdict."""
    return [finding for finding in findings if finding.level != NOTE]


def notes(findings: tuple[Finding, ...]) -> list[Finding]:
    """Those that hold for any such series."""
    return [finding for finding in findings if finding.level == NOTE]


def verdict_text(findings: tuple[Finding, ...]) -> str:
    """The verdict and what it means."""
    verdict = verdict_of(findings)
    return f"Verdict: {verdict}. {_ADVICE[verdict]}"
