"""One page to judge a fit by: verdict, atoms, residual, motion and precision."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure

from steadystem.errors import InputError
from steadystem.measurement.precision import Precision, precision
from steadystem.measurement.spectrum import motion_spectrum
from steadystem.model.result import Result
from steadystem.model.series import Series
from steadystem.plots.fitting import draw_heights, draw_shifts
from steadystem.plots.motion import draw_spectrum, draw_wheel
from steadystem.plots.precision import draw_distances
from steadystem.plots.theme import FONT_SIZE, LIGHT, add_title, new_axes
from steadystem.plots.wheel import field_scale, field_to_rgb, frame_shifts, length_text, shown_field

_WIDTH, _LINE_HEIGHT = 12.0, 0.19  # inches
_LINE_LENGTH = 165  # characters
_ROW_HEIGHTS = (3.6, 2.6, 2.3, 2.3)  # inches
_FIELDS_SHOWN = 4
_MOST_MARKED = 2500  # more marks than this would hide the image
_KIND_COLOURS = ("#ff2a2a", "#00d0ff", "#ffe000", "#30e030")  # to show on grey
_ALARM = "#b2182b"


def report_figure(series: Series, result: Result) -> Figure:
    """The report as a Matplotlib figure, made without pyplot and so in any thread."""
    measured: Precision | None
    try:
        measured = precision(result)
        precision_lines = str(measured).splitlines()
    except InputError as error:
        measured, precision_lines = None, [f"Precision was not measured. {error}"]
    lines = _wrapped(_facts(series, result) + precision_lines, LIGHT.text)
    lines += _wrapped([f"Warning: {warning}" for warning in result.warnings], _ALARM)
    heights = [_LINE_HEIGHT * (len(lines) + 2.5), *_ROW_HEIGHTS]
    figure = Figure((_WIDTH, sum(heights)), dpi=130, layout="constrained", facecolor="white")
    FigureCanvasAgg(figure)
    header, images, fields, motions, statistics = figure.subfigures(
        5, squeeze=False, height_ratios=heights
    ).flat
    _draw_header(header, series, result, lines)
    _draw_images(images, series, result)
    _draw_fields(fields, result)

    estimate = result.estimate
    left, right = motions.subfigures(1, 2)
    shifts = frame_shifts(estimate.motion)
    draw_shifts(left, shifts, estimate.frame_match, estimate.doubtful_frames)
    draw_spectrum(right, motion_spectrum(series, estimate.motion))
    left, right = statistics.subfigures(1, 2)
    draw_heights(left, result.atoms.heights)
    if measured is not None:
        draw_distances(right, measured)
    return figure


def _facts(series: Series, result: Result) -> list[str]:
    count, height, width = series.shape
    size = result.pixel_size_nm
    atoms, strengths = result.atoms, result.estimate.strengths
    scale = "pixel size unknown" if size is None else length_text(1, size)
    scales = [None if size is None else (size[axis], size[axis]) for axis in (0, 1)]
    kinds = np.unique(atoms.kinds, return_counts=True)[1]
    columns = f"{len(atoms)} columns"
    if len(kinds) > 1:
        columns += f" of {len(kinds)} kinds ({', '.join(map(str, kinds))})"
    columns += f", width σ {length_text(result.atom_width, size)}."
    if np.isfinite(atoms.position_errors).any():
        y, x = np.nanmedian(atoms.position_errors, axis=0)
        columns += f" Median error: y {length_text(y, scales[0])}, x {length_text(x, scales[1])}."
    motion = result.estimate.motion
    across, along = (
        f"jitter {length_text(jitter, scales[axis])}, drift {length_text(drift, scales[axis])}"
        for jitter, drift, axis in zip(
            strengths.jitter, strengths.drift, (1 - motion.fast_axis, motion.fast_axis), strict=True
        )
    )
    return [
        f"{len(motion.used)} of {count} frames of {height} × {width} px used; {scale}. "
        f"The fit took {result.seconds:.1f} s. {result.reason}",
        columns,
        f"Motion per line, across the lines: {across}; along them: {along}.",
    ]


def _wrapped(paragraphs: list[str], colour: str) -> list[tuple[str, str]]:
    return [
        (line, colour)
        for paragraph in paragraphs
        for line in textwrap.wrap(paragraph, _LINE_LENGTH, subsequent_indent="    ")
    ]


def _draw_header(
    figure: SubFigure, series: Series, result: Result, lines: list[tuple[str, str]]
) -> None:
    count = len(result.warnings)
    verdict = "converged" if result.converged else "NOT converged"
    verdict += f", {count or 'no'} warning{'' if count == 1 else 's'}"
    name = series.name if len(series.name) <= 70 else f"…{series.name[-69:]}"
    step = 1 / (len(lines) + 2.5)
    colour = LIGHT.text if result.converged and not count else _ALARM
    title = f"{name}: {verdict}"
    figure.text(0.01, 1 - 1.5 * step, title, size=13, weight="bold", color=colour, parse_math=False)
    for number, (line, colour) in enumerate(lines):
        figure.text(0.01, 1 - (number + 2.9) * step, line, size=9, color=colour, parse_math=False)


def _draw_images(figure: SubFigure, series: Series, result: Result) -> None:
    """The first frame, the corrected average with the atoms on it, and what the model misses."""
    raw, average, residual = new_axes(figure, LIGHT, columns=3)
    first = int(result.estimate.motion.used[0])
    _show_grey(raw, series.frame(first), f"frame {first}, as recorded")
    _show_grey(average, result.corrected, "corrected average and fitted columns")
    picture = residual.imshow(result.mean_residual, cmap="RdBu_r", vmin=-5, vmax=5)
    residual.set_facecolor("lightgrey")
    add_title(residual, LIGHT, "residual / noise: should show no pattern")
    figure.colorbar(picture, ax=residual, shrink=0.8).ax.tick_params(labelsize=FONT_SIZE)

    if result.settings.roi is not None:
        top, left, bottom, right = np.minimum(result.settings.roi, 2 * result.corrected.shape) - 0.5
        for axes in (raw, average, residual):
            axes.set(xlim=(left, right), ylim=(bottom, top))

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
        half = np.sort(np.abs(atoms.positions - centre).max(axis=1))[_MOST_MARKED // 2]
        average.set(xlim=centre[1] + [-half, half], ylim=centre[0] + [half, -half])
        add_title(average, LIGHT, f"centre of the {average.get_title()}")


def _show_grey(axes: Axes, image: np.ndarray, title: str) -> None:
    low, high = np.nanpercentile(image, (0.2, 99.8))
    axes.imshow(image - low, cmap="gray", vmin=0, vmax=high - low)
    axes.set_facecolor("lightgrey")
    add_title(axes, LIGHT, title)


def _draw_fields(figure: SubFigure, result: Result) -> None:
    motion = result.estimate.motion
    scale = field_scale(motion)
    shown = np.linspace(0, len(motion.used) - 1, _FIELDS_SHOWN).round().astype(int)
    frames = motion.used[np.unique(shown)]
    maps, legend = figure.subfigures(1, 2, squeeze=False, width_ratios=(5, 1)).flat
    for axes, frame in zip(new_axes(maps, LIGHT, columns=len(frames)), frames, strict=True):
        axes.imshow(field_to_rgb(shown_field(motion, frame), scale))
        add_title(axes, LIGHT, f"displacement in frame {frame}, less its shift")
    draw_wheel(legend, scale, result.pixel_size_nm)
