"""Accuracy on simulated series, whose truth is known. Pairs of figures are horizontal / vertical.

Unless a case says otherwise: default settings, 256² frames, atoms 0.3 px off their sites and 3 %
vacancies. Spreads are pooled over the seeds as a root mean square.
"""

import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from peers import rigid_atomap
from tables import Rows, chosen, parser_for, rms, run
from truth import SPACING, VECTORS, Comparison, compare, field_error, limit, match, specimen

from steadystem import Atoms, InputError, Result, ScanPath, fit
from steadystem.measurement.groups import log_slope
from steadystem.simulation.scanning import PRESETS, Preset

Trial = tuple[Result, Comparison]


def seeds(args: Namespace, usual: int = 6) -> range:
    return range(args.first_seed, args.first_seed + (args.seeds or usual))


def trials(
    seeds: range, preset: str, frames: int, settings: dict | None = None, **options: Any
) -> list[Trial]:
    """Fit a series for each seed. Seeds with wrong atoms are named, to be looked into."""
    runs = []
    for seed in seeds:
        simulation = specimen(preset, frames, seed, **options)
        try:
            result = fit(simulation.series, **settings or {})
        except InputError as error:
            raise InputError(f"seed {seed}: {error}") from None
        found = compare(simulation, result)
        if found.missed or found.invented:
            text = f"{preset}, seed {seed}: {found.missed} missed, {found.invented} invented"
            print(text, file=sys.stderr)
        runs.append((result, found))
    return runs


def counts(runs: list[Trial]) -> dict[str, Any]:
    return {
        "Missed / invented": [sum(c.missed for _, c in runs), sum(c.invented for _, c in runs)],
        "Converged": f"{sum(result.converged for result, _ in runs)} of {len(runs)}",
    }


def wrong(runs: list[Trial]) -> int:
    return sum(c.missed + c.invented for _, c in runs)


def bias(runs: list[Trial], column: str) -> float:
    """The median error of the heights or widths, in per cent."""
    ratios = [
        getattr(result.atoms, column)[c.rows[c.found]]
        / getattr(c.simulation.atoms, column)[c.found]
        for result, c in runs
    ]
    return float(100 * (np.median(np.concatenate(ratios)) - 1))


def median_error(runs: list[Trial]) -> float:
    return float(np.median(np.concatenate([np.hypot(*c.errors().T) for _, c in runs])))


def detection(args: Namespace) -> Rows:
    """Interior atoms missed or invented, 4 frames."""
    for name, preset in chosen(args, {"jitter": "jitter", "mixed": "mixed"}):
        runs = trials(seeds(args, 10), preset, 4)
        total = sum(int(c.interior.sum()) for _, c in runs)
        yield {"Series": name, "Atoms": total, **counts(runs), "Met": wrong(runs) == 0}


def precision(args: Namespace) -> Rows:
    """Precision against the limit, 16 frames."""
    series = {
        "jitter": ("jitter", None, 1.2),
        "mixed": ("mixed", None, 1.2),
        "mixed, 0°/90°": ("mixed", (0, 90), 1.2),
        "walk": ("walk", None, 1.5),
    }
    for name, (preset, angles, target) in chosen(args, series):
        runs = trials(seeds(args), preset, 16, angles=angles)
        ours = rms([c.precision() for _, c in runs])
        best = rms([limit(c.simulation, preset) for _, c in runs])
        yield {
            "Series": name,
            "Precision (px)": ours,
            "Limit (px)": best,
            "Ratio": ours / best,
            "Target": f"≤ {target}",
            **counts(runs),
            "Met": np.all(ours <= target * best) and wrong(runs) <= len(runs) / 2,
        }


def peer(args: Namespace) -> Rows:
    """Rigid alignment and Atomap on the same series, 16 frames."""
    for name, preset in chosen(args, {name: name for name in ("jitter", "mixed", "walk")}):
        found = []
        for seed in seeds(args):
            simulation = specimen(preset, 16, seed)
            positions = rigid_atomap(simulation.series.frames, SPACING)[0]
            found.append(match(simulation, positions, positions))
        yield {
            "Series": name,
            "Precision (px)": rms([c.precision() for c in found]),
            "Missed / invented": [sum(c.missed for c in found), sum(c.invented for c in found)],
        }


def heights(args: Namespace) -> Rows:
    """Heights and width with unknown gain and offset, 4 frames of jitter."""
    for name, method in chosen(args, {"default": "default", "paper": "paper"}):
        runs = trials(seeds(args), "jitter", 4, {"method": method}, gain=7.3, offset=1200)
        height, width = bias(runs, "heights"), bias(runs, "widths")
        yield {
            "Method": name,
            "Height error (%)": height,
            "Width error (%)": width,
            "Field error (px)": rms([field_error(c.simulation, r)[::-1] for r, c in runs]),
            "Met": abs(height) <= 3 and abs(width) <= 2 if method == "default" else None,
        }


