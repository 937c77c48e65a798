"""Checks of scans that were put onto another fit's sample."""

import numpy as np

from steadystem.align.placing import GOOD, SURE, Placing
from steadystem.checks.wording import place_of, some
from steadystem.model.finding import CHECK, NOTE, Finding
from steadystem.model.resampling import within
from steadystem.model.result import Result
from steadystem.model.series import Series
from steadystem.numerics.filters import local_mean

_OFF, _LOST = 0.02, 0.25  # shares: of the pixels off the sample, and of a line that is left on it
_DIFFERENT, _SIGNIFICANT = 0.5, 6.0  # of the strongest contrast, and standard deviations
_MISCALIBRATED = 0.03


def mismatch(series: Series, frame: int, match: float) -> str:
    """What to say of a scan that could not be placed."""
    which = f"frame {frame} of " * (series.shape[0] > 1)
    return (
        f"The scan does not match the sample: at its best place, {which}{series.name} correlates "
        f"with it by only {match:.2f}. Check that it shows the same area with the same kind of "
        "detector, that it is not mirrored, and that its pixel size and Dark atoms are right."
    )


def check(result: Result, series: Series, placings: list[Placing]) -> list[Finding]:
    """All findings about a result, with the placing of each frame used."""
    unfinished = Finding(f"The scan's lines have not come to rest. {result.reason}")
    found = [
        None if result.converged else unfinished,
        _ambiguous(result, placings),
        _poor(result, placings) or _different(result),
        _off_the_sample(result),
        _where(result, series),
    ]
    return [finding for finding in found if finding]


def _which(result: Result, chosen: np.ndarray) -> tuple[str, tuple[int, ...]]:
    used = result.estimate.motion.used
    if len(used) == 1:
        return "the scan", ()
    return some(used[chosen], "frame"), tuple(used[chosen].tolist())


def _ambiguous(result: Result, placings: list[Placing]) -> Finding | None:
    margins = np.array([placing.margin for placing in placings])
    if margins.min() >= SURE:
        return None
    (distance, turn), (which, frames) = (
        placings[margins.argmin()].rival,
        _which(result, margins < SURE),
    )
    text = (
        f"No landmark fixes the place of {which}, which could lie a lattice vector away, or in "
        f"another part of the crystal: it fits as well {distance:.0f} px from here"
        f"{f' and turned by {turn:.0f}°' * (round(turn) > 5)}. The lattice is restored all the "
        "same, but no single column can be named. Include a defect or an edge in both scans."
    )
    return Finding(text, frames=frames)


def _poor(result: Result, placings: list[Placing]) -> Finding | None:
    matches = np.array([placing.match for placing in placings])
    if matches.min() >= GOOD:
        return None
    which, frames = _which(result, matches < GOOD)
    text = (
        f"The sample does not match {which} well: noise aside, they correlate by "
        f"{matches.min():.2f}. Look at the residual for another area or detector, for beam "
        "damage, or for lines that were lost."
    )
    return Finding(text, frames=frames)


def _different(result: Result) -> Finding | None:
    """A column that only one of the two has."""
    estimate, view, width = result.estimate, result.estimate.view, result.atom_width
    model = np.zeros(view.shape)
    model[view] = estimate.density.at(1.0 * np.argwhere(view))
    model *= np.mean(estimate.lights["frame gains"][estimate.motion.used, 0, 0])

    def detail(image: np.ndarray) -> np.ndarray:
        near, far = (local_mean(np.where(view, image, 0), 1.0 * view, b * width) for b in (0.7, 4))
        return np.abs(near - far)[view]

    residual = detail(result.corrected - model)
    least = max(
        _DIFFERENT * np.percentile(detail(model), 99), _SIGNIFICANT * 1.48 * np.median(residual)
    )
    if residual.max() < least:
        return None
    y, x = place = np.argwhere(view)[residual.argmax()]
    text = (
        f"The scan does not match the sample at y = {y}, x = {x}. Look at the residual: the "
        "specimen may have changed there, or the scan may be of another part of the crystal."
    )
    return Finding(text, place=place_of(place))


def _off_the_sample(result: Result) -> Finding | None:
    motion, view = result.estimate.motion, result.estimate.view
    points = np.array([motion.sample_positions(k) for k in motion.used])
    known = within(view, points.reshape(-1, 2)).reshape(points.shape[:-1])
    if known.mean() > 1 - _OFF:
        return None
    text = f"{1 - known.mean():.0%} of the scan lies beyond the sample, and is not in its images."
    if not (lost := np.sum(known.mean(1 + motion.fast_axis) < _LOST)):
        return Finding(text, NOTE)
    return Finding(f"{text} The positions of {lost} lines there are only extrapolated.")


def _where(result: Result, series: Series) -> Finding:
    motion = result.estimate.motion
    pose, fast = motion.poses[motion.used[0]], motion.fast_axis
    (y, x), step = pose @ [*(np.array(motion.shape) - 1) / 2, 1], pose[:, fast]
    turn = np.degrees(np.arctan2(-step[0], step[1]) if fast else np.arctan2(step[1], step[0]))
    text = (
        f"The scan's middle lies at y = {y:.1f}, x = {x:.1f} of the sample. It is turned by "
        f"{turn:z.1f}°, and its pixel spans {np.hypot(*step):.3f} of the sample's."
    )
    if series.pixel_size_nm and result.pixel_size_nm:
        ratio = np.hypot(*step * result.pixel_size_nm) / series.pixel_size_nm[fast]
        if abs(ratio - 1) > _MISCALIBRATED:
            text += f" That is {ratio:.2f} times what the pixel sizes say, so check them."
            return Finding(text, CHECK if abs(ratio - 1) > 3 * _MISCALIBRATED else NOTE)
    return Finding(text, NOTE)
