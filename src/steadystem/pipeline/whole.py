"""The entry points: each stage on a `Series`, and all of them in one call."""

import os
import time
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cache
from threading import Event
from typing import Any

import numpy as np
from scipy import ndimage
from threadpoolctl import ThreadpoolController

from steadystem import io
from steadystem.align import Alignment, align
from steadystem.errors import InputError
from steadystem.model.atoms import Atoms
from steadystem.model.contrast import with_contrast
from steadystem.model.coordinates import carried
from steadystem.model.frames import Frames
from steadystem.model.progress import Progress, Steps, finish, mapped, part
from steadystem.model.resampling import within
from steadystem.model.result import Detection, Estimate, Result
from steadystem.model.screening import usable_frames
from steadystem.model.series import Series, check_same_scans
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.pipeline.changing import refine_changing
from steadystem.pipeline.compiling import compiling_stage, is_compiled, warm_up
from steadystem.pipeline.detection import detect, require_atoms, rough_width
from steadystem.pipeline.duplicates import merge_duplicates
from steadystem.pipeline.earlier import SAMPLE, Earlier
from steadystem.pipeline.onto_sample import fit_onto_sample
from steadystem.pipeline.second_detector import detect_second, held_estimate
from steadystem.pipeline.without_atoms import refine_image
from steadystem.scanfit.memory import check_least_memory

_HELD_COLUMNS = (
    "A scan that is put onto another fit's sample has no atoms of its own. Change them in that fit."
)


def fit(
    data: Any,
    settings: Settings | None = None,
    *,
    atoms: Any = None,
    motion: Any = None,
    sample: Any = None,
    progress: Callable[[Progress], object] | None = None,
    **options: Any,
) -> Result:
    """Fit the atom columns and every pixel's displacement.

    Parameters
    ----------
    data : a `Series`, a (K, H, W) or (H, W) array, or the path or paths of files or a folder
    settings : by default everything is estimated from the data
    atoms : `Atoms`, (N, 2) positions (y, x) or the path of a table, to fit instead of those found
    motion : the fit of another detector that recorded the same scans, as a `Result` or its path.
        Its motion is held, and the result has both detectors' columns.
    sample : likewise, a fit of the same place. Its sample is held, and ``data`` is put onto it.
    progress : called now and then with an object that has ``stage`` (text) and ``fraction``
    **options : settings by name, such as ``invert=True``

    Returns
    -------
    A `Result`. Read its ``verdict`` and ``warnings`` before you use its numbers.

    Raises
    ------
    InputError : if the data or settings cannot be used

    Examples
    --------
    >>> import steadystem
    >>> series = steadystem.simulate(frames=2, shape=64).series
    >>> result = steadystem.fit(series)
    >>> result.converged, round(result.atom_width)
    (True, 3)
    >>> result.displacement(1).shape
    (64, 64, 2)
    """
    unknown = set(options) - {spec.name for spec in fields(Settings)}
    if unknown:
        raise InputError(f"There is no setting called {min(unknown)}.")
    settings, series = replace(settings or Settings(), **options), _as_series(data)
    if isinstance(atoms, str | os.PathLike):
        atoms = io.read_atoms(atoms, series)
    elif atoms is not None and not isinstance(atoms, Atoms):
        atoms = Atoms(atoms)
    earlier = Earlier.given(motion, sample)
    return finish(fit_steps(series, settings, atoms, earlier=earlier), progress)


def survey_steps(series: Series, settings: Settings, stop: Event | None = None) -> Steps[Alignment]:
    """Only the frames' shifts and how well they match, quickly."""
    workers = Workers(settings.threads, stop)

    def steps() -> Steps[Alignment]:
        yield Progress("Comparing the frames", 0.0)
        used, notes = usable_frames(series, settings)
        frames = Frames(series, used)
        decided, _ = with_contrast(frames, settings)
        found = align(frames, decided, rough_width(frames, decided, workers), workers, rigid=True)
        return replace(found, findings=(*notes, *found.findings))

    return _run(steps(), workers)


