import os
import subprocess
import sys

import pytest
from distributed import Client, LocalCluster

from steadystem.batch import cluster
from steadystem.numerics.resources import free_memory

UNPACK = """
import pickle, sys
sys.modules["steadystem"] = None
run = pickle.load(sys.stdin.buffer)
try:
    run()
except ImportError as error:
    print(error.name)
"""


@pytest.fixture(scope="module")
def capped():
    """A client of one worker in this process, with a memory limit as `dask worker` sets one."""
    with (
        LocalCluster(
            n_workers=1,
            processes=False,
            dashboard_address=None,
            memory_limit="6GB",
            host="127.0.0.1",
            protocol="tcp://",
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def test_a_workers_memory_limit_counts(capped):
    ((_, free),) = cluster.completed(capped, free_memory, [()])
    assert free.size < 6e9
    assert "--memory-limit 0" in free.remedy or free_memory().size < 6e9


def test_a_worker_with_another_version_is_named(capped, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "99")
    ((_, error),) = cluster.completed(capped, abs, [(1,)])
    assert "The worker needs SteadySTEM 99 (it has version" in cluster.describe(error)


def test_a_scheduler_without_the_package_can_unpack_a_task():
    from distributed.protocol.pickle import dumps

    task = dumps(cluster._sealed(free_memory, ()))
    ended = subprocess.run([sys.executable, "-c", UNPACK], input=task, capture_output=True)
    assert ended.stdout.strip() == b"steadystem", ended.stderr  # only running it needs the package


def test_local_workers_keep_the_allocator_and_leave_our_environment_alone(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    before = dict(os.environ)
    with cluster.connect(None) as client:
        assert client.submit(os.getenv, "MALLOC_TRIM_THRESHOLD_").result() is None
    assert os.environ == before
