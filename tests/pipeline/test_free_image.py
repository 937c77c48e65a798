"""Series with no atoms, whose lines are followed on a free-form image."""

from dataclasses import replace

import numpy as np
import pytest

from steadystem import InputError, fit
from steadystem.simulation.scanning import PRESETS, Preset
from steadystem.simulation.textures import simulate_texture


def lines(result, count):
    return np.array([result.displacement(k).mean(1) for k in range(count)])[:, 8:-8]


@pytest.mark.parametrize("angles", [None, (0, 90)])
def test_the_lines_are_put_where_the_other_frames_saw_them(monkeypatch, angles):
    monkeypatch.setitem(PRESETS, "lines", Preset(jitter=1.0, shift=0.5))
    made = simulate_texture("lines", frames=8, shape=128, seed=5, angles=angles)
    result = fit(made.series, method="image")
    misses = (lines(result, 8) - made.displacement.mean(2)[:, 8:-8]).reshape(4, 2, -1, 2)
    assert np.std(misses - misses.mean(0)) < 0.2  # the limit is 0.13 px, and the jitter 1 px
    assert result.converged and result.verdict == "fine" and not len(result.atoms)


def test_a_still_specimen_gets_no_motion():
    result = fit(simulate_texture("still", frames=6, shape=96, seed=6).series, method="image")
    assert np.sqrt(np.mean(lines(result, 6) ** 2)) < 0.06


def test_particles_on_coarse_pixels_are_no_atoms():
    series = replace(simulate_texture(frames=3, shape=160).series, pixel_size_nm=(0.8, 0.8))
    with pytest.raises(InputError, match="--method image"):
        fit(series)


def test_one_frame_is_refused():
    with pytest.raises(InputError, match="no other frame"):
        fit(simulate_texture(frames=1, shape=64).series, method="image")
