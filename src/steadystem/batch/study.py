"""The precision study: fit disjoint groups of 1, 2, 4, … frames, each as a series of its own."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from steadystem import pipeline
from steadystem.batch import cluster
from steadystem.errors import InputError, Stopped
from steadystem.measurement.groups import GroupMeasurement, Study, measure_group, pooled_spreads
from steadystem.measurement.precision import MARGIN, Precision, precision
from steadystem.model.progress import Progress, Steps, finish
from steadystem.model.result import Result
from steadystem.model.series import Series, check_same_scans
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers

_STAGE = "Fitting groups of frames"
_MOST_AT_ONCE = 4  # on this computer, where the groups share the memory

Task = tuple[Series, Settings, list[np.ndarray], float]


def precision_study(
    series: Series,
    result: Result,
    *,
    progress: Callable[[Progress], object] | None = None,
    **options: Any,
) -> Study:
    """Measure precision against frame count by fitting disjoint groups of the frames.

    Parameters
    ----------
    series, result : the frames, and the fit of all of them, whose settings the groups use
    progress : called with each `Progress`
    vectors, kind, margin : which pairs of the result's atoms to follow, as in `precision`
    sizes : frames per group. By default 1, 2, 4, … and the whole series.
    max_groups : fit at most this many groups of each size
    scheduler : the address of a dask.distributed cluster. By default this computer is used.

    Returns
    -------
    An object with the groups' ``sizes``, and their ``precision`` and ``repeatability`` in pixels,
    by size and direction.

    Examples
    --------
    >>> import steadystem
    >>> series = steadystem.simulate(frames=2, shape=112).series
    >>> study = steadystem.precision_study(series, steadystem.fit(series))
    >>> study.sizes.tolist()
    [1, 2]
    """
    series = series if isinstance(series, Series) else Series(series)
    return finish(precision_study_steps(series, result.settings, result, **options), progress)


def precision_study_steps(
    series: Series,
    settings: Settings,
    result: Result,
    *,
    vectors: ArrayLike | None = None,
    kind: int | None = None,
    margin: float = MARGIN,
    sizes: Sequence[int] | None = None,
    max_groups: int | None = None,
    scheduler: str | None = None,
    stop: threading.Event | None = None,
) -> Steps[Study]:
    """`precision_study`, step by step. Raises `Stopped` if ``stop`` is set."""
    motion = result.estimate.motion
    check_same_scans(series.name, series.shape, motion.series_shape)
    if result.estimate.first is not None or motion.placements is not None:
        raise InputError(
            "This fit holds an earlier one's motion or sample, so its frames cannot be fitted in "
            "groups. Measure the precision against the frame count on that earlier fit."
        )
    whole = precision(result, vectors=vectors, kind=kind, margin=margin)
    total = len(motion.used)
    sizes = _checked_sizes(sizes, total, max_groups)
    groups = [
        motion.used[start : start + size]
        for size in sizes
        if size < total
        for start in range(0, total - size + 1, size)[:max_groups]
    ]
    measured: dict[int, list[GroupMeasurement]] = {size: [] for size in sizes}
    if total in measured:
        distances = [direction.distances for direction in whole.directions]
        expected = [direction.expected for direction in whole.directions]
        measured[total].append(GroupMeasurement(distances, expected, result.converged))

    tasks = (_task(series, settings, result, whole, group, margin) for group in groups)
    if scheduler is None:
        outcomes = _fit_here(tasks, Workers(settings.threads).threads, stop)
    else:
        outcomes = _fit_on_cluster(tasks, scheduler, stop)
    done, work, failures = 0, sum(map(len, groups)), {}
    yield Progress(_STAGE, 0.0)
    for number, outcome in outcomes:
        group = groups[number]
        if isinstance(outcome, GroupMeasurement):
            measured[len(group)].append(outcome)
        else:
            failures[len(group)] = f"frames {group[0]} to {group[-1]}: {cluster.describe(outcome)}"
        done += len(group)
        yield Progress(_STAGE, done / work)
    return _summary(whole, measured, failures)


def _checked_sizes(sizes: Sequence[int] | None, total: int, max_groups: int | None) -> list[int]:
    if total < 2:
        raise InputError("Precision against frame count needs at least two frames.")
    if max_groups is not None and max_groups < 1:
        raise InputError(f"The number of groups must be at least 1, not {max_groups}.")
    if sizes is None:
        return [2**power for power in range((total - 1).bit_length())] + [total]
    if not len(sizes) or any(size != int(size) or not 1 <= size <= total for size in sizes):
        raise InputError(f"A group has from 1 to {total} frames here, not {list(sizes)}.")
    return sorted({int(size) for size in sizes})


def _task(
    series: Series,
    settings: Settings,
    result: Result,
    whole: Precision,
    group: np.ndarray,
    margin: float,
) -> Task:
    """A group as a series of its own, with the pairs' ends as its first frame shows them."""
    motion = result.estimate.motion
    first, span = int(group[0]), slice(int(group[0]), int(group[-1]) + 1)
    roi = settings.roi
    if roi is not None:
        corners = [(y, x) for y in roi[::2] for x in roi[1::2]]
        seen = motion.frame_positions(first, np.minimum(corners, motion.shape) - 0.5) + 0.5
        roi = tuple(np.clip([seen.min(0), seen.max(0)], 0, motion.shape).round().ravel())
    turns = np.nan_to_num(motion.angles[span] - motion.angles[first])
    settings = replace(
        settings,
        invert=result.estimate.density.sign < 0,
        angles=tuple(turns),
        leave_out=tuple(np.setdiff1d(np.arange(len(turns)), group - first)),
        roi=roi,
        atom_width=settings.atom_width or result.atom_width,
        fast_axis="yx"[motion.fast_axis],
    )
    ends = [
        motion.frame_positions(first, direction.ends.reshape(-1, 2)).reshape(-1, 2, 2)
        for direction in whole.directions
    ]
    return replace(series, frames=series.frames[span], angles=None), settings, ends, margin


