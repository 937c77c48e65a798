import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from threading import Event

import numba
import pytest

from steadystem import compiled
from steadystem.errors import Stopped
from steadystem.numerics.parallel import Workers
from steadystem.pipeline import compiling

SCRIPT = """
import gc, json
from numba.core.dispatcher import Dispatcher
from steadystem import fit, pipeline, simulate
from steadystem.pipeline.compiling import is_compiled

def kernels():
    found = (item for item in gc.get_objects() if type(item).__base__ is Dispatcher)
    return {(item.__name__, str(types)) for item in found for types in item.signatures}

pipeline.warm_up()
ready = kernels()
was_compiled = is_compiled()
fit(simulate("mixed", frames=4, shape=100, angles=(0, 90)).series)
fit(simulate("walk", frames=2, shape=(90, 120)).series.frames.astype("uint16"))
print(json.dumps([was_compiled, len(ready), sorted(kernels() - ready)]))
"""
# A kernel that calls one in another file, which reads a constant that comes from two more.
SOURCES = {
    "__init__": "",
    "outer": "from steadystem.compiled import njit\nfrom steadystem import inner\n"
    "from steadystem.other import plain\n"
    "@njit(cache=True)\ndef value():\n    return inner.value()\n"
    "def wrapper():\n    return plain",
    "inner": "from steadystem.compiled import njit\nfrom steadystem.twice import TWICE as T\n"
    "@njit\ndef value():\n    return T",
    "twice": "from steadystem.once import ONCE\nTWICE = 2 * ONCE",
    "once": "ONCE = 1",
    "other": "plain = 1",
}
CALL = """
import numba
from steadystem import compiled, outer
print(outer.value(), len(outer.value.stats.cache_hits), compiled.are_all_cached())
compiled.note_all_cached()
assert not numba.config.CACHE_DIR
"""


def run(script, **environment):
    words = [sys.executable, "-B", "-c", script]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_the_warm_up_leaves_nothing_for_a_default_fit_to_compile():
    was_compiled, ready, compiled_later = json.loads(run(SCRIPT))
    assert was_compiled and ready > 20
    assert compiled_later == []


def test_a_kernel_is_compiled_anew_only_if_a_file_that_feeds_it_has_changed(tmp_path):
    (package := tmp_path / "steadystem").mkdir()
    for name in ("compiled.py", "writable.py"):
        shutil.copy(Path(compiled.__file__).with_name(name), package)

    def after_writing(**sources):
        for name, text in sources.items():
            (package / f"{name}.py").write_text(text)
        return run(CALL, PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR="")

    assert after_writing(**SOURCES) == "2 0 False"
    assert after_writing(other="plain = 2") == "2 1 True"
    assert after_writing(once="ONCE = 4") == "8 0 False"


def test_if_numbas_cache_changes_inside_the_kernels_run_without_it(monkeypatch):
    cache = numba.core.caching.Cache
    monkeypatch.setattr(cache, "__init__", lambda self, function: None)
    kernel = compiled.njit(cache=True)(lambda x: x + 1)
    assert kernel(1) == 2 and kernel.stats.cache_path is None


def test_compiling_can_be_stopped(monkeypatch):
    monkeypatch.setattr(compiling, "_loaded", Event())
    (stop := Event()).set()
    with pytest.raises(Stopped):
        compiling.warm_up(Workers(1, stop))
    assert not compiling._loaded.is_set()
