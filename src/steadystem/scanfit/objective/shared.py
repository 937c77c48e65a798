"""The unknowns that all frames share: the sample's, and after them the amplitudes of the bends."""

import numpy as np
from scipy import sparse

from steadystem.numerics.sparse import widened
from steadystem.scanfit.model import Penalty, Sample, Unknowns
from steadystem.scanfit.terms.kinds import Bend


class Shared(Unknowns):
    """A ``sample`` and some ``bends`` as one vector, which starts from these ``amplitudes``.

    Attributes
    ----------
    own : the sample's slice of the vector
    parts : each bend's, which holds (dy, dx) for each of its shapes
    """

    def __init__(
        self, sample: Sample, bends: list[Bend], amplitudes: dict[str, np.ndarray]
    ) -> None:
        self.sample, self.bends, self.width = sample, bends, sample.width
        starts = [
            amplitudes.get(bend.name, np.zeros(2 * bend.shapes(*np.zeros((2, 1))).size))
            for bend in bends
        ]
        self.start, self.own = np.concatenate([sample.start, *starts]), slice(sample.size)
        ends = np.cumsum([sample.size, *map(len, starts)]).tolist()
        self.parts = {bend.name: slice(*ends[i : i + 2]) for i, bend in enumerate(bends)}
        lower, upper = sample.bounds
        self.bounds = self._padded(lower, -np.inf), self._padded(upper, np.inf)
        self.marks, identity = sample.marks, sparse.eye_array(self.size, format="csr")
        self.optional = {name: widened(t, 0, self.size) for name, t in sample.optional.items()}
        self.optional |= {name: identity[part] for name, part in self.parts.items()}
        self.spreads = sample.spreads | {bend.name: bend.spread * self.width for bend in bends}

    def _padded(self, own: np.ndarray, value: float) -> np.ndarray:
        return np.append(own, np.full(self.size - len(own), value))

    def shapes(self, line: np.ndarray, along: np.ndarray) -> np.ndarray:
        """(N, shapes) those of all bends, in the vector's order."""
        return np.hstack([bend.shapes(line, along) for bend in self.bends])

    def amplitudes(self, vector: np.ndarray) -> np.ndarray:
        """(shapes, 2) the bends' part of a vector."""
        return vector[self.sample.size :].reshape(-1, 2)

    def penalty(self, spreads: dict[str, float]) -> Penalty:
        own = self.sample.penalty(spreads)
        roots = [widened(own.roots, 0, self.size)]
        roots += [self.optional[name] / spreads[name] for name in self.parts]
        targets = np.pad(own.targets, (0, self.size - self.sample.size))
        return Penalty(sparse.vstack(roots, format="csr"), targets)

    def units(self) -> np.ndarray:
        return self._padded(self.sample.units(), 1.0)

    def damping(self, diagonal: np.ndarray) -> np.ndarray:
        return self._padded(self.sample.damping(diagonal[self.own]), 0.0)

    def positions(self, vector: np.ndarray) -> np.ndarray:
        return self.sample.positions(vector[self.own])
