"""Long work is a generator of `Progress` states that returns its result."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any

_LEAST_SECONDS, _LEAST_SHARE = 3.0, 0.1  # before these, a guess would be mostly wrong
_TRUST = 2 / 3  # 1 takes the share at its word; 0 expects as long again, whatever it says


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


type Steps[T] = Generator[Progress, None, T]


class Remaining:
    """How long the work will still take. Times are in seconds, on any one clock.

    Nobody knows how many steps a fit needs, so the share that is done is only partly trusted. The
    guess scales with the time so far: it suits any computer, and grows when the work stalls.
    """

    def __init__(self) -> None:
        self._began, self._fraction = 0.0, 0.0

    def note(self, state: Progress, now: float) -> None:
        """Time counts from the last state with nothing done, which leaves out any compiling."""
        if not (state.fraction and self._began):
            self._began = now
        self._fraction = min(state.fraction, 1.0)

    def text(self, now: float) -> str:
        """Such as "about 20 s left"; empty while it cannot be told."""
        taken = now - self._began
        if taken < _LEAST_SECONDS or self._fraction < _LEAST_SHARE:
            return ""
        left = taken * (1 / self._fraction - 1) ** _TRUST
        if left < 87:
            return f"about {max(5 * round(left / 5), 5)} s left"
        return f"about {max(round(left / 60), 2)} min left"


def mapped[S, T](steps: Generator[S, None, T], change: Callable[[S], Progress]) -> Steps[T]:
    """The same work, with each state changed."""
    while True:
        try:
            state = next(steps)
        except StopIteration as end:
            return end.value
        yield change(state)


def part[T](steps: Steps[T], begin: float, end: float) -> Steps[T]:
    """Steps whose progress runs from ``begin`` to ``end``."""
    return mapped(steps, lambda s: replace(s, fraction=begin + (end - begin) * s.fraction))


def finish[T](steps: Steps[T], report: Callable[[Progress], object] | None = None) -> T:
    """Run ``steps`` to the end, passing each state to ``report``, and return the result."""
    while True:
        try:
            state = next(steps)
        except StopIteration as end:
            return end.value
        if report is not None:
            report(state)
