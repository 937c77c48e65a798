"""What the buttons beside a finding do: show it, and carry out its remedy."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from steadystem.changes.report import frame_span, is_about_changes
from steadystem.errors import InputError
from steadystem.gui.control import actions, curation
from steadystem.gui.control.workspace import Workspace
from steadystem.gui.layers.marks import PLACE
from steadystem.gui.layers.pictures import AVERAGE, FRAMES
from steadystem.gui.session.state import Session
from steadystem.model.finding import Finding


@dataclass(frozen=True)
class Remedy:
    """A button's text and tooltip, what it does, and when it can."""

    text: str
    tip: str
    act: Callable[[Workspace], None]
    possible: Callable[[Session], bool] = lambda session: True


def remedy_for(finding: Finding, session: Session) -> Remedy | None:
    """The button for a finding's `remedy`, if it has one."""
    dark = session.basis is not None and session.basis.estimate.density.sign < 0
    frames = finding.frames
    remedies = {
        "invert": Remedy(
            f"Detect {'bright' if dark else 'dark'} atoms",
            f"Turn Dark atoms {'off' if dark else 'on'}, and detect again.",
            lambda workspace: actions.detect_with_contrast(workspace, dark=not dark),
        ),
        "suggest": Remedy(
            "Suggest missed columns",
            "Go through the round peaks of the residual.",
            _suggest,
            lambda session: session.basis is session.result,
        ),
        "leave out": Remedy(
            f"Leave out frame {frames[0]}" if len(frames) == 1 else "Leave out these frames",
            "You can take frames back under Series.",
            lambda workspace: _leave_out(workspace, frames),
            lambda session: not set(frames) <= set(session.settings.leave_out),
        ),
        "refine": Remedy("Refine again", "Go on from the last result.", actions.refine),
        "image": Remedy(
            "Correct without atoms",
            "Seek no columns, and only take the scan distortion out of the frames.",
            actions.correct_without_atoms,
            lambda session: session.series.shape[0] > 1,
        ),
        "add": Remedy(
            "Add a column there",
            "Mark that place, and refine again.",
            lambda workspace: _add_atom(workspace, finding),
            lambda session: not session.stale_result,
        ),
    }
    if session.result is not None and is_about_changes(finding):
        before = session.result.frames_before_change
        return replace(
            remedies["leave out"],
            text=f"Fit only {frame_span(before)}",
            act=lambda workspace: _fit_without(workspace, frames),
        )
    return remedies.get(finding.remedy or "")


def show(workspace: Workspace, finding: Finding) -> None:
    """Go to a finding's place, or to the next of its frames."""
    session, display = workspace.session, workspace.display
    if frames := finding.frames:
        among = display.picture == FRAMES and display.frame in frames
        number = (frames.index(display.frame) + 1) % len(frames) if among else 0
        display.show(FRAMES)
        display.frame = frames[number]
        more = f" ({number + 1} of {len(frames)}). Press again for the next" * (len(frames) > 1)
        workspace.say(f"This is frame {frames[number]}{more}.")
    else:
        display.show(AVERAGE)
        workspace.say("Look inside the orange ring.")
    if finding.place is None:
        display.look_at_all()
    else:
        session.place = finding.place
        display.set_mark(PLACE, True)
        display.look_at(np.array(finding.place, float))


def _suggest(workspace: Workspace) -> None:
    workspace.step_done.emit("Edit")
    workspace.display.show(AVERAGE)
    curation.suggest(workspace)


def _add_atom(workspace: Workspace, finding: Finding) -> None:
    session = workspace.session
    session.history.push("add", session.edits.added(session.placed(np.array([finding.place]))))
    actions.refine(workspace)


def _fit_without(workspace: Workspace, frames: tuple[int, ...]) -> None:
    _leave_out(workspace, frames)
    actions.refine(workspace)


def _leave_out(workspace: Workspace, frames: tuple[int, ...]) -> None:
    session = workspace.session
    left_out = {*session.settings.leave_out, *frames}
    if left_out >= set(range(session.series.shape[0])):
        raise InputError("At least one frame has to stay. Choose which under Series.")
    session.settings = replace(session.settings, leave_out=tuple(sorted(left_out)))
    workspace.say(f"Frames left out: {', '.join(map(str, session.settings.leave_out))}.")
