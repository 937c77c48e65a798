from dataclasses import replace

import numpy as np
import pytest

from steadystem import Atoms
from steadystem.model.motion import Motion
from steadystem.samples.columns.dragging import dragged
from steadystem.samples.columns.uncertainty import Uncertainty

SITES = 10.0 + 10 * np.indices((18, 18)).reshape(2, -1).T
KINDS = (SITES[:, 0] // 10 % 2).astype(int)
LINES = np.arange(200.0)


ATOMS = Atoms(SITES, 2.0 - KINDS, kinds=KINDS)
IN_STEP = 0.1 * np.cos(np.pi * LINES / 10)


def moving(*dy):
    knots = np.stack([dy, np.zeros_like(dy)], -1)
    index = np.indices((200, 200), float)[0]
    return Motion((200, 200), np.zeros(len(dy)), knots, index, np.zeros((len(dy), 2), int))


def test_drift_drags_no_kind_and_motion_in_step_with_the_rows_does():
    drift = 0.01 * LINES
    assert np.abs(dragged(moving(drift), ATOMS, 1.0)[0]).max() < 0.02  # of 2 px
    shifts, _ = dragged(moving(drift + IN_STEP), ATOMS, 1.0)
    assert shifts[KINDS == 0][0] - shifts[KINDS == 1][0] == pytest.approx((0.2, 0), abs=0.06)


def test_the_sites_of_a_wedge_are_dragged_apart_although_they_are_of_one_kind():
    wedge = Atoms(SITES, (2.0 - KINDS) * (50 + SITES[:, 1]), kinds=0 * KINDS)
    shifts, _ = dragged(moving(IN_STEP), wedge, 1.0)
    assert shifts[KINDS == 0].mean(0) - shifts[KINDS == 1].mean(0) == pytest.approx(
        (0.2, 0), abs=0.06
    )


@pytest.mark.parametrize("seed", range(3))
def test_shared_motion_is_an_error_only_beyond_what_the_frames_differences_explain(seed):
    jitter = np.random.default_rng(seed).normal(0, 0.3, (8, 200))
    torn = np.select([LINES < 75, LINES < 95, LINES < 115], [0, -1.0, 1.0])
    by_chance, bent = (dragged(moving(*dy), ATOMS, 1.0)[1][1] for dy in (jitter, jitter + torn))
    assert np.sqrt(np.mean(by_chance**2)) < 0.03
    assert np.abs(bent[np.isin(SITES[:, 0], (90, 100)), 0]).mean() > 0.3


def test_a_bias_does_not_average_out():
    none = Uncertainty(np.zeros((50, 2)), np.ones(50), np.zeros((50, 2, 64), np.float32))
    errors = replace(none, position_errors=np.full((50, 2), 0.4))
    errors = errors.with_biases([np.full((50, 2), 0.3)])
    assert errors.position_errors == pytest.approx(0.5)
    assert np.abs(errors.draws.mean(0)) == pytest.approx(0.3)
