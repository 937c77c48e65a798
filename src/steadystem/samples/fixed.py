"""A sample that is already known, so that only the scan is fitted."""

from typing import Self

import numpy as np

from steadystem.density.density import Density
from steadystem.density.grid import Grid
from steadystem.scanfit.model import Canvas, Drawn, Sample
from steadystem.scanfit.setup import Setup


class FixedSample(Sample):
    """A ``density`` with no unknowns. ``known`` is a grid and its image there."""

    def __init__(self, density: Density, known: tuple[Grid, np.ndarray] | None = None) -> None:
        self.density, self.width, self.start = density, density.width, np.zeros(0)
        self._images = dict([known] if known else [])

    @classmethod
    def of(cls, setup: Setup) -> Self:
        """The sample that a stage starts from."""
        return cls(setup.start.density)

    def drawn(self, vector: np.ndarray, canvas: Canvas) -> Drawn:
        if (grid := canvas.grid) not in self._images:
            self._images[grid] = self.density.at(grid.points())
        return Drawn(grid, self._images[grid])

    def to_density(self, vector: np.ndarray) -> Density:
        return self.density
