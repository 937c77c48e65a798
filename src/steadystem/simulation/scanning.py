"""What every simulation shares: how the scan wanders, and the detector's smear."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from steadystem.errors import InputError
from steadystem.model.atoms import Atoms
from steadystem.model.scan import ScanPath, to_sample
from steadystem.model.series import Series

_HUM_LINES = 9.1  # lines in one period of the mains: 50 Hz at 2.2 ms a line


@dataclass(frozen=True)
class Preset:
    """Standard deviations of the motion, in pixels on each axis."""

    walk: float = 0.0  # per pixel
    drift: float = 0.0  # per line
    jitter: float = 0.0  # of each line alone
    shift: float = 0.0  # per frame
    carries_on: bool = False  # whether the walk outlasts its line
    hum: float = 0.0  # the amplitude of a sine, whose phase is new in each frame


PRESETS = {
    "walk": Preset(walk=0.05, drift=1.0, carries_on=True),
    "jitter": Preset(walk=0.05, jitter=1.0),
    "mixed": Preset(walk=0.02, drift=0.15, jitter=0.5, shift=1.5),
    "gentle": Preset(drift=0.05, jitter=0.4, shift=0.5, hum=0.3),
    "still": Preset(),
}


@dataclass(frozen=True, eq=False)
class SimulatedSeries:
    """A simulated series and its truth, in a fit's coordinates and intensity units.

    Attributes
    ----------
    series : the frames
    atoms : the true columns inside the first frame
    displacement : (K, H, W, 2) the true fields; the first has mean zero
    """

    series: Series
    atoms: Atoms
    displacement: np.ndarray


def preset_named(name: str) -> Preset:
    if name not in PRESETS:
        raise InputError(f"The preset must be one of {', '.join(PRESETS)}, not {name!r}.")
    return PRESETS[name]


def frame_angles(angles: Sequence[float] | None, frames: int) -> np.ndarray:
    """(K,) the scan's rotation in degrees, relative to the first frame."""
    turns = np.resize(np.asarray((0,) if angles is None else angles, float), frames)
    return turns - turns[0]


def in_frame(atoms: Atoms, size: tuple[int, int]) -> Atoms:
    return atoms[np.all((atoms.positions > -0.5) & (atoms.positions < np.array(size) - 0.5), 1)]


def wandering_fields(
    preset: Preset,
    path: ScanPath,
    size: tuple[int, int],
    angles: np.ndarray,
    drift: tuple[float, float],
    unbroken: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """(K, H, W, 2) random displacements. An ``unbroken`` scan's walk never restarts."""
    intervals = path.intervals()
    starts = np.isinf(intervals)
    line = np.cumsum(starts) - 1
    step_size = preset.walk * np.sqrt(np.where(starts, 1.0, intervals))[:, None]
    elapsed = np.linspace(0, 1, len(line))[:, None]
    fields = np.zeros((len(angles), *size, 2), np.float32)
    shift = np.zeros(2)
    for k, angle in enumerate(angles):
        steps = step_size * rng.normal(size=(len(line), 2))
        walk = np.cumsum(steps, axis=0)
        if not (preset.carries_on or unbroken):
            walk -= (walk - steps)[starts][line]
        if preset.hum:
            periods = elapsed * size[0] / _HUM_LINES + rng.random(2)
            walk += preset.hum * np.sin(2 * np.pi * periods)
        offsets = np.cumsum(rng.normal(0, preset.drift, (line[-1] + 1, 2)), axis=0)
        offsets += rng.normal(0, preset.jitter, offsets.shape)
        # The stage moves in the sample's axes; the field is in the frame's.
        stage = shift + elapsed * np.array(drift)
        if k == 0:
            centre = (walk + offsets[line] + stage).mean(0)
        turned = to_sample(stage - centre, -angle, (1, 1))
        fields[k][tuple(path.positions.T)] = walk + offsets[line] + turned
        shift = shift + rng.normal(0, preset.shift, 2)
    return fields


def correlated(noise: np.ndarray, correlation: float) -> np.ndarray:
    """Noise of the same variance in which successive values have this correlation."""
    if not correlation:
        return noise
    from scipy.signal import lfilter  # slow to import, and rarely needed

    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)
