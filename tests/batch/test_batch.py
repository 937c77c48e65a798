import csv
import json
import shutil
import socket
import threading
import time
from functools import partial

import distributed
import numpy as np
import pytest

from steadystem import Settings, simulate
from steadystem.batch import cluster
from steadystem.batch.files import run_batch
from steadystem.cli import main
from steadystem.errors import InputError, Stopped

NAMES = ["=sum", "area", "day2_area"]


def table(folder):
    with open(folder / "batch.csv", encoding="utf-8-sig", newline="") as file:
        return {row["series"].lstrip("'"): row for row in csv.DictReader(file)}


def positions(folder):
    return np.loadtxt(folder / "atoms.csv", delimiter=",", skiprows=1, usecols=(1, 2))


def batch(inputs, folder, *flags):
    return main(["batch", *map(str, inputs), "-o", str(folder), "--pixel-size", "0.02", *flags])


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Three series, two of one name; a broken file; and a note that is no series."""
    root = tmp_path_factory.mktemp("inputs")
    paths = [root / "=sum.npy", root / "day1" / "area.npy", root / "day2" / "area.npy"]
    for seed, path in enumerate(paths):
        path.parent.mkdir(exist_ok=True)
        np.save(
            path, simulate("still", frames=2, shape=96, seed=seed, vacancies=0.05).series.frames
        )
    (root / "broken.tif").write_bytes(b"II*\0 not really")
    (root / "notes.txt").write_text("Monday")
    return [root / "broken.tif", root / "notes.txt", *paths]


@pytest.fixture(scope="module")
def local(inputs, tmp_path_factory):
    """The output of a batch on worker processes of this computer."""
    folder = tmp_path_factory.mktemp("local")
    assert batch(inputs, folder) == 2
    return folder


@pytest.fixture
def earlier(local, tmp_path, monkeypatch):
    """A copy of that output. Reruns use a worker in this process, which starts at once."""
    threaded = partial(distributed.LocalCluster, processes=False, protocol="tcp://")
    monkeypatch.setattr(distributed, "LocalCluster", threaded)
    return shutil.copytree(local, tmp_path / "out")


def written(folder):
    return {name: (folder / name / "summary.json").stat().st_mtime_ns for name in NAMES}


def test_a_failed_series_does_not_stop_the_rest_and_one_table_sums_up_all(local):
    rows = table(local)
    assert set(rows) == {"broken", *NAMES}
    assert rows["broken"]["status"] == "failed"
    assert "broken.tif" in rows["broken"]["error"]
    assert rows["=sum"]["series"] == "'=sum"
    for name in NAMES:
        row, summary = rows[name], json.loads((local / name / "summary.json").read_text())
        assert (row["status"], int(row["atoms"])) == ("done", summary["atoms"])
        assert summary["settings_given"] == {}
        assert list(row.items())[-1] == ("verdict", summary["verdict"])
        assert [finding["text"] for finding in summary["findings"]] == summary["warnings"]
        assert list(summary["findings"][0]) == ["text", "level", "place", "frames"]
        assert 0.02 < float(row["precision_1_px"]) < 0.5
        assert float(row["precision_1_pm"]) == pytest.approx(20 * float(row["precision_1_px"]))


def test_a_rerun_fits_only_what_is_unfinished(inputs, earlier, capsys):
    before, rows = written(earlier), table(earlier)
    (earlier / "area" / "atoms.csv").unlink()
    assert batch(inputs[:1:-1], earlier, "--threads", "1") == 0
    assert "1 fitted, 2 skipped" in capsys.readouterr().out
    after = written(earlier)
    assert [name for name in NAMES if after[name] != before[name]] == ["area"]
    assert all(table(earlier)[name]["source"] == rows[name]["source"] for name in NAMES)


def test_other_settings_replace_a_result_only_with_overwrite(inputs, earlier, capsys):
    before = written(earlier)
    assert batch(inputs[2:3], earlier, "--widths", "shared") == 2
    assert "other settings" in capsys.readouterr().err
    assert written(earlier) == before
    assert batch(inputs[2:3], earlier, "--widths", "shared", "--overwrite") == 0
    assert written(earlier)["=sum"] != before["=sum"]
    assert [row["status"] for row in table(earlier).values()] == ["done"] * 3


def test_a_new_fit_warns_of_the_measures_that_it_outdates(inputs, earlier, capsys):
    assert main(["measure", str(earlier), "-o", str(earlier), "--formats", "none"]) == 0
    (earlier / "area" / "atoms.csv").unlink()
    assert batch(inputs[2:], earlier, "--quiet") == 0
    (warning,) = [line for line in capsys.readouterr().err.splitlines() if "Measure again" in line]
    assert warning.startswith(f"Warning: {earlier / 'area'}: measures.csv")


def test_a_changed_input_is_not_taken_for_finished(inputs, earlier, tmp_path, capsys):
    source = shutil.copy(inputs[2], tmp_path / "growing.npy")
    assert batch([source], earlier) == 0
    np.save(source, simulate(frames=3, shape=96).series.frames)
    assert batch([source], earlier) == 2
    assert "growing.npy has changed" in capsys.readouterr().err


def test_files_that_a_batch_did_not_write_are_left_alone(inputs, earlier):
    before = written(earlier)
    (earlier / "=sum" / "batch.json").unlink()
    assert batch(inputs[2:3], earlier) == 2
    assert written(earlier) == before
    (earlier / "batch.csv").write_text("series of mine")
    assert batch(inputs[3:4], earlier) == 2
    assert (earlier / "batch.csv").read_text() == "series of mine"


def test_a_batch_can_be_stopped(inputs, earlier):
    stop = threading.Event()
    stop.set()
    with pytest.raises(Stopped):
        list(run_batch(inputs[:1], earlier, Settings(), stop=stop))


def test_a_cluster_that_loses_a_worker_gives_the_local_results(
    inputs, local, loopback_cluster, tmp_path
):
    client, processes = loopback_cluster(2)
    killed = []

    def kill_a_busy_worker():
        deadline = time.monotonic() + 120
        while not killed and time.monotonic() < deadline:
            time.sleep(0.05)
            for name in client.run(
                lambda dask_worker: dask_worker.state.executing_count and dask_worker.name
            ).values():
                if name and not killed:
                    processes[name].kill()
                    killed.append(name)

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    status = batch(inputs[2:], tmp_path, "--scheduler", client.scheduler.address)
    killer.join()
    assert (status, len(killed), len(client.nthreads())) == (0, 1, 1)
    for name in NAMES:
        np.testing.assert_allclose(positions(tmp_path / name), positions(local / name), atol=1e-4)


def test_refusals(inputs, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        for arguments, message in [
            (([tmp_path / "*.dm4"], tmp_path), "does not exist"),
            ((inputs, inputs[0]), "is a file"),
            ((inputs, tmp_path, "--workers", "0"), "at least 1"),
            ((inputs, tmp_path, "--scheduler", address), "No Dask scheduler answers"),
        ]:
            assert batch(*arguments) == 2
            assert message in capsys.readouterr().err


def test_a_lost_scheduler_ends_the_run_with_a_message(loopback_cluster, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 3)
    owner, _ = loopback_cluster(0)
    with cluster.connect(owner.scheduler.address) as client:
        owner.cluster.close()
        with pytest.raises(InputError, match="scheduler was lost"):
            list(cluster.completed(client, abs, [(1,)]))
