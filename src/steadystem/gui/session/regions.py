"""What a region with no columns means for a fit's findings and its single atoms. No Qt."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

from steadystem.checks.wording import place_of
from steadystem.detect import missed_atoms
from steadystem.errors import InputError
from steadystem.gui.session.edits import AtomList
from steadystem.measurement.dispersion import Dispersion, dispersion, is_dispersed
from steadystem.model.finding import NOTE, Finding
from steadystem.model.result import Result

_is_dispersed = lru_cache(1)(is_dispersed)


def single_atoms(session: Any) -> Dispersion | None:
    """The dispersion outside the regions with no columns, if the fit is mostly of single atoms."""
    return _dispersion(session.result, session.edits) if _is_dispersed(session.result) else None


@lru_cache(1)
def _dispersion(result: Result, edits: AtomList) -> Dispersion | None:
    try:
        return dispersion(result, leave_out=edits.empty_regions)
    except InputError:
        return None


def excused(result: Result, edits: AtomList) -> Result:
    """The result, with no warning of missed columns where the user says that there are none."""
    if not (edits.empty_regions and any(f.remedy == "suggest" for f in result.findings)):
        return result
    found = missed_atoms(result)
    outside = edits.outside_empty_regions(found)
    if not (count := len(found) - len(outside)):
        return result

    def reworded(finding: Finding) -> Finding:
        if len(outside):
            text = f"{finding.text} Of these, regions with no columns hold {count}."
            return replace(finding, text=text, place=place_of(outside.positions[0]))
        text = (
            f"Round peaks in the regions with no columns: {count}. They are not reported. If they "
            "are columns after all, remove the regions under Edit."
        )
        return Finding(text, NOTE, finding.place)

    return result.with_findings(
        reworded(finding) if finding.remedy == "suggest" else finding for finding in result.findings
    )
