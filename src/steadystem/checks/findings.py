"""Reasons not to trust a fit, each in a microscopist's words and with what to try."""

import math

import numpy as np

from steadystem.detect import missed_atoms
from steadystem.model.finding import CHECK, NOTE, Finding
from steadystem.model.frames import Frames
from steadystem.model.result import Result
from steadystem.numerics.filters import blurred

_STRUCTURE = 0.07  # of a column's height: the most that the model may miss without a word


def check(
    result: Result, frames: Frames, frame_misfit: np.ndarray, widening: np.ndarray
) -> list[Finding]:
    """All warnings about a fit.

    ``frame_misfit`` is each used frame's mean squared residual, and ``widening`` is from
    `uncertainty.disagreement`.
    """
    found = [
        (_convergence(result), CHECK, "refine"),
        (_odd_atoms(result), CHECK, None),
        (_missed(result), CHECK, "suggest"),
        (_structure(result, frame_misfit), CHECK, None),
        (_odd_frames(result, frames, frame_misfit), CHECK, None),
        (_saturation(frames, result), CHECK, None),
        (_hot_pixels(frames), NOTE, None),
        (_disagreement(widening), CHECK, None),
        (_faint(result), CHECK, None),
        (_sampling(result), CHECK, None),
        (_shear(result), NOTE, None),
    ]
    return [Finding(text, level, remedy=remedy) for text, level, remedy in found if text]


def _some(numbers: np.ndarray, noun: str) -> str:
    listed = ", ".join(map(str, numbers[:8])) + (", …" if len(numbers) > 8 else "")
    return f"{noun}{'s' * (len(numbers) > 1)} {listed}"


def _convergence(result: Result) -> str | None:
    if result.converged:
        return None
    return (
        f"The fit has not converged. {result.reason} Refine again to go on from here, and look for "
        "missing or surplus atoms if it still does not."
    )


def _odd_atoms(result: Result) -> str | None:
    atoms = result.atoms
    findings = [
        f"{text}: {_some(atoms.ids[atoms.status == status], 'atom')}."
        for status, text in (("faded", "No significant height"), ("ran away", "Ran away"))
        if np.any(atoms.status == status)
    ]
    return " ".join([*findings, "Delete or move them, and refine again."]) if findings else None


def _missed(result: Result) -> str | None:
    missed = missed_atoms(result)
    missed = missed[missed.heights > 0.25 * np.percentile(result.atoms.heights, 25)]
    if not len(missed):
        return None
    y, x = np.round(missed.positions[0]).astype(int)
    which = "a column" if len(missed) == 1 else f"{len(missed)} columns, the clearest"
    return (
        f"The residual shows what may be missed: {which} at y = {y}, x = {x}. A missed column "
        "can pull on its neighbours. Use Suggest missed atoms or lower the height threshold, and "
        "refine again."
    )


def _structure(result: Result, frame_misfit: np.ndarray) -> str | None:
    """Compare the residual, smoothed over half a column, with what noise would leave of it."""
    estimate, seen = result.estimate, np.isfinite(result.mean_residual)
    step = max(int(result.atom_width / 3), 1)
    radius = result.atom_width / 2
    smooth = blurred(np.where(seen, result.mean_residual, 0), radius, 4)[::step, ::step]
    if not seen[::step, ::step].any():
        return None
    variance = np.mean(smooth[seen[::step, ::step]] ** 2) * 4 * math.pi * radius**2
    excess = max(variance - estimate.noise.correlation, 0)
    noise = np.mean(estimate.noise.sigma(result.corrected[seen][::7])) / math.sqrt(
        len(frame_misfit)
    )
    height = max(np.percentile(result.atoms.heights, 75), 1e-300)
    share = math.sqrt(excess / (4 * math.pi * radius**2)) * noise / height
    if excess > 0.5 * estimate.noise.correlation and share > _STRUCTURE:
        return (
            f"Structure is left in the residual, about {share:.0%} of a column's height. Look at "
            "the residual for missed columns, columns of another width (try a width per atom), or "
            "the wrong contrast (dark atoms)."
        )
    if np.median(frame_misfit) > 2.5:
        return (
            f"Structure is left in the residual: single frames differ from the model by "
            f"{math.sqrt(np.median(frame_misfit)):.1f} times their noise. The error bars allow for "
            "it, but not for bias. Look at the residual for columns that are not Gaussian, a "
            "sample that changed, or a wrong scan order or fast axis."
        )
    return None


