"""Refining a specimen that may change, and the histories of its columns."""

import time
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from steadystem.changes.masking import MaskedFrames, masks_of
from steadystem.changes.report import changes_found, unmarked_found
from steadystem.changes.survey import Site, survey
from steadystem.changes.windows import all_tracks
from steadystem.errors import Stopped
from steadystem.model.atoms import Atoms
from steadystem.model.frames import Frames
from steadystem.model.progress import Progress, Steps, mapped
from steadystem.model.result import Detection, Result
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.pipeline.refinement import STEPPING, refine

_MOST_MASKED = 0.8  # of a frame's columns: a perovskite's A columns alone still give its motion
_MOST_FITS = 2  # a change that pulled on the first alignment may have hidden or feigned others


def refine_changing(
    frames: Frames,
    settings: Settings,
    start: Detection | Result,
    atoms: Atoms,
    workers: Workers,
    prune: bool = False,
) -> Steps[Result]:
    """`refine`, with each column that changes fitted only in the frames that show it as at first.

    With ``prune``, columns that too few frames hold to have been detected are added.
    """
    began, unstoppable = time.perf_counter(), Workers(workers.threads)
    given, error_bars = len(atoms), 0.0
    sites = survey(frames, start.estimate, atoms, unstoppable)
    if prune:
        atoms, sites = _with_newcomers(atoms, sites)
    masks = _masks(frames, settings, atoms, sites)
    for attempt in range(_MOST_FITS):
        shown, masked = frames, _named(sites, masks)
        if masked:
            shown = MaskedFrames(frames, start.estimate.motion, sites, masks, start.atom_width)
            start, atoms = _as_first_seen(start, atoms, sites)
        # A column may be too faint to keep as first seen, and yet be clear in other frames.
        changing = [site.id for site in sites if site.id is not None]
        steps = refine(shown, settings, start, atoms, workers, prune, spared=changing)
        result = yield from mapped(steps, partial(_as_given, count=given, again=attempt > 0))
        error_bars += result.stage_seconds["error bars"]
        if sites:
            sites = survey(frames, result.estimate, result.atoms, unstoppable)
            masks = _masks(frames, settings, atoms, sites)
        if not result.error_draws.size or _named(sites, masks) == masked:
            break
        start, atoms = result, _moved(atoms, result.atoms.ids, result.atoms.positions)
    if masked:
        result = replace(result, corrected=frames.corrected(result.estimate.motion, unstoppable))
    result = _with_changes(result, sites, _named(sites, masks_of(sites, len(frames))) <= masked)
    if settings.tracks and result.error_draws.size:
        yield Progress("Following each column through the frames", 0.95)
        with suppress(Stopped):
            result = replace(result, tracks=all_tracks(frames, result, workers))
    seconds = time.perf_counter() - began
    stages = {"refine": seconds - error_bars, "error bars": error_bars}
    return replace(result, seconds=seconds, stage_seconds=stages)


def _masks(frames: Frames, settings: Settings, atoms: Atoms, sites: list[Site]) -> np.ndarray:
    """The masks that the fit can afford. The paper's estimate takes every pixel as it is."""
    masks = masks_of(sites, len(frames)) & (settings.method != "paper")
    masks[masks.sum(1) > _MOST_MASKED * len(atoms)] = False
    return masks


def _named(sites: list[Site], masks: np.ndarray) -> set[tuple[int, int | None]]:
    """The frame and atom of each mask, by which two surveys can be compared."""
    return {(k, sites[i].id) for k, i in np.argwhere(masks).tolist()}


def _as_given(state: Progress, count: int, again: bool) -> Progress:
    """Progress that does not run backwards, with the positions of the atoms that were given."""
    positions = None if state.positions is None else state.positions[:count]
    return replace(state, positions=positions, fraction=STEPPING if again else state.fraction)


def _with_newcomers(atoms: Atoms, sites: list[Site]) -> tuple[Atoms, list[Site]]:
    """The atoms with one more at each site that has none, and the sites with their ids."""
    marked, others = ([s for s in sites if (s.id is None) == new] for new in (False, True))
    if not others:
        return atoms, sites
    ids = atoms.ids.max() + 1 + np.arange(len(others))
    new = Atoms(np.array([s.place for s in others]), ids=ids)
    both = {f.name: np.concatenate([getattr(a, f.name) for a in (atoms, new)]) for f in fields(new)}
    named = [replace(site, id=atom) for site, atom in zip(others, ids.tolist(), strict=True)]
    return Atoms(**both), marked + named


def _moved(atoms: Atoms, ids: np.ndarray, positions: np.ndarray) -> Atoms:
    """A copy of the atoms, with those that have these ids at these positions."""
    atoms = replace(atoms)
    _, rows, others = np.intersect1d(atoms.ids, ids, return_indices=True)
    atoms.positions[rows] = positions[others]
    return atoms


def _as_first_seen(
    start: Detection | Result, atoms: Atoms, sites: list[Site]
) -> tuple[Detection | Result, Atoms]:
    """The start of a fit, with each changing column in its first state instead of its mean."""
    density, atoms = start.estimate.density, replace(atoms)
    positions, heights, tree = (
        density.positions.copy(),
        density.heights.copy(),
        KDTree(density.positions),
    )
    for site in sites:
        for row in np.flatnonzero(atoms.ids == site.id):
            gap, column = tree.query(atoms.positions[row])
            atoms.positions[row], atoms.heights[row] = site.place, site.heights[site.first]
            if gap < start.atom_width:
                positions[column], heights[column] = site.place, site.heights[site.first]
    density = replace(density, positions=positions, heights=heights)
    return replace(start, estimate=replace(start.estimate, density=density)), atoms


def _with_changes(result: Result, sites: list[Site], masked: bool) -> Result:
    used = result.estimate.motion.used
    found = [change for site in sites for change in site.changes(used)]
    changes = tuple(sorted(found, key=lambda change: (change.frame, change.id)))
    said = changes_found(changes, used, masked)
    said += unmarked_found([site for site in sites if site.id is None], used)
    return replace(result, changes=changes).with_findings((*said, *result.findings))
