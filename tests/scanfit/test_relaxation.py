import numpy as np

from steadystem.model.scan import line_path
from steadystem.scanfit.layout.knots import Knots
from steadystem.scanfit.solve.relaxation import Relaxation


def test_a_line_that_overshoots_comes_to_rest_and_the_others_keep_their_pace():
    knots = Knots(line_path((6, 32), 1), (6, 32), 8)
    relaxation, curvature = Relaxation(knots, 1), np.full((knots.count, 2), 0.8)
    line = slice(*knots.drift_nodes[2:4])
    curvature[line, 1] = 2.2  # times the expected one, so whole steps would diverge
    away = np.ones_like(curvature)
    for _ in range(6):
        away -= relaxation.relaxed(0, curvature * away, curvature * away)
    assert np.abs(away[line, 1]).max() < 0.01
    np.testing.assert_allclose(away[curvature < 1], 0.2**6)


def test_a_warp_that_overshoots_comes_to_rest():
    relaxation = Relaxation(Knots(line_path((6, 32), 1), (6, 32), 8), 1)
    away = np.outer(np.linspace(-1, 1, 30), [1, 0])
    for _ in range(4):
        away -= relaxation.share(2 * away) * 2 * away
    assert np.abs(away).max() < 1e-6