def detect_steps(
    series: Series,
    settings: Settings,
    stop: Event | None = None,
    *,
    held: Earlier | Estimate | None = None,
    allow_empty: bool = False,
) -> Steps[Detection]:
    """Align the frames and find the atoms. Raises `Stopped` once ``stop`` is set.

    For a second detector, ``held`` is the first one's fit, or an estimate that holds its motion.
    A series with no atoms is refused, unless ``allow_empty`` asks for its weaker candidates.
    """
    workers = Workers(settings.threads, stop)

    def steps() -> Steps[Detection]:
        _, detection, _ = yield from _detect(series, settings, workers, held)
        if not allow_empty:
            require_atoms(detection, series.name, settings)
        return detection

    return _run(steps(), workers)


def fit_steps(
    series: Series,
    settings: Settings,
    atoms: Atoms | None = None,
    stop: Event | None = None,
    *,
    earlier: Earlier | None = None,
) -> Steps[Result]:
    """`fit`, step by step. If stopped while refining, it returns the result so far."""
    workers = Workers(settings.threads, stop)
    settings = earlier.settings_for(settings) if earlier else settings
    if earlier and earlier.held == SAMPLE:
        if atoms is not None:
            raise InputError(_HELD_COLUMNS)
        return _run(fit_onto_sample(series, settings, earlier.result, workers), workers)

    def steps() -> Steps[Result]:
        if atoms is not None and not len(atoms):
            raise InputError("The list of atoms is empty.")
        if atoms is not None and not settings.has_atoms:
            raise InputError("The method image fits no atoms. Leave out the atoms, or the method.")
        finding = _detect(series, settings, workers, earlier)
        frames, detection, aligning = yield from part(finding, 0, 0.5)
        if not settings.has_atoms:
            work = refine_image(frames, settings, detection, workers)
        elif atoms is None:
            require_atoms(detection, series.name, settings)
            work = refine_changing(frames, settings, detection, detection.atoms, workers, True)
        else:
            work = _refine_given(frames, settings, detection, atoms, workers)
        result = yield from _completing(part(work, 0.5, 1), detection, aligning)
        return earlier.credited_in(result) if earlier else result

    return _run(steps(), workers)


def refine_steps(
    series: Series,
    settings: Settings,
    start: Detection | Result,
    atoms: Atoms,
    stop: Event | None = None,
    *,
    prune: bool = False,
) -> Steps[Result]:
    """Fit exactly these atoms, given in the coordinates of ``start``, going on from there.

    With ``prune`` it ends as `fit_steps` does, without the atoms that faded. The method "image"
    leaves all atoms out.
    """
    workers = Workers(settings.threads, stop)

    def steps() -> Steps[Result]:
        if settings.has_atoms and not len(atoms):
            raise InputError("There are no atoms to refine. Detect or add some first.")
        estimate = start.estimate
        if estimate.motion.placements is not None:
            raise InputError(_HELD_COLUMNS)
        check_same_scans(series.name, series.shape, estimate.motion.series_shape)
        names = [spec.name for spec in fields(Settings) if spec.metadata["stage"] == "series"]
        if all(getattr(settings, n) == getattr(estimate.settings or settings, n) for n in names):
            frames = Frames(series, estimate.motion.used)
            work = _refine_given(frames, settings, start, atoms, workers, prune)
            return (yield from _completing(work, start, None))
        finding = _detect(series, settings, workers, estimate if estimate.first else None)
        frames, detection, aligning = yield from part(finding, 0, 0.5)
        positions = carried(atoms.positions, estimate.motion, detection.estimate.motion)
        moved = replace(atoms, positions=positions)
        work = _refine_given(frames, settings, detection, moved, workers, prune)
        return (yield from _completing(part(work, 0.5, 1), detection, aligning))

    return _run(steps(), workers)


