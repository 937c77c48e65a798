"""The steps that more than one panel can start: open, detect and refine."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import repeat
from threading import Event
from typing import Any

from steadystem import pipeline
from steadystem.errors import InputError, NoAtoms
from steadystem.gui.control import dialogs
from steadystem.gui.control.workspace import REFINING, Workspace
from steadystem.gui.layers.pictures import AVERAGE
from steadystem.gui.layers.sources import KEY, attach
from steadystem.gui.plugin.reader import Paths, read_session
from steadystem.gui.session import first_look
from steadystem.gui.session.state import Session
from steadystem.io import OTHER_SUFFIXES, SUFFIXES, natural_order
from steadystem.model.progress import Steps
from steadystem.model.result import Detection, Result
from steadystem.model.series import check_same_scans
from steadystem.model.settings import Settings

DETECTING = "Detecting"
_PLOT_TURNS = 3  # for the panel to draw its plot, which takes twice as long beside a running job
_FIRST_LOOK = "This is a first look at the middle. Cancel if the points are wrong."
SERIES_FILES = f"Microscope files and saved work (*{' *'.join(SUFFIXES + OTHER_SUFFIXES)} *.h5)"


def choose_files(workspace: Workspace) -> None:
    paths = dialogs.open_paths(
        workspace, "Open a stack, or several frames", workspace.folder, SERIES_FILES
    )
    if paths:
        open_files(workspace, natural_order(paths))


def open_files(workspace: Workspace, paths: Paths) -> None:
    workspace.read(lambda _: read_session(paths), workspace.open)


def find_frames(workspace: Workspace, paths: Paths) -> None:
    """Give saved work its frames again, after they have been moved."""
    session = workspace.session

    def done(found: Session) -> None:
        check_same_scans(found.series.name, found.series.shape, session.series.shape)
        size = session.series.pixel_size_nm or found.series.pixel_size_nm
        session.series, session.frames_missing = replace(found.series, pixel_size_nm=size), False
        stand_in = workspace.display.layers.source
        del stand_in.metadata[KEY]
        workspace.open(session)
        if stand_in in workspace.viewer.layers:
            workspace.viewer.layers.remove(stand_in)

    workspace.read(lambda _: read_session(natural_order(paths)), done)


def detect(
    workspace: Workspace, then: Callable[[], object] | None = None, settings: Settings | None = None
) -> None:
    """Find the atoms, with new ``settings`` if given. Ask first if that would discard edits."""
    session = _with_frames(workspace)
    count = session.edits.atom_edits if session.edits else 0
    question = f"A new detection discards your hand edits ({count}). Detect again?"
    if count and not dialogs.confirm(workspace, question, "Discard edits and detect"):
        return
    session.settings = settings or session.settings
    series, settings = session.series, session.settings
    middle = None if session.basis else first_look.middle(series, settings)

    def show(detection: Detection) -> Iterator[None]:
        session.accept_detection(detection)
        yield from workspace.catching_up(AVERAGE)
        workspace.display.show(AVERAGE)
        workspace.step_done.emit("Detect")
        yield

    def done(detection: Detection) -> Iterator[None]:
        yield from show(detection)
        if middle:
            workspace.display.look_at_all()
        workspace.say("")
        if then is not None:
            then()

    def steps(stop: Event) -> Steps[Detection]:
        try:
            return (yield from pipeline.detect_steps(series, settings, stop))
        except NoAtoms:
            session.fruitless = settings
            raise

    def detect_all() -> None:
        workspace.run(DETECTING, steps, done)

    def looked(first: Detection | None) -> Iterator[None]:
        if first is not None:
            yield from show(first)
            workspace.display.look_at_region(middle)
            yield from repeat(None, _PLOT_TURNS)
        detect_all()
        workspace.say(_FIRST_LOOK if first else "")

    if middle:
        workspace.run(DETECTING, partial(first_look.steps, series, settings), looked)
    else:
        detect_all()


def detect_with_contrast(workspace: Workspace, *, dark: bool) -> None:
    detect(workspace, settings=replace(workspace.session.settings, invert=dark))


def refine(workspace: Workspace) -> None:
    """Fit the atoms as they stand, from the last result. With none yet, detect first."""
    session = _with_frames(workspace)
    if session.basis is None:
        detect(workspace, then=lambda: refine(workspace))
        return
    series, settings = session.series, session.fit_settings
    start, atoms = session.basis, session.atoms
    if len(atoms) == 0:
        raise InputError("There are no atoms to refine. Lower the threshold, or add some.")

    def steps(stop: Event) -> Steps[Result]:
        result = yield from pipeline.refine_steps(series, settings, start, atoms, stop)
        return session.excusing_regions(result)

    def done(result: Result) -> Iterator[None]:
        left_out = session.accept_result(result)
        yield from workspace.catching_up()
        workspace.say(*_outcome(result, len(left_out)))
        if workspace.display.frame not in (used := result.estimate.motion.used):
            workspace.display.frame = used[0]
        workspace.step_done.emit("Refine")

    session.energies = []
    workspace.display.atoms.activate()
    workspace.run(REFINING, steps, done)


def restore(workspace: Workspace) -> None:
    """Take up the autosaved work. What was done since opening is offered in its turn."""
    session, what = workspace.autosave.recovered(), workspace.autosave.offer.what
    layers = workspace.display.layers
    if session.series.pixel_size_nm != workspace.session.series.pixel_size_nm:
        layers.calibrate(session.series.pixel_size_nm)
    attach(session, layers.source)
    workspace.adopt(layers.source)
    workspace.say(f"Restored {what}.")


def _with_frames(workspace: Workspace) -> Any:
    if workspace.session.frames_missing:
        raise InputError("This needs the frames. Use Find the frames under Series.")
    return workspace.session


def _outcome(result: Result, left_out: int) -> tuple[str, str]:
    parts = [f"Refined {len(result.atoms)} atoms." if result.converged else "Not converged."]
    for status in ("faded", "ran away"):
        if count := int((result.atoms.status == status).sum()):
            parts.append(f"{count} {status}.")
    if left_out:
        parts.append(f"{left_out} left out.")
    return " ".join(parts), "info" if result.converged and len(parts) == 1 else "warning"
