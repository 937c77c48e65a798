"""Independent tasks on a dask.distributed cluster, handed back as they finish."""

import logging
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import islice
from typing import Any

from steadystem import __version__
from steadystem.errors import InputError, Stopped

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.1
_BEFORE_SPAWNING = "distributed.nanny.pre-spawn-environ"


@contextmanager
def connect(scheduler: str | None, workers: int = 1) -> Iterator[Any]:
    """A client of the cluster at ``scheduler``, or of new worker processes on this computer."""
    from distributed import Client, LocalCluster  # slow to import

    if scheduler is None:
        # A fit checks its own memory. Dask's limit would kill one that needs most of it.
        with (
            _workers_environment(),
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            ) as local,
            Client(local, set_as_default=False) as client,
        ):
            yield client
        return
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). "
            "Give the address that `dask scheduler` printed, such as tcp://host:8786."
        ) from None
    with client:
        yield client


@contextmanager
def _workers_environment() -> Iterator[None]:
    """Dask sets variables in our environment for its workers to inherit. Take them back after.

    Its MALLOC_TRIM_THRESHOLD_ is left out: with it glibc maps each frame's arrays anew.
    """
    import dask

    wanted = dict(dask.config.get(_BEFORE_SPAWNING, {}))
    wanted.pop("MALLOC_TRIM_THRESHOLD_", None)
    before = {
        name: os.environ.get(name) for name in (*wanted, "PYTHONHASHSEED", "__DASK_PARENT_PID")
    }
    try:
        with dask.config.set({_BEFORE_SPAWNING: wanted}):
            yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def completed(
    client: Any,
    function: Callable[..., Any],
    tasks: Iterable[tuple[Any, ...]],
    stop: threading.Event | None = None,
) -> Iterator[tuple[int, Any]]:
    """Yield each task's number with what ``function(*task)`` returned or raised.

    Tasks are taken only as workers can use them, so they may be large and made on demand. Dask
    repeats the tasks of a lost worker.
    """
    queue = enumerate(tasks)
    running: dict[Any, int] = {}
    while True:
        room = 1 + 2 * _worker_threads(client) - len(running)
        for number, task in islice(queue, max(room, 0)):
            running[client.submit(_sealed(function, task), pure=False)] = number
        if not running:
            return
        time.sleep(_POLL_SECONDS)
        if stop is not None and stop.is_set():
            raise Stopped
        for future in [future for future in running if future.done()]:
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield running.pop(future), outcome


def _sealed(function: Callable[..., Any], task: tuple[Any, ...]) -> Callable[[], Any]:
    """The call in a form that only the worker unpacks, so the scheduler needs no SteadySTEM."""
    call, wanted = pickle.dumps((function, task)), __version__

    def run() -> Any:  # a nested function travels as code, and not by its module's name
        found = getattr(import_module("steadystem"), "__version__", None)
        if found != wanted:
            raise ImportError(f"it has version {found}", name="steadystem")
        function, task = pickle.loads(call)
        return function(*task)

    return run


def _worker_threads(client: Any) -> int:
    try:
        return sum(client.nthreads().values())
    except OSError, RuntimeError, AttributeError:  # a closed client has no scheduler
        raise InputError("The Dask scheduler was lost. Start it, and run this again.") from None


def describe(error: Exception) -> str:
    """Why a task failed, in the user's words where we know them."""
    from distributed import KilledWorker

    if isinstance(error, KilledWorker | MemoryError):
        return (
            "It ran out of memory, or its worker died every time. On a cluster, start one worker "
            "on each computer, with --memory-limit 0. Otherwise use fewer workers, fewer frames "
            "or a region of interest."
        )
    if isinstance(error, ImportError) and error.name == "steadystem":
        return f"The worker needs SteadySTEM {__version__} ({error}). Install it there."
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
