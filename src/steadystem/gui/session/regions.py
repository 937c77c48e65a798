"""What a region with no columns means for a fit's findings. No Qt."""

from dataclasses import replace

from steadystem.checks.wording import place_of
from steadystem.detect import missed_atoms
from steadystem.gui.session.edits import AtomList
from steadystem.model.finding import NOTE, Finding
from steadystem.model.result import Result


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
