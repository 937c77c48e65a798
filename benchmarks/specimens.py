"""Interfaces, surfaces and imperfect microscopes, fitted with the default settings.

A CASE may also be one series, such as film, film-tilt25 or varied-7; --list names them all.
"""

import os
import sys
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scoring import periodic_motion, score
from tables import Rows, parser_for, rms, run

from steadystem import Atoms, InputError, Result, fit, read, simulate, simulate_specimen
from steadystem.model.resampling import within

DATA = Path(os.environ.get("STEADYSTEM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
_KINDS = ("film", "superlattice", "cap", "surface", "wedge")
_SMEAR = (0.25, 0.75, 0)  # a quarter of the counts is recorded one pixel late
# These lists of columns are as the middle of the series saw them, so far from the first frame.
# Matched to the nearest site instead, each column would meet another cell's disorder.
_MIDWAY = {"long_drift": (43.5, 87.0), "sparse": (4.4, 11.6)}
_SMALL_MARGIN = 16.0  # pixels, so that a small frame keeps enough columns to judge


class Trial(NamedTuple):
    """What to fit, with ``fit(frames, **options)``, and the true columns if they are known."""

    frames: Any
    truth: Atoms | None
    options: dict[str, Any]


def _shared(name: str) -> Trial:
    table = np.genfromtxt(DATA / "specimens" / f"{name}.csv", delimiter=",", names=True)
    positions = np.column_stack([table["y"], table["x"]])
    truth = Atoms(positions, table["peak"], kinds=table["sublattice"])
    truth = replace(truth, positions=positions + _MIDWAY.get(name, 0))
    options = {"angles": (0, 90)} if name == "flyback" else {}
    return Trial(np.asarray(read(DATA / "specimens" / f"{name}.tif").frames), truth, options)


def _real(name: str) -> Trial:
    return Trial(read(DATA / "frames" / name), None, {})


def simulated(specimen: str, **options: Any) -> Trial:
    """`simulate_specimen`, through a detector with a gain, an offset and some smear."""
    made = simulate_specimen(specimen, **options)
    settings: dict[str, Any] = {"invert": True} if options.get("dark") else {}
    if "angles" in options:
        settings["angles"] = options["angles"]
    truth = replace(made.atoms, heights=4 * made.atoms.heights)
    smeared = ndimage.correlate1d(made.series.frames, _SMEAR, mode="nearest")
    return Trial(4 * smeared + 100, truth, settings)


def _hexagonal(seed: int, fade: float = 0, rise: float = 0) -> Trial:
    """Gaussian columns on a high background, which changes from frame to frame."""
    made = simulate("mixed", frames=8, shape=160, seed=seed)
    frames, elapsed = made.series.frames, np.linspace(0, 1, 8)[:, None, None]
    frames = (frames + rise * np.median(frames) * elapsed) * (1 - fade * elapsed)
    return Trial(frames, made.atoms, {})


def _table(rows: dict[str, tuple[str, dict[str, Any]]]) -> dict[str, Callable[[], Trial]]:
    """Simulated series by name, each with a seed of its own unless it names one."""
    return {
        name: partial(simulated, specimen, **{"seed": seed} | options)
        for seed, (name, (specimen, options)) in enumerate(rows.items())
    }


_CHANGES: dict[str, dict[str, Any]] = {
    "seed": {},
    "weak": {"contrast": 0.5},
    "strong": {"contrast": 1.5},
    **{f"tilt{tilt}": {"tilt": tilt} for tilt in (4, 25, 45, 90)},
    # The whole beam's noise lies on a dark column, so it needs more dose for the same precision.
    "dark": {"dark": True, "dose": 500},
    "rotated": {"angles": (0, 90)},
    "dose10": {"dose": 500},
}
_FLYBACK = {"flyback": 4, "angles": (0, 90)}
SPECIMENS = {name: partial(_shared, name) for name in (*_KINDS, "flyback")} | _table(
    {f"{kind}-{name}": (kind, change) for kind in _KINDS for name, change in _CHANGES.items()}
    | {
        "flyback-seed": ("crystal", _FLYBACK),
        "flyback-tilt25": ("crystal", _FLYBACK | {"tilt": 25}),
        "flyback-dose10": ("crystal", _FLYBACK | {"dose": 500}),
        "flyback-film": ("film", _FLYBACK),
        "film-oval": ("film", {"oval": 1.3}),
        "film-lopsided": ("film", {"coma": 1.0, "threefold": 1.0}),
        "crystal-seed": ("crystal", {}),
        "support-seed": ("support", {}),
        "support-dose10": ("support", {"dose": 500}),
    }
)
HARD = {name: partial(_shared, name) for name in _MIDWAY}
FADING = _table(
    {
        f"{kind}-{change}": (kind, {change: 0.1, "seed": 1, "tilt": tilt})
        for kind, tilt in (("crystal", 10), ("film", 0))
        for change in ("fade", "rise")
    }
) | {
    f"hexagonal-{change}": partial(_hexagonal, seed=0, **{change: 0.1})
    for change in ("fade", "rise")
}
_PROBES: dict[str, dict[str, Any]] = {
    "tailed": {},
    "oval": {"oval": 1.4},
    "coma": {"coma": 1.5},
    "threefold": {"threefold": 2.0},
}
_REAL_FRAMES = (
    "16_STOimage.emi",
    "Acquisition_18.emd",
    "SI-Survey_Image.dm3",
    "HAADF26.dm3",
    "PtIr_512.npy",
    "PTO_SRO.hspy",
)
_ONE_FRAME = {"frames": 1, "shape": 384, "spacing": 32, "width": 4.5, "second_kind": 0.4}
SINGLE = {Path(name).stem: partial(_real, name) for name in _REAL_FRAMES} | _table(
    {
        f"single-{name}-dose{dose}": ("crystal", _ONE_FRAME | probe | {"dose": dose})
        for name, probe in _PROBES.items()
        for dose in (100, 2000)
    }
)
POLAR = _table(
    {
        "polar-small": ("crystal", {"polar": (1, 0)}),
        "polar-large": ("crystal", {"polar": (2.5, 1.5), "tilt": 15}),
        "polar-dose10": ("crystal", {"polar": (2.5, 1.5), "dose": 500}),
        "polar-wide": ("crystal", {"polar": (1, 1.5), "width": 3.3, "dose": 200}),
        "polar-rotated": ("crystal", {"polar": (0, 2), "angles": (0, 90)}),
    }
)

# Every third of the varied series has one of these, which may be beyond any fit.
_HARDSHIPS: dict[str, dict[str, Any]] = {
    "tiny dose": {"dose": 1.0},
    "violent motion": {"preset": "walk"},
    "wrong polarity": {},
    "different places": {},
    "unresolved": {"spacing": 11, "width": 3.0, "second_kind": 0.7},
    "angles not given": {"angles": (0, 90)},
    "fast drift": {"drift": (12, 8), "angles": (0, 90)},
    "strong flyback": {"flyback": 10},
    "bad probe": {"coma": 2.0, "threefold": 2.5, "oval": 1.6},
    "saturated": {},
}


_ALWAYS_WRONG = ("different places", "saturated")  # no one sample, and no true heights


def hardship(number: int) -> str:
    """What is amiss with this varied series, if anything."""
    return list(_HARDSHIPS)[number // 3 % len(_HARDSHIPS)] if number % 3 == 2 else ""


def varied(number: int) -> Trial:
    """A small series, with the specimen, the microscope and the scan drawn at random."""
    rng, amiss = np.random.default_rng(number), hardship(number)
    kind = str(rng.choice((*_KINDS, "crystal", "support")))
    spacing, dark = rng.uniform(17, 24), rng.random() < 0.2
    options = {
        "seed": number,
        "preset": str(rng.choice(("gentle", "gentle", "mixed", "jitter"))),
        "frames": int(rng.integers(4, 9)),
        "shape": 192 if kind == "support" else int(rng.choice((128, 160, 192))),
        "spacing": spacing,
        "width": spacing * rng.uniform(0.09, 0.12),
        "tilt": rng.choice((0, rng.uniform(0, 90))),
        "contrast": rng.uniform(0.5, 1.2),
        "second_kind": rng.uniform(0.2, 0.6),
        "dose": 50 * 10 ** rng.random() * (5 if dark else 1),
        "dark": dark,
        "oval": rng.uniform(1, 1.2),
        "coma": rng.uniform(0, 0.4),
        "fade": rng.choice((0, 0.1)),
    }
    if rng.random() < 0.3:
        options["angles"] = (0, 90)
    options |= _HARDSHIPS.get(amiss, {})
    frames, truth, settings = simulated(kind, **options)
    if amiss == "wrong polarity":
        settings["invert"] = not dark
    elif amiss == "angles not given":
        del settings["angles"]
    elif amiss == "saturated":
        frames = np.minimum(frames, np.percentile(frames, 80))
    elif amiss == "different places":
        for k in range(1, len(frames)):
            elsewhere = {"seed": 1000 * number + k, "off_site": 0.5, "frames": k + 1}
            frames[k] = simulated(kind, **options | elsewhere).frames[k]
    return Trial(frames, truth, settings)


VARIED = {f"varied-{number}": partial(varied, number) for number in range(120)}
TRIALS = SPECIMENS | HARD | FADING | SINGLE | POLAR | VARIED


def trial(name: str) -> Trial:
    """The frames, true columns and fit's options of a named series."""
    return TRIALS[name]()


def timed_fit(frames: Any, options: dict[str, Any]) -> tuple[Result | None, float]:
    """The fit, or None if it was refused, and the CPU seconds that it took."""
    start = time.process_time()
    try:
        result = fit(frames, **options)
    except InputError as error:
        print(f"Refused: {error}", file=sys.stderr)
        result = None
    return result, time.process_time() - start


def specimen_row(name: str, frames: Any, truth: Atoms, options: dict[str, Any]) -> dict[str, Any]:
    """Fit a series, and give its line in the table of `specimens`."""
    result, seconds = timed_fit(frames, options)
    found = result and score(result, truth)
    return {
        "Series": name,
        "Missed / false / of": found and (found.missed, found.false, found.columns),
        "Wrong (%)": found and 100 * found.wrong_share,
        "Error, y / x (px)": found and found.error,
        "Error / bar": found and found.error_over_bar,
        "Shared motion (px)": found and found.shared_motion,
        "Verdict": result.verdict if result else "refused",
        "CPU (s)": seconds,
        "Met": bool(found and found.met),
    }


def specimens(args: Namespace) -> Rows:
    """Specimens: 3 % wrong, 0.2 px, error over bar 0.7 to 1.5, and 2 px of shared motion."""
    for name in _chosen(args, SPECIMENS):
        yield specimen_row(name, *trial(name))


def hard(args: Namespace) -> Rows:
    """Long drift: 0.12 px and 1.5 bars in the shared view. Sparse counts: 3 % wrong and 0.35 px."""
    for name in _chosen(args, HARD):
        frames, truth, options = trial(name)
        result = fit(frames, **options)
        truth = truth[
            within(ndimage.binary_erosion(result.estimate.view, iterations=4), truth.positions)
        ]
        found = score(result, truth)
        yield {
            "Series": name,
            "Missed / of": (found.missed, found.columns),
            "Error, y / x (px)": found.error,
            "Error / bar": found.error_over_bar,
            "Met": found.missed <= 0.03 * found.columns
            and found.error.max() <= (0.35 if name == "sparse" else 0.12)
            and found.error_over_bar.max() <= 1.5,
        }


def fading(args: Namespace) -> Rows:
    """A 10 % fade or rise of the background changes the lattice by under 0.2 %."""
    for name in _chosen(args, FADING):
        make = partial(FADING[name], seed=FADING[name].keywords["seed"] + args.first_seed)
        changed, steady = (
            score(fit(frames, **options), truth)
            for frames, truth, options in (make(), make(fade=0, rise=0))
        )
        change = 100 * np.linalg.norm(changed.linear @ np.linalg.inv(steady.linear) - np.eye(2), 2)
        yield {
            "Series": name,
            "Largest change of a vector (%)": change,
            "Wrong, with / without (%)": (100 * changed.wrong_share, 100 * steady.wrong_share),
            # With most columns wrong, the lattice was not measured.
            "Met": change < 0.2 and max(changed.wrong_share, steady.wrong_share) < 0.5,
        }


def periodic(args: Namespace) -> Rows:
    """Single frames: motion with the lattice's period has an amplitude under 0.3 px."""
    for name in _chosen(args, SINGLE):
        frames, _, options = trial(name)
        result = fit(frames, **options)
        frame = frames[0] if isinstance(frames, np.ndarray) else frames.frame(0)
        amplitude, period, local = periodic_motion(result, frame)
        yield {
            "Frame": name,
            "Amplitude (px)": amplitude,
            "Period (lines)": period,
            "Worst 8 periods (px)": local,
            "Columns": len(result.atoms),
            "Verdict": result.verdict,
            "Met": amplitude < 0.3,
        }


def offsets(args: Namespace) -> Rows:
    """The mean offset between the sublattices: within 0.05 px, or two error bars of that mean."""
    for name in _chosen(args, POLAR):
        frames, truth, options = trial(name)
        found = score(result := fit(frames, **options), truth)
        groups = [truth.kinds[found.found] == kind for kind in (0, 1)]
        bias = bar = np.full(2, np.nan)
        if all(group.any() for group in groups):
            bias = found.errors[groups[1]].mean(0) - found.errors[groups[0]].mean(0)
            first, second = (result.error_draws[found.fitted[group]].mean(0) for group in groups)
            bar = rms((second - first).T)  # a row of columns shares its lines' jitter
        yield {
            "Series": name,
            "Bias, y / x (px)": bias,
            "Error bar (px)": bar,
            "Wrong (%)": 100 * found.wrong_share,
            "Met": np.all(np.abs(bias) <= np.fmax(0.05, 2 * bar)),
        }


def verdicts(args: Namespace) -> Rows:
    """Verdicts: no wrong fit is called fine, and 90 % of the right ones are.

    `Score.fault` is the rule for right and wrong. Each series' line goes to standard error.
    """
    counts: Counter[tuple[bool, str]] = Counter()
    for name in _chosen(args, VARIED):
        number = int(name.removeprefix("varied-")) + args.first_seed
        frames, truth, options = varied(number)
        result, seconds = timed_fit(frames, options)
        verdict, fault, figures = "refused", "no result", ""
        amiss = hardship(number) or "ordinary"
        if result:
            found = score(result, truth, _SMALL_MARGIN)
            verdict, fault = result.verdict, found.fault() or amiss * (amiss in _ALWAYS_WRONG)
            figures = (
                f"{found.missed} missed and {found.false} false of {found.columns}, "
                f"{found.error.max():.2f} px, {found.error_over_bar.max():.1f} bars, "
            )
        counts[not fault, verdict] += 1
        judged = f"wrong ({fault})" if fault else "right"
        line = f"varied-{number} ({amiss}): {judged}, called {verdict}; {figures}{seconds:.1f} s"
        print(line, file=sys.stderr)
    for right in (True, False):
        row = {v.capitalize(): counts[right, v] for v in ("fine", "check", "do not use", "refused")}
        met = row["Fine"] >= 0.9 * sum(row.values()) if right else row["Fine"] == 0
        yield {"Fits": "right" if right else "wrong", **row, "Met": met}


def _chosen(args: Namespace, trials: dict[str, Any]) -> list[str]:
    names = [name for name in args.series if name in trials] or list(trials)
    names = [name for name in names if args.only in name]
    if not DATA.is_dir():
        print("Set STEADYSTEM_TEST_DATA to fit the files too.", file=sys.stderr)
        return [name for name in names if trials[name].func not in (_shared, _real)]
    return names


_TRIALS_OF = {
    specimens: SPECIMENS,
    hard: HARD,
    fading: FADING,
    periodic: SINGLE,
    offsets: POLAR,
    verdicts: VARIED,
}
CASES = list(_TRIALS_OF)


def main() -> int:
    parser = parser_for(__doc__, CASES)
    parser.add_argument("--list", action="store_true", help="Name every series.")
    parser.add_argument(
        "--first-seed", type=int, default=0, help="Added to the seeds of fading and verdicts."
    )
    args = parser.parse_args()
    if args.list:
        for case, trials in _TRIALS_OF.items():
            print(f"{case.__name__}:", *trials)
        return 0
    args.series = [name for name in args.cases if name in TRIALS]
    homes = [case.__name__ for case, trials in _TRIALS_OF.items() if set(args.series) & set(trials)]
    args.cases = list(dict.fromkeys([name for name in args.cases if name not in TRIALS] + homes))
    return run(parser, CASES, args)


if __name__ == "__main__":
    sys.exit(main())
