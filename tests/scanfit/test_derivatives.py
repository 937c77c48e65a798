"""Every model's gradient and Hessian against finite differences of its energy."""

from dataclasses import replace

import numpy as np
import pytest
from scanfit.problems import after_one_step, tiny, true_fit

from steadystem import ScanPath, Settings
from steadystem.model.noise import Noise
from steadystem.scanfit.paper.hessian import derivatives
from steadystem.scanfit.solve.system import System
from steadystem.scanfit.stages import PIXELS

CASES = {
    "default": ({}, {}, None),
    "rotated": ({"angles": (0, 70)}, {}, None),
    "paper": ({}, {"method": "paper"}, None),
    "gaussian": ({}, {"noise": "gaussian"}, Noise("gaussian", 1, 0, 7.0)),
    "poisson-gaussian": (
        {"height": 3, "background": 1, "read_noise": 0.6},
        {"noise": "poisson-gaussian"},
        Noise("poisson-gaussian", 1, 0, 0.6),
    ),
    "snake": ({"scan": "snake"}, {"scan": "snake"}, None),
    "hilbert": ({"shape": 32, "scan": ScanPath.hilbert(32)}, {}, None),
    "dwell motion": ({}, {"dwell_motion": True}, None),
    "row sums": ({"angles": (0, 70)}, {"row_sums": True}, None),
}


def built(name, precision=np.float64):
    simulated, settings, noise = CASES[name]
    settings = Settings(widths="atom", **settings)
    fit = true_fit(tiny(**simulated), settings, noise, 0.2, ellipticity=(0.1, -0.15))
    system = after_one_step(fit, PIXELS)
    canvas = system.problem.canvas._replace(precision=precision)
    return System(replace(system.problem, canvas=canvas), system.state)


@pytest.fixture(params=CASES, scope="module")
def system(request):
    return built(request.param)


def directions(system):
    """One random direction in each kind of unknown, as changes of the vector and of the nodes."""
    parameters, rng = system.problem.shared, np.random.default_rng(1)
    nodes = np.zeros_like(system.state.nodes)
    for part in (parameters.sample.parts | parameters.parts).values():
        vector = np.zeros(parameters.size)
        vector[part] = (rng.normal(size=parameters.size) * parameters.units())[part]
        if vector.any():
            yield vector, nodes.copy()
    nodes[:, :-1] = rng.normal(size=(len(nodes), 1, 2)) + 0.01 * rng.normal(size=nodes[:, 1:].shape)
    yield np.zeros(parameters.size), nodes


def moved(system, direction, length):
    state, (vector, nodes) = system.state, direction
    return replace(state, vector=state.vector + length * vector, nodes=state.nodes + length * nodes)


def test_gradient(system):
    gradient, _ = derivatives(system)
    for direction in directions(system):
        ahead, behind = (system.value_at(moved(system, direction, h)) for h in (1e-7, -1e-7))
        slope = gradient @ np.append(*direction)
        assert slope == pytest.approx((ahead - behind) / 2e-7, rel=1e-4, abs=1e-2)


@pytest.mark.parametrize("name", CASES)
def test_single_precision_agrees_with_double(name):
    single, double = built(name, np.float32), built(name)
    change = np.random.default_rng(2).normal(size=len(double.reduced))
    change *= (units := double.problem.shared.units())
    assert single.frames[0].slopes.dtype == np.float32
    assert single.value == pytest.approx(double.value, rel=1e-5)
    products = [system.multiply(change)[0] for system in (single, double)]
    for ours, theirs in (products, (single.reduced, double.reduced)):
        assert np.linalg.norm(units * (ours - theirs)) < 1e-3 * np.linalg.norm(units * theirs)


def test_the_papers_hessian_matches_finite_differences():
    """The nodes' rows get more room, because their gradient is rounded to single precision."""
    system = built("paper")
    hessian, size = derivatives(system)[1], system.problem.shared.size
    for direction in directions(system):
        ahead, behind = (
            derivatives(System(system.problem, moved(system, direction, h)))[0]
            for h in (1e-4, -1e-4)
        )
        both = hessian @ np.append(*direction), (ahead - behind) / 2e-4
        for rows, share in ((np.s_[:size], 1e-6), (np.s_[size:], 2e-3)):
            ours, theirs = (product[rows] for product in both)
            np.testing.assert_allclose(ours, theirs, atol=share * np.abs(theirs).max())


def test_eliminating_the_motion_keeps_the_gradient(system):
    """Along a change of the sample and the motion's answer, the slope is the reduced gradient."""
    gradient, rng = derivatives(system)[0], np.random.default_rng(2)
    change = rng.normal(size=len(system.reduced)) * system.problem.shared.units()
    slope = gradient @ np.append(change, system.multiply(change)[1])
    assert slope == pytest.approx(system.reduced @ change, rel=1e-3)
    assert system.value == pytest.approx(system.value_at(system.state))
