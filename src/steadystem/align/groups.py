"""Aligning the frames of one scan angle, and then such groups with each other."""

import math
from copy import copy

import numpy as np
from scipy.ndimage import median_filter

from steadystem.align import directions, tracking
from steadystem.align.cells import Stack, mean_of, signal_share
from steadystem.align.chain import follow_series, second_look
from steadystem.align.rigid import SAME_PEAK, USUAL_STEP, Expectation, Match, Matcher
from steadystem.model.scan import rotation

_GENTLE, _ROUGH = 0.5, 0.85  # cells per row: the step that tracking allows for
_BEYOND_DOUBT = 6.0  # log odds of a shift, above which a second look is not worth its time
_RIGID_MATCH = 0.6  # correlation: strongly distorted frames stay under it at any shift
_STRONG = 1.0  # `tracking.roughness` at which a column no longer meets itself in the next frame
# A row's signal over its noise, in power, times its length in widths. Tracking went astray at 4,
# and helped at 15.
_LEAST_SIGNAL = 8.0
_BOOTSTRAP, _STARTS = 16, 4  # frames that strong distortion is first solved on, and attempts


def align_alike(stack: Stack, members: np.ndarray, rigid: bool) -> tuple[np.ndarray, bool]:
    """Align frames of one angle. Returns how sure each shift is, and whether lines wander."""
    if len(members) == 1:
        return np.array([np.inf]), False
    matches = follow_series(stack, members)
    stack.lines[members] = shifts = np.array([[match.shift] for match in matches])
    margins = np.array([match.margin for match in matches])
    if rigid:
        return margins, False
    if is_too_faint(stack):
        return _undo_hops(stack, members, median_filter(shifts[:, 0], (9, 1))), False

    # Strong distortion leaves no rigid match to speak of, and then staying put is the best guess.
    trusted = np.array([match.correlation > _RIGID_MATCH for match in matches])[:, None, None]
    moves = trusted * np.diff(shifts, axis=0, prepend=0)
    stack.lines[members], trial = np.cumsum(moves, axis=0), members[1:4]
    tracking.follow(stack, trial, members[:1], _ROUGH, radius=round(8 * stack.width))
    rough = np.median([tracking.roughness(stack.lines[k], stack.width) for k in trial]) > _STRONG
    stack.lines[members] = shifts
    if rough:
        _untangle(stack, members, moves)
        tracking.straighten(stack, members)
        return _undo_hops(stack, members, np.cumsum(moves, axis=0)[:, 0]), True
    if _track(stack, members):
        margins = np.zeros(len(members))  # the rigid matches were made on a distorted lattice
    return margins, False


def is_too_faint(stack: Stack) -> bool:
    """Whether a row holds too few electrons to be tracked. The fit's prior then does better."""
    share = signal_share(stack.images)
    return share * stack.shape[1] / stack.width < _LEAST_SIGNAL * (1 - share)


def _track(stack: Stack, members: np.ndarray) -> bool:
    """Follow each half of the frames across the other. Returns whether any wandered far."""
    halves, far = (members[1::2], members[::2]), False
    for _ in range(3):
        wandered = [tracking.follow(stack, a, b, _GENTLE)[0] for a, b in (halves, halves[::-1])]
        if not any(wandered):
            break
        far = True
    tracking.straighten(stack, members)
    return far


def _track_afresh(stack: Stack, members: np.ndarray) -> None:
    """Track again from the frames' mean shifts, across ever more frames that already agree.

    Where the frames of a half have drifted a lattice vector apart, their mean matches either
    place, and `_track` lets a part of a frame slip to the wrong one.
    """
    stack.lines[members], done = stack.lines[members].mean(1, keepdims=True), 1
    while done < len(members):
        tracking.follow(stack, members[done : 2 * done], members[:done], _GENTLE)
        done *= 2
    _track(stack, members)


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
        pair = members[[i - 1 if i else 1, i]]
        known, seen = (stack.landmarks_on_sample(angle, k) for k in pair)
        guess = Expectation(expected[i, None], USUAL_STEP * stack.width, known, seen)
        return matcher.match(reference, matcher.spectrum(mean_of(*own)), guess)

    while waiting:
        for match in stack.workers.map(match_of, min(stack.workers.threads, len(waiting))):
            margins[i := waiting.pop()] = match.margin
            if np.hypot(*match.shift) > SAME_PEAK * stack.width:
                before = alone(i)
                stack.lines[members[i]] += match.shift
                for whole, new, old in zip((sums, counts), alone(i), before, strict=True):
                    whole += new - old
                break  # the matches after it were made with the old sum
    return margins


def align_groups(
    stack: Stack, groups: list[np.ndarray], rigid: bool, step: float = USUAL_STEP
) -> list[Match]:
    """Bring the groups of frames, each aligned in itself, onto the first.

    ``step`` is the shift to be expected, in widths. Returns the match of each later group.
    """
    if len(groups) == 1:
        return []
    angles = stack.angles[[members[0] for members in groups]]
    for members in groups:
        stack.lines[members] -= stack.lines[members[0]].mean(0)
    means = [stack.mean(a, g, (0, 0), stack.shape) for a, g in zip(angles, groups, strict=True)]
    rates = directions.drift_rates(means, angles, stack.width)
    rows = np.arange(stack.shape[0]) - (stack.shape[0] - 1) / 2
    for members, rate in zip(groups, rates, strict=True):
        stack.lines[members] += (rows + stack.lines[members, :, 0])[..., None] * rate
    placed, matches = groups[0], []
    for members, angle in zip(groups[1:], angles[1:], strict=True):
        grid = stack.grid(0, np.concatenate([placed, members]))
        images = [stack.mean(0, chosen, *grid) for chosen in (placed, members)]
        matcher = Matcher(images, stack.width)
        reference, spectrum = map(matcher.spectrum, images)
        known, seen = (stack.landmarks_on_sample(0, k) for k in (members[0] - 1, members[0]))
        expected = Expectation(
            _smoothest(stack, placed, members)[None], step * stack.width, known, seen
        )
        matches.append(match := matcher.match(reference, spectrum, expected))
        stack.lines[members] += match.shift @ rotation(angle)
        placed = np.concatenate([placed, members])
    if not rigid:
        _track_across(stack, groups)
    return matches


def _track_across(stack: Stack, groups: list[np.ndarray]) -> None:
    """Follow each group across all the others."""
    for members in 2 * groups[::-1]:
        others = np.setdiff1d(np.concatenate(groups), members)
        tracking.follow(stack, members, others, _GENTLE)


def settle(stack: Stack, groups: list[np.ndarray], margins: np.ndarray, rigid: bool) -> np.ndarray:
    """Look again at the aligned frames if any shift is in doubt. Returns how sure each is now."""
    if margins.min() >= _BEYOND_DOUBT or (rigid and len(groups) == 1):
        return margins
    wandered = not margins.any()  # see `align_alike`
    margins, moved = second_look(stack)
    if wandered and len(groups) == 1:
        _track_afresh(stack, groups[0])
    elif moved and len(groups) == 1:
        _track(stack, groups[0])
    elif moved and not rigid:
        _track_across(stack, groups)
    return margins


def _smoothest(stack: Stack, placed: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The shift that puts ``members`` nearest to the placed frames before and after them."""
    places = stack.places()
    steps = [places[k + d] - places[k] for k in members for d in (-1, 1) if k + d in placed]
    return np.mean(steps, axis=0)
