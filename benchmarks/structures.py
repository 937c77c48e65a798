"""No strain or polarity that is not there: any crystal, an uneven scan, and bonds."""

import os
import sys
from argparse import Namespace
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from measures import partners, perovskite, truth_of
from plane_groups import GROUPS, faults, random_crystal
from scipy.spatial import KDTree
from tables import Rows, chosen, parser_for, run

from steadystem import Measurement, Result, fit, measure, read, simulate
from steadystem.model.scan import rotation
from steadystem.simulation.showcase import tilted_film

_STRAIN = ("exx", "eyy", "exy")
_UPPER, _LOWER = (0, 0, 105, 256), (145, 0, 256, 256)
_CROP = 512  # px, of the middle of a larger frame
_UNSTRAINED = {
    "16_STOimage.emi": {},
    "Acquisition_18.emd": {},
    "Si110.png": {},
    "DyScO3.png": {},
    "STO110_ADF.tif": {"fast_axis": "y"},
    "graphene_ptychography.tif": {},
    "ZnO_dDPC.tif": {},
}


@cache
def fitted(path: Path, **settings: object) -> Result:
    series = read(path)
    if max(shape := np.array(series.shape[1:])) > _CROP:
        corner = np.maximum(shape - _CROP, 0) // 2
        settings |= {"roi": (*corner.tolist(), *np.minimum(corner + _CROP, shape).tolist())}
    return fit(series, **settings)


def rms(values: object) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def row(name: str, value: float, low: float, high: float) -> dict[str, object]:
    met = bool(low <= value <= high)
    return {"Figure": name, "Value": float(value), "Target": f"{low:g} to {high:g}", "Met": met}


def groups(args: Namespace) -> Rows:
    """Perfect crystals of the 17 plane groups, rendered as four frames at 0° and 90°."""
    right = unwarned = total = 0
    for seed in range(args.first_seed, args.first_seed + args.seeds):
        for group in GROUPS:
            crystal = random_crystal(group, seed, side=256, spacing=16)
            options = {"frames": 4, "shape": 256, "width": 2.2, "angles": (0, 90), "seed": seed}
            result = fit(simulate(atoms=crystal.atoms, **options).series)
            measured, total = measure(result), total + 1
            if found := faults(measured, crystal, group):
                verdicts = f"{measured.verdict}; the fit: {result.verdict}"
                unwarned += measured.verdict == result.verdict == "fine"
                yield {
                    "Figure": f"{group}, seed {seed}: {', '.join(found)}",
                    "Value": verdicts,
                    "Target": "",
                    "Met": None,
                }
            right += not found
    yield row(f"Right, % of {total}", 100 * right / total, 90, 100)
    yield row("Wrong and not warned of", unwarned, 0, 0)


def known(args: Namespace) -> Rows:
    """Simulated files whose structure is known."""

    def measured(name: str, **choices: object) -> Measurement:
        angles = {"angles": (0, 90)} if name.startswith("specimens") else {}
        return measure(fitted(args.data / f"{name}.tif", **angles), **choices)

    layered = measured("specimens/Sr3Ti2O7")
    yield row("Sr3Ti2O7: rms strain, %", 100 * rms([layered[n].values for n in _STRAIN]), 0, 0.2)
    offset = measured("specimens/layer_ordered").mean("offset_y_pm")[0]
    yield row("layer_ordered: offset, pm", offset, 18.5, 21.5)
    turn = measured("specimens/tilt_boundary").misorientations[0, 1][0]
    yield row("tilt_boundary: misorientation, °", abs(turn), 10.8, 11.2)
    for name in ("hcp", "wurtzite_domains"):
        offsets = np.isfinite(measured(f"inputs/{name}")["offset"].values).sum()
        yield row(f"{name}: columns with an offset", offsets, 0, 0)
    turned = measured("inputs/periodic_100_long_tails_turned")
    yield row("long tails: c/a", turned.mean("c_over_a")[0], 1.056, 1.062)
    yield row("long tails: offset, pm", turned.mean("offset_pm")[0], 15.7, 17.7)
    yield row(
        "oblong pixels: ellipticity",
        measured("inputs/oblong_pixels").mean("ellipticity")[0],
        1,
        1.03,
    )
    section = measured("inputs/particle_on_support", beam_level=23100).mean("cross_section")[0]
    yield row("particle on a support: cross-section, Å²", section, 0.12, 0.132)
    for site, true in enumerate((3.9, 1.6)):
        intensity = measured("inputs/noise_free").mean("intensity", sublattice=site)[0]
        yield row(
            f"noise-free: intensity of site {site}",
            intensity,
            round(0.9 * true, 2),
            round(1.1 * true, 2),
        )


