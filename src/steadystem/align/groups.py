"""Aligning the frames of one scan angle, and then such groups with each other."""

import math
from copy import copy

import numpy as np
from scipy.ndimage import median_filter

from steadystem.align import directions, tracking
from steadystem.align.cells import Stack, mean_of
from steadystem.align.rigid import Match, Matcher, follow_series
from steadystem.model.scan import rotation

_GENTLE, _ROUGH = 0.5, 0.85  # cells per row: the step that tracking allows for
_BOOTSTRAP, _STARTS = 16, 4  # frames that strong distortion is first solved on, and attempts


def align_alike(stack: Stack, members: np.ndarray, rigid: bool) -> tuple[np.ndarray, bool]:
    """Align frames of one angle. Returns how sure each shift is, and whether lines wander."""
    if len(members) == 1:
        return np.array([np.inf]), False
    images = [stack.images[k] for k in members]
    matcher = Matcher(images[:: -(-len(images) // 4)], stack.width)
    matches = follow_series(matcher, images, stack.workers)
    stack.lines[members] = shifts = np.array([[match.shift] for match in matches])
    margins = np.array([match.margin for match in matches])
    if rigid:
        return margins, False

    # Strong distortion leaves no rigid match to speak of, and then staying put is the best guess.
    trusted = np.array([match.correlation > 0.6 for match in matches])[:, None, None]
    moves = trusted * np.diff(shifts, axis=0, prepend=0)
    stack.lines[members], trial = np.cumsum(moves, axis=0), members[1:4]
    tracking.follow(stack, trial, members[:1], _ROUGH, radius=round(8 * stack.width))
    rough = np.median([tracking.roughness(stack.lines[k], stack.width) for k in trial]) > 1.0
    stack.lines[members] = shifts
    halves, far = (members[1::2], members[::2]), rough
    if rough:
        _untangle(stack, members, moves)
    else:
        for _ in range(3):
            wandered = [tracking.follow(stack, a, b, _GENTLE)[0] for a, b in (halves, halves[::-1])]
            if not any(wandered):
                break
            far = True
    tracking.straighten(stack, members)
    usual = np.cumsum(moves, axis=0)[:, 0] if rough else stack.lines[members].mean(1)
    return _undo_hops(stack, members, usual) if far else margins, bool(rough)


def _untangle(stack: Stack, members: np.ndarray, moves: np.ndarray) -> None:
    """Align strongly distorted frames, given each one's rough move from the one before.

    The frame that starts the reference may have skipped or repeated a row of atoms, which all the
    others would then copy. So several start one each, and the least strained outcome is kept.
    """
    radius, places = round(4 * math.sqrt(stack.shape[0] / 2)), np.cumsum(moves, axis=0)

    def add(trial: Stack, order: np.ndarray, begin: int) -> None:
        # One at a time, so that each new part of the sample is laid down by a single frame.
        for n in range(begin, len(order)):
            recent = order[max(n - 3, 0) : n]
            offset = np.mean(trial.lines[members[recent]] - places[recent], axis=(0, 1))
            trial.lines[members[order[n]]] = places[order[n]] + offset
            others = members[order[max(n - _BOOTSTRAP, 0) : n]]
            tracking.follow(trial, members[order[n : n + 1]], others, _ROUGH, radius)

    def polish(trial: Stack, some: np.ndarray) -> float:
        tracking.straighten(trial, some)
        means, cost = trial.lines[some].mean(1, keepdims=True), 0.0
        centres = places[: len(some)] + median_filter(means - places[: len(some)], (9, 1, 1))
        for first in range(2):
            trial.lines[some[first::2]] = centres[first::2]
            cost += tracking.follow(trial, some[first::2], some[1 - first :: 2], _ROUGH, radius)[1]
        return cost

    def attempt(number: int) -> tuple[float, np.ndarray]:
        trial, order = copy(stack), np.roll(np.arange(count), -(number * count // starts))
        trial.lines = stack.lines.copy()
        trial.lines[members] = places
        add(trial, order, 1)
        polish(trial, members[:count])
        return polish(trial, members[:count]), trial.lines

    count = min(len(members), _BOOTSTRAP)
    starts = min(count, _STARTS)
    stack.lines = min(stack.workers.map(attempt, starts), key=lambda outcome: outcome[0])[1]
    add(stack, np.arange(len(members)), count)
    for _ in range(2):
        polish(stack, members)


def _undo_hops(stack: Stack, members: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Match each straightened frame with the others again, now that its defects are sharp.

    Without defects, a frame goes to the peak nearest to its ``usual`` shift.
    """
    away = stack.lines[members].mean(1) - usual
    expected = np.median(away, axis=0) - away
    angle = stack.angles[members[0]]
    grid = stack.grid(angle, members)
    sums, counts = stack.total(angle, members, *grid)
    matcher, margins = Matcher([mean_of(sums, counts)], stack.width), np.empty(len(members))
    waiting = list(range(len(members)))

    def alone(i: int) -> tuple[np.ndarray, np.ndarray]:
        return stack.total(angle, members[i : i + 1], *grid)

    def match_of(ahead: int) -> Match:
        own = alone(i := waiting[-1 - ahead])
        reference = matcher.spectrum(mean_of(sums - own[0], counts - own[1]))
        return matcher.match(reference, matcher.spectrum(mean_of(*own)), expected[i, None])

    while waiting:
        for match in stack.workers.map(match_of, min(stack.workers.threads, len(waiting))):
            margins[i := waiting.pop()] = match.margin
            if np.hypot(*match.shift) > 2 * stack.width:
                before = alone(i)
                stack.lines[members[i]] += match.shift
                for whole, new, old in zip((sums, counts), alone(i), before, strict=True):
                    whole += new - old
                break  # the matches after it were made with the old sum
    return margins


def align_groups(stack: Stack, groups: list[np.ndarray], margins: np.ndarray, rigid: bool) -> None:
    """Bring the groups of frames, each aligned in itself, onto the first."""
    if len(groups) == 1:
        return
    angles = stack.angles[[members[0] for members in groups]]
    for members in groups:
        stack.lines[members] -= stack.lines[members[0]].mean(0)
    means = [stack.mean(a, g, (0, 0), stack.shape) for a, g in zip(angles, groups, strict=True)]
    rates = directions.drift_rates(means, angles, stack.width)
    rows = np.arange(stack.shape[0]) - (stack.shape[0] - 1) / 2
    for members, rate in zip(groups, rates, strict=True):
        stack.lines[members] += (rows + stack.lines[members, :, 0])[..., None] * rate
    placed, last = groups[0], np.zeros(2)
    for members, angle in zip(groups[1:], angles[1:], strict=True):
        grid = stack.grid(0, np.concatenate([placed, members]))
        images = [stack.mean(0, chosen, *grid) for chosen in (placed, members)]
        matcher = Matcher(images, stack.width)
        reference, spectrum = map(matcher.spectrum, images)
        match = matcher.match(reference, spectrum, np.array([last, (0, 0)]))
        stack.lines[members] += match.shift @ rotation(angle)
        margins[members] = np.minimum(margins[members], match.margin)
        placed, last = np.concatenate([placed, members]), match.shift
    for _ in range(0 if rigid else 2):
        for members in groups[::-1]:
            tracking.follow(stack, members, np.setdiff1d(placed, members), _GENTLE)
