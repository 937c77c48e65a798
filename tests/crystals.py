"""Results of crystals with a known structure, for testing the measures without a fit."""

from dataclasses import replace
from functools import cache

import numpy as np
from known_results import true_result

from steadystem import Atoms, simulate
from steadystem.density.density import Density
from steadystem.model.scan import pixel_grid, rotation

SIDE = 240
SQUARE, HEXAGONAL = [(0, 20), (20, 0)], [(0, 20), (10 * np.sqrt(3), 10)]


def crystal(cell=SQUARE, sites=((0, 0), (0.5, 0.5)), degrees=0.0, side=SIDE, seed=0, vacant=0.0):
    """Columns that fill a square. Their kind is their site, and the first site is the brightest."""
    cells = pixel_grid((61, 61)).reshape(-1, 1, 2) - 30
    positions = ((cells + sites) @ cell @ rotation(degrees).T).reshape(-1, 2) + side / 2 + 3.3
    kinds = np.resize(range(len(sites)), len(positions))
    kept = np.all((positions > 2) & (positions < side - 3), axis=1)
    kept &= np.random.default_rng(seed).random(len(kept)) >= vacant
    return Atoms(positions, 60 * 0.5**kinds, kinds=kinds)[kept]


def joined(*parts):
    return Atoms(
        *(np.concatenate([getattr(p, n) for p in parts]) for n in ("positions", "heights"))
    )


@cache
def _blank(frames):
    return true_result(simulate("still", frames=frames, shape=SIDE))


def result_of(atoms, error=0.01, seed=0, frames=2, **changes):
    """These columns with independent errors, and error bars to match. The image is not theirs."""
    rng = np.random.default_rng(seed)
    positions = atoms.positions + rng.normal(0, error, (len(atoms), 2))
    draws = rng.normal(0, error, (len(atoms), 2, 128))
    atoms = replace(atoms, positions=positions, position_errors=error)
    blank, widths = _blank(frames), np.full(len(atoms), 2.5)
    density = Density(positions, np.nan_to_num(atoms.heights), widths, np.full((1, 1), 40.0))
    estimate = replace(blank.estimate, density=density, helper=np.zeros(len(atoms), bool))
    return replace(blank, **{"atoms": atoms, "error_draws": draws, "estimate": estimate} | changes)


def imaged(atoms, halo=0.0, oval=1.0, frames=64, seed=0, **changes):
    """The result of these columns with an image of them on a level of 40, and its noise.

    A column is a Gaussian of σ 2.5 that is ``oval`` times longer at 30°, and a halo of σ 7 with
    ``halo`` times its light. It gives 2π × 2.5² × (1 + halo) × its height.
    """
    apart = (pixel_grid((SIDE, SIDE))[..., None, :] - atoms.positions).astype(np.float32)
    along, across = np.moveaxis(apart @ np.array([[0.5, 0.75**0.5], [0.75**0.5, -0.5]], "f"), -1, 0)
    shapes = np.exp(-(along**2 / oval + across**2 * oval) / (2 * 2.5**2))
    shapes += halo * (2.5 / 7) ** 2 * np.exp(-(along**2 + across**2) / (2 * 7**2))
    image = np.random.default_rng(seed).poisson(frames * (40 + shapes @ atoms.heights)) / frames
    result = result_of(atoms, seed=seed, corrected=image, atom_width=2.5, **changes)
    motion = result.estimate.motion
    knots = np.broadcast_to(motion.knots[:1], (frames, *motion.knots.shape[1:]))
    motion = replace(
        motion, knots=knots, angles=np.zeros(frames), origins=np.zeros((frames, 2), int)
    )
    return replace(result, estimate=replace(result.estimate, motion=motion))
