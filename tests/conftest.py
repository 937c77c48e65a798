import os
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import steadystem
from steadystem.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

_WINDOWS = {"user", "new_user", "qapp", "qtbot"}
_SLOW = (  # many fits, or other processes
    "tests/batch/",
    "tests/changes/",
    "tests/cli/test_measure.py",
    "tests/cli/test_survival.py",
    "tests/io/test_nothing_lost.py",
    "tests/io/test_work.py",
    "tests/pipeline/test_accuracy.py",
    "tests/pipeline/test_compiling.py",
    "tests/pipeline/test_onto_sample.py",
    "tests/pipeline/test_second_detector.py",
    "tests/pipeline/test_steps.py",
    "tests/project/test_docs.py::test_python_examples_run",
    "tests/project/test_install.py",
    "tests/project/test_interface.py::test_the_docstring_examples_run",
)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the tests marked slow")


@pytest.hookimpl(tryfirst=True)  # before pytest-xdist reads the groups
def pytest_collection_modifyitems(config, items):
    for item in items:
        opens_window = bool(_WINDOWS & set(item.fixturenames))
        if opens_window or item.nodeid.startswith(_SLOW):
            item.add_marker(pytest.mark.slow)
        # A file's tests share their fits, and all windows share one mouse and one clipboard.
        item.add_marker(pytest.mark.xdist_group("windows" if opens_window else item.path.stem))
    if config.getoption("--quick"):
        slow = [item for item in items if item.get_closest_marker("slow")]
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(scope="session")
def real_data():
    """The folder of real microscope files, which are not ours to ship."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("STEADYSTEM_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no real microscope files in {folder}; set STEADYSTEM_TEST_DATA")
    return folder


@pytest.fixture
def scoring(monkeypatch):
    """The benchmarks' module that holds a fit against its truth."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return import_module("scoring")


@pytest.fixture(scope="session")
def small_simulation():
    """Three frames of whole counts under 256, odd and not square."""
    return steadystem.simulate("mixed", frames=3, shape=(83, 101), seed=5, off_site=0.3)


@pytest.fixture(scope="session")
def small_result(small_simulation):
    return steadystem.fit(small_simulation.series)


@dataclass
class Ended:
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys):
    """Runs the command in this process."""

    def run(*words):
        status = main([str(word) for word in words])
        return Ended(status, *capsys.readouterr())

    return run
