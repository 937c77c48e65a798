"""One page to judge a fit by: verdict, atoms, residual, motion and precision."""

import textwrap
from collections.abc import Callable
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from steadystem.checks.wording import faults, notes, verdict_text
from steadystem.errors import InputError
from steadystem.measurement.dispersion import dispersion, is_dispersed
from steadystem.measurement.precision import precision
from steadystem.measurement.spectrum import motion_spectrum
from steadystem.measurement.without_atoms import correction_methods
from steadystem.model.finding import CHECK, DO_NOT_USE, FINE, Finding, verdict_of
from steadystem.model.result import Result
from steadystem.model.series import Series
from steadystem.plots.dispersion import draw_neighbours
from steadystem.plots.fitting import draw_heights, draw_shifts
from steadystem.plots.fonts import legible
from steadystem.plots.keys import add_scale_bar
from steadystem.plots.motion import draw_spectrum, draw_wheel
from steadystem.plots.precision import draw_distances
from steadystem.plots.theme import FONT_SIZE, LIGHT, Canvas, add_title, new_axes
from steadystem.plots.units import LengthUnit
from steadystem.plots.wheel import field_scale, field_to_rgb, frame_shifts, length_text, shown_field

_WIDTH, _LINE_HEIGHT = 12.0, 0.19  # inches
_LINE_LENGTH = 165  # characters
_TITLE_LINES = 4  # the series' name and the verdict take this many lines' height
_PLOT_HEIGHT, _CAPTION_HEIGHT = 2.3, 0.35  # inches
_TICKS_WIDTH, _TICKS_HEIGHT, _LABEL_HEIGHT, _GAP = 0.42, 0.23, 0.15, 0.07  # inches
_TALLEST_MAP = 3.6  # inches
_BAR_SHARE = 0.05  # of the page's width, for the residual's colour bar
_WIDE = 2.0  # frames with a larger ratio of width to height go under each other
_FIELDS_SHOWN = 4
_KEY_SHARE = 0.14  # of the page's width, for the colour wheel
_MOST_MARKED = 2500  # more marks than this would hide the image
_KIND_COLOURS = ("#ff2a2a", "#00d0ff", "#ffe000", "#30e030")  # to show on grey
_LEVEL_COLOURS = {FINE: "#1a7f37", CHECK: "#a85c00", DO_NOT_USE: "#b2182b"}
_NOTE_COLOUR = "#555555"
Draw = Callable[[Any], object]  # fills a part of the page


def report_figure(series: Series, result: Result) -> Figure:
    """The report as a Matplotlib figure, made without pyplot and so in any thread."""
    about_atoms, atom_plots = _about_atoms(result)
    plots = [*_motion_plots(series, result), *atom_plots]
    per_row = 2 if len(plots) > 3 else len(plots)
    findings = result.findings
    lines = []
    for fault in faults(findings):
        lines += _wrapped(
            [f"{fault.level.capitalize()}: {fault.text}"], _LEVEL_COLOURS[fault.level]
        )
    lines += _wrapped(_facts(series, result) + about_atoms, LIGHT.text)
    lines += _wrapped([f"Note: {note.text}" for note in notes(findings)], _NOTE_COLOUR)

    used = result.estimate.motion.used
    frames = used[np.unique(np.linspace(0, len(used) - 1, _FIELDS_SHOWN).round().astype(int))]
    height, width = np.ptp(_shown_box(result), axis=0)
    wide = bool(width > _WIDE * height)
    image_columns, field_columns = (1, min(len(frames), 2)) if wide else (3, len(frames))
    heights = [
        _LINE_HEIGHT * (len(lines) + _TITLE_LINES),
        _maps_height(3, image_columns, height / width),
        max(_maps_height(len(frames), field_columns, height / width), _KEY_SHARE * _WIDTH),
        *[_PLOT_HEIGHT] * ceil(len(plots) / per_row),
    ]
    figure = Figure((_WIDTH, sum(heights)), dpi=130, facecolor="white")
    figure.set_layout_engine("none")  # whatever the user's Matplotlib settings say
    FigureCanvasAgg(figure)
    header, images, fields, *rows = figure.subfigures(
        len(heights), squeeze=False, height_ratios=heights
    ).flat
    _draw_header(header, series.name, findings, lines)
    _draw_images(images, series, result, image_columns)
    _draw_fields(fields, result, frames, field_columns)
    parts = (part for row in rows for part in row.subfigures(1, per_row, squeeze=False).flat)
    for draw, part in zip(plots, parts, strict=True):
        draw(part)
    _arrange(figure)
    return figure


