"""Reasons not to trust a fit, each in a microscopist's words and with what to try."""

from dataclasses import replace

import numpy as np

from steadystem.checks import columns, recording, residual, scan
from steadystem.model.finding import NOTE, Finding
from steadystem.model.frames import Frames
from steadystem.model.result import Result


def check(
    result: Result, frames: Frames, frame_misfit: np.ndarray, widening: np.ndarray
) -> list[Finding]:
    """All findings about a fit.

    ``frame_misfit`` is each used frame's mean squared residual, and ``widening`` is from
    `uncertainty.disagreement`.
    """
    found = [_convergence(result)]
    if len(result.atoms):
        around = residual.surroundings(result)
        found += [
            columns.odd(result),
            columns.crowded(result),
            columns.oval(result),
            columns.narrow(result),
            residual.structure(result, frame_misfit),
            scan.flyback(result, around),
        ]
        # Where the columns themselves are in doubt, that is also why some are left in the residual.
        unsure, missed = columns.unsure(result), residual.missed(result)
        lopsided = residual.lopsided(result)
        if unsure:
            found += [lopsided, unsure, missed and replace(missed, level=NOTE)]
        else:
            found += [missed, lopsided or residual.missed_kind(result, around)]
    found += [
        recording.odd_frames(result, frame_misfit),
        recording.disagreement(widening),
        recording.saturation(frames, result),
        recording.hot_pixels(frames),
        recording.flicker(result),
        scan.shared_motion(result),
        scan.steep_flyback(result),
        scan.steady_drift(result),
    ]
    return [finding for finding in found if finding]


def _convergence(result: Result) -> Finding | None:
    if result.converged:
        return None
    text = (
        f"The fit has not converged. {result.reason} Refine again to go on from here, and look for "
        "missing or surplus atoms if it still does not."
    )
    return Finding(text, remedy="refine")
