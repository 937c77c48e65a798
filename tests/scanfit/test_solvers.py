"""The two step solvers, with and without scikit-sparse."""

from dataclasses import replace

import numpy as np
import pytest
from scanfit.problems import after_one_step, tiny, true_fit
from scipy import sparse
from scipy.sparse.linalg import splu

from steadystem import Settings
from steadystem.model.progress import finish
from steadystem.model.scan import ScanPath
from steadystem.numerics.parallel import Workers
from steadystem.samples.columns.uncertainty import uncertainty
from steadystem.scanfit.layout import banded
from steadystem.scanfit.layout.knots import Knots
from steadystem.scanfit.objective import problem
from steadystem.scanfit.paper import factors as adapter
from steadystem.scanfit.paper.cholesky import subproblem
from steadystem.scanfit.paper.ordering import dissection_order
from steadystem.scanfit.posterior.mean_frames import information_at
from steadystem.scanfit.solve.system import System
from steadystem.scanfit.stages import PIXELS


@pytest.fixture(params=["cholmod", "scipy"])
def backend(request, monkeypatch):
    if request.param == "scipy":
        monkeypatch.setattr(adapter, "_cholmod", lambda: None)
    else:
        pytest.importorskip("sksparse")


@pytest.mark.parametrize(
    "options", [{"method": "paper"}, {"line_walk": 0.02, "line_drift": 0.15, "line_jitter": 0.5}]
)
def test_both_reach_the_same_minimum(backend, options):
    simulation, found = tiny(shape=40, angles=(0, 90), height=150), []
    for solver in ("structured", "cholesky"):
        fit = true_fit(
            simulation, Settings(solver=solver, max_iterations=300, **options), shake=0.3
        )
        # The spreads are learnt on the way, and two ways would end with two energies.
        outcome = finish(fit.run(replace(PIXELS, tolerance=5e-4, learns_spreads=False)))
        assert outcome.converged
        found.append((fit.estimate().centred(), fit.system.value))
    (ours, our_energy), (theirs, their_energy) = found
    inside = ~ours.helper
    assert np.abs(ours.density.positions - theirs.density.positions)[inside].max() < 5e-3
    assert ours.density.heights[inside] == pytest.approx(theirs.density.heights[inside], rel=2e-3)
    assert np.sqrt(np.mean((ours.motion.knots - theirs.motion.knots) ** 2)) < 0.02
    assert our_energy == pytest.approx(their_energy, rel=2e-3)


@pytest.mark.parametrize("count", [2, 19])
def test_the_factoriser_solves_and_notices_indefinite_matrices(backend, count):
    rows = sparse.random_array((40, 30), density=0.2, rng=0)
    matrix, right = rows.T @ rows + sparse.eye_array(30), np.arange(30.0 * count).reshape(30, -1)
    factorise = adapter.Factoriser()
    np.testing.assert_allclose(matrix @ factorise(matrix)(right), right, atol=1e-9)
    assert factorise(matrix - 1.5 * sparse.eye_array(30)) is None
    np.testing.assert_allclose(factorise(2 * sparse.eye_array(30))(right), right / 2)


def test_a_large_grid_is_ordered_with_little_fill(backend):
    line = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(70, 70))
    shuffle = np.random.default_rng(0).permutation(4900)
    matrix = sparse.csc_array(sparse.kronsum(line, line))[shuffle][:, shuffle]
    right = np.arange(4900.0)
    np.testing.assert_allclose(matrix @ adapter.Factoriser()(matrix)(right), right, atol=1e-7)
    order = dissection_order(matrix)
    assert sorted(order) == list(range(4900))
    assert splu(matrix[order][:, order], "NATURAL").L.nnz < 0.7 * 4900 * 70  # that of a band


@pytest.mark.parametrize("case", ["interior", "boundary", "indefinite", "hard"])
def test_the_subproblem_is_solved(backend, case):
    rng = np.random.default_rng(3)
    axes = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    values = np.linspace(1, 9, 12) - 4 * (case in ("indefinite", "hard"))
    pulls = rng.normal(size=12) * (np.arange(12) > 0 if case == "hard" else 1)
    radius = {"interior": 50.0, "boundary": 0.2, "indefinite": 2.0, "hard": 20.0}[case]
    hessian, gradient = axes * values @ axes.T, axes @ pulls
    step, _ = subproblem(sparse.csc_array(hessian), gradient, radius, adapter.Factoriser())
    # The least value is the greatest of the dual function.
    multipliers = max(-values[0], 0) + np.geomspace(1e-9, 1e3, 4000)
    least = (
        np.max(-np.sum(pulls**2 / (values + multipliers[:, None]), 1) - multipliers * radius**2) / 2
    )
    assert np.linalg.norm(step) <= 1.1 * radius
    assert step @ (gradient + hessian @ step / 2) <= (0.999 if case == "interior" else 0.8) * least


def test_mean_frames_stand_in_for_the_schur_complement():
    system = after_one_step(true_fit(tiny(shape=60, frames=4, angles=(0, 90))), PIXELS)
    parameters = system.problem.shared
    information = information_at(system, system.state.strengths)
    complement = np.array([system.multiply(unit)[0] for unit in np.eye(parameters.size)])
    exact = np.linalg.inv(complement + np.diag(information.damping))
    positions = parameters.sample.density.positions
    columns = np.flatnonzero(np.all((positions > 5) & (positions < 54), axis=1))
    errors = uncertainty(information, columns, Workers(1), count=2000)
    centring = np.eye(len(columns)) - 1 / len(columns)
    for axis in range(2):
        block = exact[np.ix_(3 * columns + axis, 3 * columns + axis)]
        expected = np.sqrt(np.diag(centring @ block @ centring))
        np.testing.assert_allclose(errors.position_errors[:, axis], expected, rtol=0.15)
        np.testing.assert_allclose(errors.draws[:, axis].std(1), expected, rtol=0.15)
    expected = np.sqrt(np.diag(exact))[3 * columns + 2]
    np.testing.assert_allclose(errors.height_errors, expected, rtol=0.15)


def test_a_frame_in_pieces_gives_the_same_system(monkeypatch):
    whole = after_one_step(true_fit(tiny(shape=60), ellipticity=(0.1, 0.0)), PIXELS)
    change = np.random.default_rng(0).normal(size=len(whole.reduced))
    monkeypatch.setattr(problem, "_PIECE", 7)
    pieced = System(replace(whole.problem), whole.state)
    assert len(pieced.problem.pieces) > 3 > len(whole.problem.pieces)
    assert [pieced.value, pieced.value_at(whole.state)] == pytest.approx([whole.value] * 2)
    np.testing.assert_allclose(pieced.frames[0].sums, whole.frames[0].sums, rtol=1e-9)
    np.testing.assert_allclose(pieced.reduced, whole.reduced, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(pieced.multiply(change)[0], whole.multiply(change)[0], rtol=1e-9)


def test_a_system_without_its_slopes_refuses_to_multiply():
    system = after_one_step(true_fit(tiny()), PIXELS)
    system.drop_slopes()
    with pytest.raises(RuntimeError, match="slopes"):
        system.multiply(system.reduced)


def test_a_term_that_the_band_has_no_room_for_is_refused():
    knots = Knots(ScanPath.raster((6, 40)), (6, 40), 8)
    later, first = banded.later_nodes(knots, False), knots.drift_nodes + 1
    banded.require_couplings(later, [first, first + 1])
    with pytest.raises(ValueError, match="does not couple"):
        banded.require_couplings(later, [first, first + 2])
