"""A figure for a paper: a picture, profiles beside it on the same scale, and their keys.

Profiles that run up stand to the right of the picture, with the keys beneath. Those that run
across lie beneath it, with the keys above. Either way nothing comes between the two.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from string import ascii_lowercase

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from steadystem.errors import InputError
from steadystem.plots import legends
from steadystem.plots.cell import draw_mean_cell
from steadystem.plots.curves import Curve, draw_criterion, draw_histogram, draw_values
from steadystem.plots.export import Table, plot_bytes
from steadystem.plots.keys import tick_texts
from steadystem.plots.maps import SITES, map_names
from steadystem.plots.page import MARGIN, MM_PER_INCH, Box, Page, fonts
from steadystem.plots.pictures import Panel, paint
from steadystem.plots.profiles import Line, fill_plots, plots_of, value_label
from steadystem.plots.style import DEFAULT_STYLE, FigureStyle
from steadystem.plots.subject import (
    DISPLACEMENT,
    LINE_PROFILE,
    MICROGRAPH,
    PLAIN,
    PROFILE,
    SPECTRUM,
    Subject,
)
from steadystem.plots.theme import FONT_SIZE
from steadystem.plots.view import View

MEAN_CELL, HISTOGRAM = "mean_cell", "histogram_"
COUNT_PLOTS = {"count_histogram": draw_histogram, "count_criterion": draw_criterion}
_FLATTEST = 1.6  # width over height of a picture beside profiles, which share its height
_TALLEST = 1.6  # height over width of a picture, from which on it does not fill the figure's width
_PLOT_SHAPE = 0.65  # height over width of a plot on its own
_MOST_PIXELS = 2e8  # of a PNG, which takes four bytes for each
# In font sizes: a plot's least extent across its distances, and the room for an axis's text.
_PLOT_EMS, _AXIS_EMS, _GAP_EMS = 6.0, 3.0, 0.8


@dataclass(frozen=True, eq=False)
class Drawn:
    """A figure, the numbers behind it, and ``notes`` on what it leaves out or shows badly.

    ``view`` is the part of the sample that fills ``box``, and profiles follow ``line``. All three
    are None for a figure with no picture of the sample.
    """

    figure: Figure
    table: Table
    style: FigureStyle
    notes: tuple[str, ...] = ()
    view: View | None = None
    box: Box | None = None
    line: Line | None = None

    @property
    def size_mm(self) -> np.ndarray:
        """Width and height."""
        return MM_PER_INCH * self.figure.get_size_inches()

    def place_at(self, mm: complex) -> complex:
        """The place in the view that lies x + iy mm from the figure's upper left corner."""
        assert self.view and self.box
        within = mm - complex(self.box.left, self.box.top)
        return self.view.start + within * self.view.size.real / self.box.width

    def on_picture(self, place: complex) -> complex:
        """The same place; or for one in a profile, the point of the line that is level with it."""
        assert self.view and self.line
        if self.view.shows(self.view.pixels(place)):
            return place
        return self.line.start + (self.line.distance_at(place) + self.line.zero) * self.line.step

    def as_file(self, suffix: str) -> bytes:
        """The contents of a ".pdf", ".png" or ".svg" file, or of a ".csv" with the numbers."""
        if suffix.lower().endswith("csv"):
            if not self.table:
                raise InputError("This picture has no table of numbers. Save it as PDF or PNG.")
        elif np.prod(self.figure.get_size_inches() * self.style.dpi) > _MOST_PIXELS:
            raise InputError("This figure would have too many pixels. Lower its resolution.")
        return plot_bytes(self.figure, self.table, suffix, self.style.dpi)


def draw_figure(subject: Subject, name: str, style: FigureStyle = DEFAULT_STYLE) -> Drawn:
    """The figure of this name: see `figure_name`."""
    if plot := plot_named(subject, name):
        return draw_plot(plot, style)
    picture, curves = subject.parts_of(name)
    if picture == SPECTRUM and curves:
        raise InputError("Profiles cannot stand beside the power spectrum, which has no places.")
    layout = _Layout(subject, style, picture, curves)
    if picture is None:
        bottom = layout.plots_alone()
    elif not curves:
        bottom = layout.picture_alone()
    else:
        bottom = layout.side_by_side() if layout.line.upright else layout.stacked()
    figure, notes = layout.page.finish(bottom), tuple(layout.notes)
    if picture in (None, SPECTRUM):
        return Drawn(figure, layout.table, style, notes)
    box = layout.box._replace(top=layout.box.top - layout.page.top)
    return Drawn(figure, layout.table, style, notes, layout.view, box, layout.line)


