"""The simulated specimen that shows no atoms."""

import numpy as np
import pytest

from steadystem.errors import InputError
from steadystem.model.scan import pixel_grid, to_sample
from steadystem.simulation.textures import simulate_texture


def test_the_true_displacement_leaves_only_counting_noise():
    truth = simulate_texture(frames=2, shape=(64, 80), angles=(0, 90), seed=3)
    pixels = pixel_grid((64, 80))
    for frame, field, angle in zip(truth.series.frames, truth.displacement, (0, 90), strict=True):
        moved, still = (
            truth.texture.at(to_sample(pixels + f, angle, (64, 80))) for f in (field, 0)
        )
        assert np.mean((frame - moved) ** 2 / moved) == pytest.approx(1, abs=0.08)
        assert np.mean((frame - still) ** 2 / still) > 1.5
    assert len(truth.atoms) == 0


def test_the_dose_changes_neither_the_specimen_nor_the_motion():
    full, tenth = (simulate_texture(frames=2, shape=48, dose=dose) for dose in (80, 8))
    assert np.array_equal(full.displacement, tenth.displacement)
    assert np.allclose(full.texture.image, 10 * tenth.texture.image)
    with pytest.raises(InputError, match="dose"):
        simulate_texture(dose=0)
