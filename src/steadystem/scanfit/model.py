"""What the scan fit asks of a model of the specimen.

The fit knows a specimen only as a vector of unknowns that can be drawn as an image. A new model
is a subclass of `Sample` that sets ``width`` and ``start``, and has `Sample.drawn` and
`Sample.to_density`. Every other method has a default. Intensities are those of `Frames`, about 0
to 1, and places are (y, x) in pixels of the first frame.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from steadystem.density.density import Density
from steadystem.density.grid import Grid
from steadystem.numerics.parallel import Workers

if TYPE_CHECKING:
    from steadystem.scanfit.learn.relevance import Sensitivity
    from steadystem.scanfit.objective.problem import Problem, State
    from steadystem.scanfit.solve.system import System

_ANY_VALUE = 10.0  # units: a prior so wide that it only keeps the algebra sound


class Canvas(NamedTuple):
    """Where a sample is to be drawn, in which floating-point type, and with which threads."""

    grid: Grid
    precision: type
    workers: Workers


@dataclass(frozen=True, eq=False)
class Penalty:
    """Minus the logarithm of a normal prior: ½ |roots × vector - targets|²."""

    roots: sparse.csr_array
    targets: np.ndarray

    def value(self, vector: np.ndarray) -> float:
        return float(np.sum((self.roots @ vector - self.targets) ** 2)) / 2

    def gradient(self, vector: np.ndarray) -> np.ndarray:
        return (self.roots @ vector - self.targets) @ self.roots

    def times(self, change: np.ndarray) -> np.ndarray:
        """The Hessian times a change of the vector."""
        return (self.roots @ change) @ self.roots


class Drawn:
    """An ``image`` on a grid, and its Jacobian J: (nodes in reading order, unknowns).

    J may be dense or sparse, and is left out if there are no unknowns. A large model overrides the
    products instead of forming it.
    """

    def __init__(self, grid: Grid, image: np.ndarray, jacobian: object = None) -> None:
        self.grid, self.image = grid, image
        self._jacobian = (image.size, 0) if jacobian is None else jacobian

    def matrix(self) -> sparse.csr_array:
        """J."""
        return sparse.csr_array(self._jacobian)

    def times(self, change: np.ndarray) -> np.ndarray:
        """J change: how the image changes."""
        return (self.matrix() @ change).reshape(self.image.shape)

    def transposed(self, image: np.ndarray) -> np.ndarray:
        """Jᵀ image: a gradient by the unknowns, from one by the image."""
        return image.ravel().astype(float) @ self.matrix()

    def slopes(self) -> np.ndarray:
        """(nodes, 2) the image's gradient, per pixel."""
        return np.stack(np.gradient(self.image, self.grid.spacing), -1).reshape(-1, 2)

    def curvature(self, pulls: np.ndarray) -> sparse.csr_array:
        """Σ pulls × the image's second derivatives. Only the paper's solver asks for them."""
        return sparse.csr_array((self.matrix().shape[1],) * 2)


class Unknowns:
    """A vector of unknowns: its prior, and how far a step of it goes.

    Attributes
    ----------
    width : the Gaussian σ of its finest features, in pixels. It sets how finely the sample is drawn
        and how far the scan may move in one step.
    start : the unknowns at the start
    """

    width: float
    start: np.ndarray

    @property
    def size(self) -> int:
        return len(self.start)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each unknown."""
        return np.full(self.size, -np.inf), np.full(self.size, np.inf)

    def penalty(self, spreads: dict[str, float]) -> Penalty:
        """The prior, with these standard deviations for the `optional` groups."""
        weak = 1 / (_ANY_VALUE * self.units())
        return Penalty(sparse.diags_array(weak, format="csr"), weak * self.start)

    @cached_property
    def optional(self) -> dict[str, sparse.csr_array]:
        """Groups of unknowns that a specimen may not need, see `relevance`.

        Each has a matrix that gives terms with a mean of zero and a common standard deviation.
        """
        return {}

    @cached_property
    def spreads(self) -> dict[str, float]:
        """Those standard deviations, at the start."""
        return {}

    def units(self) -> np.ndarray:
        """For each unknown, the change that alters the image as much as a move by 1 px does."""
        return np.ones(self.size)

    def damping(self, diagonal: np.ndarray) -> np.ndarray:
        """Curvature to add to this diagonal of the Hessian, so that no step is absurdly long."""
        return np.zeros(self.size)

    @cached_property
    def marks(self) -> np.ndarray:
        """(N, 2 or more) for each feature that must come to rest, where its unknowns are.

        The first two are its y and x. A sample with no marks rests when the scan lines do.
        """
        return np.zeros((0, 2), int)

    def positions(self, vector: np.ndarray) -> np.ndarray:
        """(N, 2, ...) where the marks are, for a vector (size, ...) or a change of it."""
        return vector[self.marks[:, :2]]

    def clipped(self, vector: np.ndarray) -> np.ndarray:
        """The vector within the bounds."""
        return np.clip(vector, *self.bounds)

    def free(self, vector: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Which entries are not pressed against a bound."""
        lower, upper = self.bounds
        return ~(((vector <= lower) & (gradient > 0)) | ((vector >= upper) & (gradient < 0)))


class Sample(Unknowns, ABC):
    """A model of the specimen, which all frames share."""

    @abstractmethod
    def drawn(self, vector: np.ndarray, canvas: Canvas) -> Drawn:
        """The image for these unknowns, with its Jacobian."""

    @abstractmethod
    def to_density(self, vector: np.ndarray) -> Density:
        """The sample as it is saved and shown. `Density.of_image` makes one from any image."""

    def image(self, vector: np.ndarray, canvas: Canvas) -> np.ndarray:
        """The image alone, where that is quicker."""
        return self.drawn(vector, canvas).image

    def sketched(self, vector: np.ndarray, canvas: Canvas) -> Drawn:
        """`drawn` with a rougher and sparser Jacobian, for the preconditioner and error bars."""
        return self.drawn(vector, canvas)

    def renewed(self, system: System) -> Sample:
        """The sample for the next step, if part of it is learnt and not solved for."""
        return self

    def learnt_spreads(self) -> set[str]:
        """Which of the `spreads` `relevance` learns by its general rule."""
        return set(self.optional)

    def own_spreads(
        self, problem: Problem, state: State, known: dict[str, Sensitivity]
    ) -> dict[str, float]:
        """Those that the sample learns by a rule of its own, at the same step."""
        return {}

    def contrasts(self, vector: np.ndarray) -> np.ndarray:
        """Positive numbers by which the Jacobian scales. When they change, it is factored anew."""
        return np.zeros(0)
