"""The choices of the Measure step as lines on the canvas. Its map is in `maps`."""

from typing import Any

import numpy as np

from steadystem.measurement.choices import corners_of


def guide_inputs(session: Any) -> tuple:
    choices = session.choices
    return (choices if session.measurement and (choices.reference or choices.profile) else None,)


def guides(session: Any) -> np.ndarray:
    """(n, 2, 2) the ends of the reference's sides, and of the profile's line and band."""
    choices, parts = session.choices, [np.empty((0, 2, 2))]
    if choices.reference is not None:
        corners = corners_of(choices.reference)
        parts.append(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1))
    if choices.profile is not None:
        line = np.array(choices.profile)
        dy, dx = line[1] - line[0]
        aside = np.array([dx, -dy]) / np.hypot(dy, dx) * (choices.profile_width or 0) / 2
        parts.append(np.array([line, line + aside, line - aside] if aside.any() else [line]))
    return np.concatenate(parts)
