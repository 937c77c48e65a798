"""The forward model, run forwards: a series whose truth is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from steadystem.density.density import Density
from steadystem.errors import InputError
from steadystem.model.atoms import Atoms
from steadystem.model.scan import ScanPath, pixel_grid, to_sample
from steadystem.model.series import Series
from steadystem.simulation import scanning


@dataclass(frozen=True, eq=False)
class Simulation(scanning.SimulatedSeries):
    """A series drawn with the fit's own model. The attributes that it adds are private."""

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
    preset : "mixed" (nearest to real data), "gentle", "jitter", "walk" (the paper's) or "still"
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

    Returns
    -------
    An object with the ``series``, the true ``atoms`` and the true ``displacement``.

    Examples
    --------
    >>> import steadystem
    >>> steadystem.simulate("jitter", frames=3, shape=(64, 80)).series.shape
    (3, 64, 80)
    """
    size = (shape, shape) if isinstance(shape, int) else (shape[0], shape[1])
    motion = scanning.preset_named(preset)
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
    turns, unbroken = scanning.frame_angles(angles, frames), scan != "raster"
    fields = scanning.wandering_fields(motion, path, size, turns, drift, unbroken, motion_rng)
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
        stack[k][visited] = gain * mean + offset + scanning.correlated(noise, correlation)

    series = Series(
        stack,
        angles=None if angles is None else tuple(turns.tolist()),
        path=scan if isinstance(scan, ScanPath) else None,
        name=f"simulated {preset}",
    )
    truth = Atoms(atoms.positions, gain * heights, widths=widths, kinds=atoms.kinds)
    return Simulation(series, scanning.in_frame(truth, size), fields, density, gain)


def _crystal(
    size: tuple[int, int],
    reach: float,
    spacing: float,
    vacancies: float,
    off_site: float,
    second_kind: float,
    rng: np.random.Generator,
) -> Atoms:
    """Sites within ``reach`` of the frame's centre, with relative heights."""
    basis = spacing * np.array([[0.0, 1.0], [np.sqrt(3) / 2, 0.5]])
    count = int(1.2 * reach / spacing) + 2
    cells = pixel_grid((2 * count + 1,) * 2).reshape(-1, 2) - count + rng.random(2)
    kinds = np.repeat(np.arange(2 if second_kind else 1), len(cells))
    sites = (np.resize(cells, (len(kinds), 2)) + kinds[:, None] / 3) @ basis
    keep = (np.hypot(*sites.T) < reach) & (rng.random(len(sites)) >= vacancies)
    sites += rng.normal(0, off_site, sites.shape) + (np.array(size) - 1) / 2
    return Atoms(sites, np.where(kinds == 0, 1.0, second_kind), kinds=kinds)[keep]
