"""A session as the contents of a work file, and back."""

from contextlib import suppress
from dataclasses import asdict, fields
from typing import Any

import dask.array
import numpy as np

from steadystem import io
from steadystem.errors import InputError
from steadystem.gui.session.edits import AtomList, History
from steadystem.gui.session.options import Options
from steadystem.gui.session.state import Session
from steadystem.io.figures import saved_style, style_record
from steadystem.io.records import frozen
from steadystem.measurement.choices import MeasureChoices
from steadystem.measurement.groups import Study
from steadystem.model.result import Detection, Result
from steadystem.model.series import Series

_SCAN_FACTS = [spec.name for spec in fields(Series) if spec.name != "frames"]


def to_work(session: Session) -> io.Work:
    """A snapshot, which another thread can write while the user goes on."""
    extras: dict[str, Any] = {
        "recipe": session.recipe,
        "by_hand": session.by_hand,
        "options": asdict(session.options),
        "choices": asdict(session.choices),  # the measures follow from these and the result
        "style": style_record(session.style),
        "energies": list(session.energies),
        "channel": session.channel,
        "energy_map": session.energy_map,
        "tracks": session.tracks,
        "first_script": session.first_script,
        "other_sources": sorted(session.other_sources),
    }
    if session.scan:
        facts = {name: getattr(session.scan, name) for name in _SCAN_FACTS}
        extras["scan"] = {"frames": np.asarray(session.scan.frames), **facts}
        extras["scan_fit"] = session.scan_fit
    if session.edits:
        extras["edits"] = session.edits.record()
        extras["refined_last"] = session.basis is session.result
    if session.study:  # its `whole` is measured again on opening
        names = [spec.name for spec in fields(Study) if spec.name != "whole"]
        extras["study"] = {name: getattr(session.study, name) for name in names}
    series = None if session.frames_missing else session.series
    atoms = session.atoms if session.edits else None
    return io.Work(series, session.settings, session.detection, atoms, session.result, extras)


def from_work(work: io.Work) -> Session:
    """The session that `to_work` saved, or one for a result from the command."""
    if work.result and work.result.estimate.motion.placements is not None:
        return _around_scan(work.series, work.result)
    extras = work.extras or {}
    basis = work.result if work.result and extras.get("refined_last", True) else work.detection
    session = Session(
        work.series or _stand_in(basis),
        work.settings,
        recipe=extras.get("recipe"),
        frames_missing=work.series is None,
        detection=work.detection,
        result=work.result,
        basis=basis,
        by_hand=extras.get("by_hand", True),
        energies=list(frozen(extras.get("energies", []))),
        channel=frozen(extras.get("channel")),
        energy_map=frozen(extras.get("energy_map")),
        choices=MeasureChoices(**_known(MeasureChoices, extras.get("choices", {}))),
        tracks=extras.get("tracks") or (work.result.tracks if work.result else None),
        style=saved_style(extras),
        options=Options(**_known(Options, extras.get("options", {}))),
        other_sources=set(extras.get("other_sources", ())),
        first_script=tuple(extras.get("first_script", ())),
        scan=Series(**_known(Series, extras["scan"])) if "scan" in extras else None,
        scan_fit=extras.get("scan_fit"),
    )
    if "edits" in extras:
        session.history = History(AtomList(**extras["edits"]))
    elif basis:
        session.history = History(AtomList(basis.atoms, np.zeros(len(basis.atoms)), 0.0))
    if "study" in extras:
        with suppress(InputError):  # another version may find other pairs, or none
            study = Study(session.measure(), **_known(Study, extras["study"]))
            if study.precision.shape[1] == len(study.whole.directions):
                session.study = study
    session.mark_saved(session.valuables)
    return session


def _around_scan(scan: Series | None, fit: Result) -> Session:
    """The work on the sample that a slow scan was put onto, with that scan added."""
    for path in filter(io.is_work_file, reversed(fit.sources)):
        work = io.load_work(path)
        if (
            scan
            and work.result
            and np.array_equal(work.result.atoms.positions, fit.atoms.positions)
        ):
            session = from_work(work)
            session.scan, session.scan_fit = scan, fit
            session.channel = (scan.name, fit.corrected)
            session.mark_saved(session.valuables)
            return session
    raise InputError(
        "This is a slow scan that was put onto another fit's sample, and that fit has moved or "
        "changed. Open it, and add the scan under Series."
    )


def _known(kind: type, values: dict[str, Any]) -> dict[str, Any]:
    return {spec.name: frozen(values[spec.name]) for spec in fields(kind) if spec.name in values}


def _stand_in(basis: Detection | Result | None) -> Series:
    if basis is None:
        raise InputError("The saved work has no atoms yet, and its frames have been moved.")
    shape = basis.estimate.motion.series_shape
    frames = dask.array.full(shape, np.nan, dtype=np.float32, chunks=(1, -1, -1))
    size = basis.pixel_size_nm if isinstance(basis, Result) else None
    return Series(frames, pixel_size_nm=size, name="frames not found")