def _as_series(data: Any) -> Series:
    if isinstance(data, Series):
        return data
    first = data[0] if isinstance(data, list | tuple) and data else data
    return io.read_series(data) if isinstance(first, str | os.PathLike) else Series(data)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def _run[T](steps: Steps[T], workers: Workers) -> Steps[T]:
    """Run steps with the kernels loaded, and BLAS and OpenMP on one thread, not to fight ours."""
    if not is_compiled():
        yield Progress(compiling_stage(), 0.0)
    warm_up(workers)
    while True:
        with _blas().limit(limits=1):
            try:
                state = next(steps)
            except StopIteration as end:
                return end.value
        yield state


def _detect(
    series: Series, settings: Settings, workers: Workers, held: Earlier | Estimate | None
) -> Steps[tuple[Frames, Detection, float]]:
    check_least_memory(series, settings)
    if isinstance(held, Earlier):
        held = yield from held_estimate(series, held, workers)
    if held is not None:
        frames, detection = yield from detect_second(series, settings, held, workers)
        return frames, _within_scan(detection), 0.0
    used, notes = usable_frames(series, settings)
    began, frames = time.perf_counter(), Frames(series, used)
    decided, contrast = with_contrast(frames, settings)
    detection, aligning = yield from detect(frames, decided, [*notes, *contrast], workers)
    detection = replace(detection, estimate=replace(detection.estimate, settings=settings))
    detection = replace(_within_scan(detection), seconds=time.perf_counter() - began)
    return frames, detection, aligning


def _within_scan(detection: Detection) -> Detection:
    """The detection with a field of view that ends where no frame has data, as at a data bar."""
    estimate, missing = detection.estimate, np.isnan(detection.image) & detection.estimate.view
    if not missing.any():
        return detection
    # A column can still be fitted across a gap that is narrower than itself.
    side = 2 * round(detection.atom_width / 2) + 1
    unseen = ndimage.grey_opening(np.isnan(detection.image), (side, side))
    view = estimate.view & ~ndimage.maximum_filter(unseen, 3)  # resampling spreads by a pixel
    helper = estimate.helper | ~within(view, estimate.density.positions)
    seen = detection.candidates[within(view, detection.candidates.positions)]
    return replace(
        detection,
        candidates=replace(seen, ids=np.arange(len(seen))),
        estimate=replace(estimate, view=view, helper=helper),
    )


def _refine_given(
    frames: Frames,
    settings: Settings,
    start: Detection | Result,
    atoms: Atoms,
    workers: Workers,
    prune: bool = False,
) -> Steps[Result]:
    """`refine` for atoms from the user, who may have marked a column twice."""
    if not settings.has_atoms:
        return (yield from refine_image(frames, settings, start, workers))
    merged, rows, notes = merge_duplicates(atoms, start.atom_width)

    def as_given(state: Progress) -> Progress:
        return state if state.positions is None else replace(state, positions=state.positions[rows])

    work = refine_changing(frames, settings, start, merged, workers, prune)
    result = yield from mapped(work, as_given)
    return result.with_findings((*notes, *result.findings))


def _completing(
    steps: Steps[Result], start: Detection | Result, aligning: float | None
) -> Steps[Result]:
    """Steps whose result and snapshots are `_completed`."""

    def change(state: Progress) -> Progress:
        take = state.snapshot
        return replace(state, snapshot=take and (lambda: _completed(take(), start, aligning)))

    return _completed((yield from mapped(steps, change)), start, aligning)


def _completed(result: Result, start: Detection | Result, aligning: float | None) -> Result:
    """The result with what detection estimated, and with its time if it was part of this run."""
    names = ("atom_width", "threshold", "sparsity", "background_level")
    found: dict[str, Any]
    if isinstance(start, Detection):
        found = {name: float(getattr(start, name)) for name in names}
    else:
        found = {name: start.estimated[name] for name in names if name in start.estimated}
    estimated = {k: v for k, v in found.items() if getattr(result.settings, k) is None}
    if not result.settings.has_atoms:
        estimated = {k: v for k, v in estimated.items() if k == "atom_width"}
    result = replace(result, estimated=estimated | result.estimated)
    if aligning is None:
        return result
    stages = {"align": aligning, "detect": start.seconds - aligning, **result.stage_seconds}
    return replace(result, seconds=start.seconds + result.seconds, stage_seconds=stages)