def plot_named(subject: Subject, name: str) -> Callable[[Figure], Table] | None:
    """What draws the mean cell, a histogram or a plot of the counts; None for other figures."""
    if name.startswith(HISTOGRAM):
        measured, of = subject.measured, name.removeprefix(HISTOGRAM)
        if of not in measured:
            raise InputError(f"There is no measure {of!r}. There are {', '.join(measured)}.")
        return partial(draw_values, measured=measured, name=measured.physical(of))
    draw = draw_mean_cell if name == MEAN_CELL else COUNT_PLOTS.get(name)
    return partial(draw, measured=subject.measured) if draw else None


def all_figures(subject: Subject) -> list[str]:
    """Each map that shows something, its profile if a line was chosen, and the other plots."""
    measured, names = subject.measured, []
    for name in map_names(measured):
        if name == SITES:
            names += [name, MEAN_CELL] if measured.lattice.cells else [name]
        elif np.isfinite(measured[name].values).any():
            crossed = measured.choices.profile and len(measured.profile(name).values)
            names += [name, PROFILE + name] if crossed else [name]
            names += [HISTOGRAM + name] if measured.bond_of(name) else []
    return [*names, *(COUNT_PLOTS if measured.choices.count else ()), DISPLACEMENT]


def has_numbers(subject: Subject, name: str) -> bool:
    """Whether a figure has a table. A plain picture has only its pixels."""
    if plot_named(subject, name):
        return True
    return subject.parts_of(name) not in ((MICROGRAPH, []), (SPECTRUM, []))


def draw_plot(draw: Callable[[Figure], Table], style: FigureStyle) -> Drawn:
    """One of the window's plots, at the style's width and in its font."""
    width = style.width_mm / MM_PER_INCH
    figure = Figure((width, width * _PLOT_SHAPE))
    table = draw(figure)
    for text in figure.findobj(Text):
        text.set(fontsize=float(text.get_fontsize()) * style.font_size / FONT_SIZE, family=fonts())
    for axes in figure.findobj(Axes):
        axes.tick_params(which="both", labelsize=style.font_size, labelfontfamily=fonts())
    return Drawn(figure, table, style)


