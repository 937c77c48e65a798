"""The profiles of a figure: their line, their zero, and their plots on the picture's own scale."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import map_coordinates

from steadystem.errors import InputError
from steadystem.measurement.measures import AXES_COLUMN
from steadystem.plots import legends
from steadystem.plots.curves import Curve, marker_of, plot_curves, profile_curves
from steadystem.plots.export import Table
from steadystem.plots.keys import TickFormatter
from steadystem.plots.maps import label_of
from steadystem.plots.page import THIN, Page
from steadystem.plots.style import FigureStyle
from steadystem.plots.subject import LINE_PROFILE, Subject
from steadystem.plots.view import View

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")


@dataclass(frozen=True, eq=False)
class Line:
    """The line that profiles follow.

    Attributes
    ----------
    ends, width : (2, 2) and of the band about it, in the fit's pixels. None is the whole image.
    chosen : whether the user drew it. Otherwise it runs through all of the view.
    start, step : its start in the view, and how far one unit of distance leads from there
    unit, zero : "nm" or "px", and how far along it the distances start
    """

    ends: np.ndarray
    width: float | None
    chosen: bool
    start: complex
    step: complex
    unit: str
    zero: float

    @classmethod
    def of(cls, subject: Subject, view: View, style: FigureStyle) -> Line:
        choices, size = subject.choices, subject.pixel_size_nm
        drawn = style.line or choices.profile
        chosen = style.profile_runs == "auto" and drawn is not None
        if chosen:
            ends = np.reshape(np.array(drawn), (2, 2))
            width = style.line_width or (None if style.line else choices.profile_width)
        else:
            across = 1j * view.size.imag if style.profile_runs == "right" else view.size.real
            along = (view.size - across).conjugate()
            middle = (view.start + view.end) / 2
            ends = view.pixels([middle - along / 2, middle + along / 2])
            width = float(np.hypot(*(view.pixels(middle + across) - view.pixels(middle))))
        start, end = view.places(ends)
        step = (end - start) / abs(end - start) / (size[1] if size else 1)
        zero = 0.0 if style.zero is None else ((view.places(style.zero) - start) / step).real
        return cls(ends, width, chosen, start, step, "nm" if size else "px", float(zero))

    @property
    def upright(self) -> bool:
        """Whether it is nearer to the vertical than to the horizontal."""
        return abs(self.step.imag) >= abs(self.step.real)

    def distance_at(self, place: complex) -> float:
        """Where the line has the height of this place if it is upright, or else its x."""
        part = np.imag if self.upright else np.real
        return float(part(place - self.start) / part(self.step)) - self.zero


def plots_of(subject: Subject, names: list[str], line: Line) -> tuple[list[list[Curve]], Table]:
    """The curves of each plot, and their numbers. Measures of one kind share a plot."""
    plots, tables = dict[tuple, list[Curve]](), []
    for name in dict.fromkeys(names):
        if name == LINE_PROFILE:
            curves, table = _line_profile(subject, line)
        else:
            curves, table = profile_curves(subject.measured_along(line.ends, line.width), name)
        if not curves:
            label = subject.measured[name].label
            raise InputError(f"No column along the profile has a value of the {label}.")
        for curve in curves:
            # Measures without a neutral value, such as a spacing and an offset's length, can have
            # one unit and lie far apart. They share a plot only if their names start alike.
            kind = curve.label.split()[0] if curve.neutral is None else curve.neutral
            moved = replace(curve, distances=curve.distances - line.zero)
            plots.setdefault((curve.unit, kind), []).append(moved)
        heading = f"distance_{line.unit}"
        tables.append({**table, heading: table[heading] - line.zero})
    headings = dict.fromkeys(heading for table in tables for heading in table)
    blanks = [np.full(len(table[AXES_COLUMN]), np.nan) for table in tables]
    return list(plots.values()), {
        heading: np.concatenate([t.get(heading, b) for t, b in zip(tables, blanks, strict=True)])
        for heading in headings
    }


def _line_profile(subject: Subject, line: Line) -> tuple[list[Curve], Table]:
    """The image along the line, averaged across its band. A band of no width is one pixel wide."""
    image, (start, end) = subject.result.corrected, line.ends
    length = np.hypot(*(end - start))
    direction = (end - start) / length
    along = np.linspace(0, length, int(length) + 1)
    across = round(np.clip(line.width or 1, 1, 2 * np.hypot(*image.shape)))
    aside = (np.arange(across) - (across - 1) / 2)[:, None] * (direction[1], -direction[0])
    points = start + along[:, None, None] * direction + aside
    samples = map_coordinates(image, np.moveaxis(points, -1, 0), float, order=1, cval=np.nan)
    seen = np.isfinite(samples).any(axis=1)
    if not seen.any():
        raise InputError("The profile's line lies outside the picture.")
    size = subject.pixel_size_nm
    distances = along[seen] * (np.hypot(*(direction * size)) if size else 1)
    values = np.nanmean(samples[seen], axis=1)
    table = {f"distance_{line.unit}": distances, "image": values}
    table[AXES_COLUMN] = np.ones(len(values), int)
    return [Curve("intensity", " ", distances, values)], table


def value_label(curves: list[Curve]) -> str:
    """What the axis of these curves is called: the word that their measures start with alike."""
    labels = list(dict.fromkeys(curve.label for curve in curves))
    starts = {label.split()[0] for label in labels}
    label = starts.pop() if len(labels) > len(starts) == 1 else ", ".join(labels)
    return label_of(label, curves[0].unit)


def fill_plots(
    page: Page, grid: list[Axes], plots: list[list[Curve]], upright: bool, marks_zero: bool
) -> list[legends.Key]:
    """Draw each plot's curves into its axes, and return the keys of those that share one."""
    keys, numbers = [], count()
    for axes, curves in zip(grid, plots, strict=True):
        shared = len(curves) > 1
        colours = [_COLOURS[next(numbers) % len(_COLOURS)] if shared else "black" for _ in curves]
        plot_curves(axes, curves, colours, "#999999", upright=upright)
        if marks_zero:
            (axes.axhline if upright else axes.axvline)(0, color="#666666", ls="--", lw=THIN)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(TickFormatter())
        several = len(plots) > 1 or len({curve.label for curve in curves}) > 1
        for number, (curve, colour) in enumerate(zip(curves, colours, strict=True)):
            if shared:
                name = ", ".join(filter(None, [curve.label * several, curve.site]))
                keys.append(legends.swatch(page, colour, name, marker_of(number), "-"))
    return keys
