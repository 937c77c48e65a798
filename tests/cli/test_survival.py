"""Ctrl-C and a kill in the middle of a fit."""

import json
import signal
import subprocess
import sys

import pytest
from file_forms import tiff
from pipeline.truth_of import assert_same_fit

import steadystem
from steadystem import Series, Settings, io
from steadystem.model.progress import Progress

KILLED_AT_THE_THIRD_CHECKPOINT = """
import os, sys
from steadystem import cli, io

save, count = io.Checkpoint.save, []

def save_then_die(checkpoint, result):
    save(checkpoint, result)
    count.append(1)
    if len(count) == 3:
        os._exit(9)

io.Checkpoint.offer = lambda self, state: state.snapshot and save_then_die(self, state.snapshot())
cli.main(sys.argv[1:])
"""


@pytest.fixture
def words(tmp_path, small_simulation):
    source = tiff(tmp_path / "s.tif", small_simulation.series.frames)
    return ["fit", source, "-o", tmp_path / "out", "--overwrite"]


@pytest.fixture
def earlier(tmp_path, small_simulation, small_result):
    io.write_outputs(tmp_path / "out", small_simulation.series, small_result)
    return {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}


@pytest.fixture
def ctrl_c_once(monkeypatch):
    def interrupt(_, state):
        if state.snapshot is not None:
            monkeypatch.undo()
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(io.Checkpoint, "offer", interrupt)


def assert_carries_on(command, words, expected):
    ended = command(*words)
    assert ended.status == 0 and "Carrying on" in ended.err
    assert sorted(path.name for path in words[3].iterdir()) == list(io.OUTPUTS)
    result = steadystem.load(words[3])
    assert result.converged
    assert_same_fit(result.atoms, expected.atoms)


def test_ctrl_c_saves_the_estimate_so_far(command, words, ctrl_c_once, small_result):
    assert command(*words).status == 130
    summary = json.loads((words[3] / "summary.json").read_text())
    assert not summary["converged"] and summary["atoms"] > 0
    assert_carries_on(command, words, small_result)


def test_ctrl_c_keeps_a_finished_result(command, words, earlier, ctrl_c_once):
    assert command(*words).status == 130
    assert all(path.read_bytes() == content for path, content in earlier.items())
    assert not steadystem.load(words[3] / "checkpoint.h5").converged


def test_a_killed_fit_loses_nothing_and_resumes(command, words, earlier, small_result):
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_THE_THIRD_CHECKPOINT, *words])
    assert killed.returncode == 9
    assert all(path.read_bytes() == content for path, content in earlier.items())
    assert_carries_on(command, words, small_result)


def test_a_checkpoint_serves_only_its_own_fit(tmp_path, small_simulation, small_result):
    def checkpoint(series=small_simulation.series, atoms=None, **settings):
        return io.Checkpoint(tmp_path, series, Settings(**settings), atoms, every=0)

    checkpoint().offer(Progress("", 0.5, snapshot=lambda: small_result))
    assert len(checkpoint(threads=1).load().atoms) == len(small_result.atoms)
    changed = small_simulation.series.frames.copy()
    changed[1, 1, 1] += 1
    assert checkpoint(Series(changed)).load() is None
    assert checkpoint(invert=True).load() is None
    assert checkpoint(atoms=small_result.atoms).load() is None
    checkpoint().path.write_bytes(b"damaged")
    assert checkpoint().load() is None
