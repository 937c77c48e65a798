"""A kill or a full disk at any point of a save leaves the earlier outputs whole."""

import errno
import itertools
import math
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import Mock

import pytest
from known_results import true_result

from steadystem import InputError, io
from steadystem.io import safety

KILLED_WHILE_SAVING = """
import glob, os, sys
from steadystem import io
from steadystem.model.motion import Motion

work, field = io.load_work(sys.argv[1] + "/result.h5"), Motion.field

def die_within_the_hdf5_file(motion, frame):
    if frame == 2 and glob.glob(sys.argv[1] + "/.*.h5"):
        os._exit(9)
    return field(motion, frame)

Motion.field = die_within_the_hdf5_file
io.write_outputs(sys.argv[1], work.series, work.result, overwrite=True)
"""


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def save_again(tmp_path, small_simulation):
    """Fills ``tmp_path`` with outputs, and gives a function that writes other ones over them."""
    series, result = small_simulation.series, true_result(small_simulation)
    io.write_outputs(tmp_path, series, result)
    other = true_result(small_simulation, error=0.2)
    return lambda: io.write_outputs(tmp_path, series, other, overwrite=True)


def test_kill_during_a_save(tmp_path, save_again):
    before = contents(tmp_path)
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_SAVING, tmp_path]).returncode == 9
    assert contents(tmp_path).items() > before.items()
    save_again()
    assert contents(tmp_path).keys() == before.keys()  # the drafts left behind are gone


@contextmanager
def disk_full_at(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(size), limits[1]))
    try:
        with pytest.raises(InputError, match="Cannot write") as refusal:
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ".partial" not in str(refusal.value)


def test_disk_that_fills_within_each_file(tmp_path, save_again):
    before = contents(tmp_path)
    for name in ("atoms.csv", "corrected.tif", "report.png", "result.h5"):
        with disk_full_at(0.8 * len(before[name])):
            save_again()
        assert contents(tmp_path) == before


def test_disk_that_fills_anywhere_in_the_hdf5_file(tmp_path, save_again):
    before, work = contents(tmp_path), io.load_work(tmp_path / "result.h5")
    for size in range(0, len(before["result.h5"]) - 999, len(before["result.h5"]) // 25):
        with disk_full_at(size):
            io.save_work(tmp_path / "result.h5", work)
        assert contents(tmp_path) == before


def test_network_drive_that_reports_being_full_late(tmp_path, save_again, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "full")

    before = contents(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        save_again()
    assert contents(tmp_path) == before


@pytest.fixture
def hold(monkeypatch):
    """Gives a function after which files of a name cannot be replaced, as on Windows when open."""
    monkeypatch.setattr(safety, "_WAITS", (0, 0))
    move = os.replace

    def hold(name, times=math.inf):
        tries = itertools.count()

        def replace(source, target):
            if Path(target).name == name and next(tries) < times:
                raise PermissionError(errno.EACCES, "Access is denied")
            move(source, target)

        monkeypatch.setattr(os, "replace", replace)

    return hold


def save(folder, text):
    with io.atomic_together(folder / name for name in io.OUTPUTS) as drafts:
        for draft in drafts:
            draft.write_text(text)


@pytest.mark.parametrize("name", io.OUTPUTS)
@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_in_use_leaves_all_the_earlier_ones(tmp_path, hold, monkeypatch, name, has_links):
    save(tmp_path, "old")
    (tmp_path / "corrected.tif").unlink()
    before = contents(tmp_path)
    if not has_links:
        monkeypatch.setattr(os, "link", Mock(side_effect=OSError(errno.EPERM, "no links")))
    hold(name)
    with pytest.raises(InputError, match=f"{name}.*another program"):
        save(tmp_path, "new")
    assert contents(tmp_path) == before


def test_a_file_that_is_held_for_a_moment_is_replaced(tmp_path, hold):
    save(tmp_path, "old")
    hold("report.png", times=2)
    save(tmp_path, "new")
    assert contents(tmp_path) == dict.fromkeys(io.OUTPUTS, b"new")
