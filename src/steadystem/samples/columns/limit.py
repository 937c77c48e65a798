"""The best that any method could do on a simulated series: the Bayesian Cramér–Rao bound.

It is linearised at the true atoms with no displacement, for a known motion prior.
"""

from dataclasses import replace

import numpy as np

from steadystem.density.grid import Grid
from steadystem.model.motion import MotionStrengths
from steadystem.model.scan import ScanPath, rotation, to_sample
from steadystem.numerics.parallel import Workers
from steadystem.samples.columns.parameters import Freedom, pinned
from steadystem.samples.columns.sample import ColumnSample
from steadystem.samples.columns.uncertainty import uncertainty
from steadystem.scanfit.layout.knots import Knots
from steadystem.scanfit.objective.prior import Prior, strength_table
from steadystem.scanfit.posterior.information import Information
from steadystem.scanfit.posterior.mean_frames import MeanFrame, joint_rows
from steadystem.simulation.presets import Simulation
from steadystem.simulation.scanning import PRESETS


def error_draws(
    simulation: Simulation, preset_name: str, count: int = 512, seed: int = 0
) -> np.ndarray:
    """(N, 2, count) draws of the true atoms' position errors at the limit."""
    preset, atoms, (frames, *size) = PRESETS[preset_name], simulation.atoms, simulation.series.shape
    shape, truth, heights = (
        (size[0], size[1]),
        simulation.electrons,
        atoms.heights / simulation.gain,
    )
    density = replace(truth, positions=atoms.positions, heights=heights, widths=atoms.widths)
    anchors = pinned(density, np.zeros((len(atoms), 2)))
    parameters = ColumnSample(density, Freedom(atoms.kinds, anchors, 1.0, gaussian=True))
    knots, grid = Knots(ScanPath.raster(shape), shape, 8), Grid((0.0, 0.0), 1.0, shape)
    known = MotionStrengths(*((s, s) for s in (preset.walk, preset.drift, preset.jitter, 0.0)))
    roots = Prior(knots, preset.carries_on).roots(strength_table(known, 1))
    angles, repeats = np.unique(simulation.series.angles or [0.0] * frames, return_counts=True)
    points, means = grid.points().reshape(-1, 2), []
    for angle, times in zip(angles, repeats, strict=True):
        pixels = np.rint(to_sample(points, -angle, shape)).astype(int)
        seen = np.flatnonzero(np.all((pixels >= 0) & (pixels < shape), axis=1))
        weights = times / np.maximum(truth.at(points[seen]), 1e-3)
        index = knots.index[tuple(pixels[seen].T)]
        means.append(MeanFrame(times, seen, weights, rotation(angle), knots, index, roots))
    rows = joint_rows(parameters, parameters.start, grid, means, Workers())
    information = Information(parameters, rows, parameters.penalty({}), Workers())
    return uncertainty(information, np.arange(len(atoms)), Workers(), count, seed).draws
