"""A frame's displacement as a figure for a paper."""

import numpy as np

from steadystem.errors import InputError
from steadystem.measurement.measures import AXES_COLUMN
from steadystem.model.result import Result
from steadystem.plots.export import Table
from steadystem.plots.pictures import add_wheel, even_colours, image_axes
from steadystem.plots.theme import LIGHT, Canvas, Theme, add_title
from steadystem.plots.wheel import field_scale, length_text, shown_field

_SAMPLES_PER_LINE = 64  # in the table: the motion is smooth along a line, and not across lines


def draw_displacement(
    figure: Canvas, result: Result, frame: int, theme: Theme = LIGHT, remove_shift: bool = True
) -> Table:
    """Each pixel's displacement on an even colour wheel, with one scale for all frames."""
    motion, size = result.estimate.motion, result.pixel_size_nm
    if frame not in motion.used:
        raise InputError(f"Frame {frame} was not fitted, so it has no displacement.")
    field, rim = shown_field(motion, frame, remove_shift), field_scale(motion, remove_shift)
    axes = image_axes(figure, theme, even_colours(field @ np.array([1j, 1]) / rim), size)
    add_wheel(axes, theme, "rim " + length_text(rim, size).replace(" = ", "\n= "))
    add_title(axes, theme, f"displacement in frame {frame}" + ", less its shift" * remove_shift)
    pixels = [np.arange(side) for side in motion.shape]
    along = pixels[motion.fast_axis]
    pixels[motion.fast_axis] = along[:: -(-len(along) // _SAMPLES_PER_LINE)]
    y, x = (grid.ravel() for grid in np.meshgrid(*pixels, indexing="ij"))
    dy, dx = field[y, x].T
    return {"y": y, "x": x, "dy_px": dy, "dx_px": dx, AXES_COLUMN: np.ones(len(y), int)}
