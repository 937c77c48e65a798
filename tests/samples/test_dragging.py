from dataclasses import replace

import numpy as np
import pytest

from steadystem.model.motion import Motion
from steadystem.samples.columns.dragging import dragged
from steadystem.samples.columns.uncertainty import Uncertainty

SITES = 10.0 + 10 * np.indices((18, 18)).reshape(2, -1).T
KINDS = (SITES[:, 0] // 10 % 2).astype(int)
LINES = np.arange(200.0)


def moving(dy):
    knots = np.column_stack([dy, 0 * dy])[None]
    index = np.indices((200, 200), float)[0]
    return Motion((200, 200), np.zeros(1), knots, index, np.zeros((1, 2), int))


def test_drift_drags_no_kind_and_motion_in_step_with_the_rows_does():
    drift = 0.01 * LINES
    assert np.abs(dragged(moving(drift), SITES, KINDS, 1.0)).max() < 0.02  # of 2 px
    shifts = dragged(moving(drift + 0.1 * np.cos(np.pi * LINES / 10)), SITES, KINDS, 1.0)
    assert shifts[KINDS == 0][0] - shifts[KINDS == 1][0] == pytest.approx((0.2, 0), abs=0.06)


def test_a_bias_does_not_average_out():
    none = Uncertainty(np.zeros((50, 2)), np.ones(50), np.zeros((50, 2, 64), np.float32))
    errors = replace(none, position_errors=np.full((50, 2), 0.4)).with_bias(np.full((50, 2), 0.3))
    assert errors.position_errors == pytest.approx(0.5)
    assert np.abs(errors.draws.mean(0)) == pytest.approx(0.3)
