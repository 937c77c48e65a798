"""The search for columns in one image, from start to end."""

from dataclasses import dataclass
from threading import Event

import numpy as np

from steadystem.detect.grid import Grid, standardised
from steadystem.detect.model import Model
from steadystem.detect.search import search
from steadystem.detect.threshold import judge
from steadystem.detect.width import NARROWEST, estimate_width
from steadystem.errors import InputError
from steadystem.model.settings import Settings

_SEARCHES = 3  # at most, each with the width that the last one fitted
_SAME_WIDTH = 0.12  # relative change below which another search would find the same


@dataclass(frozen=True, eq=False)
class Peaks:
    """Candidate columns, in the image's pixels and intensity units.

    Attributes
    ----------
    positions, heights : (N, 2) and (N,), those under the threshold and just outside the image too.
        Heights are positive for dark atoms as well.
    threshold, width, sparsity : as given or estimated
    background : (H, W) the intensity between the columns
    measure : (H, W) the sparse deconvolution (the paper's h); a column's sum is about its height
    """

    positions: np.ndarray
    heights: np.ndarray
    threshold: float
    width: float
    sparsity: float
    background: np.ndarray
    measure: np.ndarray


def find_atoms(
    image: np.ndarray, coverage: np.ndarray, settings: Settings, stop: Event | None = None
) -> Peaks:
    """Find the columns in an image.

    Parameters
    ----------
    image : (H, W) in any units, NaN where nothing was seen
    coverage : (H, W) how many frames were averaged in each pixel
    settings : ``invert``, and any of ``atom_width``, ``background_level``, ``sparsity`` and
        ``threshold`` that are not to be estimated
    stop : ends the work with `Stopped` once it is set
    """
    sign = -1 if settings.invert else 1
    values, level, scale = standardised(
        np.where(coverage > 0, sign * np.asarray(image, float), np.nan)
    )
    if not scale:
        raise InputError("The image is blank, so there are no atoms to find.")
    coverage = np.where(np.isfinite(values), coverage, 0).astype(np.float32)
    given = settings.background_level
    background = None if given is None else (sign * given - level) / scale
    sparsity = None if settings.sparsity is None else settings.sparsity / scale

    width = settings.atom_width or estimate_width(values)
    for _ in range(_SEARCHES):
        grid = Grid.of(values.astype(np.float32), coverage, width)
        model = Model(grid, background)
        measure, used_sparsity = search(model, sparsity, stop)
        real, threshold = judge(model)
        searched = width
        if real.any() and not settings.atom_width:
            width = max(grid.width_in_pixels(model.width), NARROWEST)
        if abs(width / searched - 1) < _SAME_WIDTH:
            break

    # Binning has widened the columns a little, and lowered them.
    unit = scale * (grid.width * grid.factor / searched) ** 2
    offered = model.columns[real | (model.columns[:, 2] < threshold)]
    columns = model.columns[real]
    under = grid.values - model.image(columns) - model.residual(columns)
    return Peaks(
        positions=grid.to_pixels(offered[:, :2]),
        heights=offered[:, 2] * unit,
        threshold=threshold * unit if settings.threshold is None else settings.threshold,
        width=width,
        sparsity=used_sparsity * scale if settings.sparsity is None else settings.sparsity,
        background=sign * (level + scale * grid.in_pixels(under)),
        measure=grid.spread(measure.astype(float) * unit),
    )