def _arrange(figure: Canvas) -> None:
    """Give each axes its cell of the grid, less room for its ticks, labels and title.

    Matplotlib's layout engines would draw the whole page three more times to find that room.
    """
    for part in figure.subfigs:
        _arrange(part)
    own = [axes for axes in figure.axes if axes.figure is figure]
    size = np.array(figure.bbox.size) / figure.dpi
    title_lines = max((len(axes.get_title().splitlines()) for axes in own), default=0)
    labelled = any(axes.get_ylabel() for axes in own)
    right = _TICKS_WIDTH / 2 if any(axes.get_xlabel() for axes in own) else _GAP
    for axes in own:
        cell: Any = axes.get_subplotspec()
        rows, columns = cell.get_geometry()[:2]
        left = _TICKS_WIDTH + _LABEL_HEIGHT * labelled if axes.axison else _GAP
        bottom = _TICKS_HEIGHT + _LABEL_HEIGHT * bool(axes.get_xlabel())
        top = _GAP + _LABEL_HEIGHT * title_lines
        each = size / (columns, rows)
        corner = each * (cell.colspan.start, rows - cell.rowspan.stop) + (left, bottom)
        axes.set_position((*corner / size, *(each - (left + right, bottom + top)) / size))


def _shown_box(result: Result) -> np.ndarray:
    """(2, 2) the corners of the region of interest, or else of the frame."""
    shape = result.corrected.shape
    return np.minimum(np.reshape(result.settings.roi or (0, 0, *shape), (2, 2)), shape) - 0.5


def _maps_height(count: int, columns: int, aspect: float) -> float:
    """The inches that ``count`` maps need. ``aspect`` is their height over their width."""
    each = min((1 - _KEY_SHARE) * _WIDTH / columns * aspect, _TALLEST_MAP)
    return np.ceil(count / columns) * (each + _CAPTION_HEIGHT)


def _facts(series: Series, result: Result) -> list[str]:
    count, height, width = series.shape
    size, pixel = result.pixel_size_nm, result.frame_pixel_size_nm
    atoms, strengths = result.atoms, result.estimate.strengths
    scale = "pixel size unknown" if size is None else length_text(1, pixel)
    kinds = np.unique(atoms.kinds, return_counts=True)[1]
    columns = f"{len(atoms)} columns"
    if len(kinds) > 1:
        columns += f" of {len(kinds)} kinds ({', '.join(map(str, kinds))})"
    columns += f", width σ {length_text(result.atom_width, size)}."
    if np.isfinite(atoms.position_errors).any():
        y, x = np.nanmedian(atoms.position_errors, axis=0)
        columns += f" Median error: y {length_text(y, size, 0)}, x {length_text(x, size, 1)}."
    motion = result.estimate.motion
    across, along = (
        f"jitter {length_text(jitter, pixel, axis)}, drift {length_text(drift, pixel, axis)}"
        for jitter, drift, axis in zip(
            strengths.jitter, strengths.drift, (1 - motion.fast_axis, motion.fast_axis), strict=True
        )
    )
    return [
        f"{len(motion.used)} of {count} frames of {height} × {width} px used; {scale}. "
        f"The fit took {result.seconds:.1f} s. {result.reason}",
        *[columns] * result.settings.has_atoms,
        f"Scan distortion per line, across the lines: {across}; along them: {along}.",
    ]


def _wrapped(paragraphs: list[str], colour: str) -> list[tuple[str, str]]:
    return [
        (line, colour)
        for paragraph in paragraphs
        for line in textwrap.wrap(paragraph, _LINE_LENGTH, subsequent_indent="    ")
    ]


def _draw_header(
    figure: SubFigure, name: str, findings: tuple[Finding, ...], lines: list[tuple[str, str]]
) -> None:
    step = 1 / (len(lines) + _TITLE_LINES)

    def write(line: float, text: str, **style: Any) -> None:
        text, fonts = legible(text)
        figure.text(0.01, 1 - line * step, text, parse_math=False, **style | fonts)

    write(1.4, name if len(name) <= 70 else f"…{name[-69:]}", size=13, weight="bold")
    write(3, verdict_text(findings), size=13, color=_LEVEL_COLOURS[verdict_of(findings)])
    for number, (line, colour) in enumerate(lines):
        write(number + _TITLE_LINES + 0.4, line, size=9, color=colour)


