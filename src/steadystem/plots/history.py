"""One column's height and position, frame by frame."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from steadystem.model.changes import Tracks
from steadystem.plots.export import Table
from steadystem.plots.theme import LIGHT, Canvas, Theme, add_legend, add_title, new_axes
from steadystem.plots.units import PIXELS, LengthUnit


def draw_history(
    figure: Canvas,
    tracks: Tracks,
    row: int,
    present: np.ndarray,
    frame: int | None = None,
    unit: LengthUnit = PIXELS,
    theme: Theme = LIGHT,
) -> Table:
    """The history of one row of ``tracks``, with a line at ``frame``.

    Only the frames in which the column is ``present``, (K,), give it a position. Shifts count
    from the median of those.
    """
    above, below = new_axes(figure, theme, rows=2)
    frames = np.arange(len(tracks.heights))
    heights, height_errors = tracks.heights[:, row], tracks.height_errors[:, row]
    positions = np.where(present[:, None], tracks.positions[:, row], np.nan)
    shifts = unit.of(positions - (np.median(positions[present], axis=0) if present.any() else 0))
    # What all frames share moves every point alike, so it is no part of a shift's error.
    own = np.sqrt(np.fmax(tracks.position_errors[:, row] ** 2 - tracks.shared_errors[row] ** 2, 0))
    errors = unit.of(np.where(present[:, None], own, np.nan))

    style: dict[str, Any] = {"marker": "o", "ms": 3, "lw": 1}
    above.errorbar(frames, heights, height_errors, color=theme.text, **style)
    above.update_datalim([(0, 0)])
    above.set_ylabel("peak\nintensity")
    above.tick_params(labelbottom=False)
    add_title(above, theme, f"column {tracks.ids[row]}")
    for number, (axis, name) in enumerate(((1, "dx"), (0, "dy"))):
        colour = theme.colour(number)
        below.errorbar(frames, shifts[:, axis], errors[:, axis], color=colour, label=name, **style)
    below.set(xlabel="frame", ylabel=f"shift ({unit.name})")
    add_legend(below, theme, columns=2)
    for axes in (above, below):
        axes.set_xlim(-0.5, len(frames) - 0.5)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if frame is not None:
            axes.axvline(frame, color="grey", lw=4, alpha=0.4)
    return {
        "frame": frames,
        "height": heights,
        "height_err": height_errors,
        f"dy_{unit.name}": shifts[:, 0],
        f"dx_{unit.name}": shifts[:, 1],
        f"dy_err_{unit.name}": errors[:, 0],
        f"dx_err_{unit.name}": errors[:, 1],
    }
