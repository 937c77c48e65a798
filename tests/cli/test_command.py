import subprocess
import sys

import pytest

import steadystem
from steadystem import io

HELP_THEN_MODULES = """
import sys
from steadystem.cli import main
for name in ("gui", "fit", "simulate", "precision", "batch"):
    assert main([name, "--help"]) == 0
assert main(["--help"]) == 0
print(*sys.modules, file=sys.stderr)
"""


def test_help_imports_nothing_heavy():
    ended = subprocess.run(
        [sys.executable, "-c", HELP_THEN_MODULES], capture_output=True, encoding="utf-8", check=True
    )
    assert "--atom-width PX" in ended.stdout
    heavy = {"numpy", "scipy", "numba", "napari", "qtpy", "matplotlib", "dask", "h5py"}
    assert not heavy & set(ended.stderr.split())


def test_version(command):
    assert command("--version").out == f"SteadySTEM {steadystem.__version__}\n"


@pytest.mark.parametrize(
    ("words", "files", "sample"),
    [([], [], False), (["gui", __file__], [__file__], False), (["gui", "--sample"], [], True)],
)
def test_napari_is_opened(command, monkeypatch, words, files, sample):
    calls = []
    monkeypatch.setenv("DISPLAY", ":0")
    monkeypatch.setattr(
        "steadystem.gui.launch", lambda files, sample: calls.append((files, sample))
    )
    assert command(*words).status == 0
    assert calls == [(files, sample)]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_without_a_display_the_command_is_suggested(command, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    ended = command()
    assert ended.status == 2 and "steadystem fit" in ended.err


def test_a_fit_imports_no_slow_library_that_it_can_do_without(tmp_path):
    io.write_tiff(tmp_path / "a.tif", steadystem.simulate(shape=64).series.frames, None)
    code = "import sys; from steadystem.cli import main; assert main() == 0; print(*sys.modules)"
    words = [sys.executable, "-c", code, "fit", "a.tif", "-o", "out"]
    ended = subprocess.run(words, capture_output=True, encoding="utf-8", check=True, cwd=tmp_path)
    slow = {"dask", "napari", "qtpy", "matplotlib.pyplot", "scipy.signal", "scipy.stats"}
    assert not slow & set(ended.stdout.split())
