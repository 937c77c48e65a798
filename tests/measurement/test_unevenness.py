"""Error bars that hold against the truth when all scans run one way."""

from dataclasses import replace

import numpy as np
import pytest
from crystals import crystal, joined, result_of

from steadystem import measure

UPPER, LOWER = (0, 0, 170, 400), (220, 0, 400, 400)


def scanned(seed, frames, degrees=0, step=0.03):
    """The upper half is stretched. The lines start 3 px off, and one frame also drifts."""
    atoms = crystal(degrees=degrees, side=400)
    y, x = atoms.positions.T.copy()
    atoms.positions[:, 0] += step * np.minimum(y - 200, 0)
    atoms.positions[:, 1] += 3 * np.exp(-x / 30)
    if frames == 1:
        walks = np.random.default_rng(seed).normal(0, 0.04, (2, 400)).cumsum(axis=1)
        atoms.positions[:] += walks[:, y.astype(int)].T
    result = result_of(atoms, error=0.04, seed=seed, frames=frames)
    return replace(result, corrected=np.zeros((400, 400))), y < 170


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


@pytest.mark.parametrize(("frames", "degrees"), [(1, 0), (1, 20), (8, 0), (8, 7)])
def test_the_bars_hold_the_scans_unevenness_and_a_true_step_stays_significant(frames, degrees):
    ratios = []
    for seed in range(4):
        result, upper = scanned(seed, frames, degrees)
        measured = measure(result, reference=LOWER)
        exx, eyy = measured["exx"], measured["eyy"]
        ratios.append(
            [rms((exx.values / exx.errors)[upper]), rms(((eyy.values - 0.03) / eyy.errors)[upper])]
        )
        assert rms(exx.values / measured.noise_errors("exx")) > 4
        for region, true in (((0, 0, 170, 40), 0), ((0, 200, 170, 400), 0)):
            mean, error = measured.mean("exx", region)
            assert abs(mean - true) < 3 * error
        mean, error = measured.mean("eyy", UPPER)
        assert mean > 4 * error
    assert np.sqrt(np.mean(np.square(ratios), axis=0)) == pytest.approx(1.05, abs=0.45)


@pytest.mark.parametrize("frames", [1, 8])
def test_straightening_takes_out_the_flyback_and_leaves_the_strain(frames):
    result, upper = scanned(0, frames, degrees=5)
    bent, straight = (measure(result, reference=LOWER, straighten=on) for on in (False, True))
    exx = straight["exx"]
    assert rms(exx.values[upper]) < 0.25 * rms(bent["exx"].values[upper])
    assert rms((exx.values / exx.errors)[upper]) == pytest.approx(1.05, abs=0.45)
    assert straight.mean("eyy", UPPER)[0] == pytest.approx(0.03, abs=0.01)
    assert straight.mean("spacing_a")[0] == pytest.approx(20, abs=0.03)


def test_a_poor_reference_is_pointed_out():
    result, _ = scanned(0, frames=8)
    whole, right = measure(result), measure(result, reference=(220, 150, 400, 400))
    assert "poor reference" in whole.notes("eyy")[0] and whole["eyy"].significant.sum() > 300
    assert "flyback" in right.notes("exx")[0]
    assert [f.level for f in measure(result, reference=LOWER).findings("exx")] == ["note", "note"]


def test_steady_drift_is_in_the_bars_of_a_turned_grain():
    one, other = (crystal(sites=[(0, 0)], degrees=turn) for turn in (0, 35))
    atoms = joined(one[one.positions[:, 1] < 130], other[other.positions[:, 1] > 150])
    atoms.positions[:, 0] *= 1.025
    measured, right = measure(result_of(atoms, error=0.03)), (0, 170, 240, 240)
    for name in ("exx", "eyy", "exy"):
        mean, error = measured.mean(name, right)
        assert abs(mean) > 0.005 and abs(mean) / error == pytest.approx(1, abs=0.25)
    assert measured.mean("exx", (0, 0, 240, 100))[1] < 0.001
