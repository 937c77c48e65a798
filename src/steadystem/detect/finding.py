"""Finding the columns in the frames' average: propose, fit, accept, and look at what is left.

`first_columns` gives enough of them to follow the scan by, and `all_columns` goes on from there.
The settings' intensities are in the average's units.
"""

from dataclasses import replace

import numpy as np

from steadystem.density import background
from steadystem.density.density import Density
from steadystem.detect.accept import probabilities
from steadystem.detect.fitter import Fitter, relearnt
from steadystem.detect.leftover import CLEARANCE, Leftover
from steadystem.detect.merging import without_split_discs, without_split_ovals, without_unresolved
from steadystem.detect.order import is_crystal
from steadystem.detect.propose import Proposal, propose
from steadystem.model.average import Average
from steadystem.model.result import Estimate
from steadystem.model.settings import Settings
from steadystem.numerics.parallel import Workers
from steadystem.samples.columns.fitting import Picture, PictureFit, widened

_SEARCHES, _SAME_WIDTH = 3, 0.15  # it searches again while the fitted width differs by this share
# The first fit has only the tall, clear peaks. The others may be their side lobes.
_TALL, _TOP, _CLEAR = 0.35, (98, 75), 3.5  # a share of these percentiles of the heights, and errors
_WORTH_FITTING = 0.2  # the probability of a peak before it is fitted
_BEYOND_DOUBT = 0.9999  # and of these shares of the columns, for their shape to be fitted
_OF_CRYSTAL, _OF_SINGLE_ATOMS = 0.25, 0.8
_OWN_ATOM = 10.0  # errors of both heights, for two close single atoms to stay two
_ROUNDS = 3


def first_columns(
    estimate: Estimate, mean: Average, settings: Settings, workers: Workers, widest: float = np.inf
) -> tuple[Density, Proposal]:
    """The plain columns, from an estimate that gives their rough width and the noise.

    Peaks that form no crystal are sought no wider than ``widest``, because a support's texture
    has peaks of every size.
    """
    width, sign = estimate.density.width, estimate.density.sign
    for _ in range(_SEARCHES):
        proposal = propose(
            mean, width, sign, settings.background_level, settings.sparsity, workers.stop
        )
        fitter = Fitter(estimate, mean, width, Settings(), workers)
        clear = _clear_peaks(proposal, fitter)
        density = _tall_ones(clear, fitter.picture, proposal.error)
        if ordered := is_crystal(density):
            density = _as_gaussians(density, fitter, proposal)
        better = widened(density, -fitter.picture.blur).width if ordered else min(width, widest)
        if settings.atom_width or abs(better / width - 1) < _SAME_WIDTH:
            break
        width = better
    leftover = Leftover(density, fitter.picture)
    new = leftover.sites(clear)
    if not len(new.heights):
        new = _peaks(leftover, density, fitter.picture)[1]
    both = density.joined(new.only(new.heights > (settings.sparsity or 0)))
    if len(both.heights):
        shapes = _shapes(density, fitter.picture)
        if ordered:  # The shape goes first, or the background would take its tails for texture.
            both = _over_steps(both, fitter, proposal, shapes).density
        density = _judged(relearnt(both, fitter.picture), fitter, shapes)[0]
    return widened(density, -fitter.picture.blur), proposal


def all_columns(
    estimate: Estimate, mean: Average, settings: Settings, workers: Workers
) -> tuple[Density, Density]:
    """The estimate's columns, completed, and the other peaks, which are unlikely to be columns.

    Each round adds what is left over, learns the background, fits, and drops what is unlikely.
    """
    fitter = Fitter(estimate, mean, estimate.density.width, Settings(), workers)
    density = widened(estimate.density, fitter.picture.blur)
    fitter.weigh(density)
    dropped, unchanged = density.only(np.zeros(len(density.heights), bool)), True
    shapes = _shapes(density, fitter.picture)
    for done in range(_ROUNDS):
        leftover = Leftover(density, fitter.picture)
        more, new = _peaks(leftover, density, fitter.picture)
        new = new.only(new.heights > (settings.sparsity or 0))
        both = density.joined(new.apart_from(dropped, CLEARANCE * density.width))
        if not len(both.heights):
            break
        start = relearnt(both, fitter.picture)
        unchanged &= len(both.heights) == len(density.heights)
        if unchanged and (done > 1 or background.is_smooth(start)):
            break
        start = start.joined(leftover.empty_sites(start))
        density, unlikely = _judged(start, fitter, shapes)
        dropped, unchanged = dropped.joined(unlikely), len(density.heights) == len(both.heights)
    others = dropped.joined(more.apart_from(dropped, density.width))
    others = others.apart_from(density, density.width)
    return widened(density, -fitter.picture.blur), widened(others, -fitter.picture.blur)


