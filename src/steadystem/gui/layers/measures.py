"""The choices of the Measure step as lines on the canvas. Its map is in `maps`."""

from typing import Any

import numpy as np

from steadystem.measurement.choices import corners_of


def guide_inputs(session: Any) -> tuple:
    choices, region = session.choices, session.options.mean_region
    wanted = session.measurement and (choices.reference or choices.profile or region)
    return (choices if wanted else None, region)


def guides(session: Any) -> tuple[np.ndarray, list[str]]:
    """(n, 2, 2) the ends of the lines, and their colours.

    The reference and the profile's line and band are yellow, and the region of the means is cyan.
    """
    choices, region = session.choices, session.options.mean_region
    lines = _sides(choices.reference)
    if choices.profile is not None:
        line = np.array(choices.profile)
        dy, dx = line[1] - line[0]
        aside = np.array([dx, -dy]) / np.hypot(dy, dx) * (choices.profile_width or 0) / 2
        lines += [line, line + aside, line - aside] if aside.any() else [line]
    return np.array(lines + _sides(region)), ["yellow"] * len(lines) + ["cyan"] * 4 * bool(region)


def _sides(region: Any) -> list[np.ndarray]:
    corners = np.empty((0, 2)) if region is None else corners_of(region)
    return list(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1))
