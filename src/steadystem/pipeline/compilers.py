"""Processes that compile kernels into Numba's cache, since one process compiles one at a time."""

import gc
import os
import sys
from contextlib import ExitStack, suppress
from queue import SimpleQueue
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

from steadystem.numerics.parallel import Workers
from steadystem.numerics.resources import free_memory
from steadystem.pipeline.kernel_list import defined, listed_in

_MOST = 8  # with more, all would only wait for the slowest module
_BYTES_EACH = 2**29
_SERVE = f"from {__name__} import serve; serve()"


def compile_modules(modules: list[str], workers: Workers) -> None:
    """Compile the modules' listed kernels. Any that fail are left to their first use."""
    room = int(free_memory().size // _BYTES_EACH)
    count = min(workers.threads, len(modules), room, _MOST)
    if not count or not sys.executable or getattr(sys, "frozen", False):
        return
    idle: SimpleQueue[Any] = SimpleQueue()

    def job(number: int) -> None:
        process = idle.get()
        try:
            process.stdin.write(f"{modules[number]}\n".encode())
            process.stdout.readline()
        finally:
            idle.put(process)

    with suppress(OSError), ExitStack() as stack:
        for _ in range(count):
            idle.put(process := stack.enter_context(_start()))
            stack.callback(process.kill)
        Workers(count, workers.stop).map(job, len(modules))
    workers.check()


def _start() -> Popen[bytes]:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    words = [sys.executable, "-P", "-c", _SERVE]
    return Popen(words, bufsize=0, stdin=PIPE, stdout=PIPE, stderr=DEVNULL, env=environment)


def serve() -> None:
    """Compile each module that standard input names, and answer with an empty line."""
    answers, sys.stdout = sys.stdout, sys.stderr
    gc.disable()  # searching the compiler's objects over and over takes a tenth of the time
    for line in sys.stdin:
        with suppress(Exception):
            kernels = listed_in(line.strip())
            _leave_out_wrappers()
            for kernel, kinds in kernels:
                kernel.compile(kinds)
        print(file=answers, flush=True)
        gc.collect()
        gc.freeze()


def _leave_out_wrappers() -> None:
    """C calls no kernel, and in this process Python calls none of the uncached ones."""
    for kernel in defined():
        is_inner = kernel.stats.cache_path is None
        kernel.targetoptions.update(no_cfunc_wrapper=True, no_cpython_wrapper=is_inner)
