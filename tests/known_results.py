"""Results made from a simulation's truth, for testing what comes after a fit without one."""

from dataclasses import replace

import numpy as np

from steadystem.density.density import Density
from steadystem.model.motion import Motion, MotionStrengths
from steadystem.model.noise import Noise
from steadystem.model.result import Estimate, Result
from steadystem.model.settings import Settings


def motion_of(fields, index=None, fast_axis=1):
    """A motion with a knot at every pixel; ``index`` numbers the pixels in order of time."""
    count, height, width, _ = fields.shape
    if index is None:
        index = np.arange(height * width).reshape(height, width)
    knots = np.empty((count, height * width, 2))
    knots[:, index] = fields
    origins = np.zeros((count, 2), int)
    return Motion((height, width), np.zeros(count), knots, 1.0 * index, origins, fast_axis)


def true_result(simulation, error=0.0, seed=0, **changes):
    """The truth, with independent errors of this size in the positions and error bars to match."""
    rng = np.random.default_rng(seed)
    truth = simulation.atoms
    count, *shape = simulation.series.shape
    positions = truth.positions + rng.normal(0, error, truth.positions.shape)
    density = Density(positions, truth.heights, truth.widths, np.full((1, 1), 40.0))
    estimate = Estimate(
        density=density,
        helper=np.zeros(len(truth), bool),
        motion=motion_of(simulation.displacement),
        strengths=MotionStrengths((0.02, 0.02), (0.15, 0.15), (0.5, 0.5), (0.0, 0.0)),
        noise=Noise("poisson", 1.0, 0.0),
        view=np.ones(shape, bool),
        frame_match=np.full(count, 0.8),
    )
    result = Result(
        atoms=replace(truth, positions=positions, position_errors=error),
        atom_width=3.0,
        corrected=density.at(np.stack(np.indices(shape, dtype=float), axis=-1)),
        converged=True,
        reason="The atoms came to rest.",
        warnings=(),
        settings=Settings(),
        pixel_size_nm=None,
        seconds=1.0,
        estimate=estimate,
        error_draws=rng.normal(0, error, (len(truth), 2, 64)),
        mean_residual=rng.normal(size=shape),
        estimated={},
        stage_seconds={},
    )
    return replace(result, **changes)
