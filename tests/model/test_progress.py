from steadystem.cli import terminal
from steadystem.model.progress import Progress, Remaining


def test_the_remaining_time_is_silent_when_unknown_and_grows_in_a_stall():
    remaining = Remaining()
    assert remaining.text(100) == ""
    remaining.note(Progress("Aligning", 0.0), 100)
    assert remaining.text(110) == ""
    remaining.note(Progress("Refining", 0.5), 101)
    assert remaining.text(101) == ""
    assert remaining.text(140) == "about 40 s left"
    remaining.note(Progress("Error bars", 0.9), 160)
    assert remaining.text(160) == "about 15 s left"
    assert remaining.text(900) == "about 3 min left"


def test_the_command_tells_the_remaining_time_without_the_compiling(monkeypatch, capsys):
    now = 0
    monkeypatch.setattr(terminal.time, "monotonic", lambda: now)
    states = {10: ("Compiling", 0.0), 70: ("Aligning", 0.0), 90: ("Refining", 0.5)}
    with terminal.progress_bar() as show:
        for now in states:
            show(Progress(*states[now]))
    assert capsys.readouterr().err.splitlines()[1:] == [
        "  0% Aligning",
        " 50% Refining, about 20 s left",
    ]
