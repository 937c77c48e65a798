"""The scan angles: from the user, the file or the frames, and what to tell the user about them."""

import numpy as np

from steadystem.align import directions
from steadystem.errors import InputError
from steadystem.model.finding import NOTE, Finding
from steadystem.model.frames import Frames
from steadystem.model.settings import Settings

_SURE_OF_SENSE = 4.0  # log odds: wrong once in fifty
_TRUST_IN_FILE = 1.0  # log odds for its sense of rotation, so that a tie leaves it alone


def scan_angles(
    frames: Frames, settings: Settings, images: list[np.ndarray], width: float, mirror: int
) -> tuple[np.ndarray, bool]:
    """Every frame's angle from the first used, and whether we had to work them out."""
    series, used, pattern = frames.series, frames.used, None
    count = series.shape[0]
    if settings.angles is not None and len(settings.angles) > count > 1:
        raise InputError(f"{series.name} has {count} frames, but {len(settings.angles)} angles.")
    angles = np.resize(np.array(settings.angles or series.angles or [0.0], float), count)
    angles -= angles[used[0]]
    if settings.angles is None and len(used) > 1 and not angles.any():
        pattern = directions.unlabelled_turns(images[:3], width)
        if pattern is not None:
            if len(pattern) > 2 and pattern[1] == pattern[2]:
                angles[used[1] :] = mirror * pattern[1]
            else:
                angles = (
                    mirror * np.array(pattern, float)[(np.arange(count) - used[0]) % len(pattern)]
                )
    size = series.pixel_size_nm
    if size and abs(size[0] / size[1] - 1) > 0.005 and np.any(angles[used] % 180):
        raise InputError(
            f"{series.name}: rotated scans need square pixels, and these are {size[0]:g} by "
            f"{size[1]:g} nm. Correct the pixel size, or leave out the rotated frames."
        )
    return angles + 0.0, pattern is not None


def choose_sense(
    angles: np.ndarray, odds: float, *, given: bool, guessed: bool
) -> tuple[int, list[Finding]]:
    """The sign for angles whose sense has these log odds, and what to say. The user's are kept."""
    sign = -1 if odds < -_TRUST_IN_FILE and not given else 1
    angles, odds = sign * angles, sign * odds
    used, opposite = (
        ",".join(f"{angle + 0:g}" for angle in a[:4]) + "…" * (len(a) > 4)
        for a in (angles, -angles)
    )
    notes = []
    if guessed:
        text = (
            "The scan direction turns by 90° between frames, so the scan angles were taken as "
            f"{used}. Set the scan angles to confirm or correct this."
        )
        notes.append(Finding(text, NOTE))
    if odds < -_SURE_OF_SENSE:
        text = (
            f"The frames match better with the scan angles {opposite} than with {used}. In the "
            "wrong sense, polar offsets cancel and defects show twice. Reverse the angles' signs."
        )
        notes.append(Finding(text))
    elif odds < _SURE_OF_SENSE and not given:
        text = (
            f"The frames match about as well with the scan angles {opposite} as with {used}, which "
            "were used: the sample looks the same after a half turn. If the sense is wrong, small "
            "polar offsets cancel. Find your microscope's sense on an area with an edge or a "
            "defect, and set the scan angles."
        )
        notes.append(Finding(text, NOTE))
    return sign, notes
