"""Plots that steer a fit. Each clears the figure it is given and returns the numbers it drew."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.ticker import MaxNLocator

from steadystem.plots.export import Table
from steadystem.plots.theme import LIGHT, Canvas, Theme, add_legend, add_title, new_axes
from steadystem.plots.units import PIXELS, LengthUnit


def draw_shifts(
    figure: Canvas,
    shifts: np.ndarray,
    match: np.ndarray,
    doubtful: Sequence[int] = (),
    left_out: Sequence[int] = (),
    theme: Theme = LIGHT,
    unit: LengthUnit = PIXELS,
) -> Table:
    """Each frame's (K, 2) shift and (K,) match. The x of both axes is the frame's number."""
    upper, lower = new_axes(figure, theme, rows=2)
    frames, shifts = np.arange(len(shifts)), unit.of(shifts)
    for axis, name in ((1, "dx"), (0, "dy")):
        upper.plot(frames, shifts[:, axis], ".-", color=theme.colour(1 - axis), lw=1, label=name)
    lower.plot(frames, match, ".-", color=theme.text, lw=1)
    unused = np.isnan(shifts[:, 0]) | np.isin(frames, left_out)
    suspect = np.isin(frames, doubtful)
    for marked, name, colour in ((unused, "left out", "grey"), (suspect, "doubtful", "red")):
        for count, frame in enumerate(frames[marked]):
            span = (frame - 0.5, frame + 0.5)
            upper.axvspan(*span, color=colour, alpha=0.3, lw=0)
            lower.axvspan(*span, color=colour, alpha=0.3, lw=0, label=None if count else name)
    for axes in (upper, lower):
        axes.set_xlim(-0.5, len(frames) - 0.5)
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    upper.tick_params(labelbottom=False)
    low, high = upper.get_ylim()
    half_pixel = max(unit.per_pixel) / 2
    upper.set(ylabel=f"shift ({unit.name})", ylim=(min(low, -half_pixel), max(high, half_pixel)))
    lower.set(xlabel="frame", ylabel="match")
    # From zero, so that equally good frames look alike.
    lower.set_ylim(np.nanmin([0, *match]), 1.2 * np.nanmax([0.01, *match]))
    add_legend(upper, theme, columns=2)
    if unused.any() or suspect.any():
        add_legend(lower, theme, columns=2)
    return {
        "frame": frames,
        f"dy_{unit.name}": shifts[:, 0],
        f"dx_{unit.name}": shifts[:, 1],
        "match": match,
        "doubtful": suspect.astype(int),
        "left_out": unused.astype(int),
    }


def draw_heights(
    figure: Canvas, heights: np.ndarray, threshold: float | None = None, theme: Theme = LIGHT
) -> Table:
    """A histogram of heights. A threshold is the axes' only line, to move with ``set_xdata``."""
    (axes,) = new_axes(figure, theme)
    heights = heights[np.isfinite(heights)]
    span = (heights.min(initial=0), 1.05 * heights.max(initial=threshold or 0) or 1.0)
    counts, edges = np.histogram(heights, 48, span)
    axes.stairs(counts, edges, fill=True, color=theme.colour(0))
    if threshold is not None:
        axes.axvline(threshold, color=theme.colour(1))
    axes.set(xlabel="peak intensity above the background", ylabel="columns", xlim=span)
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return {"height_from": edges[:-1], "height_to": edges[1:], "columns": counts}


def draw_energy(
    figure: Canvas, stages: Sequence[str], energies: Sequence[float], theme: Theme = LIGHT
) -> Table:
    """The energy at each step above its stage's lowest, since stages cannot be compared."""
    (axes,) = new_axes(figure, theme)
    start = 0
    for number, (_, members) in enumerate(groupby(stages)):
        steps = start + np.arange(len(list(members)))
        values = np.asarray(energies, float)[steps]
        axes.plot(steps, values - values.min(), ".-", color=theme.colour(number), lw=1)
        start += len(steps)
    axes.set_yscale("symlog", linthresh=1)
    axes.yaxis.get_major_locator().set_params(numticks=4)  # type: ignore[call-arg]
    axes.set(xlabel="step", ylabel="excess misfit", ylim=(-0.2, None))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    if len(stages):
        add_title(axes, theme, stages[-1])
    return {"step": range(len(stages)), "stage": stages, "energy": energies}
