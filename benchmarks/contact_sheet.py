"""Many fits side by side, to be judged by eye."""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure, SubFigure

from steadystem import Measurement
from steadystem.checks.wording import faults

_ROWS = 5  # fits on a page
_CLOSE = 22  # widths to each side of the middle, in the close view
_STRAIN, _RESIDUAL = 0.03, 4.0  # where the colours end: a strain, and standard deviations


def save_sheets(measured: dict[str, Measurement], folder: Path) -> list[Path]:
    """Draw a row for each named fit, and return the pages."""
    rows, pages = list(measured.items()), []
    for first in range(0, len(rows), _ROWS):
        figure = Figure((20, 4 * _ROWS), dpi=100)
        for part, row in zip(figure.subfigures(_ROWS), rows[first:], strict=False):
            _draw(part, *row)
        pages.append(folder / f"sheet_{len(pages) + 1}.png")
        figure.savefig(pages[-1])
    return pages


def _draw(part: SubFigure, name: str, measured: Measurement) -> None:
    result = measured.result
    margins = {"left": 0, "right": 1, "bottom": 0.01, "top": 0.82, "wspace": 0.02}
    whole, close, residual, exx, eyy, lines = part.subplots(1, 6, gridspec_kw=margins)
    low, high = np.nanpercentile(result.corrected, (0.5, 99.8))
    y, x = result.atoms.positions.T
    for axes, size in ((whole, 2), (close, 14)):
        axes.imshow(result.corrected, cmap="gray", vmin=low, vmax=high)
        axes.scatter(x, y, size, result.atoms.kinds, cmap="Set1", vmin=0, vmax=9, linewidths=0)
    middle = np.array(result.corrected.shape) / 2
    half = np.minimum(_CLOSE * result.atom_width, middle)
    top, left, bottom, right = *(middle - half), *(middle + half)
    close.set(xlim=(left, right), ylim=(bottom, top))
    residual.imshow(result.mean_residual, cmap="RdBu_r", vmin=-_RESIDUAL, vmax=_RESIDUAL)
    for axes, strain in ((exx, "exx"), (eyy, "eyy")):
        colours = {"c": measured[strain].values, "cmap": "PuOr", "vmin": -_STRAIN, "vmax": _STRAIN}
        axes.scatter(x, y, min(3e4 / len(x), 60), **colours, linewidths=0)
        axes.set(xlim=whole.get_xlim(), ylim=whole.get_ylim(), aspect=1)
    motion = result.estimate.motion
    shifts = motion.line_displacements()[0]
    lines.plot(shifts - shifts.mean(0), linewidth=0.6)
    lines.tick_params(direction="in", pad=-24, labelbottom=False)
    titles = (
        "columns by kind",
        "the middle",
        "residual",
        "exx",
        "eyy",
        "first frame's dy, dx (px)",
    )
    for axes, title in zip(part.axes, titles, strict=True):
        axes.set_title(title, fontsize=8, pad=2)
        if axes is not lines:
            axes.set(xticks=[], yticks=[])
    warnings = " | ".join(finding.text.split(". ")[0] for finding in faults(result.findings))
    text = f"{name}: {len(x)} columns, {result.verdict}. {warnings}"
    part.text(0.003, 0.99, textwrap.fill(text, 230, max_lines=3), va="top", fontsize=11)
