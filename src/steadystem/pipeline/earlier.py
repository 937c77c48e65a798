"""An earlier fit whose motion or sample a new one holds."""

import os
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from steadystem import io
from steadystem.errors import InputError
from steadystem.model.result import Result
from steadystem.model.series import Series
from steadystem.model.settings import Settings

MOTION, SAMPLE = "motion", "sample"
_OF_THE_SCANS = ("angles", "roi", "fast_axis", "scan")


@dataclass(frozen=True, eq=False)
class Earlier:
    """A ``result`` whose `MOTION` or `SAMPLE` is ``held``, with its ``series`` if that is known."""

    held: str
    result: Result
    series: Series | None = None

    def __post_init__(self) -> None:
        if self.result.estimate.motion.placements is not None:
            raise InputError(
                "That result is itself a scan that was put onto another fit's sample. Give that "
                "other fit. To correct what was recorded with the scan, use apply."
            )
        if len(self.result.atoms) and not self.result.error_draws.size:
            raise InputError("The earlier fit was stopped before its end. Refine it again first.")

    @classmethod
    def given(cls, motion: Any, sample: Any) -> Earlier | None:
        """From the arguments of `fit`: each is None, a `Result`, or its folder or file."""
        if motion is not None and sample is not None:
            raise InputError("Hold either an earlier fit's motion or its sample, but not both.")
        held, given = (SAMPLE, sample) if motion is None else (MOTION, motion)
        if given is None:
            return None
        if isinstance(given, Result):
            return cls(held, given)
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"{held} must be the result of a fit, or its folder or result.h5.")
        path, result = Path(given).expanduser().absolute(), io.load_result(given)
        path = path / "result.h5" if path.is_dir() else path
        series = io.load_work(path).series if held == MOTION else None
        return cls(held, replace(result, sources=(*result.sources, str(path))), series)

    def credited_in(self, result: Result) -> Result:
        """A new result that also names our files among its sources, and has a pixel size."""
        sources = tuple(dict.fromkeys([*result.sources, *self.result.sources]))
        size = result.pixel_size_nm or self.result.pixel_size_nm
        return replace(result, sources=sources, pixel_size_nm=size)

    def settings_for(self, settings: Settings) -> Settings:
        """The new fit's settings. Another detector saw the same scans, so those carry over."""
        theirs = self.result.settings
        if self.held == SAMPLE:  # it has atoms if the sample has
            return replace(settings, method="default" if theirs.has_atoms else theirs.method)
        same = {
            name: getattr(theirs, name)
            for name in _OF_THE_SCANS
            if getattr(settings, name) in (getattr(Settings, name), self.result.estimated.get(name))
        }
        left_out = tuple(sorted({*settings.leave_out, *theirs.leave_out}))
        return replace(settings, leave_out=left_out, **same)


def check_same_scanning(settings: Settings, first: Settings) -> None:
    """Refuse a second detector's settings where they would change the motion that it holds."""
    for spec in fields(Settings):
        if spec.name in _OF_THE_SCANS and getattr(settings, spec.name) != getattr(first, spec.name):
            raise InputError(
                f"{spec.metadata['label']}: a second detector has the first one's motion, so this "
                "cannot differ. Change it in the first fit."
            )
