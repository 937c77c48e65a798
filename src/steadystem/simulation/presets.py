"""The forward model, run forwards: a series whose truth is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from steadystem.errors import InputError
from steadystem.model.atoms import Atoms
from steadystem.model.density import Density
from steadystem.model.scan import ScanPath, pixel_grid, to_sample
from steadystem.model.series import Series


@dataclass(frozen=True)
class Preset:
    """Standard deviations of the motion, in pixels on each axis."""

    walk: float = 0.0  # per pixel
    drift: float = 0.0  # per line
    jitter: float = 0.0  # of each line alone
    shift: float = 0.0  # per frame
    carries_on: bool = False  # whether the walk outlasts its line


PRESETS = {
    "walk": Preset(walk=0.05, drift=1.0, carries_on=True),
    "jitter": Preset(walk=0.05, jitter=1.0),
    "mixed": Preset(walk=0.02, drift=0.15, jitter=0.5, shift=1.5),
    "still": Preset(),
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated series and its truth, in a fit's coordinates and intensity units.

    Attributes
    ----------
    series : the frames
    atoms : the true columns inside the first frame
    displacement : (K, H, W, 2) the true fields; the first has mean zero

    The other attributes are private.
    """

    series: Series
    atoms: Atoms
    displacement: np.ndarray
    electrons: Density  # the whole sample, in electrons per pixel
    gain: float


def simulate(
    preset: str = "mixed",
    *,
    frames: int = 4,
    shape: int | tuple[int, int] = 256,
    seed: int = 0,
    spacing: float = 19.37,
    width: float = 3.0,
    height: float = 45.0,
    background: float | np.ndarray = 40.0,
    vacancies: float = 0.0,
    off_site: float = 0.0,
    second_kind: float = 0.0,
    atoms: Atoms | None = None,
    angles: Sequence[float] | None = None,
    drift: tuple[float, float] = (0.0, 0.0),
    scan: str | ScanPath = "raster",
    gain: float = 1.0,
    offset: float = 0.0,
    read_noise: float = 0.0,
    correlation: float = 0.0,
) -> Simulation:
    """Scan a hexagonal crystal that moves.

    Parameters
    ----------
    preset : "mixed" (nearest to real data), "jitter", "walk" (the paper's, as printed) or "still"
    frames, shape, seed : how many frames, their size in pixels, and the random seed
    spacing, width : lattice spacing and Gaussian σ, in pixels
    height, background : electrons per pixel. A 2-D background is stretched over the frame.
    vacancies : the share of empty sites
    off_site : standard deviation of the atoms about their sites, in pixels on each axis
    second_kind : relative height of a second column in each cell, which makes a honeycomb
    atoms : columns to use instead of the lattice, with heights in electrons
    angles : scan rotation in degrees per frame, repeated if short, relative to the first
    drift : steady drift (dy, dx) of the sample during each frame, in pixels
    scan : "raster", "snake" or a `ScanPath`. Only a raster's walk restarts with each line.
    gain, offset, read_noise : a pixel records gain × electrons + offset + read noise
    correlation : of the noise in successive pixels
    """
    size = (shape, shape) if isinstance(shape, int) else (shape[0], shape[1])
    if preset not in PRESETS:
        raise InputError(f"The preset must be one of {', '.join(PRESETS)}, not {preset!r}.")
    if not isinstance(scan, ScanPath) and scan not in ("raster", "snake"):
        raise InputError(f"The scan must be raster or snake, not {scan!r}.")
    if min(frames, spacing, width, gain) <= 0 or min(size) < 2:
        raise InputError("The frame count, size, spacing, width and gain must be positive.")
    if min(height, np.min(background), off_site, second_kind, read_noise, seed) < 0:
        raise InputError("Heights, background, off_site, read_noise and seed cannot be negative.")
    if not (0 <= vacancies <= 1 and 0 <= correlation < 1):
        raise InputError("vacancies and correlation must be between 0 and 1.")

    sample_rng, motion_rng, noise_rng = np.random.default_rng(seed).spawn(3)
    path = scan if isinstance(scan, ScanPath) else ScanPath.raster(size, snake=scan == "snake")
    turns = np.resize(np.asarray((0,) if angles is None else angles, float), frames)
    turns -= turns[0]
    fields = _fields(PRESETS[preset], path, size, turns, drift, scan != "raster", motion_rng)
    if atoms is None:
        reach = float(np.hypot(*size) / 2 + 1.5 * np.abs(fields).max() + 5 * width)
        atoms = _crystal(size, reach, spacing, vacancies, off_site, second_kind, sample_rng)
        heights = height * atoms.heights
    else:
        heights = np.where(np.isnan(atoms.heights), height, atoms.heights)
    widths = np.where(np.isnan(atoms.widths), width, atoms.widths)
    levels = np.atleast_2d(np.asarray(background, float))
    node_spacing = (max(size) - 1) / max(max(levels.shape) - 1, 1)
    density = Density(atoms.positions, heights, widths, levels, spacing=node_spacing)

    stack = np.full((frames, *size), np.nan, np.float32 if abs(offset) < 1e3 * gain else float)
    visited = tuple(path.positions.T)
    for k in range(frames):
        points = to_sample((pixel_grid(size) + fields[k])[visited], turns[k], size)
        mean = density.at(points)
        noise = gain * (noise_rng.poisson(mean) - mean)
        if read_noise:
            noise += noise_rng.normal(0, read_noise, len(mean))
        stack[k][visited] = gain * mean + offset + _correlated(noise, correlation)

    series = Series(
        stack,
        angles=None if angles is None else tuple(turns.tolist()),
        path=scan if isinstance(scan, ScanPath) else None,
        name=f"simulated {preset}",
    )
    truth = Atoms(atoms.positions, gain * heights, widths=widths, kinds=atoms.kinds)
    inside = np.all((atoms.positions > -0.5) & (atoms.positions < np.array(size) - 0.5), axis=1)
    return Simulation(series, truth[inside], fields, density, gain)


def _crystal(
    size: tuple[int, int], reach: float, spacing: float, vacancies: float, off_site: float,
    second_kind: float, rng: np.random.Generator,
) -> Atoms:  # fmt: skip
    """Sites within ``reach`` of the frame's centre, with relative heights."""
    basis = spacing * np.array([[0.0, 1.0], [np.sqrt(3) / 2, 0.5]])
    count = int(1.2 * reach / spacing) + 2
    cells = pixel_grid((2 * count + 1,) * 2).reshape(-1, 2) - count + rng.random(2)
    kinds = np.repeat(np.arange(2 if second_kind else 1), len(cells))
    sites = (np.resize(cells, (len(kinds), 2)) + kinds[:, None] / 3) @ basis
    keep = (np.hypot(*sites.T) < reach) & (rng.random(len(sites)) >= vacancies)
    sites += rng.normal(0, off_site, sites.shape) + (np.array(size) - 1) / 2
    return Atoms(sites, np.where(kinds == 0, 1.0, second_kind), kinds=kinds)[keep]


def _fields(
    preset: Preset, path: ScanPath, size: tuple[int, int], angles: np.ndarray,
    drift: tuple[float, float], unbroken: bool, rng: np.random.Generator,
) -> np.ndarray:  # fmt: skip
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


def _correlated(noise: np.ndarray, correlation: float) -> np.ndarray:
    """Noise of the same variance in which successive values have this correlation."""
    if not correlation:
        return noise
    from scipy.signal import lfilter  # slow to import, and rarely needed

    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)
