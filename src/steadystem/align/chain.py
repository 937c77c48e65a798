"""Frames matched in the order of recording, each with a fading mean of those before it."""

import math
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from steadystem.align.cells import Stack
from steadystem.align.rigid import SAME_PEAK, USUAL_STEP, Expectation, Match, Matcher
from steadystem.model.scan import rotation

_AHEAD = 4  # images that are transformed while those before them are matched
_MEMORY = np.float32(0.7)  # per frame: the reference averages about three, and follows change
_LEAST_STEP = 0.7  # widths: scan distortion moves a peak this far even if the stage is still


def follow_series(stack: Stack, members: np.ndarray, usual: float | None = None) -> list[Match]:
    """Each frame's match with those before it, with shifts from the first.

    The images must all be upright. ``usual`` is the step between frames, if that is known.
    """
    images, workers = [stack.images[k] for k in members], stack.workers
    matcher = Matcher(images[:: -(-len(images) // 4)], stack.width)
    matches, reference = [Match(np.zeros(2), 1.0, 0.0, math.inf)], matcher.spectrum(images[0])
    surprises = [USUAL_STEP * stack.width if usual is None else usual]
    # A turn of the scan may shift the field, so each change of angle has its own latest step.
    steps: dict[tuple[float, ...], np.ndarray] = {}
    latest = np.zeros(2)

    def transform(some: list[np.ndarray]) -> list[np.ndarray]:
        return workers.map(lambda i: matcher.spectrum(some[i]), len(some))

    def chain(spectra: list[np.ndarray]) -> None:
        nonlocal reference, latest
        for spectrum in spectra:
            pair = members[len(matches) - 1 :][:2]
            turn = tuple(np.round(stack.angles[pair] % 360))
            step = steps.get(turn, -steps.get(turn[::-1], np.zeros(2)))
            spread = max(float(np.mean(surprises)), _LEAST_STEP * stack.width)
            known, seen = (stack.landmarks[k] for k in pair)
            steady = spread <= USUAL_STEP * stack.width
            expected = Expectation(np.array([(0, 0), latest, step]), spread, known, seen, steady)
            found = matcher.match(reference, spectrum, expected)
            steps[turn] = latest = found.shift
            surprises.append(expected.misses(found.shift[None])[0])
            reference = spectrum + _MEMORY * matcher.moved(reference, found.shift)
            matches.append(replace(found, shift=matches[-1].shift + found.shift))

    ready: list[np.ndarray] = []
    for begin in range(1, len(images), _AHEAD):
        some = images[begin : begin + _AHEAD]
        ready, _ = workers.both(partial(transform, some), partial(chain, ready))
    chain(ready)
    return matches


def second_look(stack: Stack) -> tuple[np.ndarray, bool]:
    """Match all frames again, upright and without their jitter, and move those that had hopped.

    Jitter hides defects and feigns others, and frames of different angles are closer in time
    than those of one. Returns how sure each shift is, and whether any has changed.
    """
    everyone, places = np.arange(len(stack.images)), stack.places()
    centred, upright = copy(stack), copy(stack)
    centred.lines = stack.lines - stack.lines.mean(1, keepdims=True)
    upright.images = [centred.mean(0, k, (0, 0), stack.shape) for k in everyone[:, None]]
    upright.landmarks = [centred.landmarks_on_sample(0, int(k)) for k in everyone]
    usual = float(np.median(np.linalg.norm(np.diff(places, axis=0), axis=1)))
    matches = follow_series(upright, everyone, usual)
    hops = np.array([match.shift for match in matches]) - (places - places[0])
    hopped = np.flatnonzero(np.linalg.norm(hops, axis=1) > SAME_PEAK * stack.width)
    for k in hopped:
        stack.lines[k] += hops[k] @ rotation(stack.angles[k])
    return np.array([match.margin for match in matches]), len(hopped) > 0