def errorbars(args: Namespace) -> Rows:
    """Errors divided by their error bars: the standard deviation, which should be 0.8 to 1.25."""
    series = {
        "jitter, 4 frames": ("jitter", 4, {}),
        "mixed, 4 frames": ("mixed", 4, {}),
        "mixed, 16 frames": ("mixed", 16, {}),
        "mixed, 4 frames, 0°/90°": ("mixed", 4, {"angles": (0, 90)}),
        "jitter, 4 frames, correlated": ("jitter", 4, {"correlation": 0.35}),
        "mixed, 4 frames, correlated": ("mixed", 4, {"correlation": 0.35}),
    }
    for name, (preset, frames, options) in chosen(args, series):
        spreads = rms([_scaled_errors(*t) for t in trials(seeds(args), preset, frames, **options)])
        yield {
            "Series": name,
            "Position, x / y": spreads[1::-1],
            "Distance": spreads[2:4],
            "Height": spreads[4],
            "Met": np.all((spreads[:2] >= 0.8) & (spreads[:2] <= 1.25)),
        }


def _scaled_errors(result: Result, comparison: Comparison) -> list[float]:
    """Root mean square of error / error bar for y, x, the two distances and the height."""
    atoms = result.atoms[comparison.rows[comparison.found]]
    spreads = list(rms(comparison.errors() / atoms.position_errors))
    for vector in VECTORS:
        rows, errors = comparison.distance_errors(vector)
        spreads.append(rms(errors / result.distance(*result.atoms.ids[rows].T)[1]))
    true_heights = comparison.simulation.atoms.heights[comparison.found]
    return [*spreads, rms((atoms.heights - true_heights) / atoms.height_errors)]


def pair(args: Namespace) -> Rows:
    """One 0°/90° pair of 512², with 30 px of drift in each frame, on an uneven background."""
    background = np.random.default_rng(0).uniform(20, 80, (5, 5))
    drifts = {"down": (30, 0), "left": (0, -30), "oblique": (-18, 24)}
    for name, drift in chosen(args, drifts):
        options = {"shape": 512, "angles": (0, 90), "drift": drift, "background": background}
        runs = trials(seeds(args), "mixed", 2, **options)
        error, worst = median_error(runs), max(median_error([trial]) for trial in runs)
        yield {
            "Drift": name,
            "Median position error (px)": error,
            "Worst seed (px)": worst,
            **counts(runs),
            "Met": worst < 0.5,
        }


def features(args: Namespace) -> Rows:
    """A displaced atom and a strain step come back at full size, 16 frames of mixed."""
    kinds = {
        "atom moved 1 px in x": (_moved_atom, 1),
        "atom moved 1 px in y": (_moved_atom, 0),
        "2 % strain step in x": (_strain_step, 1),
        "2 % strain step in y": (_strain_step, 0),
    }
    for name, (make, axis) in chosen(args, kinds):
        values, bars = [], []
        for seed in seeds(args):
            before = specimen("still", 1, seed, shape=400).atoms.positions - 72
            after, measure = make(before, axis)
            ((result, c),) = trials(range(seed, seed + 1), "mixed", 16, atoms=Atoms(after))
            # The same atoms before the change: their disorder is no part of the feature.
            sites = before[np.all((after > -0.5) & (after < 255.5), axis=1)][c.found]
            rows = c.rows[c.found]
            values.append(measure(sites, (result.atoms.positions[rows] - sites)[:, axis]))
            bars.append(rms(measure(sites, result.error_draws[rows, axis])))
        size = 1.0 if make is _moved_atom else 2.0
        scaled = (np.array(values) - size) / bars
        yield {
            "Feature": name,
            "Measured, mean": np.mean(values),
            "Error bar of one series": rms(bars),
            "Error / error bar, rms": rms(scaled),
            "Met": abs(scaled.mean()) < 3 / np.sqrt(len(scaled)) and np.abs(scaled).max() < 3,
        }


def _moved_atom(sites: np.ndarray, axis: int) -> tuple[np.ndarray, Callable]:
    """Move the middle atom by 1 px; measure its displacement against its neighbours'."""
    middle = sites[np.argmin(np.hypot(*(sites - 128).T))]

    def measure(sites: np.ndarray, moves: np.ndarray) -> np.ndarray:
        distances = np.hypot(*(sites - middle).T)
        neighbours = (distances > 0) & (distances < 1.3 * SPACING)
        return moves[np.argmin(distances)] - moves[neighbours].mean(axis=0)

    return sites + np.outer(np.all(sites == middle, axis=1), np.eye(2)[axis]), measure


def _strain_step(sites: np.ndarray, axis: int) -> tuple[np.ndarray, Callable]:
    """Stretch one half by 2 %; measure the change of slope of the displacement, in per cent."""

    def measure(sites: np.ndarray, moves: np.ndarray) -> np.ndarray:
        beyond = np.maximum(sites[:, axis] - 128, 0)
        return 100 * np.linalg.lstsq(np.column_stack([beyond, sites, beyond * 0 + 1]), moves)[0][0]

    return sites + np.outer(0.02 * np.maximum(sites[:, axis] - 128, 0), np.eye(2)[axis]), measure


