import os
import subprocess
import sys
from threading import Event

import pytest

from steadystem.errors import Stopped
from steadystem.numerics.parallel import Workers
from steadystem.pipeline import compilers

SCRIPT = """
import gc
from numba.core.dispatcher import Dispatcher
from steadystem import fit, pipeline, simulate
from steadystem.pipeline.compiling import is_compiled

def kernels():
    found = (item for item in gc.get_objects() if type(item).__base__ is Dispatcher)
    return {(item.__name__, str(types)) for item in found for types in item.signatures}

pipeline.warm_up()
ready = kernels()
assert len(ready) > 20 and is_compiled()
fit(simulate("mixed", frames=4, shape=100, angles=(0, 90)).series)
fit(simulate("walk", frames=2, shape=(90, 120)).series.frames.astype("uint16"))
assert kernels() == ready, kernels() - ready
"""
THE_LIST = """
from steadystem.pipeline import compiling, kernel_list

compiling.warm_up()
used = set(kernel_list.loaded().values())
listed = {kernel for name in kernel_list.listed() for kernel in kernel_list.listed_in(name)}
assert listed == used and not compiling._missing(), "Run scripts/list_kernels.py."
"""
ONE_MODULE = """
from steadystem.numerics.parallel import Workers
from steadystem.pipeline import compilers, compiling, kernel_list

name = "steadystem.refine.solve.relaxation"
before = set(compiling._missing())
compilers.compile_modules(["steadystem.no_such_module", name], Workers(1))
assert before - set(compiling._missing()) == {name} and not compiling.is_compiled()
for kernel, kinds in kernel_list.listed_in(name):
    kernel.compile(kinds)
    assert kernel.stats.cache_hits and not kernel.stats.cache_misses
"""


def run(script, **environment):
    words = [sys.executable, "-c", script]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr


def test_the_warm_up_leaves_nothing_for_a_default_fit_to_compile():
    run(SCRIPT)


def test_the_list_has_the_kernels_of_a_default_fit():
    run("from steadystem import pipeline; pipeline.warm_up()")  # compiling loads inner kernels too
    run(THE_LIST)


def test_another_process_compiles_for_this_one_and_outlives_a_failure(tmp_path):
    run(ONE_MODULE, NUMBA_CACHE_DIR=str(tmp_path))


@pytest.mark.parametrize(
    ("owner", "name", "value"), [(sys, "executable", "no-such-python"), (compilers, "_SERVE", "")]
)
def test_compilers_that_cannot_start_or_die_are_done_without(monkeypatch, owner, name, value):
    monkeypatch.setattr(owner, name, value)
    compilers.compile_modules(["steadystem.numerics.filters"] * 5, Workers(2))


def test_compiling_can_be_stopped():
    (stop := Event()).set()
    with pytest.raises(Stopped):
        compilers.compile_modules(["steadystem.numerics.filters"], Workers(1, stop))
