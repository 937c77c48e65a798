"""The synthetic experiments of Berkels and Wirth's section 6, with their estimate and our default.

As in the paper, the crystal is perfect. Pairs of figures are horizontal / vertical.
"""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tables import Rows, chosen, parser_for, rms, run
from truth import VECTORS, field_error, limit

from steadystem import InputError, Result, fit, simulate
from steadystem.correct.images import model_frame, model_image
from steadystem.measurement.groups import log_slope
from steadystem.measurement.precision import precision as lattice_precision
from steadystem.plots.motion import draw_row, draw_wheel
from steadystem.plots.precision import label_study_axes
from steadystem.plots.theme import LIGHT, add_legend, add_title, new_axes
from steadystem.plots.wheel import field_scale, field_to_rgb, shown_field
from steadystem.simulation.presets import Simulation

PRESETS = {"jitter": "jitter", "walk": "walk"}
METHODS = ("paper", "default")
_PANEL_FRAMES = 4
_ROWS_SHOWN = (40, 100, 160, 220)
_PAPERS_FIGURE = (64, 0.1)  # frames, and vertical precision in px


def panels(args: Namespace) -> Rows:
    """Four frames: inputs, fields and warped models, and the displacement along some rows."""
    for _, preset in chosen(args, PRESETS):
        simulation = simulate(preset, frames=_PANEL_FRAMES, seed=args.seed)
        for method in METHODS:
            result = fit(simulation.series, method=method)
            _save(args, _panel(simulation, result), f"{preset}_{method}_panel")
            _save(args, _row_plots(simulation, result), f"{preset}_{method}_rows")
            yield {
                "Series": preset,
                "Method": method,
                "Median height (truth 45)": np.median(result.atoms.heights),
                "Width (truth 3)": result.atom_width,
                "Field error (px)": field_error(simulation, result)[::-1],
                "Converged": result.converged,
            }


def _panel(simulation: Simulation, result: Result) -> Figure:
    figure = Figure((10, 6.2), layout="constrained")
    frames, side = figure.subfigures(1, 2, width_ratios=(4, 1))
    grid = np.reshape(new_axes(frames, LIGHT, 3, _PANEL_FRAMES), (3, -1))
    motion, grey = result.estimate.motion, {"cmap": "gray", "vmin": 25, "vmax": 105}
    scale = field_scale(motion)
    for k, (given, field, warped) in enumerate(grid.T):
        given.imshow(simulation.series.frame(k), **grey)
        field.imshow(field_to_rgb(shown_field(motion, k), scale))
        warped.imshow(model_frame(result.estimate, k), **grey)
        for axes, name in ((given, "input"), (field, "displacement"), (warped, "warped model")):
            add_title(axes, LIGHT, f"{name} {k}")
            axes.set_axis_off()
    _, legend, corner = side.subfigures(3)
    draw_wheel(legend, scale)
    (model,) = new_axes(corner, LIGHT)
    model.imshow(model_image(result.estimate), **grey)
    model.set_axis_off()
    add_title(model, LIGHT, "model")
    return figure


def _row_plots(simulation: Simulation, result: Result) -> Figure:
    figure = Figure((10, 4.5), layout="constrained")
    figure.suptitle("Frame 0: fitted (solid) and true (faint)", fontsize=9)
    # Rows on the flank of a row of atoms: those between atoms hold no signal to measure.
    flanks = result.estimate.motion.frame_positions(0, result.atoms.positions)[:, 0] + 2
    for part, near in zip(figure.subfigures(2, 2).flat, _ROWS_SHOWN, strict=True):
        row = round(flanks[np.argmin(np.abs(flanks - near))])
        draw_row(part, result.displacement(0), row)
        for axis in (0, 1):
            true = simulation.displacement[0, row, :, axis]
            part.axes[0].plot(true, color=LIGHT.colour(1 - axis), lw=0.8, alpha=0.4)
    return figure


def precision(args: Namespace) -> Rows:
    """Precision in px against frame count, from disjoint groups of one long series."""
    sizes = 2 ** np.arange((args.frames // 2).bit_length())
    for _, preset in chosen(args, PRESETS):
        simulation = simulate(preset, frames=args.frames, seed=args.seed)
        singles = [limit(_part(simulation, k, 1), preset) for k in range(min(args.frames, 4))]
        curves = {name: [] for name in (*METHODS, "limit")}
        for size in map(int, sizes):
            starts = range(0, args.frames - size + 1, size)[: args.groups]
            trouble = []
            for method in METHODS:
                spreads = [_measure(_part(simulation, start, size), method) for start in starts]
                good = [spread for spread in spreads if spread is not None]
                curves[method].append(rms(good) if good else np.full(2, np.nan))
                trouble.append(len(spreads) - len(good))
            curves["limit"].append(rms(singles) / np.sqrt(size))
            latest = {name: curve[-1] for name, curve in curves.items()}
            yield {"Series": preset, "K": size, "Groups": len(starts), **latest, "Failed": trouble}
        slopes = {
            name: [log_slope(sizes, column) for column in np.transpose(curve)]
            for name, curve in curves.items()
        }
        yield {"Series": preset, "K": "slope", "Groups": None, **slopes, "Failed": None}
        _save(args, _precision_plot(preset, sizes, curves), f"{preset}_precision")


def _part(simulation: Simulation, start: int, size: int) -> Simulation:
    frames = slice(start, start + size)
    series = replace(simulation.series, frames=simulation.series.frames[frames])
    return replace(simulation, series=series, displacement=simulation.displacement[frames])


def _measure(simulation: Simulation, method: str) -> np.ndarray | None:
    """The spread of one group's distances, or None if it was refused or under half are found.

    On a perfect crystal that needs no matching with the truth, which would be ambiguous.
    """
    try:
        result = fit(simulation.series, method=method)
        found = lattice_precision(result, vectors=VECTORS).directions
    except InputError:
        return None
    if min(len(direction.distances) for direction in found) < len(simulation.atoms) / 4:
        return None
    return np.array([direction.precision for direction in found])


def _precision_plot(preset: str, sizes: np.ndarray, curves: dict[str, list]) -> Figure:
    figure = Figure((8, 3.4))
    for d, axes in enumerate(new_axes(figure, LIGHT, columns=2)):
        for number, (name, curve) in enumerate(curves.items()):
            style, colour = ("--", LIGHT.text) if name == "limit" else ("o-", LIGHT.colour(number))
            axes.plot(sizes, np.array(curve)[:, d], style, color=colour, ms=4, lw=1, label=name)
        if d == 1:
            axes.plot(*_PAPERS_FIGURE, "*", color=LIGHT.colour(2), ms=9, label="as published")
        label_study_axes(axes, sizes)
        add_title(axes, LIGHT, f"{preset}, {('horizontal', 'vertical')[d]}")
        add_legend(axes, LIGHT)
    return figure


def _save(args: Namespace, figure: Figure, name: str) -> None:
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / f"{name}.png", dpi=110)


CASES = [panels, precision]

if __name__ == "__main__":
    parser = parser_for(__doc__, CASES)
    parser.add_argument("-o", "--output", type=Path, required=True, help="Where figures go.")
    parser.add_argument("--frames", type=int, default=128, help="K goes up to half of this.")
    parser.add_argument("--groups", type=int, help="Most groups of each size. Default: all.")
    parser.add_argument("--seed", type=int, default=0)
    sys.exit(run(parser, CASES))