def _draw_images(figure: SubFigure, series: Series, result: Result, columns: int) -> None:
    """The first frame, the corrected average with the atoms on it, and what the model misses."""
    maps, _ = figure.subfigures(1, 2, squeeze=False, width_ratios=(1 - _BAR_SHARE, _BAR_SHARE)).flat
    maps.set_zorder(1)  # the bar reaches over the empty part
    grid = raw, average, residual = new_axes(maps, LIGHT, 3 // columns, columns)
    first = int(result.estimate.motion.used[0])
    _show_grey(raw, series.frame(first), f"frame {first}, as recorded")
    marked = " and fitted columns" * result.settings.has_atoms
    _show_grey(average, result.corrected, f"corrected average{marked}")
    picture = residual.imshow(result.mean_residual, cmap="RdBu_r", vmin=-5, vmax=5)
    residual.set_facecolor("lightgrey")
    add_title(residual, LIGHT, "misfit / noise: should show no pattern")
    beside = residual.inset_axes((1 + 0.01 * columns, 0, 0.012 * columns, 1))
    bar = maps.colorbar(picture, cax=beside)
    bar.ax.tick_params(labelsize=FONT_SIZE)

    (top, left), (bottom, right) = _shown_box(result)
    for axes in grid:
        if axes is not raw or result.estimate.motion.placements is None:
            axes.set(xlim=(left, right), ylim=(bottom, top))
        _thin_ticks(axes)
    _mark_atoms(average, result)
    for fault in faults(result.findings):
        if fault.place is not None:
            for axes in (average, residual):
                axes.plot(*fault.place[::-1], "o", ms=22, mfc="none", mec="orange", mew=2)
    for axes in grid:
        add_scale_bar(axes, result.frame_pixel_size_nm if axes is raw else result.pixel_size_nm)


def _thin_ticks(axes: Axes) -> None:
    """A map has its scale bar, and ticks are what takes longest to draw."""
    sides = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    for axis, side in zip((axes.xaxis, axes.yaxis), sides, strict=True):
        axis.set_major_locator(
            MaxNLocator(ceil(4 * side / sides.max()), steps=(1, 2, 5), min_n_ticks=1)
        )


def _mark_atoms(average: Axes, result: Result) -> None:
    atoms = result.atoms
    sound = atoms.status == "ok"
    colours = [_KIND_COLOURS[kind % len(_KIND_COLOURS)] for kind in atoms.kinds[sound]]
    area = float(np.clip(3500 / max(len(atoms), 1), 2, 12))
    average.set_autoscale_on(False)
    y, x = atoms.positions.T
    average.scatter(x[sound], y[sound], s=area, c=colours, linewidths=0)
    if not sound.all():
        average.scatter(x[~sound], y[~sound], s=30, c="magenta", marker="x", lw=1)
        add_title(average, LIGHT, f"{average.get_title()} (×: faded or ran away)")
    if len(atoms) > _MOST_MARKED:
        centre = np.median(atoms.positions, axis=0)
        sides = np.ptp(_shown_box(result), axis=0)
        half = sides * np.sort(np.abs((atoms.positions - centre) / sides).max(1))[_MOST_MARKED // 2]
        (top, left), (bottom, right) = centre - half, centre + half
        average.set(xlim=(left, right), ylim=(bottom, top))
        add_title(average, LIGHT, f"centre of the {average.get_title()}")


def _show_grey(axes: Axes, image: np.ndarray, title: str) -> None:
    low, high = np.nanpercentile(image, (0.2, 99.8))
    axes.imshow(image - low, cmap="gray", vmin=0, vmax=high - low)
    axes.set_facecolor("lightgrey")
    add_title(axes, LIGHT, title)


def _draw_fields(figure: SubFigure, result: Result, frames: np.ndarray, columns: int) -> None:
    motion = result.estimate.motion
    scale = field_scale(motion)
    ratios = (1 - _KEY_SHARE, _KEY_SHARE)
    maps, legend = figure.subfigures(1, 2, squeeze=False, width_ratios=ratios).flat
    grid = new_axes(maps, LIGHT, int(np.ceil(len(frames) / columns)), columns)
    for axes, frame in zip(grid, frames, strict=False):
        axes.imshow(field_to_rgb(shown_field(motion, frame), scale))
        add_title(axes, LIGHT, f"scan distortion of frame {frame}")
        _thin_ticks(axes)
        add_scale_bar(axes, result.frame_pixel_size_nm)
    for unused in grid[len(frames) :]:
        unused.set_axis_off()
    draw_wheel(legend, scale, LengthUnit.picometres(result.frame_pixel_size_nm))


def _motion_plots(series: Series, result: Result) -> list[Draw]:
    """The frames' shifts, unless there is only one frame, and the spectrum of the motion."""
    estimate = result.estimate
    shifts = frame_shifts(estimate.motion), estimate.frame_match, estimate.doubtful_frames
    plots: list[Draw] = [
        lambda part: draw_shifts(part, *shifts),
        lambda part: draw_spectrum(part, motion_spectrum(series, estimate.motion)),
    ]
    return plots if len(estimate.motion.used) > 1 else plots[1:]


def _about_atoms(result: Result) -> tuple[list[str], list[Draw]]:
    """The paragraphs and plots that suit the specimen: a crystal, single atoms, or no atoms."""
    if not result.settings.has_atoms:
        return [f"Methods: {correction_methods(result)}"], []
    heights: Draw = partial(draw_heights, heights=result.atoms.heights)
    if is_dispersed(result):
        found = dispersion(result)
        return [str(found)], [heights, lambda part: draw_neighbours(part, found)]
    try:
        measured = precision(result)
    except InputError as error:
        return [f"Precision was not measured. {error}"], [heights]
    return str(measured).splitlines(), [heights, lambda part: draw_distances(part, measured)]
