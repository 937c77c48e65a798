"""A Points layer that draws atoms where a frame saw them, but hands on where they were fitted."""

from typing import Any

import napari.layers
import numpy as np

from steadystem.gui.layers.sources import FITTED
from steadystem.model.atoms import Atoms


class Points(napari.layers.Points):
    """napari tells a layer's type by the name of its class, so this one keeps the name.

    Attributes
    ----------
    atoms : one for each point, in the coordinates of the sample
    """

    atoms: Atoms | None = None

    def as_layer_data_tuple(self) -> tuple[Any, dict[str, Any], str]:
        """What every writer, napari's own too, and Duplicate Layer get."""
        data, state, kind = super().as_layer_data_tuple()
        if self.atoms is not None and len(self.atoms) == len(data):
            data = self.atoms.positions.copy()
            state["metadata"] = state["metadata"] | {FITTED: self.atoms}
            state["shown"] = np.ones(len(data), bool)
        return data, state, kind


def features(atoms: Atoms, doubts: np.ndarray) -> dict[str, np.ndarray]:
    """The layer's table. It has the fitted positions, since napari can export it alone."""
    return {
        "id": atoms.ids,
        "height": atoms.heights,
        "y_err": atoms.position_errors[:, 0],
        "x_err": atoms.position_errors[:, 1],
        "kind": atoms.kinds,
        "doubt": doubts,
        "y": atoms.positions[:, 0],
        "x": atoms.positions[:, 1],
        "probability": atoms.probabilities,
    }
