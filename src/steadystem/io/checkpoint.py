"""The state of a long fit, saved now and then so that it can carry on after a kill."""

import hashlib
import os
import time
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain, count
from pathlib import Path

from steadystem import __version__
from steadystem.errors import InputError
from steadystem.io.safety import guarding_inputs, protect_inputs
from steadystem.io.work import Work, fingerprint, load_work, save_work
from steadystem.model.atoms import Atoms
from steadystem.model.progress import Progress
from steadystem.model.result import Result
from steadystem.model.series import Series
from steadystem.model.settings import Settings


class Checkpoint:
    """checkpoint.h5 in an output folder. It serves only the same frames, settings and atoms.

    If another file has that name, it is checkpoint-2.h5, and so on. ``held`` is the earlier fit
    that this one builds on.
    """

    def __init__(
        self,
        folder: Path,
        series: Series,
        settings: Settings,
        atoms: Atoms | None,
        every: float,
        held: Result | None = None,
    ) -> None:
        names = chain(["checkpoint.h5"], (f"checkpoint-{number}.h5" for number in count(2)))
        self.path = next(folder / name for name in names if _is_replaceable(folder / name))
        self._work = Work(series, settings, atoms=atoms)
        self._series, self._held = series, held
        self._every = every
        self._due = time.monotonic() + every

    def load(self) -> Result | None:
        """The estimate that an earlier run of this fit left, if any."""
        saved = _saved(self.path)
        return saved.result if saved and saved.extras["run"] == self._run else None

    def offer(self, state: Progress) -> None:
        """Save the state if it is time to, but never spend over a tenth of the run on saving."""
        start = time.monotonic()
        if state.snapshot is not None and start >= self._due:
            self.save(state.snapshot())
            end = time.monotonic()
            self._due = end + max(self._every, 10 * (end - start))

    def save(self, result: Result) -> None:
        save_work(
            self.path, replace(self._work, result=result, extras={"run": self._run}), light=True
        )

    def remove(self) -> None:
        if _is_replaceable(self.path):
            self.path.unlink(missing_ok=True)

    @cached_property
    def _run(self) -> str:
        series, atoms = self._series, self._work.atoms
        parts = (
            __version__,
            fingerprint(series),
            series.angles,
            series.pixel_size_nm,
            replace(self._work.settings, threads=None),
            None if atoms is None else (atoms.positions.tolist(), atoms.ids.tolist()),
            self._held and hashlib.sha256(self._held.estimate.motion.knots.tobytes()).digest(),
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()


def _saved(path: Path) -> Work | None:
    """The work in a file, if that is a fit's checkpoint."""
    with suppress(InputError), guarding_inputs():  # reading it does not make it the command's input
        work = load_work(path, frames=False)
        return work if "run" in (work.extras or {}) else None
    return None


def _is_replaceable(path: Path) -> bool:
    try:
        protect_inputs([path])
    except InputError:
        return False
    return not os.path.lexists(path) or _saved(path) is not None