class _Layout:
    """Each public method fills the page in one way, and returns where its contents end."""

    def __init__(
        self, subject: Subject, style: FigureStyle, picture: str | None, curves: list[str]
    ) -> None:
        self.subject, self.style, self.picture, self.curves = subject, style, picture or "", curves
        self.page, self.notes = Page(style), list[str]()
        self.em, self.width = self.page.em, style.width_mm - 2 * MARGIN
        self.view = whole = View.of(subject.result, subject.pixel_size_nm, style)
        self.line = Line.of(subject, whole, style)
        if picture and curves and self.line.upright and style.crop is None:
            self.view = whole.narrowed(_FLATTEST, whole.places(self.line.ends).mean().real)
            self.line = Line.of(subject, self.view, style)
            if self.view != whole:
                self.notes.append(
                    "Only a part of this wide picture is shown, to leave the profile some height. "
                    "Crop it to choose another."
                )
        self.plots, self.table = plots_of(subject, curves, self.line) if curves else ([], {})
        self.box = Box(0, 0, 0, 0)
        lettered = style.letters and bool(picture) + len(self.plots) > 1
        self._letters = iter(ascii_lowercase if lettered else "")
        self._header = 1.4 * self.em * (lettered or style.captions)

    def picture_alone(self) -> float:
        keys = self._picture(MARGIN, MARGIN + self._header, self.width)
        return legends.arrange(self.page, keys, complex(MARGIN, self.box.bottom), self.width)

    def plots_alone(self) -> float:
        left = self._value_axis_room()
        height = _PLOT_SHAPE * (self.width - left) / np.sqrt(len(self.plots))
        return self._plots_beneath(Box(MARGIN + left, MARGIN, self._beside(left), 0), height)

    def side_by_side(self) -> float:
        gap, count = _GAP_EMS * self.em, len(self.plots)
        room = self.width - self._distance_axis_room()
        each = max(_PLOT_EMS * self.em, 0.3 * room / np.sqrt(count))
        keys = self._picture(MARGIN, MARGIN + self._header, room - count * (each + gap))
        each = (room - self.box.width) / count - gap
        lefts = self.box.right + gap + (each + gap) * np.arange(count)
        boxes = [Box(left, self.box.top, each, self.box.height) for left in lefts]
        grid, curve_keys = self._plots(boxes, (self.view.end, self.view.start), upright=True)
        labels = [self.page.wrapped(value_label(curves), each + gap / 2) for curves in self.plots]
        for axes, label in zip(grid, labels, strict=True):
            axes.set_xlabel(label)
            axes.yaxis.tick_right()
            axes.tick_params(labelright=axes is grid[-1], right=axes is grid[-1])
            self._thin_ticks(axes, each)
        grid[-1].yaxis.set_label_position("right")
        grid[-1].set_ylabel(self._distance_label)
        beneath = self.box.bottom + 1.8 * self.em + max(map(self.page.height_of, labels))
        bottom = legends.arrange(self.page, keys, complex(MARGIN, self.box.bottom), self.box.width)
        corner = complex(lefts[0], beneath)
        room = self.width - lefts[0]
        if any(key.width > room for key in curve_keys):
            corner, room = complex(MARGIN, max(bottom, beneath)), self.width
        return max(bottom, legends.arrange(self.page, curve_keys, corner, room))

    def stacked(self) -> float:
        left = self._value_axis_room()
        width = self._beside(left)
        # The keys are known only once the picture is drawn, so the page grows upwards for them.
        keys = self._picture(MARGIN + left, 0, width, header=False)
        height = legends.height_of(self.page, keys, width)
        top = -height - 0.5 * self.em
        legends.arrange(self.page, keys, complex(MARGIN + left, top), width)
        self.page.top = top - self._header - MARGIN
        self._head(MARGIN + left, top + 0.3 * self.em, self._picture_title)
        plot_height = max(_PLOT_EMS * self.em, 0.3 * self.box.width / np.sqrt(len(self.plots)))
        return self._plots_beneath(self.box, plot_height)

    def _beside(self, left: float) -> float:
        """The width of a plot after its value axis, with room for its last tick's label."""
        return self.width - left - 0.7 * self.em

    def _picture(
        self, left: float, top: float, width: float, header: bool = True
    ) -> list[legends.Key]:
        if width < 4 * self.em:
            raise InputError("There is no room for the picture. Widen the figure, or plot less.")
        shape = 1 if self.picture == SPECTRUM else self.view.size.imag / self.view.size.real
        width = min(width, _TALLEST * self.width / shape)
        self.box = Box(left, top, width, width * shape)
        axes = self.page.axes(self.box)
        panel = Panel(self.page, self.box, self.view, self.subject, self.style, axes)
        table = paint(panel, self.picture)
        self.table, self.notes = self.table or table, self.notes + panel.notes
        if self.curves:
            self._mark_line(panel)
        if header:
            self._head(left, top, self._picture_title)
        return panel.keys

    def _mark_line(self, panel: Panel) -> None:
        """Show on the picture the line that the user drew, its band, and the zero."""
        line, view = self.line, self.view
        sideways = 1j * line.step / abs(line.step)
        if line.chosen and (line.width or LINE_PROFILE in self.curves):
            start, end = view.places(line.ends)
            half = sideways * (line.width or 0) / 2
            corners = [start - half, end - half, end + half, start + half, start - half]
            panel.outline(view.pixels(corners), "white", "-")
        if self.style.zero is not None:
            reach = 2 * abs(view.size) * sideways * np.array([-1, 1])
            panel.outline(view.pixels(line.start + line.zero * line.step + reach), "white")

    def _plots_beneath(self, above: Box, height: float) -> float:
        gap = max(_GAP_EMS * self.em, self._header + 0.3 * self.em)
        labels = [value_label(curves) for curves in self.plots]
        height = max(height, *map(self.page.two_lines_wide, labels))
        tops = above.bottom + gap + (height + gap) * np.arange(len(self.plots))
        boxes = [Box(above.left, top, above.width, height) for top in tops]
        ends = (self.view.start, self.view.end) if self.picture else None
        grid, keys = self._plots(boxes, ends, upright=False)
        for axes, label in zip(grid, labels, strict=True):
            axes.set_ylabel(self.page.wrapped(label, height + gap / 2))
            axes.set_yticks(_ticks(*axes.get_ylim(), min(height / (2 * self.em), 6)))
            axes.tick_params(labelbottom=axes is grid[-1])
        grid[-1].set_xlabel(self._distance_label)
        corner = complex(above.left, boxes[-1].bottom + _AXIS_EMS * self.em)
        return legends.arrange(self.page, keys, corner, self.width - above.left)

    def _plots(
        self, boxes: list[Box], ends: tuple[complex, complex] | None, *, upright: bool
    ) -> tuple[list[Axes], list[legends.Key]]:
        """Plots whose distances run between two places of the picture, or over all their curves."""
        grid = [self.page.axes(box) for box in boxes]
        keys = fill_plots(self.page, grid, self.plots, upright, self.style.zero is not None)
        distances = np.concatenate([curve.distances for plot in self.plots for curve in plot])
        spare = 0.03 * np.ptp(distances) or 1.0
        limits = (distances.min() - spare, distances.max() + spare)
        if ends is not None:
            limits = (self.line.distance_at(ends[0]), self.line.distance_at(ends[1]))
        for axes, box, curves in zip(grid, boxes, self.plots, strict=True):
            most = box.height / (2.5 * self.em) if upright else box.width / (3.5 * self.em)
            (axes.set_yticks if upright else axes.set_xticks)(
                _ticks(min(limits), max(limits), most)
            )
            (axes.set_ylim if upright else axes.set_xlim)(limits)
            if min(limits) <= distances.min() and distances.max() <= max(limits):
                for bars in axes.containers:  # a plane at the picture's edge keeps its whole marker
                    bars[0].set_clip_on(False)
            has_bars = any(curve.errors is not None for curve in curves)
            self._head(box.left, box.top, "mean ± 1σ" if has_bars else "")
        return grid, keys

    def _thin_ticks(self, axes: Axes, width: float) -> None:
        """Leave a narrow plot two or more ticks whose labels clear each other and its sides."""
        low, high = axes.get_xlim()
        ticks = _ticks(low, high, 5)
        label = self._widest(ticks)
        step = int(np.ceil((label + 0.6 * self.em) / width * (high - low) / (ticks[1] - ticks[0])))
        step = min(step, len(ticks) - 1)
        first = int(np.abs(ticks).argmin()) % step  # which keeps a zero, if that leaves two
        ticks = ticks[first::step] if first + step < len(ticks) else ticks[::step]
        spare = 0.7 * max(label - _GAP_EMS * self.em, 0) / width * (high - low)
        axes.set(xticks=ticks, xlim=(min(low, ticks[0] - spare), max(high, ticks[-1] + spare)))

    def _head(self, left: float, bottom: float, caption: str) -> None:
        """A panel's letter and caption, above it."""
        at = complex(left, bottom - 0.35 * self.em)
        if letter := next(self._letters, ""):
            self.page.text(at, letter, weight="bold", size=self.page.font_size + 1, va="baseline")
            at += 1.3 * self.em
        if self.style.captions:
            self.page.text(at, caption, va="baseline")

    def _value_axis_room(self) -> float:
        """For the widest tick label that a plot may get, and a label of two lines."""
        return max(self._widest(_value_ticks(curves, 6)) for curves in self.plots) + 3.3 * self.em

    def _distance_axis_room(self) -> float:
        ends = [self.line.distance_at(end) for end in (self.view.start, self.view.end)]
        return self._widest(_ticks(min(ends), max(ends), 7)) + 2.2 * self.em

    def _widest(self, ticks: np.ndarray) -> float:
        return max(map(self.page.width_of, tick_texts(ticks)))

    @property
    def _picture_title(self) -> str:
        return PLAIN.get(self.picture) or self.subject.pictures[self.picture]

    @property
    def _distance_label(self) -> str:
        return f"distance ({self.line.unit})"


def _ticks(low: float, high: float, most: float) -> np.ndarray:
    """Two or more round numbers between these, with at ``most`` about so many steps."""
    locator = MaxNLocator(int(np.clip(most, 2, 7)), steps=[1, 2, 5, 10])
    ticks, slack = np.array(locator.tick_values(low, high)), 1e-9 * (high - low)
    return ticks[(ticks >= low - slack) & (ticks <= high + slack)]


def _value_ticks(curves: list[Curve], most: float) -> np.ndarray:
    values = np.concatenate([curve.values for curve in curves])
    spare = 0.05 * np.ptp(values) or 1.0
    return _ticks(values.min() - spare, values.max() + spare, most)
