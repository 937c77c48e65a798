"""Columns as the sample of a scan fit: which of them are held, and what their shapes may tell."""

from dataclasses import replace

import numpy as np

from steadystem.density import shape
from steadystem.density.warp import Warp
from steadystem.model.motion import Motion
from steadystem.model.resampling import footprints
from steadystem.model.result import Estimate
from steadystem.samples.columns.drawing import Drawing
from steadystem.samples.columns.kinds import width_groups
from steadystem.samples.columns.parameters import (
    RELEASED,
    STRETCH,
    Freedom,
    Parameters,
    held,
    pinned,
)
from steadystem.scanfit.learn.relevance import HELD, Sensitivity, is_significant
from steadystem.scanfit.model import Canvas, Drawn, Sample
from steadystem.scanfit.objective.prior import named_strengths
from steadystem.scanfit.objective.problem import Problem, State
from steadystem.scanfit.setup import Setup

_HOLD = 0.05  # the paper's ν_pen
_FREE_WARP = 0.2  # widths: more than a misfit of the columns' shape asks for
_NO_TAILS = 0.005  # of a column's height; the halo of a probe with tails is larger


class ColumnSample(Parameters, Sample):
    """The columns and the background of a density. The spreads named in ``given`` stay."""

    given: frozenset[str] = frozenset()

    @classmethod
    def of(cls, setup: Setup) -> ColumnSample:
        """The sample that a stage starts from."""
        start, settings, motion = setup.start, setup.settings, setup.start.motion
        freedom = Freedom(
            width_groups(start.density, ~start.helper | start.is_omitted, settings),
            pinned(start.density, _anchors(start, settings.method == "paper")),
            1e-6 if setup.stage.first_only else Freedom.width_spread,
            gaussian=not settings.has_rich_sample,
        )
        given = {}
        if settings.has_rich_sample and motion.slow_axis is not None and start.first is None:
            warp = Warp(setup.box, 1 - motion.fast_axis, start.density.width)
            freedom = replace(freedom, warp=warp, slope=_shared_slope(motion))
            if len(motion.used) == 1:  # One frame cannot tell a row's shape from motion.
                given = dict.fromkeys(warp.terms, _FREE_WARP)
        sample = cls(start.density, freedom, start.spreads | given)
        sample.given = frozenset(given)
        return sample

    def drawn(self, vector: np.ndarray, canvas: Canvas) -> Drawn:
        return Drawing(self, *canvas).linearised(vector)

    def image(self, vector: np.ndarray, canvas: Canvas) -> np.ndarray:
        return Drawing(self, *canvas).image(vector)

    def sketched(self, vector: np.ndarray, canvas: Canvas) -> Drawn:
        return Drawing(self, *canvas).thinned(vector)

    def contrasts(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.marks[:, 2]] / self.height + 1

    def learnt_spreads(self) -> set[str]:
        return set(self.optional) - {"ellipticity", STRETCH} - self.given

    def own_spreads(
        self, problem: Problem, state: State, known: dict[str, Sensitivity]
    ) -> dict[str, float]:
        """Columns that are known to be round measure the stretch, and so release it.

        But no real probe is quite round, and a slight oval would then stretch the lattice. So only
        columns without tails are taken for round.
        """
        vector, noise = state.vector[: self.size], known["ellipticity"].noise
        oval, tails = self.optional["ellipticity"] @ vector, shape.halo(vector[self.shape][2:])
        by_chance = noise**2 + _random_stretch(problem, state) ** 2
        if (
            state.spreads["ellipticity"] > noise
            and tails + known["tails"].noise / 2 < _NO_TAILS
            and not is_significant(oval @ oval / 2, by_chance, 2)
        ):
            return {"ellipticity": HELD * noise, STRETCH: RELEASED}
        return {}


def _anchors(start: Estimate, paper: bool) -> np.ndarray:
    """Columns outside the view are held. One that some frame saw whole needs no holding."""
    if paper:
        return np.outer(start.helper, [_HOLD, _HOLD / start.noise.gain**2])
    density, width = start.density, start.density.width
    outer, window = start.helper.copy(), np.array(start.motion.knot_index.shape)
    for footprint in footprints(start.motion):
        pixels = (density.positions - footprint[:, 2]) @ np.linalg.inv(footprint[:, :2]).T
        outer &= ~np.all((pixels > width / 2) & (pixels < window - 1 - width / 2), axis=1)
    return held(density, outer)


def _shared_slope(motion: Motion) -> np.ndarray:
    """(2,) the trend of the frames' mean displacement from line to line."""
    lines = motion.line_displacements().mean(0)
    return np.polyfit(np.arange(len(lines)), lines, 1)[0]


def _random_stretch(problem: Problem, state: State) -> float:
    """The standard deviation of the stretch or shear that all frames share by chance."""
    if problem.motion.slow_axis is None:
        return 0.0
    strengths = named_strengths(state.strengths, problem.motion.fast_axis)
    return strengths.shared_stretch(len(problem.readings.knots.drift_nodes), problem.count)
