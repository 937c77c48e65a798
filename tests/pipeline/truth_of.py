"""Fits held against their simulations."""

import numpy as np
from scipy.spatial import KDTree

from steadystem import simulate


def crystal(preset="mixed", **options):
    return simulate(preset, **{"shape": 128, "off_site": 0.3, "vacancies": 0.03} | options)


def matched(simulation, result, margin=12):
    """The true interior atoms and the fitted ones, row for row. None may be missed or invented."""
    true, fitted = simulation.atoms, result.atoms
    size = np.array(simulation.series.shape[1:])

    def interior(atoms):
        return np.all((atoms.positions > margin) & (atoms.positions < size - 1 - margin), axis=1)

    misses, nearest = KDTree(fitted.positions).query(true.positions[interior(true)])
    assert misses.max() < 3 and len(set(nearest)) == len(nearest)
    assert KDTree(true.positions).query(fitted.positions[interior(fitted)])[0].max() < 3
    return true[interior(true)], fitted[nearest]


def errors(simulation, result):
    """(N, 2) position errors without their common translation."""
    true, fitted = matched(simulation, result)
    difference = fitted.positions - true.positions
    return difference - difference.mean(0)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def unstretched(moves, positions):
    """The moves apart from a stretch, which scans in one direction leave open."""
    plane = np.column_stack([positions, np.ones(len(moves))])
    return moves - plane @ np.linalg.lstsq(plane, moves)[0]


def assert_same_fit(atoms, expected):
    moves, bars = atoms.positions - expected.positions, expected.position_errors
    assert rms(unstretched(moves, expected.positions) / bars) < 0.2
    assert rms(moves / bars) < 0.7


def warned(result, words):
    return any(words in text for text in result.warnings)