def scaling(args: Namespace) -> Rows:
    """Precision against frame count on jitter: slope −0.4 to −0.6, and under 0.07 px at 64."""
    sizes = np.array([1, 4, 16, 64])
    spreads = np.array(
        [rms([c.precision() for _, c in trials(seeds(args), "jitter", int(k))]) for k in sizes]
    )
    slopes = np.array([log_slope(sizes, column) for column in spreads.T])
    yield {
        **{f"K = {size} (px)": spread for size, spread in zip(sizes, spreads, strict=True)},
        "Slope": slopes,
        "Met": np.all(np.abs(slopes + 0.5) <= 0.1) and spreads[-1, 1] < 0.07,
    }


def noise(args: Namespace) -> Rows:
    """Noise models at low dose: 8 frames of mixed, 3 electrons on 0.2, read noise 0.5."""
    dose = {"height": 3, "background": 0.2, "read_noise": 0.5}
    detector = {"gain": 1, "offset": 0, "read_noise": 0.5}
    models = {
        "poisson": {"noise": "poisson"},
        "gaussian": {"noise": "gaussian"},
        "poisson-gaussian": {"noise": "poisson-gaussian"},
        "poisson, true gain and offset": {"noise": "poisson", "gain": 1, "offset": 0},
        "poisson-gaussian, true detector": {"noise": "poisson-gaussian", **detector},
    }
    for name, settings in chosen(args, models):
        runs = trials(seeds(args), "mixed", 8, settings, **dose)
        yield {
            "Noise model": name,
            "Precision (px)": rms([c.precision() for _, c in runs]),
            "Height error (%)": bias(runs, "heights"),
            "Width error (%)": bias(runs, "widths"),
            **counts(runs),
        }


def snake(args: Namespace) -> Rows:
    """A snake scan of an unbroken walk: the field's step between lines, 4 frames."""
    PRESETS["unbroken"] = Preset(walk=0.05)
    runs = trials(seeds(args), "unbroken", 4, {"scan": "snake"}, scan="snake")
    steps = np.abs(np.diff([r.displacement(k) for r, _ in runs for k in range(4)], axis=1))
    turns = rms(np.concatenate([steps[:, ::2, -1].ravel(), steps[:, 1::2, 0].ravel()]))
    far_ends = rms(np.concatenate([steps[:, ::2, 0].ravel(), steps[:, 1::2, -1].ravel()]))
    yield {
        "At the turns (px)": turns,
        "At the far ends (px)": far_ends,
        "Field error (px)": rms([field_error(c.simulation, r)[::-1] for r, c in runs]),
        **counts(runs),
        "Met": turns < 0.1,
    }


def models(args: Namespace) -> Rows:
    """The models for Python: a space-filling scan, motion during the dwell time, row sums."""
    variants = {
        "raster": ("jitter", {}, {}),
        "dwell motion": ("jitter", {"dwell_motion": True}, {}),
        "Hilbert curve": ("mixed", {}, {"scan": ScanPath.hilbert(256)}),
    }
    for name, (preset, settings, options) in chosen(args, variants):
        runs = trials(seeds(args), preset, 4, settings, **options)
        yield {"Model": name, "Median position error (px)": median_error(runs), **counts(runs)}
    if args.only in "row sums":
        runs = [_row_sum_trial(seed) for seed in seeds(args)]
        name = "row sums, 36 angles, from 1 px off"
        yield {"Model": name, "Median position error (px)": median_error(runs), **counts(runs)}


def _row_sum_trial(seed: int) -> Trial:
    """A particle of about 19 atoms, which stays in view at every angle."""
    sites = specimen("still", 1, seed, shape=128).atoms
    particle = sites[np.hypot(*(sites.positions - 63.5).T) < 45]
    simulation = specimen("still", 36, seed, shape=128, atoms=particle, angles=range(0, 180, 5))
    turns = np.random.default_rng(seed).uniform(0, 2 * np.pi, len(particle))
    offsets = np.column_stack([np.sin(turns), np.cos(turns)])
    start = replace(particle, positions=particle.positions + offsets)
    result = fit(simulation.series, atoms=start, row_sums=True)
    return result, compare(simulation, result)


CASES = [
    detection,
    precision,
    peer,
    heights,
    errorbars,
    pair,
    features,
    scaling,
    noise,
    snake,
    models,
]

if __name__ == "__main__":
    parser = parser_for(__doc__, CASES)
    parser.add_argument("--seeds", type=int, help="Series per row. Default: 6; detection 10.")
    parser.add_argument("--first-seed", type=int, default=0)
    sys.exit(run(parser, CASES))
