import numpy as np
import pytest

import steadystem
from steadystem.cli.simulate import _FLAGS, _SPECIMEN_FLAGS


def test_writes_the_series_and_its_truth(command, tmp_path):
    flags = "--preset jitter --frames 2 --shape 48,64 --angles 0,-90 --offset -1e3 --seed 3"
    ended = command("simulate", "-o", tmp_path, "--pixel-size", 0.02, *flags.split())
    assert ended.status == 0 and "--angles 0,-90" in ended.out
    truth = steadystem.simulate(
        "jitter", frames=2, shape=(48, 64), angles=(0, -90), offset=-1e3, seed=3
    )
    series = steadystem.read(tmp_path / "series.tif")
    assert series.pixel_size_nm == pytest.approx((0.02, 0.02))
    np.testing.assert_array_equal(series.frames, truth.series.frames)
    np.testing.assert_array_equal(np.load(tmp_path / "true_displacement.npy"), truth.displacement)
    atoms = steadystem.read_atoms(tmp_path / "true_atoms.csv", series)
    np.testing.assert_allclose(atoms.positions, truth.atoms.positions)
    assert command("simulate", "-o", tmp_path).status == 2


def test_every_option_of_the_simulator_has_a_flag():
    assert set(_FLAGS) ^ set(steadystem.simulate.__kwdefaults__) == {"preset", "atoms"}
    assert set(steadystem.simulate_specimen.__kwdefaults__) <= {*_FLAGS, *_SPECIMEN_FLAGS, "dark"}


def test_writes_a_physical_specimen(command, tmp_path):
    flags = "--specimen cap --frames 2 --shape 48 --tilt 30 --polar 1,-1 --dark"
    ended = command("simulate", "-o", tmp_path, *flags.split())
    assert ended.status == 0 and "--invert" in ended.out
    truth = steadystem.simulate_specimen(
        "cap", frames=2, shape=48, tilt=30, polar=(1, -1), dark=True
    )
    series = steadystem.read(tmp_path / "series.tif")
    np.testing.assert_array_equal(series.frames, truth.series.frames)
    atoms = steadystem.read_atoms(tmp_path / "true_atoms.csv", series)
    np.testing.assert_allclose(atoms.positions, truth.atoms.positions)


@pytest.mark.parametrize(
    "flags",
    [
        "--preset none",
        "--frames 0",
        "--shape 1e6",
        "--shape 9.5",
        "--shape 8192",
        "--drift 3",
        "--vacancies 3",
        "--spacing 0.0001",
        "--height 1e30",
        "--drift 0,1e9",
        "--tilt 5",
        "--specimen none",
        "--specimen film --height 9",
        "--specimen film --fade 2",
    ],
)
def test_impossible_simulations_are_refused(command, tmp_path, flags):
    assert command("simulate", "-o", tmp_path, "--frames", 5, *flags.split()).status == 2
    assert not any(tmp_path.iterdir())