def _clear_peaks(proposal: Proposal, fitter: Fitter) -> Density:
    """The candidates that stand clear of the noise, each in one piece."""
    density = widened(proposal.density, fitter.picture.blur)
    fitter.weigh(density)
    density = density.only(density.heights > _CLEAR / 2 * proposal.error)
    for _ in range(2):
        density = without_split_discs(density, fitter.picture, proposal.error)
    return density.only(density.heights > _CLEAR * proposal.error)


def _tall_ones(density: Density, picture: Picture, error: float) -> Density:
    """The likely ones among the tallest candidates. A few heavy atoms must not hide a crystal."""
    if len(density.heights):
        tall = [
            density.only(density.heights > _TALL * h) for h in np.percentile(density.heights, _TOP)
        ]
        density = next(filter(is_crystal, tall), tall[0])
    errors = np.full(len(density.heights), error)
    return density.only(probabilities(density, picture, errors) > _WORTH_FITTING)


def _as_gaussians(density: Density, fitter: Fitter, proposal: Proposal) -> Density:
    """The columns as oval Gaussians, which cannot take up a faint neighbour as tails would."""
    fit = _over_steps(density, fitter, proposal, "gaussian")
    density = without_split_ovals(fit.density, fitter.picture, proposal.error, fit.residual)
    density = without_split_discs(density, fitter.picture, proposal.error)
    fitter.weigh(density)
    return density


def _over_steps(start: Density, fitter: Fitter, proposal: Proposal, shapes: str) -> PictureFit:
    """A fit in which the proposal's background keeps its steps, and gains only a smooth part."""
    steps = proposal.density
    bare = replace(start, background=start.background - steps.background)
    known = steps.background_at(fitter.picture.grid.points())
    fit = fitter(relearnt(bare, fitter.picture, smooth=True), shapes, known)
    both = steps.background + fit.density.background_at(steps.grid.points())
    grid = {name: getattr(steps, name) for name in ("origin", "spacing", "order")}
    density = replace(fit.density, background=both, strides=None, stiffness=None, **grid)
    return replace(fit, density=density)


def _shapes(density: Density, picture: Picture) -> str:
    """Doubtful peaks would teach a false shape, so it is fitted only if enough are beyond doubt."""
    sure = probabilities(density, picture) > _BEYOND_DOUBT
    enough = _OF_CRYSTAL if is_crystal(density) else _OF_SINGLE_ATOMS
    return "free" if sure.sum() > enough * len(sure) else "held"


def _judged(start: Density, fitter: Fitter, shapes: str) -> tuple[Density, Density]:
    """The candidates after a fit: those that are likely, and the others."""
    fit, weights = fitter(start, shapes), fitter.picture.weights
    fitter.weigh(fit.density)
    errors = fit.height_errors * np.sqrt(weights.sum() / fitter.picture.weights.sum())
    kept = probabilities(fit.density, fitter.picture, errors) > 0.5
    likely = fit.density.only(kept)
    # Single atoms can lie at any distance. An odd pair in a crystal is a torn column, unless both
    # are taller than most whole ones.
    least = np.percentile(likely.heights, 90) if is_crystal(likely) else 0.0
    clear = likely.heights > np.maximum(_OWN_ATOM * errors[kept], least)
    return without_unresolved(likely, fitter.picture, clear), fit.density.only(~kept)


def _peaks(leftover: Leftover, density: Density, picture: Picture) -> tuple[Density, Density]:
    """The peaks that the columns leave, and those of them that are worth fitting."""
    more = leftover.peaks()
    both = density.joined(more)
    # A site in a crystal gets the benefit of the doubt, since its fit will tell.
    likely = probabilities(both, picture, picture.grid.at(leftover.detail.noise, both.positions))
    return more, more.only(likely[len(density.heights) :] > _WORTH_FITTING)