def uneven(args: Namespace) -> Rows:
    """One scan direction and a flyback of 3 px. The lower part is the reference."""
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    cases = {"uneven_scan.tif": None} | {f"{k} × 256², {args.seeds} seeds": k for k in (1, 8)}
    for name, frames in chosen(args, cases):
        scans = [_uneven_file(args)] if frames is None else [_uneven_seed(s, frames) for s in seeds]
        ratios, false, steps = {False: [], True: []}, {False: [], True: []}, []
        for result, rows, true in scans:
            atoms = replace(result.atoms[rows], positions=true)
            exact = replace(result, atoms=atoms, error_draws=result.error_draws[rows])
            exact = measure(exact, reference=_LOWER)
            for straighten in (False, True):
                ours = measure(result, reference=_LOWER, straighten=straighten)
                errors = np.array([ours[n].values[rows] - exact[n].values for n in _STRAIN])
                ratios[straighten].append(errors / [ours[n].errors[rows] for n in _STRAIN])
                false[straighten].append(errors[0, (true[:, 1] < 50) & (true[:, 0] < _UPPER[2])])
                if not straighten:
                    steps.append(np.divide(*ours.mean("eyy", _UPPER)))
        over = {on: [rms(each) for each in np.hstack(ratios[on])] for on in ratios}
        bent, straight = (100 * rms(np.hstack(false[on])) for on in false)
        held = all(0.6 <= ratio <= 1.5 for ratio in over[False])
        yield {
            "Scans": name,
            "Error over bar: exx / eyy / exy": over[False],
            "Straightened": over[True],
            "False exx at the lines' start, %": bent,
            "Straightened, %": straight,
            "The step over its bar, least": min(steps),
            "Met": bool(held and straight < bent / 2 and min(steps) > 2),
        }


def _uneven_file(args: Namespace) -> tuple[Result, np.ndarray, np.ndarray]:
    result = fitted(args.data / "specimens/uneven_scan.tif")
    rows, table = truth_of(args.data / "specimens/uneven_scan.csv", result, reach=8)
    return result, rows, np.column_stack([table["y"], table["x"]])


def _uneven_seed(seed: int, frames: int) -> tuple[Result, np.ndarray, np.ndarray]:
    """A turned crystal whose upper half is 3 % higher: its fit, its rows and their true places."""
    atoms = perovskite(seed)
    true = (atoms.positions - 128) @ rotation(4.0 * (seed % 3)).T + 128
    # A flyback is the same in every line, so it acts as a displacement of the specimen would.
    seen = true + np.outer(3 * np.exp(-true[:, 1].clip(-10) / 20), (0, 1))
    options = {"frames": frames, "shape": 256, "width": 2.3, "background": 8.0, "seed": seed}
    result = fit(simulate("gentle", atoms=replace(atoms, positions=seen), **options).series)
    rows, theirs = partners(result.atoms.positions, seen, reach=7)
    return result, rows, true[theirs]


def real(args: Namespace) -> Rows:
    """Unstrained real frames: rms strain over its bar, as exx / eyy / exy."""
    for name, settings in chosen(args, _UNSTRAINED):
        result = fitted(args.data / "frames" / name, **settings)
        whole, points = measure(result), result.atoms.positions
        # Here the bars come from one half of the lines, and are tried on the other.
        slow, (low, high) = 1 - result.estimate.motion.fast_axis, np.sort(points, axis=0)[[0, -1]]
        halves = []
        for side in (0, 1):
            corners = np.array([low - 1, high + 1])
            corners[side, slow] = middle = (low + high)[slow] / 2
            half, other = (
                measure(result, reference=corners.ravel()),
                (points[:, slow] > middle) == side,
            )
            halves.append([(half[n].values / half[n].errors)[other] for n in _STRAIN])
        ratios = [rms(whole[n].values / whole[n].errors) for n in _STRAIN]
        yield {
            "File": name,
            "Noise alone": [rms(whole[n].values / whole.noise_errors(n)) for n in _STRAIN],
            "Whole image as reference": ratios,
            "The other half as reference": [rms(each) for each in np.hstack(halves)],
            "Met": all(0.6 <= ratio <= 1.6 for ratio in ratios),
        }