def _fit_group(
    task: Task, threads: int | None = None, stop: threading.Event | None = None
) -> GroupMeasurement | InputError:
    series, settings, ends, margin = task
    settings = replace(settings, threads=threads or settings.threads)
    try:
        fit = finish(pipeline.fit_steps(series, settings, stop=stop))
    except InputError as error:
        return error
    if len(fit.atoms) < 2:
        return InputError("Too few atoms were found.")
    return measure_group(fit, ends, margin)


def _fit_here(
    tasks: Iterator[Task], cores: int, stop: threading.Event | None
) -> Iterator[tuple[int, Any]]:
    """Fit a few groups at a time on Dask's threads, which share the frames and ``stop``."""
    import dask.threaded

    number = 0
    while wave := list(islice(tasks, min(cores, _MOST_AT_ONCE))):
        threads = cores // len(wave)
        graph: dict[Any, Any] = {
            ("group", i): (lambda task=task, n=threads: _fit_group(task, n, stop),)
            for i, task in enumerate(wave)
        }
        outcomes = dask.threaded.get(graph, list(graph), num_workers=len(wave))
        if stop is not None and stop.is_set():
            raise Stopped
        yield from enumerate(outcomes, number)
        number += len(wave)


def _fit_on_cluster(
    tasks: Iterable[Task], scheduler: str, stop: threading.Event | None
) -> Iterator[tuple[int, Any]]:
    """Send each group's frames to a worker, which need not see our files."""
    with cluster.connect(scheduler) as client:
        loaded = (
            ((replace(series, frames=np.asanyarray(series.frames).copy()), *rest),)
            for series, *rest in tasks
        )
        yield from cluster.completed(client, _fit_group, loaded, stop)


def _summary(
    whole: Precision, measured: dict[int, list[GroupMeasurement]], failures: dict[int, str]
) -> Study:
    notes = [
        f"Not every group of {size} could be fitted; {reason}" for size, reason in failures.items()
    ]
    for size, groups in measured.items():
        if unconverged := sum(not group.converged for group in groups):
            notes.append(f"{unconverged} of {len(groups)} groups of {size} did not converge.")
        found = [np.isfinite(np.concatenate(group.distances)).mean() for group in groups]
        if found and np.mean(found) < 0.7:
            notes.append(
                f"Groups of {size} found only {np.mean(found):.0%} of the pairs, through drift or "
                "missed atoms, so their precision may look better than it is."
            )
    directions = range(len(whole.directions))
    spreads = np.array([[pooled_spreads(g, d) for d in directions] for g in measured.values()])
    counts = np.array([len(groups) for groups in measured.values()])
    spread, repeatability, expected = np.moveaxis(spreads, -1, 0)
    sizes = np.array(list(measured))
    return Study(whole, sizes, counts, spread, repeatability, expected, tuple(notes))
