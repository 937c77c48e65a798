import numpy as np

from steadystem.model.scan import line_path
from steadystem.refine.knots import Knots
from steadystem.refine.swings import Swings


def test_a_line_that_overshoots_comes_to_rest_and_the_others_keep_their_pace():
    knots = Knots(line_path((6, 32), 1), (6, 32), 8)
    swings, curvature = Swings(knots, 1), np.full((knots.count, 2), 0.8)
    line = slice(*knots.drift_nodes[2:4])
    curvature[line, 1] = 2.2  # times the expected one, so whole steps would diverge
    away = np.ones_like(curvature)
    for _ in range(6):
        away -= swings.calmed(0, curvature * away, curvature * away)
    assert np.abs(away[line, 1]).max() < 0.01
    np.testing.assert_allclose(away[curvature < 1], 0.2**6)
