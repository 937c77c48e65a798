"""Long work on a thread of its own, with its progress and outcome handed to the Qt thread."""

import gc
import sys
import threading
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any

from qtpy.QtCore import QObject, QProcess, QTimer, Signal

from steadystem import pipeline
from steadystem.errors import Stopped
from steadystem.model.progress import Progress, finish

_WAITING = "Waiting for the one-time preparation"
_POLL_MS, _BREATH_MS = 100, 20
_ENDED = object()
_WARM_UP = "from steadystem import pipeline; pipeline.warm_up()"
# Drawing gives up the interpreter lock at each of hundreds of OpenGL calls. With Python's usual
# 5 ms to get it back from a busy thread, one repaint would take seconds.
_SWITCH_SECONDS = 1e-4
_USUAL_SWITCH_SECONDS = sys.getswitchinterval()

Task = Callable[[threading.Event], Any]


@dataclass(eq=False)
class _Job:
    name: str
    task: Task
    done: Callable[[Any], object]
    stop: threading.Event = field(default_factory=threading.Event)
    ended: threading.Event = field(default_factory=threading.Event)
    states: list[Progress] = field(default_factory=list)
    value: Any = None
    error: BaseException | None = None
    showing: Generator | None = None


class Runner(QObject):
    """Runs one task at a time. The thread touches no Qt object: a timer looks in on it.

    A task takes the stop event and returns its value, or a generator of `Progress` that does.
    """

    changed = Signal()  # a job began or ended
    progressed = Signal(list)  # the states since the last time
    failed = Signal(str, object)  # the job's name and its exception, `Stopped` included

    _threads: set[threading.Thread] = set()  # noqa: RUF012 (shared by all runners)

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._job: _Job | None = None
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._poll)

    @property
    def name(self) -> str:
        """What is running; empty if nothing is."""
        return self._job.name if self._job else ""

    @property
    def is_showing(self) -> bool:
        """Whether the task has ended, and its outcome is being put on screen."""
        return bool(self._job and self._job.showing)

    def start(self, name: str, task: Task, done: Callable[[Any], object]) -> None:
        """Abandon any running job, run ``task``, and call ``done`` with its value.

        A ``done`` that takes long may be a generator. The window breathes at each ``yield``, and
        the job counts as running until the last; only after that may it start another.
        """
        self.abandon()
        self._job = _Job(name, task, done)
        thread = threading.Thread(target=self._work, args=(self._job,), name=f"SteadySTEM {name}")
        self.changed.emit()  # first, while the window still has the interpreter to itself
        self._threads.add(thread)
        sys.setswitchinterval(_SWITCH_SECONDS)
        gc.freeze()  # a full collection of napari's objects halts every thread for 0.1 s or more
        thread.start()
        self._timer.start(_POLL_MS)

    def report(self, state: Progress) -> None:
        """Pass on the progress of a task that is no generator. Call it from the task."""
        if job := self._job:
            job.states.append(state)

    def cancel(self) -> None:
        """Ask the job to stop. Whatever it still returns is delivered."""
        if self._job:
            self._job.stop.set()

    def abandon(self) -> None:
        """Stop the job and never hear of it again."""
        self.cancel()
        self._job = None
        self._timer.stop()

    @classmethod
    def _work(cls, job: _Job) -> None:
        def report(state: Progress) -> None:
            # The snapshot would keep the solver's arrays alive.
            job.states.append(Progress(state.stage, state.fraction, state.energy, state.positions))

        try:
            value = job.task(job.stop)
            job.value = finish(value, report) if isinstance(value, Generator) else value
        except BaseException as error:
            job.error = error
        finally:
            cls._threads.discard(threading.current_thread())
            if not cls._threads:
                sys.setswitchinterval(_USUAL_SWITCH_SECONDS)
                gc.unfreeze()
            job.ended.set()

    def _poll(self) -> None:
        job = self._job
        if job is None:
            return
        ended = job.ended.is_set()
        if states := [job.states.pop(0) for _ in range(len(job.states))]:
            self.progressed.emit(states)
        if not ended or job is not self._job:
            return
        self.abandon()
        try:
            if job.error is not None:
                raise job.error
            showing = job.showing or job.done(job.value)
            if isinstance(showing, Generator) and next(showing, _ENDED) is not _ENDED:
                job.showing, self._job = showing, job
                self._timer.start(_BREATH_MS)
                return
        except Exception as error:
            self.failed.emit(job.name, error)
        self.changed.emit()


class Compiler(QObject):
    """Compiles the kernels after installation, in another process so that the window stays free."""

    changed = Signal()

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._ready = threading.Event()
        self._process = QProcess(self)
        if pipeline.is_compiled():
            self._ready.set()
            return
        # If this fails, the first fit compiles what it needs.
        self._process.finished.connect(self._ended)
        self._process.errorOccurred.connect(self._ended)
        self._process.start(sys.executable, ["-P", "-c", _WARM_UP])

    @property
    def running(self) -> bool:
        return not self._ready.is_set()

    def after(self, task: Task) -> Task:
        """``task``, put off until the kernels are there."""
        ready = self._ready

        def steps(stop: threading.Event) -> Generator[Progress, None, Any]:
            while not ready.is_set():
                yield Progress(_WAITING, 0.0)
                if stop.wait(0.2):
                    raise Stopped
            value = task(stop)
            return (yield from value) if isinstance(value, Generator) else value

        return steps

    def close(self) -> None:
        self._process.blockSignals(True)
        self._process.kill()
        self._process.waitForFinished(1000)

    def _ended(self, *_: object) -> None:
        self._ready.set()
        self.changed.emit()
