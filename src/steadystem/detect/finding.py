"""Finding the columns in the frames' average: propose, fit, accept, and look at what is left."""

from dataclasses import dataclass, replace

import numpy as np

from steadystem.density import background
from steadystem.density.density import Density
from steadystem.detect.accept import probabilities
from steadystem.detect.fitter import Fitter
from steadystem.detect.leftover import CLEARANCE, Leftover
from steadystem.detect.merging import without_split_discs, without_split_ovals
from steadystem.detect.order import repeats_of
from steadystem.detect.propose import Proposal, propose
from steadystem.model.average import Average
from steadystem.model.result import Estimate
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.samples.columns.fitting import Picture, relearnt, widened

_SEARCHES, _SAME_WIDTH = 3, 0.15  # it searches again while the fitted width differs by this share
# The first fit has only the tall, clear peaks. The others may be their side lobes.
_TALL, _CLEAR = 0.35, 3.5  # of the 98th percentile of the heights, and errors
_FEW_MERGED = 0.1  # share of the columns, after whose merging the fit is not repeated
_WORTH_FITTING = 0.2  # the probability of a peak before it is fitted
_BEYOND_DOUBT = 0.9999  # and of a quarter of the columns, for their shape to be fitted
_ROUNDS = 4
_SAME_COLUMN = 1.5  # widths, within which two that the fit has drawn together are one


@dataclass(frozen=True, eq=False)
class Found:
    """The accepted columns on their background, the other peaks, and the search that began it."""

    density: Density
    others: Density
    proposal: Proposal


def find_columns(
    estimate: Estimate, mean: Average, settings: Settings, workers: Workers, widest: float = np.inf
) -> Found:
    """Find the columns in an average, from an estimate that gives their rough width and the noise.

    The settings' intensities are in the average's units. Peaks that form no crystal are sought
    no wider than ``widest``, because a support's texture has peaks of every size.
    """
    width, sign = estimate.density.width, estimate.density.sign
    for _ in range(_SEARCHES):
        proposal = propose(
            mean, width, sign, settings.background_level, settings.sparsity, workers.stop
        )
        fitter = Fitter(estimate, mean, width, Settings(), workers)
        density = _tall_peaks(proposal, fitter)
        if is_crystal := len(repeats_of(density)) > 0:
            density = _as_gaussians(density, fitter, proposal.error)
        better = widened(density, -fitter.picture.blur).width if is_crystal else min(width, widest)
        if settings.atom_width or abs(better / width - 1) < _SAME_WIDTH:
            break
        width = better
    density, others = _completed(density, fitter, settings.sparsity or 0.0)
    density, others = (widened(each, -fitter.picture.blur) for each in (density, others))
    return Found(density, others, proposal)


def _tall_peaks(proposal: Proposal, fitter: Fitter) -> Density:
    """The likely ones among the tallest candidates, each in one piece."""
    density = widened(proposal.density, fitter.picture.blur)
    fitter.weigh(density)
    density = density.only(density.heights > _CLEAR / 2 * proposal.error)
    for _ in range(2):
        density = without_split_discs(density, fitter.picture, proposal.error)
    density = density.only(density.heights > _CLEAR * proposal.error)
    if len(density.heights):
        density = density.only(density.heights > _TALL * np.percentile(density.heights, 98))
    return density.only(probabilities(density, fitter.picture) > _WORTH_FITTING)


def _as_gaussians(proposed: Density, fitter: Fitter, error: float) -> Density:
    """The columns fitted as oval Gaussians, which cannot take up a faint neighbour as tails would.

    The proposal's background keeps its steps, and only a smooth part is added to it.
    """
    steps = proposed.background_at(fitter.picture.grid.points())
    density = relearnt(replace(proposed, background=np.zeros((1, 1))), fitter.picture, smooth=True)
    for _ in range(_SEARCHES):
        fit = fitter(density, "gaussian", steps)
        density = without_split_ovals(fit.density, fitter.picture, error, fit.residual)
        density = without_split_discs(density, fitter.picture, error)
        if len(density.heights) > (1 - _FEW_MERGED) * len(fit.density.heights):
            break
    both = proposed.background + density.background_at(proposed.grid.points())
    grid = {name: getattr(proposed, name) for name in ("origin", "spacing", "order")}
    density = replace(density, background=both, strides=None, stiffness=None, **grid)
    fitter.weigh(density)
    return density


def _completed(density: Density, fitter: Fitter, lowest: float) -> tuple[Density, Density]:
    """The columns once the background has been learnt with them, and the peaks that are none.

    Each round adds what is left over, learns the background, fits, and drops what is unlikely.
    """
    new, likely = Leftover(density, fitter.picture).sites(), probabilities(density, fitter.picture)
    dropped = more = density.only(np.zeros(len(density.heights), bool))
    unchanged = False
    for done in range(_ROUNDS):
        known = len(density.heights)
        if done or not len(new.heights):
            more, new = _peaks(density, fitter.picture)
        new = new.only(new.heights > lowest).apart_from(dropped, CLEARANCE * density.width)
        if not known + len(new.heights):
            break
        start = relearnt(density.joined(new), fitter.picture)
        if unchanged and not len(new.heights) and (done > 1 or background.is_smooth(start)):
            break
        shapes = "free" if np.sum(likely > _BEYOND_DOUBT) > len(likely) / 4 else "held"
        fit, weights = fitter(start, shapes), fitter.picture.weights
        fitter.weigh(fit.density)
        errors = fit.height_errors * np.sqrt(weights.sum() / fitter.picture.weights.sum())
        likely = probabilities(fit.density, fitter.picture, errors)
        kept = likely > 0.5
        density = without_split_discs(fit.density.only(kept), fitter.picture, np.inf, _SAME_COLUMN)
        dropped, unchanged = (
            dropped.joined(fit.density.only(~kept)),
            len(density.heights) == len(kept),
        )
    others = dropped.joined(more.apart_from(dropped, density.width))
    return density, others.apart_from(density, density.width)


def _peaks(density: Density, picture: Picture) -> tuple[Density, Density]:
    """The peaks that the columns leave, and those of them that are worth fitting."""
    leftover = Leftover(density, picture)
    more = leftover.peaks()
    both = density.joined(more)
    # A site in a crystal gets the benefit of the doubt, since its fit will tell.
    likely = probabilities(both, picture, picture.grid.at(leftover.detail.noise, both.positions))
    return more, more.only(likely[len(density.heights) :] > _WORTH_FITTING)
