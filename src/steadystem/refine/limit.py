"""The best that any method could do on a simulated series: the Bayesian Cramér–Rao bound.

It is linearised at the true atoms with no displacement, for a known motion prior.
"""

import numpy as np

from steadystem.model.density import Density
from steadystem.model.scan import ScanPath, pixel_grid, rotation, to_sample
from steadystem.numerics.parallel import Workers
from steadystem.refine.information import Information, VirtualFrame, prior_roots
from steadystem.refine.knots import Knots
from steadystem.refine.parameters import Parameters
from steadystem.refine.prior import LEAST, Prior
from steadystem.refine.uncertainty import uncertainty
from steadystem.simulation.presets import Simulation
from steadystem.simulation.scanning import PRESETS


def error_draws(
    simulation: Simulation, preset_name: str, count: int = 512, seed: int = 0
) -> np.ndarray:
    """(N, 2, count) draws of the true atoms' position errors at the limit."""
    preset, atoms, (frames, *size) = PRESETS[preset_name], simulation.atoms, simulation.series.shape
    shape, truth = (size[0], size[1]), simulation.electrons
    density = Density(
        atoms.positions, atoms.heights / simulation.gain, atoms.widths, truth.background,
        truth.origin, truth.spacing,
    )  # fmt: skip
    parameters = Parameters(density, atoms.kinds, np.zeros((len(atoms), 2)), 1.0, True)
    knots = Knots(ScanPath.raster(shape), shape, 8)
    strengths = np.array([preset.walk, preset.drift, preset.jitter, 0, 30, 1])[:, None] * [1, 1]
    roots = prior_roots(Prior(knots, preset.carries_on), np.maximum(strengths, LEAST))
    angles, repeats = np.unique(simulation.series.angles or [0.0] * frames, return_counts=True)
    virtual = []
    for angle, times in zip(angles, repeats, strict=True):
        points = to_sample(pixel_grid(shape).reshape(-1, 2), angle, shape)
        weights = times / np.maximum(truth.at(points), 1e-3)
        index = knots.index.ravel()
        virtual.append(VirtualFrame(times, points, weights, rotation(angle), knots, index, roots))
    information = Information(parameters, parameters.start, virtual)
    return uncertainty(information, np.arange(len(atoms)), Workers(), count, seed).draws
