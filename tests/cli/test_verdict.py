"""What ``steadystem fit`` says of a result."""

from dataclasses import replace
from pathlib import Path

import pytest
from known_results import true_result

from steadystem import Settings, simulate
from steadystem.cli.fit import _report
from steadystem.cli.terminal import tell_findings
from steadystem.model.finding import Finding


@pytest.mark.parametrize(("invert", "flag"), [(False, "--invert"), (True, "--no-invert")])
def test_the_verdict_then_faults_with_their_flags_then_notes(capsys, invert, flag):
    result = true_result(simulate("still", frames=1, shape=64))
    findings = [
        Finding("One way.", "note"),
        Finding("Torn.", frames=(4, 2), remedy="leave out"),
        Finding("Gaps.", "do not use", remedy="invert"),
    ]
    settings = Settings(invert=invert, leave_out=(0,))
    _report(replace(result, settings=settings).with_findings(findings), Path("out"))
    printed = capsys.readouterr()
    assert "Verdict: do not use." in printed.out
    assert printed.err.splitlines() == [
        f"Warning: Gaps. (Try {flag}.)",
        "Warning: Torn. (Try --leave-out 0,2,4.)",
        "Note: One way.",
    ]


def test_other_commands_repeat_a_note_as_a_note(capsys):
    tell_findings([Finding("Torn."), Finding("One way.", "note")])
    assert capsys.readouterr().err.splitlines() == ["Warning: Torn.", "Note: One way."]
