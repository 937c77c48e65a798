"""The state of a long fit, saved now and then so that it can carry on after a kill."""

import hashlib
import time
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from steadystem import __version__
from steadystem.errors import InputError
from steadystem.io.work import Work, fingerprint, load_work, save_work
from steadystem.model.atoms import Atoms
from steadystem.model.progress import Progress
from steadystem.model.result import Result
from steadystem.model.series import Series
from steadystem.model.settings import Settings


class Checkpoint:
    """checkpoint.h5 in an output folder. It serves only the same frames, settings and atoms."""

    def __init__(
        self, folder: Path, series: Series, settings: Settings, atoms: Atoms | None, every: float
    ) -> None:
        self.path = folder / "checkpoint.h5"
        self._work = Work(series, settings, atoms=atoms)
        self._series = series
        self._every = every
        self._due = time.monotonic() + every

    def load(self) -> Result | None:
        """The estimate that an earlier run of this fit left, if any."""
        with suppress(InputError):
            saved = load_work(self.path)
            if saved.extras.get("run") == self._run:
                return saved.result
        return None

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
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()
