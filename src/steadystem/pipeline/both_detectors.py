"""One table of the columns that two detectors saw, in the first one's coordinates.

A column that the first detector saw keeps its position from there. The others are the second
detector's, less the shift between the two. A tilt shifts each kind of column differently, so that
is the shift of the lightest kind that both saw. Their errors are their own, plus that of the held
motion, which is what the first detector's columns near them have in common.
"""

from dataclasses import fields, replace

import numpy as np
from scipy.spatial import KDTree

from steadystem.density.density import Density
from steadystem.detect.editing import picture_of
from steadystem.detect.leftover import CLEARANCE, Leftover
from steadystem.detect.order import repeats_of
from steadystem.model.atoms import Atoms
from steadystem.model.finding import CHECK, NOTE, Finding
from steadystem.model.resampling import within
from steadystem.model.result import SHIFTED_COLUMNS, Detection, Estimate, Result
from steadystem.samples.columns.kinds import column_kinds

_SAME, _OWN_SITE = 1.5, 0.45  # widths, and share of the way to the next column
_CLEAR = 5.0  # errors of its height, for a column's shift to be measured
_WITNESSES = 3  # columns that must point to a site
_NEIGHBOURS = 12  # of the first detector's columns, from which the motion's error is taken
_ALONG_LINES = 6.0  # times as far as across them, that error stays alike
_NOTICEABLE, _FAR = 0.1, 0.5  # widths of shift between the detectors


def partners(positions: np.ndarray, estimate: Estimate) -> np.ndarray:
    """(N,) the row of each of these columns among the first detector's, or -1."""
    assert estimate.first is not None
    theirs, rows = estimate.first.atoms.positions, np.full(len(positions), -1)
    if not len(theirs) or not len(positions):
        return rows
    own, gaps = KDTree(positions), KDTree(theirs).query(theirs, [2])[0][:, 0]
    shift = np.median(positions[own.query(theirs)[1]] - theirs, axis=0)
    reach = _SAME * estimate.density.width
    misses, nearest = own.query(theirs + shift * (np.hypot(*shift) < reach))
    met = np.flatnonzero(misses < np.minimum(reach, _OWN_SITE * gaps))
    rows[nearest[met]] = met
    return rows


def with_first_candidates(detection: Detection) -> Detection:
    """The detection with all of the first detector's columns among its atoms, under their ids.

    The sites that those columns' order predicts are among them too.
    """
    estimate, found, below = detection.estimate, detection.atoms, detection.candidates
    assert estimate.first is not None
    theirs, rows = estimate.first.atoms, partners(found.positions, estimate)
    missing = np.setdiff1d(np.flatnonzero(within(estimate.view, theirs.positions)), rows)
    sites = _predicted(detection, found.positions[rows < 0])
    places = np.vstack([theirs.positions[missing], sites])
    ones = np.ones(len(places))
    added = Atoms(places, detection.threshold * ones, widths=detection.atom_width * ones)
    below = below[below.heights < detection.threshold]
    below = below[KDTree(added.positions).query(below.positions)[0] > _SAME * detection.atom_width]
    parts = (found, added, below)
    columns = {f.name: np.concatenate([getattr(a, f.name) for a in parts]) for f in fields(Atoms)}
    rows = np.concatenate([rows, missing, np.full(len(sites) + len(below), -1)])
    columns["ids"] = theirs.ids.max(initial=-1) + np.cumsum(rows < 0)
    columns["ids"][rows >= 0] = theirs.ids[rows[rows >= 0]]
    candidates = Atoms(**columns)
    return replace(detection, candidates=candidates[np.argsort(candidates.ids)])


def _predicted(detection: Detection, own: np.ndarray) -> np.ndarray:
    """(n, 2) the sites that are like the second detector's ``own`` columns, and may hold one.

    In bright field all columns look much alike, so the first detector shows better what repeats.
    """
    estimate, width = detection.estimate, detection.atom_width
    assert estimate.first is not None
    theirs = estimate.first.atoms
    crystal = Density(theirs.positions, theirs.brightness, theirs.widths, np.zeros((1, 1)))
    guesses = (own[:, None] + repeats_of(crystal)).reshape(-1, 2)
    taken = KDTree(np.vstack([theirs.positions, estimate.density.positions]))
    guesses = guesses[
        (taken.query(guesses)[0] > CLEARANCE * width) & within(estimate.view, guesses)
    ]
    if not len(guesses):
        return guesses
    tree, sites = KDTree(guesses), []
    votes = tree.query_ball_point(guesses, width, return_length=True)
    while votes[best := votes.argmax()] >= _WITNESSES:
        sites.append(guesses[tree.query_ball_point(guesses[best], width)].mean(0))
        votes[tree.query_ball_point(guesses[best], CLEARANCE * width)] = 0
    picture, density = picture_of(estimate, detection.image, estimate.density)
    places = np.reshape(sites, (-1, 2))
    heights, errors = Leftover(density, picture).detail.at(places)
    return places[heights > errors]  # the fit decides on these


