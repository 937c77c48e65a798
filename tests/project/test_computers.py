"""Unwritable folders, locked files and capped memory, as other people's computers have them."""

import errno
import os
import subprocess
import sys
import tempfile
from unittest.mock import Mock

import numpy as np
import psutil
import pytest
import tifffile
from file_forms import rosetta, tiff

from steadystem import InputError, compiled, io
from steadystem.numerics import resources

WITHOUT_A_CACHE = """
import sys, tempfile, pathlib, platformdirs
def denied(*args, **options):
    raise PermissionError(13, "Permission denied")
pathlib.Path.write_bytes = tempfile.TemporaryFile = denied
platformdirs.user_cache_path = lambda *args, **options: pathlib.Path(sys.argv[1])
from steadystem.pipeline.compiling import compiling_stage, is_compiled
assert not is_compiled()
print(compiling_stage())
from numba.core.dispatcher import Dispatcher
assert Dispatcher.enable_caching.__module__.startswith("numba")  # other packages still cache
"""


def test_the_output_folder_is_tried_once_and_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "_get_candidate_names", pytest.fail)  # its loop hangs on Windows
    for folder in (tmp_path, tmp_path / "new" / "out"):
        io.check_output_folder(folder)
    assert list(tmp_path.iterdir()) == []


def test_an_unwritable_install_keeps_its_kernels_with_the_user(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(compiled, "user_cache_path", lambda *_, **__: tmp_path / "user")
    (tmp_path / "file").touch()
    for beside, chosen in {"new": "new", "file": "user/kernels"}.items():
        monkeypatch.setattr(compiled, "_BESIDE", tmp_path / beside)
        assert compiled.cache_folder.__wrapped__() == tmp_path / chosen
    assert os.environ == {}


def test_without_any_writable_cache_the_user_is_told(tmp_path):
    words = [sys.executable, "-c", WITHOUT_A_CACHE, tmp_path]
    ended = subprocess.run(words, capture_output=True, text=True)
    assert "on every start" in ended.stdout and ended.returncode == 0, ended.stderr


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (PermissionError(errno.EACCES, "in use by another process"), "another program"),
        (OSError("Unable to open file (unable to lock file, errno = 0)"), "another program"),
        (OSError(errno.EIO, "I/O"), "drive or the network"),
    ],
)
def test_a_file_that_cannot_be_reached_is_not_called_damaged(tmp_path, monkeypatch, error, cause):
    path = tiff(tmp_path / "s.tif", np.eye(20))
    wrapped = ValueError("not a valid file")
    wrapped.__cause__ = error
    for raised in (error, wrapped):
        monkeypatch.setattr(tifffile, "TiffFile", Mock(side_effect=raised))
        with pytest.raises(InputError, match=cause) as refusal:
            io.read_series(path)
        assert "is truncated" not in str(refusal.value)


@pytest.mark.parametrize("name", ["s.hspy", "s.emd"])
def test_an_hdf5_file_that_its_writer_still_holds(tmp_path, name):
    fcntl = pytest.importorskip("fcntl")
    path = rosetta(tmp_path / name, np.ones((2, 20, 20)))
    with open(path) as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="locked by another program"):
            io.read_series(path)


GROUPS = {
    "0::/job/step": {
        "job/memory.max": "9000",
        "job/memory.current": "5000",
        "job/memory.stat": "anon 4000\ninactive_file 1000",
        "job/step/memory.max": "max",
        "job/step/memory.current": "5000",
        "job/cpu.max": "50000 100000",
    },
    "4:memory:/docker/1\n3:cpu,cpuacct:/docker/1": {
        "memory/memory.limit_in_bytes": "9000",
        "memory/memory.usage_in_bytes": "4000",
        "cpu,cpuacct/cpu.cfs_quota_us": "100000",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
    },
}


@pytest.mark.parametrize("membership", GROUPS)
def test_a_containers_limits_count(tmp_path, monkeypatch, membership):
    files = {f"sys/fs/cgroup/{name}": text for name, text in GROUPS[membership].items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr(resources, "_core_quota", resources._core_quota.__wrapped__)
    size, remedy = resources.free_memory()
    assert size == 5000 and "container" in remedy
    assert resources.usable_cores() == 1


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces the limit")
def test_a_process_limit_counts():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**28, before[1]))
    try:
        size, remedy = resources.free_memory()
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
    assert size == pytest.approx(2**28, rel=0.1) and "ulimit" in remedy
