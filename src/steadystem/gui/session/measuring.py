"""Which map the Measure step shows, and its choices in another alignment. No Qt and no napari."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from steadystem.measurement.choices import MeasureChoices, corners_of
from steadystem.measurement.measures import Measurement
from steadystem.plots.maps import map_names


def offered_maps(measured: Measurement, picometres: bool) -> list[str]:
    """The names of the maps, with lengths as the px/pm switch says."""
    names = map_names(measured)
    return names if picometres else [name.removesuffix("_pm") for name in names]


def shown_map(measured: Measurement, chosen: str | None, picometres: bool) -> str:
    """The map that was chosen; until then, the strain that varies most."""
    for name in offered_maps(measured, picometres):
        if chosen in (name.removesuffix("_pm"), name.replace("cross_section", "intensity")):
            return name
    if np.isnan(measured["exx"].values).all():
        return measured.physical("intensity")
    return max(("eyy", "exx"), key=lambda name: np.nanstd(measured[name].values))


def moved_choices(
    choices: MeasureChoices, move: Callable[[np.ndarray], np.ndarray]
) -> MeasureChoices:
    """The same choices, with ``move`` applied to each (n, 2) list of points."""
    changes: dict[str, Any] = {"lattice_hints": [move(np.array(h)) for h in choices.lattice_hints]}
    examples = map(np.array, choices.bonds)
    changes["bonds"] = [np.column_stack([move(each[:, :2]), each[:, 2:]]) for each in examples]
    if choices.reference is not None:
        changes["reference"] = move(corners_of(choices.reference))
    if choices.profile is not None:
        changes["profile"] = move(np.array(choices.profile))
    return replace(choices, **changes)