def joined(result: Result, given: Atoms) -> Result:
    """The second detector's fit of the ``given`` atoms, with what the first one knew of them."""
    estimate, atoms, draws = result.estimate, replace(result.atoms), result.error_draws.copy()
    first = estimate.first
    assert first is not None
    rows = partners(given.positions, estimate)[np.isin(given.ids, atoms.ids)]
    shared, theirs = rows >= 0, first.atoms[rows[rows >= 0]]
    clear = shared & (atoms.status == "ok") & (atoms.heights > _CLEAR * atoms.height_errors)
    atoms.shifts[clear] = atoms.positions[clear] - first.atoms.positions[rows[clear]]
    kinds, counts = np.unique(first.atoms.kinds[rows[clear]], return_counts=True)
    if len(lightest := kinds[counts >= SHIFTED_COLUMNS][-1:]):
        clear[clear] = first.atoms.kinds[rows[clear]] == lightest
        weights = 1 / np.sum(atoms.position_errors[clear] ** 2, axis=1)
        atoms.positions[:] -= np.average(atoms.shifts[clear], 0, weights)
        draws -= np.average(draws[clear], 0, weights).astype(np.float32)
    if len(theirs):
        motion = _motion_errors(atoms.positions, estimate)
        atoms.position_errors[:] = np.sqrt(atoms.position_errors**2 + np.mean(motion**2, axis=-1))
        draws += motion
        draws[shared] = first.error_draws[rows[shared]]
    own_kinds = column_kinds(atoms.heights[~shared])
    atoms.kinds[~shared] = first.atoms.kinds.max(initial=-1) + 1 + own_kinds
    atoms.detectors[:] = first.name
    for name in ("positions", "position_errors", "kinds", "status", "probabilities"):
        getattr(atoms, name)[shared] = getattr(theirs, name)
    atoms.detectors[shared], atoms.first_heights[shared] = theirs.detectors, theirs.first_heights
    return replace(result, atoms=atoms, error_draws=draws)


def _motion_errors(positions: np.ndarray, estimate: Estimate) -> np.ndarray:
    """(N, 2, S) draws of the held motion's error at these points."""
    first, slow, width = estimate.first, estimate.motion.slow_axis, estimate.density.width
    assert first is not None
    scales = 1 / (width * (_ALONG_LINES if slow is None else np.where(slow, 1, _ALONG_LINES)))
    count = min(_NEIGHBOURS, len(first.atoms))
    gaps, near = KDTree(first.atoms.positions * scales).query(
        positions * scales, range(1, count + 1)
    )
    weights = 1 / (1 + gaps**2) / np.sum(first.atoms.position_errors[near] ** 2, axis=-1)
    weights = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
    total = np.zeros((len(positions), *first.error_draws.shape[1:]), np.float32)
    for weight, rows in zip(weights.T, near.T, strict=True):
        total += weight[:, None, None] * first.error_draws[rows]
    return total


def shift_found(result: Result) -> list[Finding]:
    """What to say of the shift between the detectors."""
    shifts, size = result.detector_shifts, result.pixel_size_nm
    if not shifts:
        return []
    factor, unit = (1000 * np.array(size), "pm") if size else (1.0, "px")
    listed = "; ".join(
        "kind {}: y {:+.2f} ± {:.2f}, x {:+.2f} ± {:.2f}".format(kind, *(pair * factor).T.ravel())
        + f" {unit}"
        for kind, pair in sorted(shifts.items())
    )
    text = (
        f"The shift of the columns from the first detector to this one is, for {listed}. The last "
        "was taken out of this detector's own columns."
    )
    largest = max(np.hypot(*pair[0]) for pair in shifts.values()) / result.atom_width
    if largest > _FAR:
        text += (
            " So large a shift means that the specimen is tilted off its zone axis, which moves "
            "light columns against heavy ones and bends the bonds. Tilt it back, and record again."
        )
    elif largest > _NOTICEABLE:
        text += " Such a shift suggests that the specimen is tilted a little off its zone axis."
    return [Finding(text, CHECK if largest > _FAR else NOTE)]
