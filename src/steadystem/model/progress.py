"""Long work is a generator of `Progress` states that returns its result."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, TypeVar

S = TypeVar("S")
T = TypeVar("T")


@dataclass(frozen=True)
class Progress:
    """Where a long piece of work stands.

    Attributes
    ----------
    stage : what is being done, in the user's words.
    fraction : a rough share of the work that is done, from 0 to 1.
    energy : the energy, while refining. Comparable within one stage only.
    positions : (N, 2) array, the atoms being refined, in the order in which they were given.
    snapshot : while refining, returns the `Result` so far, unconverged and without error bars.
        Call it before the generator is advanced again.
    """

    stage: str
    fraction: float
    energy: float | None = None
    positions: Any = None
    snapshot: Callable[[], Any] | None = None


Steps = Generator[Progress, None, T]


def mapped(steps: Generator[S, None, T], change: Callable[[S], Progress]) -> Steps[T]:
    """The same work, with each state changed."""
    while True:
        try:
            state = next(steps)
        except StopIteration as end:
            return end.value
        yield change(state)


def finish(steps: Steps[T], report: Callable[[Progress], object] | None = None) -> T:
    """Run ``steps`` to the end, passing each state to ``report``, and return the result."""
    while True:
        try:
            state = next(steps)
        except StopIteration as end:
            return end.value
        if report is not None:
            report(state)
