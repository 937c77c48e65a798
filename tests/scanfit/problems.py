"""Small energies, built from a simulation's truth with no alignment or detection."""

from dataclasses import replace

import numpy as np

from steadystem import Settings, simulate
from steadystem.density.density import Density
from steadystem.model.frames import Frames
from steadystem.model.motion import Motion, MotionStrengths
from steadystem.model.noise import Noise
from steadystem.model.result import Estimate
from steadystem.numerics.parallel import Workers
from steadystem.samples.columns.sample import ColumnSample
from steadystem.scanfit.solve.system import System
from steadystem.scanfit.stages import Fit


def true_fit(simulation, settings=None, noise=None, shake=0.0, threads=1, ellipticity=(0.0, 0.0)):
    """A `Fit` from the true columns, shaken by this much, and each line's true shift."""
    settings, series = settings or Settings(), simulation.series
    count, height, width = series.shape
    frames, truth = Frames(series, np.arange(count)), simulation.electrons
    reach = max(height, width) / 2 + 4
    near = np.all(np.abs(truth.positions - [height / 2, width / 2]) < reach, axis=1)
    rng = np.random.default_rng(0)
    positions = truth.positions[near] + rng.normal(0, shake, (near.sum(), 2))
    density = Density(
        positions,
        truth.heights[near] * (1 - shake / 5),
        truth.widths[near],
        truth.background[0, 0] + rng.normal(0, shake, (4, 4)),
        (-8.0, -8.0),
        26.0,
        ellipticity,
        order=2,
    )
    lines = simulation.displacement.mean(2)
    angles = np.array(series.angles or [0.0] * count)
    index = np.indices((height, width), float)[0].copy()
    motion = Motion((height, width), angles, lines, index, np.zeros((count, 2), int))
    estimate = Estimate(
        density,
        ~np.all((positions > 0) & (positions < [height - 1, width - 1]), axis=1),
        motion,
        MotionStrengths((0.03, 0.02), (0.15, 0.1), (0.5, 0.4), (0.01, 0.02)),
        noise or Noise("poisson", 1.0, 0.0),
        np.ones((height, width), bool),
        np.ones(count),
    ).rescaled(1 / frames.scale, -frames.level / frames.scale)
    return Fit(frames, settings, estimate, ColumnSample.of, Workers(threads))


def tiny(**options):
    defaults = {"frames": 2, "shape": (30, 37), "spacing": 14.0, "width": 2.5, "off_site": 0.3}
    return simulate(options.pop("preset", "mixed"), **defaults | options)


def after_one_step(fit, stage):
    """The stage's linearisation at a point where all its weights and covariances are in use."""
    next(fit.run(replace(stage, most_steps=1)))
    return System(fit.problem, fit.state)
