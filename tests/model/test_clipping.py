import numpy as np
import pytest

from steadystem import fit, simulate_specimen
from steadystem.model.clipping import clipped_at_black


def scanned(kind="crystal", **options):
    return simulate_specimen(kind, **{"frames": 1, "shape": 192} | options).series.frames


@pytest.mark.parametrize("dose", [50, 500])
@pytest.mark.parametrize("share", [0.2, 0.6])
def test_a_black_level_above_the_background_is_found(dose, share):
    frame = scanned(dose=dose)[0]
    frame = np.maximum(frame, np.quantile(frame, share))
    assert clipped_at_black(frame) == clipped_at_black(frame.T) == pytest.approx(share, abs=0.1)


@pytest.mark.parametrize(("kind", "dose"), [("crystal", 0.5), ("crystal", 5), ("surface", 50)])
def test_pixels_without_electrons_are_not_clipped(kind, dose):
    frame = scanned(kind, dose=dose)[0]
    smeared = 3 * frame + np.roll(frame, 1, axis=1) + 100
    assert np.mean(frame == 0) > 0.1 and clipped_at_black(frame) == clipped_at_black(smeared) == 0


@pytest.mark.slow
def test_the_verdict_names_clipping():
    frames = scanned(frames=2, shape=128, dose=200)
    result = fit(np.maximum(frames, np.median(frames)))
    assert [f.level for f in result.findings if "clipped at black" in f.text] == ["check"]
