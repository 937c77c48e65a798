import subprocess
import sys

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


def test_the_warm_up_leaves_nothing_for_a_default_fit_to_compile():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