def tilts(args: Namespace) -> Rows:
    """B–O–B angles of 168° in a film and 180° in its substrate."""
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    cases = {"tilts_ABF.tif alone": None, "tilts_HAADF.tif and tilts_ABF.tif": None}
    for name, seed in chosen(args, cases | {f"seed {seed}": seed for seed in seeds}):
        if seed is None:
            folder, interface = args.data / "specimens", 128
            first = {} if "alone" in name else {"motion": fitted(folder / "tilts_HAADF.tif")}
            result = fit(read(folder / "tilts_ABF.tif"), **first)
            true = np.genfromtxt(folder / "tilts_ABF.csv", delimiter=",", names=True)
            true = np.column_stack([true["y"], true["x"]])
        else:
            made, interface = tilted_film(seed), 160
            result, true = fit(made.series), made.atoms.positions
        measured = with_oxygen_angles(result)
        (sets,), angle, points = measured.bonds, measured["bond0_angle"], result.atoms.positions
        ours, theirs = partners(points, true)
        exact = np.full(len(points), np.nan, complex)
        exact[ours] = true[theirs] @ [1j, 1]
        first, middle, last = exact[sets.rows].T
        errors = angle.values - np.angle((last - middle) / (first - middle), deg=True) % 360
        film, substrate = (
            measured.mean("bond0_inner_angle", (top, 0, bottom, 999))[0]
            for top, bottom in ((0, interface - 8), (interface + 8, 999))
        )
        ratio = rms(errors / angle.errors)
        met = abs(film - 168) < 1.5 and substrate > 178.5 and 0.7 <= ratio <= 1.5
        yield {
            "Series": name,
            "Sets": len(sets.rows),
            "Film, °": film,
            "Substrate, °": substrate,
            "Error of one, °": rms(errors),
            "Error over bar": ratio,
            "Met": bool(met),
        }


def with_oxygen_angles(result: Result) -> Measurement:
    """The example is the faintest species' column nearest to the middle, and its two neighbours."""
    points, species = result.atoms.positions, measure(result).lattice.species
    oxygen = points[species == species.max()]
    centre = oxygen[KDTree(oxygen).query(points.mean(axis=0))[1]]
    return measure(result, bonds=points[KDTree(points).query(centre, 3)[1][[1, 0, 2]]])


def bonds(args: Namespace) -> Rows:
    """Dumbbells, and straight bonds."""

    def dumbbells(name: str, **choices: object) -> Measurement:
        result = fitted(args.data / name)
        return measure(result, bonds=measure(result).dumbbell, **choices)

    silicon = dumbbells("frames/Si110.png", constants=(0.543, 0.384), reference=(0, 0, 512, 512))
    lengths = silicon["bond0_length_pm"]
    yield row("Si110: mean length, pm", silicon.mean("bond0_length_pm")[0], 132, 140)
    yield row(
        "Si110: length less 136 pm, over its bar",
        rms((lengths.values - 135.8) / lengths.errors),
        0.7,
        1.5,
    )
    wurtzite = dumbbells("inputs/wurtzite_domains.tif")
    up, side = wurtzite["bond0_angle"].values < 0, wurtzite.places("bond0_angle")[:, 1] - 128
    agree = np.mean((up == (side < 0))[np.abs(side) > 20])
    yield row(
        "wurtzite: bonds that point as their domain does, %", 100 * max(agree, 1 - agree), 100, 100
    )
    twin = dumbbells("frames/HAADF26.dm3")
    for grain in range(2):
        own = twin.lattice.grain[twin.bonds[0].rows[:, 0]] == grain
        share = 200 * own.sum() / np.sum(twin.lattice.grain == grain)
        yield row(f"HAADF26, grain {grain}: columns in a dumbbell, %", share, 90, 105)
        yield row(
            f"HAADF26, grain {grain}: length, pm", twin["bond0_length_pm"].mean(own)[0], 150, 175
        )
    first = fitted(args.data / "frames/STO110_ADF.tif", fast_axis="y")
    straight = with_oxygen_angles(fit(read(args.data / "frames/STO110_ABF.tif"), motion=first))
    angle = straight["bond0_angle"]
    yield row(
        "STO110: angle less 180°, over its bar", rms((angle.values - 180) / angle.errors), 0.6, 1.6
    )
    yield row("STO110: mean angle, °", straight.mean("bond0_angle")[0], 178.5, 181.5)


CASES = [groups, known, uneven, real, tilts, bonds]

if __name__ == "__main__":
    parser = parser_for(__doc__, CASES)
    default = os.environ.get("STEADYSTEM_TEST_DATA", "../shared/data")
    parser.add_argument("--data", type=Path, default=Path(default), help="The microscope files.")
    parser.add_argument("--seeds", type=int, default=3, help="Of each simulated specimen.")
    parser.add_argument("--first-seed", type=int, default=10, help="The tests use lower ones.")
    sys.exit(run(parser, CASES))
