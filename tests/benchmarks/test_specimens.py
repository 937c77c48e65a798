"""The specimens' benchmark measures faults of known size."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from known_results import motion_of, true_result

from steadystem import Atoms, simulate, simulate_specimen


@pytest.fixture(scope="module")
def made():
    return simulate("still", frames=1, shape=320, second_kind=0.5, spacing=26)


def with_positions(result, positions, bar=0.1):
    return replace(result, atoms=Atoms(positions, position_errors=bar))


def with_line_motion(result, dy):
    fields = np.zeros((1, len(dy), len(dy), 2))
    fields[..., 0] = dy[:, None]
    return replace(result, estimate=replace(result.estimate, motion=motion_of(fields)))


def test_known_errors_are_measured_through_an_affine_map(scoring, made):
    result, linear = true_result(made, error=0.1), np.array([[1.08, 0.0], [0.03, 1.0]])
    exact = scoring.score(result, made.atoms)
    assert exact.met and exact.fault() == ""
    positions = (result.atoms.positions - 160) @ linear.T + (162, 159)
    order = np.argsort(np.hypot(*(positions - 160).T))
    extra = [positions[order[5]] + (0, 2), (0, 0)]  # a double, and one in the margin
    positions = [*np.delete(positions, order[[0, 1, -1]], axis=0), *extra]
    found = scoring.score(with_positions(result, positions), made.atoms)
    assert (found.missed, found.false) == (2, 1)
    assert found.linear == pytest.approx(linear, abs=1e-3)
    assert found.error == pytest.approx(0.1, rel=0.15)
    assert found.error_over_bar == pytest.approx(1, rel=0.15)
    assert found.fault() == "lattice"


def test_a_fit_is_wrong_when_it_misleads(scoring, made):
    result = true_result(made, error=0.4)
    positions = result.atoms.positions
    faults = [
        scoring.score(with_positions(result, *given), made.atoms).fault()
        for given in ((positions, 0.4), (positions, 0.1), (positions[::2], 0.4), (positions[:2],))
    ]
    assert faults == ["", "positions", "columns", "columns"]


def test_shared_and_periodic_motion_of_known_size(scoring, made):
    result, lines = true_result(made), np.arange(320)
    bump = with_line_motion(result, 0.02 * lines + 3.0 * (np.abs(lines - 159.5) < 10))
    assert scoring.shared_motion(bump) == pytest.approx((3, 0), abs=0.01)
    frame = simulate_specimen("crystal", frames=1, shape=320, spacing=23.3).series.frames[0]
    in_step, other = (
        scoring.periodic_motion(with_line_motion(result, np.sin(2 * np.pi * lines / period)), frame)
        for period in (23.3, 16)
    )
    assert in_step == pytest.approx((1, 23.3, 1), rel=0.03) and other[0] < 0.15
    flipped = np.sin(2 * np.pi * lines / 11.65) * np.sign(lines - 160)
    whole, _, local = scoring.periodic_motion(with_line_motion(result, flipped), frame)
    assert whole < 0.8 and local == pytest.approx(1, rel=0.05)


def test_every_hardship_makes_a_series_and_no_name_is_used_twice(scoring):
    module = import_module("specimens")
    assert len(module.TRIALS) == sum(map(len, module._TRIALS_OF.values()))
    for number in {module.hardship(number): number for number in range(30)}.values():
        frames, truth, _ = module.trial(f"varied-{number}")
        assert np.isfinite(frames).all() and len(truth) > 6
