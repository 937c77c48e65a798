"""The steps that more than one panel can start: open, detect and refine."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import repeat
from threading import Event
from typing import Any

import numpy as np

from steadystem import pipeline
from steadystem.errors import InputError
from steadystem.gui.control import dialogs
from steadystem.gui.control.workspace import REFINING, Workspace
from steadystem.gui.layers.marks import CANDIDATES
from steadystem.gui.layers.pictures import AVERAGE, CHANNEL
from steadystem.gui.layers.sources import KEY, attach
from steadystem.gui.plugin.reader import Paths, read_session
from steadystem.gui.session import first_look
from steadystem.gui.session.state import Session
from steadystem.io import OTHER_SUFFIXES, SUFFIXES, natural_order
from steadystem.model.progress import Steps
from steadystem.model.result import Detection, Result
from steadystem.model.series import check_same_scans
from steadystem.model.settings import Settings
from steadystem.pipeline.earlier import SAMPLE, Earlier

DETECTING = "Detecting"
_PLOT_TURNS = 3  # for the panel to draw its plot, which takes twice as long beside a running job
_FIRST_LOOK = "This is a first look at the middle. Cancel if the points are wrong."
_NOT_CONVERGED = ("Not converged.", "warning")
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
    session.choose_atoms(True)
    series, settings = session.series, session.settings
    first = session.first
    middle = None if session.basis or first else first_look.middle(series, settings)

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
        workspace.display.set_mark(CANDIDATES, False)
        if session.found_nothing and len(detection.candidates):
            workspace.display.set_mark(CANDIDATES, True)
        if then is not None and not session.found_nothing:
            then()

    def steps(stop: Event) -> Steps[Detection]:
        return pipeline.detect_steps(series, settings, stop, allow_empty=True, held=first)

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


def refine(workspace: Workspace, then: Callable[[], object] | None = None) -> None:
    """Fit the atoms as they stand, from the last result. With none yet, detect first.

    If the fit converges, ``then`` is called, or else any slow scan is placed on it.
    """
    session = _with_frames(workspace)
    if not session.settings.has_atoms:
        correct_without_atoms(workspace, then)
        return
    if not session.basis_has_atoms:
        detect(workspace, then=lambda: refine(workspace, then))
        return
    series, settings = session.series, session.fit_settings
    start, atoms = session.basis, session.atoms
    if len(atoms) == 0:
        raise InputError("There are no columns to refine. Lower the threshold, or add some.")
    sought = np.intersect1d(session.edits.sought, atoms.ids)

    def steps(stop: Event) -> Steps[Result]:
        work = pipeline.refine_steps(series, settings, start, atoms, stop, prune=len(sought) > 0)
        return session.excusing_regions((yield from work))

    def done(result: Result) -> Iterator[None]:
        left_out = session.accept_result(result)
        yield from workspace.catching_up()
        _show_result(workspace, *_outcome(result, left_out.ids, sought), then)

    session.energies = []
    workspace.display.atoms.activate()
    workspace.run(REFINING, steps, done)


def correct_without_atoms(workspace: Workspace, then: Callable[[], object] | None = None) -> None:
    """Fit only the scan distortion. Ask first if that would discard edits."""
    session = _with_frames(workspace)
    count = session.edits.hand_edits if session.edits else 0
    question = f"Correcting without atoms discards your hand edits ({count}). Go on?"
    if count and not dialogs.confirm(workspace, question, "Discard edits and correct"):
        return
    if session.first is not None:
        raise InputError("To correct a second detector without atoms, use Spectra, movies.")
    session.choose_atoms(False)
    series, settings = session.series, session.settings
    # A detection's warnings are about its columns, so the work does not go on from one.
    start = None if session.basis_has_atoms else session.basis

    def steps(stop: Event) -> Steps[Result]:
        if start is None:
            return pipeline.fit_steps(series, settings, None, stop)
        return pipeline.refine_steps(series, settings, start, start.atoms, stop)

    def done(result: Result) -> Iterator[None]:
        session.accept_image(result)
        yield from workspace.catching_up(AVERAGE)
        workspace.display.show(AVERAGE)
        outcome = ("Corrected without atoms.", "info") if result.converged else _NOT_CONVERGED
        _show_result(workspace, *outcome, then)

    session.energies = []
    workspace.step_done.emit("Refine")
    workspace.run(REFINING, steps, done)


def _show_result(
    workspace: Workspace, message: str, level: str, then: Callable[[], object] | None
) -> None:
    workspace.say(message, level)
    if workspace.display.frame not in (used := workspace.session.result.estimate.motion.used):
        workspace.display.frame = used[0]
    workspace.step_done.emit("Refine")
    if workspace.session.result.converged and then is not None:
        then()
    elif workspace.session.result.converged and workspace.session.scan is not None:
        place_scan(workspace)


def place_scan(workspace: Workspace) -> None:
    """Put the slow scan onto the result's sample, and show it there."""
    session = workspace.session
    scan, earlier = session.scan, Earlier(SAMPLE, session.result)
    settings = Settings(threads=session.settings.threads)

    def done(result: Result) -> None:
        session.scan_fit, session.channel = result, (scan.name, result.corrected)
        workspace.display.show(CHANNEL)
        workspace.step_done.emit("Series")
        if result.verdict == "fine":
            workspace.say(f"{scan.name} is on the sample. Go on under Spectra, movies.", "good")
        else:
            workspace.say(result.warnings[0], "warning")

    steps = partial(pipeline.fit_steps, scan, settings, None, earlier=earlier)
    workspace.run("Placing the slow scan", steps, done)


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


def _outcome(result: Result, left_out: np.ndarray, sought: np.ndarray) -> tuple[str, str]:
    """The message after a refinement, from the ids that it left out and those that were sought."""
    parts = [f"Refined {len(result.atoms)} columns." if result.converged else _NOT_CONVERGED[0]]
    if len(sought) and result.converged:
        found = np.isin(sought, result.atoms.ids).sum()
        parts[0] += f" Of the {len(sought)} sites sought, {found} hold a column."
    for status in ("faded", "ran away"):
        if count := int((result.atoms.status == status).sum()):
            parts.append(f"{count} {status}.")
    if count := len(np.setdiff1d(left_out, sought)):
        parts.append(f"{count} left out.")
    return " ".join(parts), "info" if result.converged and len(parts) == 1 else "warning"
