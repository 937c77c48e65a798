import csv
import threading
from dataclasses import replace

import numpy as np
import pytest

from steadystem import InputError, fit, io, simulate
from steadystem.batch.study import precision_study
from steadystem.cli import main
from steadystem.errors import Stopped
from steadystem.measurement.precision import precision

DISORDER = 0.3 * np.sqrt(2)


@pytest.fixture(scope="module")
def fitted():
    series = simulate("jitter", frames=4, shape=160, off_site=0.3, vacancies=0.03).series
    return series, fit(series)


@pytest.fixture(scope="module")
def study(fitted):
    return precision_study(*fitted)


@pytest.fixture(scope="module")
def saved(fitted, tmp_path_factory):
    series, result = fitted
    path = tmp_path_factory.mktemp("fit") / "result.h5"
    io.save_work(path, io.Work(series, result.settings, result=result))
    return path


def test_groups_tell_the_error_from_the_disorder(fitted, study):
    assert (study.sizes.tolist(), study.groups.tolist()) == ([1, 2, 4], [4, 2, 1])
    assert study.precision[-1] == pytest.approx([d.precision for d in study.whole.directions])
    spread, repeat = study.precision[0, 0], study.repeatability[0, 0]
    assert repeat == pytest.approx(0.2, rel=0.25)  # the limit for one frame
    assert repeat == pytest.approx(study.expected[0, 0], rel=0.25)
    assert np.sqrt(spread**2 - repeat**2) == pytest.approx(DISORDER, rel=0.25)
    assert study.repeatability[1, 0] < repeat
    assert study.notes == ()


def test_groups_follow_the_same_pairs_through_rotation_a_region_and_left_out_frames():
    series = simulate(frames=5, shape=160, angles=(0, 90, 0), off_site=0.5, vacancies=0.03).series
    result = fit(series, leave_out=(0,), roi=(0, 10, 150, 130))
    study = precision_study(series, result, sizes=(1, 2))
    assert study.groups.tolist() == [4, 2]
    assert study.notes == ()
    assert np.all(study.repeatability[1] < 0.5 * study.precision[1])


def test_a_cluster_gives_the_local_study(fitted, study, loopback_cluster):
    client, _ = loopback_cluster(1)
    remote = precision_study(*fitted, sizes=[2], scheduler=client.scheduler.address)
    np.testing.assert_allclose(remote.precision[0], study.precision[1], atol=1e-5)


def test_a_group_that_cannot_be_fitted_is_reported(fitted):
    series, result = fitted
    frames = series.frames.copy()
    frames[0] = 1
    study = precision_study(replace(series, frames=frames), result, sizes=[1], max_groups=2)
    assert study.groups.tolist() == [1]
    assert "frames 0 to 0" in study.notes[0]


def test_a_study_can_be_stopped(fitted):
    stop = threading.Event()
    with pytest.raises(Stopped):
        precision_study(*fitted, stop=stop, progress=lambda _: stop.set())


def test_refusals(fitted):
    series, result = fitted
    for options in ({"sizes": [5]}, {"sizes": [1.5]}, {"sizes": []}, {"max_groups": 0}):
        with pytest.raises(InputError, match="group"):
            precision_study(series, result, **options)
    with pytest.raises(InputError, match="not the same scans"):
        precision_study(series.frames[:2], result)


def test_the_command_measures_a_saved_fit_and_saves_its_plots(fitted, saved, tmp_path, capsys):
    line = ["precision", str(saved.parent), "--sizes", "2,4", "-o", str(tmp_path)]
    line += ["--vector", "-33.5,0", "--pixel-size", "0.01"]
    assert main(line) == 0
    expected = precision(fitted[1], vectors=(-33.5, 0)).directions[0].precision
    assert f"vertical: precision {expected:.3f} px" in capsys.readouterr().out
    assert len(list(tmp_path.iterdir())) == 6
    with open(tmp_path / "precision.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(row["frames"], row["groups"]) for row in rows] == [("2", "2"), ("4", "1")]
    assert float(rows[1]["precision_pm"]) == pytest.approx(10 * expected)
    assert main(line) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_the_command_fits_a_series_first(fitted, tmp_path, capsys):
    np.save(tmp_path / "series.npy", fitted[0].frames)
    assert main(["precision", str(tmp_path / "series.npy"), "-q"]) == 0
    assert str(precision(fitted[1])) in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--invert"], "already fitted"), (["--kind", "3"], "kind 3"), (["--vector", "1"], "two")],
)
def test_the_command_refuses(saved, flags, message, capsys):
    assert main(["precision", str(saved), *flags]) == 2
    assert message in capsys.readouterr().err