def _odd_frames(result: Result, frames: Frames, frame_misfit: np.ndarray) -> str | None:
    usual = np.quantile(frame_misfit, 0.5, method="lower")
    odd = np.setdiff1d(frames.used[frame_misfit > 1.35 * usual], result.estimate.doubtful_frames)
    if not len(odd):
        return None
    return (
        f"The model matches {_some(odd, 'frame')} badly. Look at the residual for beam damage, a "
        "change of focus or brightness, or a hop by a lattice vector, and leave out what is wrong."
    )


def _disagreement(widening: np.ndarray) -> str | None:
    if widening.max() < 1.6:
        return None
    return (
        f"The frames disagree about the {'heights' if widening.argmax() == 2 else 'positions'} "
        f"{widening.max():.1f} times as much as noise explains, and the error bars were widened to "
        "match. Look for beam damage, a changing focus or brightness, or fast vibration."
    )


def _saturation(frames: Frames, result: Result) -> str | None:
    frame = frames[frames.used[len(frames) // 2]]
    values = frame[np.isfinite(frame)]
    for sign, end in ((1, "top"), (-1, "bottom")):
        extreme = sign * values - np.max(sign * values)
        clipped, rest = np.sum(extreme == 0), extreme[extreme < 0]
        if not len(rest) or (sign != result.estimate.density.sign and sign < 0):
            continue  # a floor under bright atoms is zero electrons, or vacuum
        if clipped > max(10, 2e-4 * len(values)) and clipped > 4 * np.sum(rest == rest.max()):
            return (
                f"The detector looks saturated: {clipped / len(values):.2%} of the pixels sit at "
                f"the {end} of its range, so heights are too low and widths too large. Reduce the "
                "contrast or the dose when recording."
            )
    return None


def _hot_pixels(frames: Frames) -> str | None:
    count = sum(frames.hot.values())
    return (
        f"{count} hot or dead pixel{'s were' if count > 1 else ' was'} ignored." if count else None
    )


def _faint(result: Result) -> str | None:
    atoms = result.atoms
    weakest = atoms.kinds == atoms.kinds.max()
    clarity = np.median(atoms.heights[weakest] / atoms.height_errors[weakest])
    if not clarity < 6:
        return None
    return (
        f"The faintest kind of column stands only {clarity:.1f} error bars above the background, "
        "so some are likely to be missed or invented. Do not count vacancies from this fit; record "
        "more frames."
    )


def _sampling(result: Result) -> str | None:
    if result.atom_width >= 0.8:
        return None
    return (
        f"The columns are only {result.atom_width:.2f} px wide (σ), too narrow to be sure that "
        "they are not noise. Record at a higher magnification."
    )


def _shear(result: Result) -> str | None:
    motion = result.estimate.motion
    if motion.slow_axis is None:
        return None
    text = (
        "All scans ran in one direction, so steady drift cannot be told from a shear or stretch of "
        "the lattice along the slow axis, and the error bars do not include it."
    )
    if len(motion.used) == 1 and result.settings.method != "paper":
        text += " With one frame, nor can any slow drift be told from strain, so none was removed."
    if len(motion.used) > 1:
        shifts = motion.knots[motion.used[[0, -1]]].mean(1)
        speed = np.hypot(*(shifts[1] - shifts[0])) / np.ptp(motion.used)
        strain = speed / motion.shape[1 - motion.fast_axis]
        text += f" The drift between frames suggests up to {strain:.1%}." * bool(strain > 5e-4)
    return text + " For absolute angles and spacings, alternate 0° and 90° scans."
