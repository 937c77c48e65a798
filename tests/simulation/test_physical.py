"""Physical specimens: the truth that they state is what their frames show."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

from steadystem import InputError, simulate_specimen
from steadystem.model.scan import pixel_grid, rotation, to_sample
from steadystem.simulation import physical
from steadystem.simulation.probe import Grid, Probe
from steadystem.simulation.specimens import KINDS

DOSE = 1e8  # so high that there is no noise to speak of


def clean(specimen, **options):
    options = {"preset": "still", "frames": 1, "shape": 96, "dose": DOSE} | options
    return simulate_specimen(specimen, **options)


def read(image, points):
    return ndimage.map_coordinates(image / DOSE, np.moveaxis(points, -1, 0), mode="nearest")


def interior(atoms, side=96):
    return atoms[np.all((atoms.positions > 10) & (atoms.positions < side - 10), axis=1)]


def lone_column(probe, at=(0.13, 0.37)):
    """A function that reads the column at offsets from its true position."""
    grid = Grid.around(np.zeros(2), probe)
    image = grid.image(probe, np.zeros(grid.shape), np.array([at]), np.ones(1))
    return lambda offsets: grid.read(image, np.add(offsets, at))


@pytest.mark.parametrize("width", [1.2, 2.3, 5])
def test_a_column_has_its_height_and_width_and_long_tails(width):
    radii = width * np.array([0, np.sqrt(2 * np.log(2)), 5])
    peak, half, far = lone_column(Probe(width))(np.outer(radii, (0.6, 0.8)))
    assert (peak, half) == pytest.approx((1, 0.5), abs=0.03)
    assert far > 1000 * np.exp(-(5**2) / 2)


@pytest.mark.parametrize(
    ("shape", "harmonic"), [({"oval": 1.4}, 2), ({"coma": 1.5}, 1), ({"threefold": 2}, 3)]
)
def test_each_aberration_has_its_symmetry(shape, harmonic):
    turn = np.linspace(0, 2 * np.pi, 36, endpoint=False)
    ring = lone_column(Probe(2.3, **shape))(4 * np.stack([np.sin(turn), np.cos(turn)], 1))
    spectrum = np.abs(np.fft.rfft(ring))
    assert spectrum[1:].argmax() + 1 == harmonic and spectrum[harmonic] > 0.05 * spectrum[0]


@pytest.mark.parametrize("dark", [False, True])
def test_columns_peak_where_the_truth_says(dark):
    made = clean("crystal", tilt=33, polar=(1.0, -0.5), second_kind=0.8, spacing=30, dark=dark)
    atoms, offsets = interior(made.atoms), (pixel_grid((41, 41)).reshape(-1, 2) - 20) / 50
    around = read(made.series.frames[0], atoms.positions[:, None] + offsets) * (-1 if dark else 1)
    assert np.abs(offsets[around.argmax(1)]).max() <= 0.04


def test_the_polar_offset_is_from_the_centre_of_the_cell():
    atoms = clean("crystal", tilt=20, polar=(1.0, -0.5), off_site=0, shape=128).atoms
    corners = atoms.positions[atoms.kinds == 0]
    centres = atoms.positions[(atoms.kinds == 1) & (np.abs(atoms.positions - 64).max(1) < 40)]
    offsets = centres - corners[KDTree(corners).query(centres, 4)[1]].mean(1)
    assert len(offsets) > 8 and np.allclose(offsets, (1.0, -0.5))


@pytest.mark.parametrize("specimen", KINDS)
def test_every_true_column_shows_with_its_height(specimen):
    made = clean(specimen, tilt=70, shape=128, seed=2)
    atoms, image = interior(made.atoms, 128), made.series.frames[0]
    # Along the interface, so that its step does not count.
    beside = atoms.positions + np.outer((-7, 7), rotation(70)[:, 1])[:, None]
    heights = read(image, atoms.positions) - read(image, beside).mean(0)
    tolerance = 0.2 if specimen == "support" else 0.06
    assert len(atoms) > 3 and heights == pytest.approx(atoms.heights / DOSE, abs=tolerance, rel=0.1)


@pytest.mark.parametrize("tilt", [0, 25, 90])
def test_a_surface_has_vacuum_and_no_columns_above_it(tilt):
    made, down = clean("surface", tilt=tilt), rotation(tilt)[:, 0]
    above, below = read(made.series.frames[0], 48 + np.outer((-40, 40), down))
    assert above < 0.03 and below > 0.45
    assert ((made.atoms.positions - 48) @ down).min() > -21.67


def test_contrast_sets_the_substrate_and_the_thin_end():
    heights = clean("film", contrast=2).atoms.heights / DOSE
    assert np.unique(heights.round(3)) == pytest.approx([0.128, 0.16, 0.2, 1])
    wedge = clean("wedge", shape=(48, 400)).atoms
    x, heights = wedge.positions[wedge.kinds == 0, 1], wedge.heights[wedge.kinds == 0] / DOSE
    assert heights == pytest.approx(0.1 + 0.9 * x / 400, abs=0.03)


def test_the_true_fields_map_every_frame_onto_one_sample():
    options = {"frames": 2, "angles": (0, 90), "tilt": 10, "off_site": 0, "seed": 4}
    still = clean("film", **options).series.frames[0]
    made = clean("film", preset="gentle", flyback=4, **options)
    assert made.displacement[0].mean((0, 1)) == pytest.approx(0, abs=1e-4)
    bend = made.displacement[..., 1].mean((0, 1))
    assert bend[[0, 20]] - bend[-1] == pytest.approx((4, 4 / np.e), abs=0.1)
    for frame, field, angle in zip(made.series.frames, made.displacement, (0, 90), strict=True):
        expected = read(still, to_sample(pixel_grid((96, 96)) + field, angle, (96, 96)))
        assert np.abs(frame / DOSE - expected)[10:-10, 10:-10].max() < 0.01


def test_the_source_fades_and_the_background_rises_through_the_series():
    plain, faded, risen = (
        clean("cap", frames=3, **change).series.frames[:, -1].mean(1)
        for change in ({}, {"fade": 0.3}, {"rise": 0.3})
    )
    assert faded / plain == pytest.approx((0.9, 0.8, 0.7), abs=0.002)
    background = np.median(clean("cap").series.frames)
    assert (risen - plain) / background == pytest.approx((0.1, 0.2, 0.3), abs=0.002)


def test_the_noise_is_that_of_counting_and_the_texture_repeats():
    frames = clean("support", frames=40, shape=64, dose=50).series.frames
    assert frames.var(0, ddof=1).mean() == pytest.approx(frames.mean(), rel=0.02)
    cap = clean("cap", frames=2, shape=128).series.frames[:, :40] / DOSE
    assert 0.03 < cap[0].std() < 0.1 and np.abs(cap[0] - cap[1]).max() < 1e-3


@pytest.mark.parametrize(
    "options", [{"specimen": "x"}, {"preset": "x"}, {"fade": 2}, {"dose": np.nan}, {"polar": (1,)}]
)
def test_impossible_specimens_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        simulate_specimen(**options)


def test_nothing_is_drawn_with_the_model_of_the_fit():
    for name in ("physical", "probe", "scanning", "specimens"):
        source = Path(physical.__file__).with_stem(name).read_text("utf-8")
        assert not any(word in source for word in ("Density", "steadystem.density", "presets"))
