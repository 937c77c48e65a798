"""A verdict in words, the same in the workbench, the report and the terminal."""

from steadystem.model.finding import CHECK, DO_NOT_USE, FINE, NOTE, Finding, verdict_of
from steadystem.model.result import Result

_ADVICE = {
    FINE: "No check found a fault.",
    CHECK: "Look into the warnings before you quote a number.",
    DO_NOT_USE: "The numbers are likely to be wrong.",
}


def findings_of(result: Result) -> tuple[Finding, ...]:
    """A result's findings. One saved before warnings had levels has each as one to check."""
    return result.findings or tuple(map(Finding, result.warnings))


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
