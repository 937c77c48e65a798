"""Alignment against the truth of simulated series."""

from dataclasses import replace

import numpy as np
import pytest

from steadystem import InputError, Series, Settings, simulate
from steadystem.align import align, landmarks
from steadystem.align.cells import Stack
from steadystem.align.series import _matches
from steadystem.model.frames import Frames
from steadystem.numerics.parallel import Workers

CRYSTAL = {"vacancies": 0.04, "off_site": 0.3}


def aligned(series, rigid=False, **settings):
    series = series if isinstance(series, Series) else Series(series)
    frames = Frames(series, np.arange(series.shape[0]))
    return align(frames, Settings(**settings), 3.0, Workers(1), rigid)


def field_errors(found, truth):
    """Per frame, the median distance from the true fields."""
    fields = np.array([found.motion.field(k) for k in range(len(truth))])
    return np.median(np.linalg.norm(fields - truth, axis=-1), axis=(1, 2))


@pytest.mark.parametrize("seed", range(3))
def test_shifts_of_several_lattice_vectors_are_found_from_the_defects(seed):
    simulation = simulate("mixed", frames=4, shape=260, seed=seed, **CRYSTAL)
    corners = np.array([(30, 30), (42, 9), (55, 41), (14, 52)])
    crops = [np.s_[k, y : y + 200, x : x + 200] for k, (y, x) in enumerate(corners)]
    found = aligned(np.array([simulation.series.frames[crop] for crop in crops]), rigid=True)
    true = corners + [simulation.displacement[crop].mean((0, 1)) for crop in crops]
    np.testing.assert_allclose(found.shifts, true - true[0], atol=1.2)
    assert not found.doubtful


@pytest.mark.parametrize("shape", [64, (83, 101), 200])
@pytest.mark.parametrize("preset", ["mixed", "jitter"])
def test_a_perfect_lattice_does_not_hop(preset, shape):
    simulation = simulate(preset, frames=5, shape=shape, seed=1)
    assert field_errors(aligned(simulation.series), simulation.displacement).max() < 2.2


def test_a_shift_of_half_a_lattice_vector_without_landmarks_is_doubted():
    frames = simulate("still", frames=2, shape=140).series.frames
    found = aligned(np.array([frames[0, :120, :120], frames[1, :120, 10:130]]))
    assert found.doubtful == (1,)
    assert "lattice vector" in found.findings[0].text


def test_no_part_of_a_tall_frame_slips_by_a_lattice_vector():
    simulation = simulate(
        "mixed", frames=8, shape=(1024, 256), seed=4, off_site=0.3, vacancies=0.03
    )
    found = aligned(simulation.series).motion
    errors = np.array([found.field(k) - simulation.displacement[k] for k in range(8)]).mean(2)
    assert np.abs(errors - errors[0]).max() < 8


def test_a_strong_walk_is_followed():
    simulation = simulate("walk", frames=6, shape=160, seed=1, **CRYSTAL)
    found = aligned(simulation.series)
    assert np.abs(simulation.displacement).max() > 20
    # What is left is the slow warp that all frames share.
    assert np.median(field_errors(found, simulation.displacement)) < 5
    assert found.match.min() > 0.8


def test_a_rotated_pair_reveals_its_steady_drift():
    simulation = simulate("mixed", frames=2, shape=256, angles=(0, 90), drift=(9, -12), **CRYSTAL)
    assert field_errors(aligned(simulation.series), simulation.displacement).max() < 1.5


@pytest.mark.parametrize("angles", [(0, 90), (0, -90), (0, 90, 180, -90)])
def test_unlabelled_rotation_is_noticed(angles):
    series = simulate("mixed", frames=4, shape=192, angles=angles, **CRYSTAL).series
    found = aligned(series.frames, rigid=True)
    np.testing.assert_array_equal(found.motion.angles, series.angles)
    assert "90°" in found.findings[0].text


def test_a_file_s_angles_may_turn_either_way():
    series = simulate("mixed", frames=2, shape=192, angles=(0, 40), **CRYSTAL).series
    assert aligned(replace(series, angles=(95.0, 55.0))).motion.angles.tolist() == [0, 40]


def test_a_vertical_fast_axis_is_read_from_the_noise():
    simulation = simulate("mixed", frames=2, shape=(128, 150), correlation=0.2, **CRYSTAL)
    assert aligned(simulation.series).motion.fast_axis == 1
    found = aligned(simulation.series.frames.swapaxes(1, 2))
    assert found.motion.fast_axis == 0
    assert field_errors(found, simulation.displacement.swapaxes(1, 2)[..., ::-1]).max() < 1.5


def test_a_frame_of_something_else_is_pointed_out():
    frames = simulate("mixed", frames=5, shape=128, **CRYSTAL).series.frames
    frames[2] = simulate("mixed", frames=1, shape=128, spacing=13).series.frames[0]
    found = aligned(frames)
    assert found.doubtful == (2,)
    assert np.abs(found.shifts[3:]).max() < 8


def test_unrelated_frames_are_refused():
    frames = [simulate(frames=1, shape=128, spacing=s).series.frames[0] for s in (19.37, 12.0)]
    with pytest.raises(InputError, match="no common field of view"):
        aligned(np.array(frames))


@pytest.mark.parametrize(("side", "match"), [(1, 0), (4, 0), (12, 1)])
def test_a_few_shared_cells_are_no_match(side, match):
    images = np.stack([np.random.default_rng(0).normal(size=(40, 40))] * 2).astype(np.float32)
    images[0, side:] = images[0, :, side:] = np.nan
    stack = Stack(list(images), np.zeros(2), 1.5, Workers(1), [landmarks.NONE] * 2)
    assert _matches(stack) == pytest.approx([match] * 2, abs=1e-5)
