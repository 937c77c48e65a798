"""The two kinds of term: a `Bend` displaces pixels, and a `Light` changes their brightness.

Both are saved in the `Estimate` under their names, so a new one needs no change there. The paper's
plain estimate has neither.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from steadystem.model.motion import Motion

if TYPE_CHECKING:
    from steadystem.scanfit.objective.problem import Problem, State
    from steadystem.scanfit.solve.system import System


class Term:
    """Something that the microscope adds to scans with this ``motion``.

    ``raster`` says whether all lines run the same way, and ``width`` is the sample's.
    """

    name: str

    def __init__(self, motion: Motion, raster: bool, width: float) -> None:
        self.motion, self.raster, self.width = motion, raster, width

    def applies(self) -> bool:
        """Whether these scans can tell the term from the sample."""
        return True


class Bend(Term, ABC):
    """A distortion that is fixed to the scanner, and so is the same in every frame.

    It is a sum of given shapes, each with an amplitude (dy, dx) in pixels. The amplitudes are
    solved for with the sample. They are saved in ``Estimate.bends[name]``, shape by shape.

    Attributes
    ----------
    spread : the standard deviation of an amplitude before anything is known, in widths
    least_chi_square : after the second step on the columns, the amplitudes are held at zero
        unless their χ² exceeds this. Drift that is not yet learnt can mimic a bend by up to 45.
    """

    spread = 0.7
    least_chi_square = 80.0

    def applies(self) -> bool:
        """With scans in one direction, a bend is the same as a bent sample."""
        return self.motion.slow_axis is None

    @abstractmethod
    def shapes(self, line: np.ndarray, along: np.ndarray) -> np.ndarray:
        """(N, shapes) their values at N pixels: on these lines, so far from the lines' start."""


class Light(Term, ABC):
    """A change of brightness: a line shows gain × the image + offset. It is learnt between steps.

    Its value is (K, lines, 2), or (K, 1, 2) for whole frames: the gain and the offset.
    """

    def first(self, problem: Problem, state: State) -> np.ndarray:
        """The value before any line has moved."""
        return state.lights[self.name]

    @abstractmethod
    def renewed(self, system: System) -> np.ndarray:
        """The value for the next step. The last one is ``system.state.lights[self.name]``."""
