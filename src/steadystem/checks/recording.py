"""Checks of the detector, and of the frames against each other."""

import numpy as np

from steadystem.checks.wording import some
from steadystem.model import spikes
from steadystem.model.clipping import clipped_at_black
from steadystem.model.finding import CHECK, DO_NOT_USE, NOTE, Finding
from steadystem.model.frames import Frames
from steadystem.model.result import Result
from steadystem.scanfit.terms.line_gains import LineGains

_ODD = 1.35  # times the usual frame's mean squared residual
# Times the scatter that noise explains, of y, x and height. Strong jitter alone makes heights vary.
_DISAGREEING, _UNRELATED = np.array([2.0, 2.0, 3.0]), 4.0
_CLIPPED, _PILED_UP = 2e-4, 4  # share of the pixels at the range's end, and times the next level's
_VISIBLE = 0.01  # of the contrast
_TOO_MANY_SPIKES = 0.03  # of the pixels; past this, some hide each other


def odd_frames(result: Result, frame_misfit: np.ndarray) -> Finding | None:
    usual, estimate = np.quantile(frame_misfit, 0.5, method="lower"), result.estimate
    odd = np.setdiff1d(estimate.motion.used[frame_misfit > _ODD * usual], estimate.doubtful_frames)
    if not len(odd):
        return None
    text = (
        f"The model matches {some(odd, 'frame')} badly. Look at the residual for beam damage, a "
        "change of focus, or a hop by a lattice vector, and leave out what is wrong."
    )
    return Finding(text, frames=tuple(odd.tolist()), remedy="leave out")


def disagreement(widening: np.ndarray) -> Finding | None:
    if widening[worst := np.argmax(widening / _DISAGREEING)] < _DISAGREEING[worst]:
        return None
    text = (
        f"The frames disagree about the {'heights' if worst == 2 else 'positions'} "
        f"{widening[worst]:.1f} times as much as noise explains, and the error bars were widened "
        "to match. Look for beam damage, a changing focus, fast vibration, or a wrong fast axis."
    )
    return Finding(text, DO_NOT_USE if widening[:2].max() > _UNRELATED else CHECK)


def saturation(frames: Frames, result: Result) -> Finding | None:
    frame = frames.recorded(frames.used[len(frames) // 2])
    values = frame[np.isfinite(frame)]
    for sign, end in ((1, "top"), (-1, "bottom")):
        extreme = sign * values - np.max(sign * values)
        clipped, rest = np.sum(extreme == 0), extreme[extreme < 0]
        if not len(rest):
            continue
        if clipped <= max(10, _CLIPPED * len(values), _PILED_UP * np.sum(rest == rest.max())):
            continue
        if sign > 0 or result.estimate.density.sign < 0:
            return Finding(
                f"The detector looks saturated: {clipped / len(values):.2%} of the pixels sit at "
                f"the {end} of its range, so heights are too low and widths too large. Reduce the "
                "contrast or the dose when recording."
            )
    if result.estimate.density.sign > 0 and (share := clipped_at_black(frame)):
        return Finding(
            f"The image is clipped at black: {share:.0%} of the pixels sit at the bottom of the "
            "range, so the columns are too narrow and too low, and faint ones may be lost. Raise "
            "the brightness when recording, or export the frames without a contrast limit."
        )
    return None


def hot_pixels(frames: Frames) -> Finding | None:
    count = sum(frames.hot.values())
    share = count / max(len(frames.hot) * frames.shape[0] * frames.shape[1], 1)
    if share < spikes.COMMON:
        text = f"{count} hot or dead pixel{'s were' if count > 1 else ' was'} ignored."
        return Finding(text, NOTE) if count else None
    text = (
        f"{share:.1%} of the pixels are spikes, far from their neighbours, and were ignored as hot "
        "or dead pixels. Look for X-rays or electrical interference at the detector."
    )
    return Finding(text, CHECK if share > _TOO_MANY_SPIKES else NOTE)


def flicker(result: Result) -> Finding | None:
    estimate = result.estimate
    if (levels := estimate.lights.get(LineGains.name)) is None or levels.shape[1] == 1:
        return None
    gains, offsets = levels[estimate.motion.used].T
    low, level, high = np.nanpercentile(result.corrected, (1, 50, 99))
    share = np.std((gains - 1) * level + offsets) / (high - low)
    if not share > _VISIBLE:
        return None
    return Finding(
        f"The brightness changes from line to line by {share:.1%} of the contrast, as when the tip "
        "flickers. The fit allows for that, but the corrected image still shows the stripes.",
        NOTE,
    )
