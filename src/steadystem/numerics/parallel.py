"""Threads over frames. The compiled kernels release the interpreter lock."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import Event, Lock
from typing import Any

from steadystem.errors import Stopped
from steadystem.numerics.resources import usable_cores

# Sums are taken within this many fixed groups, so the thread count cannot change their rounding.
_GROUPS = 16


@cache
def _helpers(count: int, process: int) -> ThreadPoolExecutor:
    """One pool per size and process: threads do not survive a fork."""
    return ThreadPoolExecutor(count, thread_name_prefix="steadystem-frames")


class Workers:
    """Runs a job once for each frame, and raises `Stopped` between jobs once ``stop`` is set.

    The calling thread works too, and waits only for jobs that have begun. So a job may have jobs
    of its own.
    """

    def __init__(self, threads: int | None = None, stop: Event | None = None) -> None:
        self.threads = threads or usable_cores()
        self.stop = stop

    def check(self) -> None:
        if self.stop is not None and self.stop.is_set():
            raise Stopped

    def map[T](self, job: Callable[[int], T], count: int) -> list[T]:
        """[job(0), job(1), ...]."""
        results: list[Any] = [None] * count
        self._share(lambda k: results.__setitem__(k, job(k)), count)
        return results

    def both[T, U](self, first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
        """(first(), second()). Put first the one that has jobs of its own to share."""
        one, other = self.map(lambda k: second() if k else first(), 2)
        return one, other  # type: ignore[return-value]

    def total(self, job: Callable[[int], tuple[Any, ...]], count: int) -> tuple[Any, ...]:
        """The sums of the tuples that the jobs return. Their arrays are summed in place."""
        size, whole = min(count, _GROUPS), _Sum()

        def group(number: int) -> None:
            part = _Sum()
            for place, k in enumerate(range(count * number // size, count * (number + 1) // size)):
                self.check()
                part.add(place, job(k))
            whole.add(number, part.totals)

        self._share(group, size)
        return tuple(whole.totals)

    def _share(self, job: Callable[[int], None], count: int) -> None:
        waiting = list(range(count))[::-1]

        def work() -> None:
            try:
                while (index := _take(waiting)) is not None:
                    self.check()
                    job(index)
            finally:
                waiting.clear()

        pool, helpers = (
            _helpers(max(self.threads - 1, 1), os.getpid()),
            min(self.threads, count) - 1,
        )
        futures = [pool.submit(work) for _ in range(helpers)]
        try:
            work()
        finally:
            errors = [future.exception() for future in futures if not future.cancel()]
        for error in filter(None, errors):
            raise error


def _take(waiting: list[int]) -> int | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


class _Sum:
    """Adds numbered tuples in the order of their numbers, in whichever order they come."""

    def __init__(self) -> None:
        self.totals: list[Any] = []
        self._early: dict[int, Any] = {}
        self._next, self._lock = 0, Lock()

    def add(self, number: int, values: Any) -> None:
        with self._lock:
            self._early[number] = values
            while self._next in self._early:
                values = self._early.pop(self._next)
                for i, value in enumerate(values if self._next else ()):
                    self.totals[i] += value
                self.totals, self._next = self.totals or list(values), self._next + 1
