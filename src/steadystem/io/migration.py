"""What older formats lack, made up from what they hold. New fields otherwise take their default."""

from dataclasses import replace
from typing import Any

import h5py

from steadystem.io.records import restore
from steadystem.model.finding import CHECK, NOTE, Finding
from steadystem.model.result import Detection, Result

_STANDING = ("All scans ran in one direction", "hot or dead pixel")
_UNJUDGED = Finding(
    "This fit was made by an older SteadySTEM, which could take an interface, a surface or a "
    "fading source for scan motion without a warning. Refine again to have it judged.",
    remedy="refine",
)


def from_format_1(value: Any, group: h5py.Group) -> Any:
    """The value restored from a group, with findings for the plain texts of format 1."""
    if not isinstance(value, Detection | Result):
        return value
    notes = _findings(restore(group["estimate"], "notes"))
    value = replace(value, estimate=replace(value.estimate, findings=notes))
    if isinstance(value, Result):
        return replace(value, findings=(*_findings(value.warnings), _UNJUDGED))
    return value


def from_format_2(value: Any, group: h5py.Group) -> Any:
    """The value restored from a group, with the estimate's parts under their new names."""
    if not isinstance(value, Detection | Result):
        return value
    saved = group["estimate"]
    lights = {"frame gains": saved["levels"][...][:, None]} if "levels" in saved else {}
    bends = {"flyback": saved["flyback"][...]} if "flyback" in saved else {}
    # The columns that the user had left out were the last ones, and only their number was saved.
    count = len(value.estimate.helper)
    left_out = tuple(range(count - int(saved.attrs.get("omitted", 0)), count))
    estimate = replace(value.estimate, lights=lights, bends=bends, left_out=left_out)
    return replace(value, estimate=estimate)


def _findings(texts: Any) -> tuple[Finding, ...]:
    return tuple(Finding(t, NOTE if any(s in t for s in _STANDING) else CHECK) for t in texts)
